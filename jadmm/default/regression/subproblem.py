"""Solves the problem on one working set.

Gradient steps on the columns take the loss as it is. A Gram matrix, or coordinate descent, needs a
quadratic: any other loss gets a sequence of models, by the proximal Newton method. Their Gram
matrix may come from a sample of the rows, and is kept for as long as it predicts the gradient.
Nothing here depends on the columns outside the set.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.coordinates import sweep
from jadmm.default.regression.descent import descend
from jadmm.default.regression.ladder import Level
from jadmm.default.regression.model import (
    Goal,
    Model,
    Point,
    Progress,
    Samples,
    predicted,
    samples_at,
    unstarted,
)
from jadmm.default.regression.reduction import typical_bends
from jadmm.default.regression.search import explore
from jadmm.default.regression.terms import Terms
from jadmm.losses.base import remainder
from jadmm.operators.dense import Dense, Matrix, in_single
from jadmm.operators.gram import Gram
from jadmm.operators.some_rows import some_rows
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.exporting import serializable
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import Pytree, epsilon, sums, vdot, where


@serializable
class Fit(NamedTuple):
    """x, with the loss and its gradient there."""

    x: Array
    value: Array
    gradient: Array


@serializable
class Outcome(NamedTuple):
    """What a small solve found.

    Attributes:
        decade: If a cheap form gave up, the steps that it took for each factor of ten; else zero.
        damping: The share of the loss's typical curvature that the next model should add.
        stride: The next Gram matrix should take one row in this many, or more.
        failed: Whether it gave up.
    """

    fit: Fit
    decade: Array
    damping: Array
    stride: Array
    failed: Array


class Task(Pytree):
    """A small problem, apart from its matrices.

    Attributes:
        last: The solve that it starts from.
        curvature: As in `Model`, and so is `rounds`.
        beta: The first β of a run of ADMM to begin with, if that is positive.
    """

    terms: Terms
    last: Outcome
    curvature: Array
    rounds: Array
    goal: Goal
    beta: Array | None


class Lagged(NamedTuple):
    """The Gram matrix of a sequence of models, its rows' weights, and whether to take it anew."""

    gram: Dense
    bends: Array
    is_stale: Array


def first_hessian(loss: Any, prepared: Matrix | None, level: Level) -> Any:
    """What `solve_on` takes on a new set."""
    if not level.has_gram or level.is_exact(loss):
        return prepared
    zeros = jnp.zeros((level.capacity,) * 2, loss.y.dtype)
    return Lagged(Dense(zeros), jnp.zeros_like(loss.y), jnp.asarray(True))


def fit_at(loss: Any, x: Array, prediction: Array) -> Fit:
    """The loss and its gradient at x, given the prediction there."""
    value, slopes = loss.at_prediction(prediction)
    return Fit(x, value, loss.design.adjoint(slopes))


def moved(loss: Any, x: Array, start: Fit | None = None, gram: Matrix | None = None) -> Fit:
    """The fit at x: from `start` through an exact Gram matrix, or else from the data."""
    if gram is None or start is None:
        return fit_at(loss, x, predicted(loss, loss.design, x))
    gradient = start.gradient + gram.apply(x - start.x)
    return Fit(x, start.value + vdot(x - start.x, start.gradient + gradient) / 2, gradient)


def solve_on(task: Task, loss: Any, hessian: Any, level: Level) -> tuple[Outcome, Any]:
    """`loss` is on the set's columns. Also returns the `hessian` for another task on them."""
    start, goal, gram = task.last.fit, task.goal, hessian if level.is_exact(loss) else None
    if task.beta is not None and level.polishes:
        start = when(task.beta > 0, lambda start: _explored(task, loss, gram, level), start)
    point, last = Point(start.x, start.gradient), task.last._replace(fit=start)

    if gram is None and (level.has_gram or (level.sweeps and not loss.quadratic)):
        last, hessian, progress = _by_models(task.replace(last=last), loss, hessian, level)
        goal = goal._replace(
            share=jnp.full_like(goal.share, settings.MODEL_FORCING[level.has_gram])
        )
    elif loss.quadratic:
        matrix = gram or Gram(hessian or loss.design, typical_bends(loss))
        x, progress = (sweep if level.sweeps else descend)(_model(task, matrix, level), point, goal)
        last = last._replace(fit=moved(loss, x, start, gram))
    else:
        samples = samples_at(loss, predicted(loss, loss.design, start.x))
        model = _model(
            task, Gram(loss.design, _bends(loss, samples, last.damping)), level, level.is_whole
        )
        model = model.replace(hessian=None, loss=loss.replace(design=hessian or loss.design))
        x, progress = descend(model, point, goal, samples)
        last = last._replace(fit=moved(loss, x))
    failed = goal.is_far(progress) & (level.polishes | ~(progress.decade() <= goal.decade))
    decade = jnp.where(failed & (not level.polishes), progress.decade(), 0)
    return last._replace(decade=decade, failed=failed), hessian


def _model(task: Task, hessian: Any, level: Level, is_typical: bool = True) -> Model:
    """A `Gram` that `is_typical` has about the task's curvature for its diagonal."""
    diagonal = task.curvature
    if isinstance(hessian, Dense):
        diagonal = jnp.where(jnp.diagonal(hessian.array) > 0, jnp.diagonal(hessian.array), diagonal)
        if not (level.polishes or level.sweeps):
            hessian = in_single(hessian) or hessian
    elif not is_typical:
        diagonal = jnp.maximum(hessian.diagonal(diagonal), epsilon(diagonal) ** 0.5 * diagonal)
    rounds = task.rounds if level.polishes else None
    return Model(hessian, task.terms.metric(diagonal), task.curvature, task.terms, rounds)


def _bends(loss: Any, samples: Samples, damping: Array) -> Array:
    """The loss's curvature in each prediction, kept from zero where it is flat."""
    return loss.bends(samples.prediction) + damping * typical_bends(loss)


def _explored(task: Task, loss: Any, gram: Dense | None, level: Level) -> Fit:
    start, hessian = task.last.fit, gram
    if hessian is None:
        samples = samples_at(loss, predicted(loss, loss.design, start.x))
        hessian = Dense(loss.design.column_gram(_bends(loss, samples, task.last.damping)))
    assert task.beta is not None
    x = explore(_model(task, hessian, level), Point(start.x, start.gradient), task.beta)
    return moved(loss, x, start, gram)


def _sampled(design: Matrix, bends: Array, stride: Array, level: Level) -> Lagged:
    """The Gram matrix of one in `stride` of the rows that count."""
    weight = bends
    if level.stride > 1:
        is_kept = running_sum((bends != 0).astype(jnp.int32)) % stride == 0
        design = some_rows(design, None)
        weight = jnp.where(is_kept, stride.astype(bends.dtype) * bends, 0)
    return Lagged(Dense(design.column_gram(weight)), bends, jnp.asarray(False))


class _Models(NamedTuple):
    """Where a sequence of models stands.

    Attributes:
        target: The residual that it aims at.
        progress: That on the last model.
    """

    last: Outcome
    samples: Samples
    lagged: Lagged | None
    target: Array
    progress: Progress
    taken: Array
    goes_on: Array


def _by_models(task: Task, loss: Any, lagged: Any, level: Level) -> tuple[Outcome, Any, Progress]:
    """Proximal Newton steps."""
    design = loss.design
    goal = task.goal._replace(share=settings.MODEL_FORCING[level.has_gram])

    def one_model(old: _Models) -> _Models:
        (fit, _, damping, stride, _), lagged = old.last, old.lagged
        bends = _bends(loss, old.samples, damping)
        hessian: Any = Gram(design, bends)
        if lagged is not None:
            stride = jnp.minimum(stride, level.stride)
            lagged = when(lagged.is_stale, lambda _: _sampled(design, bends, stride, level), lagged)
            hessian = lagged.gram
        model, point = _model(task, hessian, level, False), Point(fit.x, fit.gradient)
        x, progress = (sweep if level.sweeps else descend)(model, point, goal)
        move = x - fit.x
        image = predicted(loss, design, move)
        change = design.adjoint(bends * image) if lagged is None else hessian.apply(move)
        bend = vdot(move, change)

        length, samples = _step_length(loss, fit, old.samples, move, image, bend)
        x = jnp.where(length == 1, x, fit.x + length * move)
        new = Fit(x, samples.value, design.adjoint(samples.slopes))
        error = jnp.where(x == 0, 0, new.gradient - fit.gradient - change)
        error = jnp.sqrt(sums(error**2 / task.curvature)[0])
        if lagged is not None:
            later, square = _bends(loss, samples, damping), image * image
            drift, seen = sums(abs(later - lagged.bends) * square, lagged.bends * square)
            is_off = (abs(jnp.log(seen / bend)) > settings.SAMPLE_ERROR) & (stride > 1)
            stride = jnp.where(is_off, jnp.maximum(stride // 4, 1), stride)
            is_stale = (drift > settings.STALE_RATE * seen) | (length < 1) | is_off
            lagged = lagged._replace(is_stale=is_stale)
        damping = jnp.where(length == 1, damping / 10, 4 * damping / length)
        damping = jnp.clip(damping, *settings.DAMPING[::2])

        target = jnp.maximum(task.goal.share * progress.first, goal.enough)
        target = jnp.where(old.taken == 0, target, old.target)
        goes_on = (error + progress.residual > target) & ~goal.is_far(progress)
        new, samples = where(jnp.isfinite(new.value), (new, samples), (fit, old.samples))
        last, count = old.last._replace(fit=new, damping=damping, stride=stride), old.taken + 1
        return _Models(
            last, samples, lagged, target, progress, count, goes_on & (count < settings.MODELS)
        )

    x, count = task.last.fit.x, jnp.zeros((), jnp.int32)
    samples = samples_at(loss, predicted(loss, design, x))
    first = _Models(task.last, samples, lagged, goal.enough, unstarted(x), count, count == 0)
    end = loops.while_loop(lambda now: now.goes_on, one_model, first)
    return end.last, end.lagged, end.progress


def _step_length(
    loss: Any, fit: Fit, samples: Samples, move: Array, image: Array, bend: Array
) -> tuple[Array, Samples]:
    """Halves the step until the loss curves little more than the model's `bend` along it."""

    def halve(carry: tuple) -> tuple:
        t = carry[0] / 2
        new = samples_at(loss, samples.prediction + t * image)
        excess, rounding = remainder(fit.x, fit.value, fit.gradient, t * move, new.value)
        return t, new, ~(excess <= 0.9 * t * bend + rounding) & (t > epsilon(t))

    start = jnp.full_like(bend, 2), samples, jnp.asarray(True)
    return loops.while_loop(lambda carry: carry[2], halve, start)[:2]
