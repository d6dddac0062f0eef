"""The small problem on a working set, what solving it gives, and the loss along the way."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default.regression.ladder import Level
from jadmm.default.regression.model import (
    Goal,
    Model,
    Samples,
    predicted,
)
from jadmm.default.regression.reduction import typical_bends
from jadmm.default.regression.terms import Terms
from jadmm.operators.dense import Dense, Matrix, in_single
from jadmm.utils.exporting import serializable
from jadmm.utils.pytree import Pytree, epsilon, vdot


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


def model_of(task: Task, hessian: Any, level: Level) -> Model:
    """The task with this Hessian: a `Dense` matrix, or a `Gram` of the set's columns."""
    diagonal = task.curvature
    if isinstance(hessian, Dense):
        diagonal = jnp.where(jnp.diagonal(hessian.array) > 0, jnp.diagonal(hessian.array), diagonal)
        if not (level.polishes or level.sweeps):
            hessian = in_single(hessian) or hessian
    rounds = task.rounds if level.polishes else None
    return Model(hessian, task.terms.metric(diagonal), task.curvature, task.terms, rounds)


def with_own_metric(model: Model) -> Model:
    """For a `Gram` whose weights are not the loss's typical ones. It costs a pass over them."""
    least = epsilon(model.curvature) ** 0.5 * model.curvature
    diagonal = jnp.maximum(model.hessian.diagonal(least), least)
    return model.replace(metric=model.terms.metric(diagonal))


def damped_bends(loss: Any, samples: Samples, damping: Array) -> Array:
    """The loss's curvature in each prediction, kept from zero where it is flat."""
    return loss.bends(samples.prediction) + damping * typical_bends(loss)
