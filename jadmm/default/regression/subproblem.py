"""Solves the problem on one working set.

A quadratic loss is its own model. Any other gets a sequence of models, which keep one Gram matrix
for as long as they converge quickly. Nothing here depends on the columns outside the set.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.descent import Descent, Model, begun, descend
from jadmm.default.regression.polish import Point
from jadmm.default.regression.reduction import Level, bends_at
from jadmm.default.regression.search import explore
from jadmm.default.regression.terms import Terms
from jadmm.losses.base import remainder
from jadmm.operators.dense import Dense, Single
from jadmm.operators.gram import Gram
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.exporting import serializable
from jadmm.utils.pytree import Pytree, epsilon, vdot, where


@serializable
class Fit(NamedTuple):
    """x, with the loss and its gradient there."""

    x: Array
    value: Array
    gradient: Array


class Task(Pytree):
    """A small problem, apart from its matrices.

    Attributes:
        curvature: As in `Model`, and so is `rounds`.
        enough: A residual below which it need not go.
        share: The factor by which its residual should fall otherwise.
        decade: The most gradient steps to spend on a factor of ten.
        damping: The share of the typical curvature that is added to the loss's.
        beta: The first β of a run of ADMM to begin with, if that is positive.
    """

    terms: Terms
    start: Fit
    curvature: Array
    rounds: Array
    enough: Array
    share: Array
    decade: Array
    damping: Array
    beta: Array | None


@serializable
class Outcome(NamedTuple):
    """What a small solve found.

    Attributes:
        decade: If it gave up, the steps that it took for each factor of ten; else zero.
        stale: Whether the Hessian should be taken again.
        length: The share of the last model's step that the loss allowed.
        failed: Whether it gave up.
    """

    fit: Fit
    decade: Array
    stale: Array
    length: Array
    failed: Array


def predicted(loss: Any, design: Any, x: Array) -> Array:
    """design @ x. A row of weight zero must not turn its overflow into 0·∞."""
    return design.apply(x) if loss.bounded else jnp.where(loss.weight == 0, 0, design.apply(x))


def fit_at(loss: Any, x: Array, prediction: Array) -> Fit:
    """The loss and its gradient at x, given the prediction there."""
    value, slopes = loss.at_prediction(prediction)
    return Fit(x, value, loss.design.adjoint(slopes))


def solve_on(task: Task, hessian: Any, loss: Any, level: Level) -> Outcome:
    """`loss` is on the set's columns. A quadratic one with a Gram matrix needs none."""
    is_quadratic = loss is None or loss.quadratic

    def model_at(prediction: Array | None) -> Model:
        matrix, diagonal = hessian, task.curvature
        if level.has_gram:
            diagonal = jnp.where(_diagonal(hessian) > 0, _diagonal(hessian), diagonal)
        else:
            matrix = Gram(hessian or loss.design, bends_at(loss, prediction, task.damping))
            if not is_quadratic and not level.is_whole:
                diagonal = jnp.maximum(matrix.diagonal(diagonal), 0.01 * diagonal)
        rounds = task.rounds if level.polishes else None
        return Model(matrix, task.terms.metric(diagonal), task.curvature, task.terms, rounds)

    def explored(start: Fit) -> Fit:
        assert task.beta is not None
        x = explore(model_at(None), Point(start.x, start.gradient), task.beta)
        return moved(start, x, hessian, loss)

    start = task.start
    if task.beta is not None and level.polishes:
        start = when(task.beta > 0, explored, start)
    if is_quadratic:
        point, share = Point(start.x, start.gradient), task.share
        last = descend(model_at(None), point, task.enough, share, task.decade)
        found, stale, length = _at(start, last.point), jnp.asarray(False), jnp.ones_like(share)
    else:
        found, last, stale, length = _by_models(loss, model_at, start, task, level.has_gram)
        share = jnp.asarray(settings.MODEL_FORCING, length.dtype)
    failed = ~(last.residual <= jnp.maximum(task.enough, share * last.first))
    digits = jnp.log10(jnp.maximum(last.first / last.least, 1.01))
    decade = jnp.maximum(last.steps.astype(digits.dtype) / digits, 1.1 * task.decade)
    return Outcome(
        found, jnp.where(failed & (not level.polishes), decade, 0), stale, length, failed
    )


def _diagonal(gram: Dense | Single) -> Array:
    if isinstance(gram, Single):
        return gram.scale * jnp.diagonal(gram.inner.array).astype(gram.scale.dtype)
    return jnp.diagonal(gram.array)


def moved(start: Any, x: Array, hessian: Any, loss: Any) -> Fit:
    """The fit at another point, through the Gram matrix if there is no `loss`."""
    if loss is None:
        return _at(start, Point(x, start.gradient + hessian.apply(x - start.x)))
    return fit_at(loss, x, predicted(loss, loss.design, x))


def _at(start: Fit, point: Point) -> Fit:
    """For a quadratic loss."""
    value = start.value + vdot(point.x - start.x, start.gradient + point.gradient) / 2
    return Fit(point.x, value, point.gradient)


def _by_models(
    loss: Any, model_at: Any, start: Fit, task: Task, has_gram: bool
) -> tuple[Fit, Descent, Array, Array]:
    """Proximal Newton steps. Returns the last descent too, and `Outcome`'s `stale` and `length`."""

    enough, point = task.enough, Point(start.x, start.gradient)

    def one_model(carry: tuple) -> tuple:
        fit, prediction, before, target, _, _, count, _ = carry
        beta = jnp.where(count == 0, 2, jnp.maximum(before.beta, jnp.max(before.cautious)))
        limits = enough, settings.MODEL_FORCING, task.decade
        found = descend(model_at(prediction), Point(fit.x, fit.gradient), *limits, beta)
        move = found.point.x - fit.x
        image = predicted(loss, loss.design, move)
        bend = vdot(move, found.point.gradient - fit.gradient)

        def too_long(t: Array) -> Array:
            after = loss.at_prediction(prediction + t * image)[0]
            excess, rounding = remainder(fit.x, fit.value, fit.gradient, t * move, after)
            return ~(excess <= 0.9 * t * bend + rounding) & (t > epsilon(t))

        def halve(carry: tuple) -> tuple:
            return carry[0] / 2, too_long(carry[0] / 2)

        length = loops.while_loop(lambda c: c[1], halve, (2 + 0 * bend, jnp.asarray(True)))[0]
        x = jnp.where(length == 1, found.point.x, fit.x + length * move)
        new = fit_at(loss, x, prediction + length * image), prediction + length * image
        rate = jnp.where(count == 0, 0, found.first / before.first)
        target = jnp.where(count == 0, jnp.maximum(task.share * found.first, enough), target)
        stale = (length < 1) | (rate > settings.STALE_RATE)
        is_far = (
            jnp.where(count == 0, 1, jnp.maximum(rate, settings.MODEL_FORCING)) * found.first
            > target
        )
        solved = found.residual <= jnp.maximum(settings.MODEL_FORCING * found.first, enough)
        goes_on = is_far & solved & ~(stale & has_gram) & (count + 1 < settings.MODELS)
        new = where(jnp.isfinite(new[0].value), new, (fit, prediction))
        return *new, found, target, stale, length, count + 1, goes_on

    flag, count = jnp.asarray(True), jnp.zeros((), jnp.int32)
    prediction, unstarted = predicted(loss, loss.design, start.x), begun(task.terms, point, 2)
    first = (start, prediction, unstarted, enough, flag, enough, count, flag)
    fit, _, last, _, stale, length, _, _ = loops.while_loop(lambda c: c[-1], one_model, first)
    return fit, last, stale, length
