"""Minimises a quadratic model of the loss plus the terms, on a working set.

    x⁺ = prox of r/(βM) at x − ∇q(x)/(βM)

M is diagonal and β a Barzilai-Borwein estimate, under Zhang and Hager's nonmonotone test. A
concave penalty is replaced by its majorant at each x. On an ill-conditioned set, runs of
these steps alternate with Newton steps of about the same cost, so neither can waste much.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.polish import Point, polish
from jadmm.default.regression.terms import Terms
from jadmm.penalties.total_variation import MAX_PASSES
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import Pytree, epsilon, sums, where


class Model(Pytree):
    """The small problem, apart from its gradient.

    Attributes:
        hessian: A `Matrix`, or the `Gram` that stands for one.
        metric: M.
        curvature: The diagonal D by which a residual r is measured, as ‖r/√D‖.
        rounds: The most runs of gradient steps with Newton steps between them; None for none.
    """

    hessian: Any
    metric: Array
    curvature: Array
    terms: Terms
    rounds: Array | None


class Descent(NamedTuple):
    """Where the steps stand.

    Attributes:
        signs: Those of the fused map's last jumps.
        slack: How far the objective may rise in the next step.
        cautious: The last three of the larger Barzilai-Borwein estimates.
        first: The residual at the first accepted step, `residual` that at the last, and `least`
            the lowest, since these steps do not lower it steadily.
        rejected: Whether the last step was.
    """

    point: Point
    signs: Any
    beta: Array
    slack: Array
    cautious: Array
    first: Array
    residual: Array
    least: Array
    steps: Array
    rejected: Array


def _step(model: Model, old: Descent) -> Descent:
    (x, gradient), terms, step = old.point, model.terms, 1 / (old.beta * model.metric)
    passes = jnp.where(old.rejected, MAX_PASSES, jnp.int32(settings.FUSED_PASSES))
    new, signs = terms.prox(x - step * (gradient + terms.smooth_slope(x)), step, old.signs, passes)
    move = new - x
    change = model.hessian.apply(move)
    rise, bend, length, steep, residual = sums(
        move * (gradient + change / 2) + (terms.values(new) - terms.values(x)),
        move * change,
        move * move * model.metric,
        jnp.where(move == 0, 0, change) ** 2 / model.metric,
        (move / step) ** 2 / model.curvature,
    )
    # An exact map with a short enough step descends, even where rounding hides that.
    is_short = (bend <= old.beta * length) & (old.rejected | (terms.jumps is None))
    accepted = (rise < old.slack) | is_short
    guess, cautious = bend / length, jnp.append(steep / bend, old.cautious[:-1])
    if terms.jumps is None:  # Frassoldati, Zanni and Zanghirati's alternation of the estimates.
        guess = jnp.where(guess < cautious[0] / 2, jnp.max(cautious), guess)
    guess = jnp.where(bend > 0, jnp.maximum(guess, 1e-6 * old.beta), old.beta)
    residual = jnp.sqrt(residual)
    taken = Descent(
        Point(new, gradient + change),
        signs,
        guess,
        settings.NONMONOTONE * jnp.maximum(old.slack - rise, 0),
        jnp.where(bend > 0, cautious, old.cautious),
        jnp.where(old.first == jnp.inf, residual, old.first),
        residual,
        jnp.minimum(old.least, residual),
        old.steps + 1,
        jnp.asarray(False),
    )
    beta = jnp.maximum(2 * old.beta, jnp.where(length > 0, bend / length, 0))
    refused = old._replace(beta=beta, steps=old.steps + 1, rejected=jnp.asarray(True))
    return where(accepted, taken, refused)


def begun(terms: Terms, point: Point, beta: Any) -> Descent:
    """A descent that has taken no step."""
    zero, count = jnp.zeros((), point.x.dtype), jnp.zeros((), jnp.int32)
    signs = None if terms.jumps is None else jnp.sign(jnp.diff(point.x))
    residuals, cautious = (zero + jnp.inf,) * 3, jnp.zeros(3, zero.dtype)
    return Descent(point, signs, zero + beta, zero, cautious, *residuals, count, count > 0)


def descend(
    model: Model, point: Point, target: Array, share: Any, decade: Any, beta: Any = 2
) -> Descent:
    """Goes on until the residual is under `target`, or under `share` of what it was.

    It gives up once it has taken over `decade` steps for each factor of ten, and as many to begin.
    """
    x, start = point.x, begun(model.terms, point, beta)
    zero, count = start.slack, start.steps

    def unfinished(now: Descent) -> Array:
        allowed = now.first * 10 ** (1 - now.steps.astype(x.dtype) / decade)
        is_far = (now.residual > jnp.maximum(target, share * now.first)) | (now.first == jnp.inf)
        return is_far & (now.least <= allowed) & (now.steps < settings.MODEL_STEPS)

    if (rounds := model.rounds) is None:
        return loops.while_loop(unfinished, lambda now: _step(model, now), start)
    matrix, run = model.hessian.array, max(settings.LEAST_RUN, len(x) // settings.ENTRIES_PER_STEP)

    def polished(now: Descent) -> Descent:
        new = polish(matrix, model.terms, now.point, epsilon(x) ** 0.7 * model.metric)
        signs = None if now.signs is None else jnp.sign(jnp.diff(new.x))
        return now._replace(point=new, signs=signs, slack=zero)

    def one_round(now: Descent) -> Descent:
        now = when(now.steps > 0, polished, now)
        return loops.while_loop(
            lambda new: unfinished(new._replace(steps=0 * count)) & (new.steps < now.steps + run),
            lambda new: _step(model, new),
            now,
        )

    def more_rounds(now: Descent) -> Array:
        return unfinished(now._replace(steps=0 * count)) & (now.steps < rounds * run)

    return loops.while_loop(more_rounds, one_round, start)
