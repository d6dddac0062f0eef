"""Proximal gradient steps on a working set.

    x⁺ = prox of r/(βM) at x − ∇f(x)/(βM)

f is the loss, or a quadratic model of it. M is diagonal and β a Barzilai-Borwein estimate, under
Zhang and Hager's nonmonotone test. A concave penalty is replaced by its majorant at each x. On an
ill-conditioned set, runs of these steps alternate with Newton steps of about the same cost, so
neither can waste much.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.working_set.model import Goal, Model, Point, Residuals, no_residuals
from jadmm.default.working_set.polish import polish
from jadmm.penalties.total_variation import MAX_PASSES
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon, sums, where


class Descent(NamedTuple):
    """Where the steps stand.

    Attributes:
        samples: What `Model.change` carries.
        signs: Those of the fused map's last jumps.
        slack: How far the objective may rise in the next step.
        cautious: The last three of the larger Barzilai-Borwein estimates.
        rejected: Whether the last step was.
    """

    point: Point
    samples: Any
    signs: Any
    beta: Array
    slack: Array
    cautious: Array
    progress: Residuals
    rejected: Array


def _step(model: Model, old: Descent) -> Descent:
    (x, gradient), terms, step = old.point, model.terms, 1 / (old.beta * model.metric)
    passes = jnp.where(old.rejected, MAX_PASSES, jnp.int32(settings.FUSED_PASSES))
    new, signs = terms.prox(x - step * (gradient + terms.smooth_slope(x)), step, old.signs, passes)
    move = new - x
    change, excess, samples = model.change(move, old.samples)
    rise, bend, length, steep, residual = sums(
        move * (gradient + change / 2) + (terms.values(new) - terms.values(x)),
        move * change,
        move * move * model.metric,
        jnp.where(move == 0, 0, change) ** 2 / model.metric,
        (move / step) ** 2 / model.curvature,
    )
    # An exact map with a short enough step descends, even where rounding hides that.
    is_short = (bend + 2 * excess <= old.beta * length) & (old.rejected | (terms.jumps is None))
    accepted = (rise + excess < old.slack) | is_short
    guess, cautious = bend / length, jnp.append(steep / bend, old.cautious[:-1])
    if terms.jumps is None:  # Frassoldati, Zanni and Zanghirati's alternation of the estimates.
        guess = jnp.where(guess < cautious[0] / 2, jnp.max(cautious), guess)
    taken = Descent(
        Point(new, gradient + change),
        samples,
        signs,
        jnp.where(bend > 0, jnp.maximum(guess, 1e-6 * old.beta), old.beta / 2),
        settings.NONMONOTONE * jnp.maximum(old.slack - rise - excess, 0),
        jnp.where(bend > 0, cautious, old.cautious),
        old.progress.update(jnp.sqrt(residual)),
        jnp.asarray(False),
    )
    # An overflow of the loss says little about the step that it would allow.
    beta = old.beta * jnp.fmax(jnp.minimum(bend / (old.beta * length), 1e3), 2)
    progress = old.progress._replace(steps=old.progress.steps + 1)
    return where(accepted, taken, old._replace(beta=beta, progress=progress, rejected=~accepted))


def descend(model: Model, point: Point, goal: Goal, samples: Any = None) -> tuple[Array, Residuals]:
    """Steps until the goal is met or given up. `samples` is as in `Model.change`."""
    x, zero = point.x, jnp.zeros((), point.x.dtype)
    signs = None if model.terms.jumps is None else jnp.sign(jnp.diff(x))
    cautious, no = jnp.zeros(3, x.dtype), jnp.asarray(False)
    start = Descent(point, samples, signs, zero + 2, zero, cautious, no_residuals(x), no)

    def steps(unfinished: Any, start: Descent) -> Descent:
        return loops.while_loop(lambda d: unfinished(d.progress), lambda d: _step(model, d), start)

    if (rounds := model.rounds) is None:
        end = steps(goal.goes_on, start)
        return end.point.x, end.progress
    matrix, run = model.hessian.array, max(settings.LEAST_RUN, len(x) // settings.ENTRIES_PER_STEP)

    def with_newton_steps(now: Descent) -> Descent:
        new = polish(matrix, model.terms, now.point, epsilon(x) ** 0.7 * model.metric)
        signs = None if now.signs is None else jnp.sign(jnp.diff(new.x))
        return now._replace(point=new, signs=signs, slack=zero)

    def one_round(now: Descent) -> Descent:
        last, now = now.progress.steps + run, when(now.progress.steps > 0, with_newton_steps, now)
        return steps(lambda progress: goal.is_far(progress) & (progress.steps < last), now)

    def more_rounds(now: Descent) -> Array:
        return goal.is_far(now.progress) & (now.progress.steps < rounds * run)

    end = loops.while_loop(more_rounds, one_round, start)
    return end.point.x, end.progress
