"""Solves the problem on one working set. Nothing here depends on the columns outside it.

Gradient steps on the columns take the loss as it is. A Gram matrix, or coordinate descent, needs a
quadratic, so any other loss gets the proximal Newton steps of `outer`, each on a model

    ⟨∇f(x), u − x⟩ + ½(u − x)ᵀ Xᵀ W X (u − x) + r(u),

where W holds the loss's curvatures at x, damped. A Gram matrix XᵀWX is kept until W has changed,
and on tall data takes a sample of the rows. The gradient is exact, so neither moves the solution.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.outer import Fit, line_search
from jadmm.default.working_set.capacities import Level
from jadmm.default.working_set.descent import descend
from jadmm.default.working_set.model import Goal, Model, Point, Residuals, Samples, predict
from jadmm.default.working_set.terms import Terms
from jadmm.operators.dense import Dense, Matrix, in_single
from jadmm.operators.gram import Gram
from jadmm.operators.some_rows import some_rows
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.exporting import serializable
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import epsilon, sums, vdot, where

Minimize = Callable[[Model, Point, Goal], tuple[Array, Residuals]]


@serializable
class Outcome(NamedTuple):
    """What a small solve found.

    Attributes:
        damping: The share of the loss's typical curvature that the next model should add.
        stride: The next Gram matrix should take one row in this many, or more.
        was_slow: Whether it gave up.
    """

    fit: Fit
    damping: Array
    stride: Array
    was_slow: Array


class Task(NamedTuple):
    """A small problem, apart from its matrices. It starts from `last`; `Model` has `curvature`.

    Attributes:
        before: The x before that, to extrapolate from; or None.
    """

    terms: Terms
    last: Outcome
    before: Array | None
    curvature: Array
    goal: Goal


def typical_bends(loss: Any) -> Array:
    return jnp.broadcast_to(loss.curvature().weight, loss.y.shape)


def evaluate(loss: Any, x: Array, prediction: Array) -> Fit:
    """The loss and its gradient at x, given the prediction there."""
    value, slopes = loss.at_prediction(prediction)
    return Fit(x, value, loss.design.adjoint(slopes))


def damped_bends(loss: Any, prediction: Array, damping: Array) -> Array:
    """The loss's curvature in each prediction, kept from zero where it is flat."""
    return loss.bends(prediction) + damping * typical_bends(loss)


def solve_quadratic(
    task: Task, loss: Any, gram: Dense | None, level: Level, minimize: Minimize
) -> tuple[Array, Array]:
    """The minimiser, and whether the steps gave up. `gram` is the set's, if that is known."""
    start, bends = task.last.fit, typical_bends(loss)
    if gram is None and level.has_gram:
        gram = Dense(loss.design.column_gram(bends))
    hessian = gram or Gram(in_single(loss.design) or loss.design, bends)
    model = _model(task, hessian, task.curvature, len(bends))
    x, seen = minimize(model, _extrapolate(model, start, task.before), task.goal)
    # Rounding can leave a Gram matrix indefinite, and the steps then run away.
    is_lost = task.goal.is_far(seen) & ~(seen.residual <= settings.RUNAWAY * seen.first)
    return jnp.where(is_lost, start.x, x), task.goal.is_far(seen)


def solve_directly(task: Task, loss: Any, level: Level) -> tuple[Array, Array]:
    """As `solve_quadratic`, by gradient steps on any loss."""
    start, diagonal = task.last.fit, task.curvature
    prediction = predict(loss, loss.design, start.x)
    if not level.is_whole:
        diagonal = _diagonal(
            task, Gram(loss.design, damped_bends(loss, prediction, task.last.damping))
        )
    rough = loss.replace(design=in_single(loss.design) or loss.design)
    model = _model(task, None, diagonal, len(prediction)).replace(loss=rough)
    samples = Samples(prediction, *loss.at_prediction(prediction))
    x, seen = descend(model, Point(start.x, start.gradient), task.goal, samples)
    return x, task.goal.is_far(seen)


def _diagonal(task: Task, hessian: Gram) -> Array:
    """It costs a pass over the columns."""
    least = epsilon(task.curvature) ** 0.5 * task.curvature
    return jnp.maximum(hessian.diagonal(least), least)


def _extrapolate(model: Model, fit: Fit, before: Array | None) -> Point:
    """Goes on along the line from `before`, if that leads lower, as it does along a path."""
    old, terms = Point(fit.x, fit.gradient), model.terms
    if before is None or terms.jumps is not None:
        return old
    x = 2 * fit.x - before
    x = jnp.where(x * fit.x > 0, x, jnp.where(terms.sizes.w == 0, fit.x, 0))
    x = x if terms.box is None else terms.box.project(x)
    change = model.hessian.apply(x - fit.x)
    rise = (x - fit.x) * (fit.gradient + change / 2) + (terms.values(x) - terms.values(fit.x))
    return where(jnp.sum(rise) < 0, Point(x, fit.gradient + change), old)


def _model(task: Task, hessian: Any, diagonal: Array, rows: int) -> Model:
    rounds = None
    if isinstance(hessian, Dense):
        own = jnp.diagonal(hessian.array)
        diagonal = jnp.where(own > 0, own, diagonal)
        if task.terms.jumps is not None:  # Sums of neighbouring columns are often ill-conditioned.
            rounds = jnp.int32(settings.ROUNDS if len(diagonal) <= rows else settings.FEW_ROUNDS)
    return Model(hessian, task.terms.metric(diagonal), task.curvature, task.terms, rounds)


class _Sequence(NamedTuple):
    """Where the models stand.

    Attributes:
        gram: The last Gram matrix, if there are any, and `bends` its rows' weights.
        target: The residual that they aim at.
    """

    last: Outcome
    prediction: Array
    gram: Dense | None
    bends: Array
    is_stale: Array
    target: Array
    taken: Array
    goes_on: Array


def solve_by_models(
    task: Task, loss: Any, level: Level, minimize: Minimize
) -> tuple[Outcome, Array]:
    """Also returns the prediction. `loss` is on the set's columns."""
    x, yes = task.last.fit.x, jnp.asarray(True)
    gram = Dense(jnp.zeros((len(x), len(x)), x.dtype)) if level.has_gram else None
    prediction, target = predict(loss, loss.design, x), task.goal.enough
    first = _Sequence(task.last, prediction, gram, 0 * prediction, yes, target, jnp.int32(0), yes)
    step = functools.partial(_step, task, loss, level, minimize)
    return loops.while_loop(lambda now: now.goes_on, step, first)[:2]


def _step(task: Task, loss: Any, level: Level, minimize: Minimize, old: _Sequence) -> _Sequence:
    (fit, damping, stride, _), design, gram = old.last, loss.design, old.gram
    bends, diagonal = damped_bends(loss, old.prediction, damping), task.curvature
    stride = jnp.minimum(stride, level.stride)
    if gram is None:
        hessian: Any = Gram(design, bends)
        diagonal = _diagonal(task, hessian)
    else:
        renew = functools.partial(_sample_gram, design, bends, stride, level)
        gram, bends = when(old.is_stale, renew, (gram, old.bends))
        hessian = gram
    goal = task.goal._replace(share=settings.MODEL_FORCING[level.has_gram])
    model = _model(task, hessian, diagonal, len(bends))
    x, seen = minimize(model, _extrapolate(model, fit, task.before), goal)

    move = x - fit.x
    image = predict(loss, design, move)
    change = design.adjoint(bends * image) if gram is None else gram.apply(move)
    bend = vdot(move, change)

    def along(t: Array) -> tuple[Array]:
        return loss.at_prediction(old.prediction + t * image)[:1]

    length, _, following = line_search(along, fit, (fit.value,), move, bend, damping)
    prediction = old.prediction + length * image
    new = evaluate(loss, jnp.where(length == 1, x, fit.x + length * move), prediction)

    # A model that was too flat to solve gets more damping, before the steps count as slow.
    retries = goal.is_far(seen) & (damping < settings.DAMPING) & (not loss.quadratic)
    following = jnp.where(retries, 10 * settings.DAMPING, following)
    later, square = damped_bends(loss, prediction, damping), image * image
    drift, whole = sums(abs(later - bends) * square, bends * square)
    is_off = (abs(jnp.log(whole / bend)) > settings.SAMPLE_ERROR) & (stride > 1)
    is_stale = (drift > settings.STALE_RATE * whole) | (length < 1) | is_off | retries

    # The residual is now about the model's, plus the error in its gradient.
    error = jnp.where(new.x == 0, 0, new.gradient - fit.gradient - change)
    residual = seen.residual + jnp.sqrt(sums(error**2 / task.curvature)[0])
    target = jnp.maximum(task.goal.share * seen.first, goal.enough)
    target, taken = jnp.where(old.taken == 0, target, old.target), old.taken + 1
    goes_on = (((residual > target) & ~goal.is_far(seen)) | retries) & (taken < settings.MODELS)
    new, prediction = where(jnp.isfinite(new.value), (new, prediction), (fit, old.prediction))
    stride = jnp.where(is_off, jnp.maximum(stride // 4, 1), old.last.stride)
    last = Outcome(new, jnp.maximum(following, settings.LEAST_DAMPING), stride, goal.is_far(seen))
    return _Sequence(last, prediction, gram, bends, is_stale, target, taken, goes_on)


def _sample_gram(
    design: Matrix, bends: Array, stride: Array, level: Level, _: Any
) -> tuple[Dense, Array]:
    """The Gram matrix of one in `stride` of the rows that count."""
    weight = bends
    if level.stride > 1:
        is_kept = running_sum((bends != 0).astype(jnp.int32)) % stride == 0
        design = some_rows(design, None)
        weight = jnp.where(is_kept, stride.astype(bends.dtype) * bends, 0)
    return Dense(design.column_gram(weight)), bends
