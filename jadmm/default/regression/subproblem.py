"""Solves the problem on one working set, and takes the full gradient at the result.

A quadratic loss is its own model. Any other gets a sequence of models, which keep one Gram matrix
for as long as they converge quickly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.descent import Descent, Model, descend
from jadmm.default.regression.planning import Plan
from jadmm.default.regression.polish import Point
from jadmm.default.regression.reduction import Level, Reduction
from jadmm.default.regression.search import explore
from jadmm.default.regression.terms import Terms
from jadmm.losses.base import remainder
from jadmm.operators.gram import Gram
from jadmm.optimality.scales import Units, floor_share
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon, positive, vdot, where, zeros_from


class Fit(NamedTuple):
    """x, with the loss and its gradient there; and X x, unless the loss is quadratic."""

    x: Array
    value: Array
    gradient: Array
    prediction: Array | None


class Outcome(NamedTuple):
    """What a small solve found.

    Attributes:
        chosen: The entries that were in its set.
        decade: The steps that it took for each factor of ten.
        stale: Whether the Hessian should be taken again.
        length: The share of the last model's step that the loss allowed.
        failed: Whether it gave up.
        counts: Whether it is a step. If not, x is as it was, and the step goes on.
    """

    fit: Fit
    chosen: Array
    decade: Array
    stale: Array
    length: Array
    failed: Array
    counts: Array


def fit_at(loss: Any, design: Any, x: Array, prediction: Array) -> Fit:
    """The loss at a prediction, and its gradient through `design`."""
    if not loss.bounded:  # A row of weight zero must not turn its overflow into 0·∞.
        prediction = jnp.where(loss.weight == 0, 0, prediction)
    value, slopes = loss.at_prediction(prediction)
    return Fit(x, value, design.adjoint(slopes), None if loss.quadratic else prediction)


def bends_at(loss: Any, prediction: Array | None, damping: Array) -> Array:
    """The loss's curvature in each prediction, kept from zero where it is flat."""
    typical = jnp.broadcast_to(loss.curvature().weight, loss.y.shape)
    if prediction is None:
        return typical
    return loss.weight * loss.pointwise.bend(prediction, loss.y) + damping * typical


def solve_on(
    loss: Any,
    terms: Terms,
    units: Units,
    fit: Fit,
    plan: Plan,
    goal: Array,
    damping: Array,
    beta: Array | None,
    level: Level,
    reduction: Reduction,
) -> Outcome:
    """Solves from `fit` no further than the residual `goal`; by ADMM first if `beta` > 0."""
    is_whole, size = reduction.index is None, len(fit.x)
    design: Any = loss.design if is_whole else reduction.design
    if reduction.index is not None:
        terms = terms.at(reduction.index, positive(reduction.counts))
    curvature = positive(reduction.pull(units.curvature))
    rounds = settings.ROUNDS if level.capacity <= len(loss.y) else settings.FEW_ROUNDS
    rounds *= level.polishes
    size_now = units.size(fit.gradient) + units.floor
    enough = jnp.maximum(8 * epsilon(goal) * units.floor / floor_share(goal), goal * size_now)

    def model_at(small: Fit) -> Model:
        if level.has_gram:
            diagonal = jnp.diagonal(reduction.hessian)
            diagonal = jnp.where(diagonal > 0, diagonal, curvature)
            return Model(reduction.hessian, terms.metric(diagonal), curvature, terms, rounds)
        bends, diagonal = bends_at(loss, small.prediction, damping), curvature
        if not loss.quadratic and not is_whole:
            diagonal = jnp.maximum(design.gram_diagonal(bends, small.x), 0.01 * curvature)
        hessian = Gram(reduction.hessian or design, bends)
        return Model(hessian, terms.metric(diagonal), curvature, terms, rounds)

    def evaluated(x: Array) -> Fit:
        return fit_at(loss, design, x, design.apply(x))

    start = fit._replace(x=reduction.pick(fit.x), gradient=reduction.pull(fit.gradient))
    if beta is not None and level.polishes:
        point = Point(start.x, start.gradient)
        start = when(beta > 0, lambda s: evaluated(explore(model_at(s), point, beta)), start)
    share: Any = plan.share if loss.quadratic else settings.MODEL_FORCING
    if loss.quadratic:
        if is_whole and level.has_gram:
            # Gradients from the Gram matrix err by ε‖XᵀX‖‖x‖. Near that level, go back to X.
            start = when(plan.refines, lambda s: evaluated(s.x), start)
        last = descend(
            model_at(start), Point(start.x, start.gradient), enough, plan.share, plan.decade
        )
        move, gradient = last.point.x - start.x, last.point.gradient
        value = start.value + vdot(move, start.gradient + gradient) / 2
        found = Fit(last.point.x, value, gradient, None)
        stale, length = jnp.asarray(False), jnp.ones_like(value)
    else:
        found, last, stale, length = _by_models(
            loss, design, model_at, start, enough, plan, level.has_gram
        )

    x = reduction.expand(found.x, size)
    if not (is_whole and (level.has_gram or not loss.quadratic)):
        prediction = design.apply(found.x) if found.prediction is None else found.prediction
        found = fit_at(loss, loss.design, x, prediction)
    failed = ~(last.residual <= jnp.maximum(enough, share * last.first))
    digits = jnp.log10(jnp.maximum(last.first / last.least, 1.01))
    decade = jnp.where(
        failed, jnp.maximum(last.steps.astype(x.dtype) / digits, 1.1 * plan.decade), 0
    )
    chosen = jnp.ones(size, bool)
    if reduction.index is not None:
        chosen = jnp.zeros(size, bool).at[reduction.index].set(reduction.counts > 0)
    return Outcome(
        found,
        chosen,
        0 * decade if level.polishes else decade,
        stale,
        length,
        failed,
        jnp.asarray(True),
    )


def _by_models(
    loss: Any, design: Any, model_at: Any, start: Fit, enough: Array, plan: Plan, has_gram: bool
) -> tuple[Fit, Descent, Array, Array]:
    """Proximal Newton steps. Returns the last descent too, and `Outcome`'s `stale` and `length`."""

    def solve(fit: Fit, beta: Any) -> Descent:
        point = Point(fit.x, fit.gradient)
        return descend(model_at(fit), point, enough, settings.MODEL_FORCING, plan.decade, beta)

    def one_model(carry: tuple) -> tuple:
        fit, before, target, _, _, count, _ = carry
        found = solve(
            fit, jnp.where(count == 0, 2, jnp.maximum(before.beta, jnp.max(before.cautious)))
        )
        move = found.point.x - fit.x
        image, bend = design.apply(move), vdot(move, found.point.gradient - fit.gradient)
        if not loss.bounded:
            image = jnp.where(loss.weight == 0, 0, image)

        def too_long(t: Array) -> Array:
            after = loss.at_prediction(fit.prediction + t * image)[0]
            excess, rounding = remainder(fit.x, fit.value, fit.gradient, t * move, after)
            return ~(excess <= 0.9 * t * bend + rounding) & (t > epsilon(t))

        def halve(carry: tuple) -> tuple:
            return carry[0] / 2, too_long(carry[0] / 2)

        length = loops.while_loop(lambda c: c[1], halve, (2 + 0 * bend, jnp.asarray(True)))[0]
        x = jnp.where(length == 1, found.point.x, fit.x + length * move)
        new = fit_at(loss, design, x, fit.prediction + length * image)
        rate = jnp.where(count == 0, 0, found.first / before.first)
        target = jnp.where(count == 0, jnp.maximum(plan.share * found.first, enough), target)
        stale = (length < 1) | (rate > settings.STALE_RATE)
        is_far = (
            jnp.where(count == 0, 1, jnp.maximum(rate, settings.MODEL_FORCING)) * found.first
            > target
        )
        solved = found.residual <= jnp.maximum(settings.MODEL_FORCING * found.first, enough)
        goes_on = is_far & solved & ~(stale & has_gram) & (count + 1 < settings.MODELS)
        return (
            where(jnp.isfinite(new.value), new, fit),
            found,
            target,
            stale,
            length,
            count + 1,
            goes_on,
        )

    flag, count = jnp.asarray(True), jnp.zeros((), jnp.int32)
    first = (start, zeros_from(solve, start, 2.0), enough, flag, enough, count, flag)
    fit, last, _, stale, length, _, _ = loops.while_loop(lambda c: c[-1], one_model, first)
    return fit, last, stale, length
