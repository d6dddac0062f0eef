"""The proximal Newton method on a working set: a sequence of quadratic models of the loss.

    x⁺ = x + t (argmin of ⟨∇f(x), u − x⟩ + ½(u − x)ᵀ Xᵀ W X (u − x) + r(u)  −  x)

W holds the loss's curvatures at x, damped, and t is halved until the loss curves little more than
the model. A Gram matrix XᵀWX is kept until W has changed, and on tall data takes only a sample of
the rows. Since the gradient is exact, neither moves the solution.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.coordinates import sweep
from jadmm.default.regression.descent import descend
from jadmm.default.regression.ladder import Level
from jadmm.default.regression.model import (
    Goal,
    Point,
    Progress,
    Samples,
    predicted,
    samples_at,
    unstarted,
)
from jadmm.default.regression.task import (
    Fit,
    Outcome,
    Task,
    damped_bends,
    model_of,
    with_own_metric,
)
from jadmm.losses.base import remainder
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.gram import Gram
from jadmm.operators.some_rows import some_rows
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import epsilon, sums, vdot, where


class Lagged(NamedTuple):
    """The Gram matrix of a sequence of models, its rows' weights, and whether to take it anew."""

    gram: Dense
    bends: Array
    is_stale: Array


def unmade(loss: Any, level: Level) -> Lagged:
    zeros = jnp.zeros((level.capacity,) * 2, loss.y.dtype)
    return Lagged(Dense(zeros), jnp.zeros_like(loss.y), jnp.asarray(True))


def model_goal(task: Task, level: Level) -> Goal:
    """When the steps on one model end."""
    return task.goal._replace(share=settings.MODEL_FORCING[level.has_gram])


class _Sequence(NamedTuple):
    """Where the models stand.

    Attributes:
        target: The residual that they aim at.
        progress: That on the last one.
    """

    last: Outcome
    samples: Samples
    lagged: Lagged | None
    target: Array
    progress: Progress
    taken: Array
    goes_on: Array


def by_models(task: Task, loss: Any, lagged: Any, level: Level) -> tuple[Outcome, Any, Progress]:
    """Also returns `lagged`, which is None without a Gram matrix, and the last model's progress."""
    x, count = task.last.fit.x, jnp.zeros((), jnp.int32)
    samples = samples_at(loss, predicted(loss, loss.design, x))
    first = _Sequence(task.last, samples, lagged, task.goal.enough, unstarted(x), count, count == 0)
    step = functools.partial(_step, task, loss, level)
    end = loops.while_loop(lambda now: now.goes_on, step, first)
    return end.last, end.lagged, end.progress


def _step(task: Task, loss: Any, level: Level, old: _Sequence) -> _Sequence:
    (fit, _, damping, stride, _), lagged, design = old.last, old.lagged, loss.design
    bends, goal = damped_bends(loss, old.samples, damping), model_goal(task, level)
    if lagged is None:
        model = with_own_metric(model_of(task, Gram(design, bends), level))
    else:
        stride = jnp.minimum(stride, level.stride)
        lagged = when(lagged.is_stale, lambda _: _sampled(design, bends, stride, level), lagged)
        model = model_of(task, lagged.gram, level)
    x, progress = (sweep if level.sweeps else descend)(model, Point(fit.x, fit.gradient), goal)

    move = x - fit.x
    image = predicted(loss, design, move)
    change = design.adjoint(bends * image) if lagged is None else lagged.gram.apply(move)
    bend = vdot(move, change)
    length, samples = _step_length(loss, fit, old.samples, move, image, bend)
    x = jnp.where(length == 1, x, fit.x + length * move)
    new = Fit(x, samples.value, design.adjoint(samples.slopes))

    if lagged is not None:
        later, square = damped_bends(loss, samples, damping), image * image
        drift, seen = sums(abs(later - lagged.bends) * square, lagged.bends * square)
        is_off = (abs(jnp.log(seen / bend)) > settings.SAMPLE_ERROR) & (stride > 1)
        stride = jnp.where(is_off, jnp.maximum(stride // 4, 1), stride)
        is_stale = (drift > settings.STALE_RATE * seen) | (length < 1) | is_off
        lagged = lagged._replace(is_stale=is_stale)
    # A model that was too flat to solve gets more damping, before its form counts as failed.
    retries = goal.is_far(progress) & (damping < settings.DAMPING) & (not loss.quadratic)
    damping = jnp.where(length == 1, damping / 10, 4 * damping / length)
    damping = jnp.where(retries, 10 * settings.DAMPING, damping)
    lagged = lagged and lagged._replace(is_stale=lagged.is_stale | retries)
    damping = jnp.clip(damping, settings.LEAST_DAMPING, 1)

    # The residual is now about the model's, plus the error in its gradient.
    error = jnp.where(x == 0, 0, new.gradient - fit.gradient - change)
    residual = progress.residual + jnp.sqrt(sums(error**2 / task.curvature)[0])
    target = jnp.maximum(task.goal.share * progress.first, goal.enough)
    target, taken = jnp.where(old.taken == 0, target, old.target), old.taken + 1
    goes_on = (residual > target) & ~goal.is_far(progress) & (taken < settings.MODELS)
    goes_on |= retries
    new, samples = where(jnp.isfinite(new.value), (new, samples), (fit, old.samples))
    last = old.last._replace(fit=new, damping=damping, stride=stride)
    return _Sequence(last, samples, lagged, target, progress, taken, goes_on)


def _sampled(design: Matrix, bends: Array, stride: Array, level: Level) -> Lagged:
    """The Gram matrix of one in `stride` of the rows that count."""
    weight = bends
    if level.stride > 1:
        is_kept = running_sum((bends != 0).astype(jnp.int32)) % stride == 0
        design = some_rows(design, None)
        weight = jnp.where(is_kept, stride.astype(bends.dtype) * bends, 0)
    return Lagged(Dense(design.column_gram(weight)), bends, jnp.asarray(False))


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
