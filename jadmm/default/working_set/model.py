"""What the solvers of the small problem share: its form, and when to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.working_set.terms import Terms
from jadmm.utils.pytree import Pytree, epsilon, vdot


class Point(NamedTuple):
    """x, and the smooth part's gradient there."""

    x: Array
    gradient: Array


class Samples(NamedTuple):
    """The predictions, with the loss and its derivative in each of them."""

    prediction: Array
    value: Array
    slopes: Array


class Model(Pytree):
    """A smooth part and the terms.

    Attributes:
        hessian: A `Matrix`, or the `Gram` that stands for one; None if there is a `loss`.
        metric: A diagonal near the Hessian's, of the kind that `Terms.prox` takes.
        curvature: The diagonal D by which a residual r is measured, as ‖r/√D‖.
        rounds: The most runs of gradient steps with Newton steps between them; None for none.
        loss: The smooth part, if it is not quadratic.
    """

    hessian: Any
    metric: Array
    curvature: Array
    terms: Terms
    rounds: Array | None = None
    loss: Any = None

    def change(self, move: Array, old: Samples | None) -> tuple[Array, Any, Samples | None]:
        """That of the gradient, that of the value beyond the trapezoidal rule, and new samples."""
        if old is None:
            return self.hessian.apply(move), 0, None
        image = predict(self.loss, self.loss.design, move)
        new = Samples(old.prediction + image, *self.loss.at_prediction(old.prediction + image))
        excess = new.value - old.value - vdot(image, old.slopes + new.slopes) / 2
        noise = 16 * epsilon(move) * (abs(old.value) + vdot(abs(old.slopes), abs(old.prediction)))
        excess = jnp.where(abs(excess) <= noise, 0, excess)
        return self.loss.design.adjoint(new.slopes - old.slopes), excess, new


def predict(loss: Any, design: Any, x: Array) -> Array:
    """design @ x. A row of weight zero must not turn its overflow into 0·∞."""
    return design.apply(x) if loss.bounded else jnp.where(loss.weight == 0, 0, design.apply(x))


class Residuals(NamedTuple):
    """The first, the last and the least residual of a run of steps, and their number."""

    first: Array
    residual: Array
    least: Array
    steps: Array

    def update(self, residual: Array) -> "Residuals":
        first = jnp.where(self.first == jnp.inf, residual, self.first)
        return Residuals(first, residual, jnp.minimum(self.least, residual), self.steps + 1)


def no_residuals(like: Array) -> Residuals:
    unknown = jnp.full((), jnp.inf, like.dtype)
    return Residuals(unknown, unknown, unknown, jnp.zeros((), jnp.int32))


class Goal(NamedTuple):
    """When a run of steps ends.

    Attributes:
        enough: A residual below which it need not go.
        share: The factor by which its residual should fall otherwise.
        steps_per_digit: It gives up after this many for each digit, and as many to begin.
    """

    enough: Array
    share: Any
    steps_per_digit: Any = settings.MODEL_STEPS

    def is_far(self, now: Residuals) -> Array:
        is_met = now.residual <= jnp.maximum(self.enough, self.share * now.first)
        return ~is_met | (now.first == jnp.inf)

    def goes_on(self, now: Residuals) -> Array:
        allowed = now.first * 10 ** (1 - now.steps.astype(now.first.dtype) / self.steps_per_digit)
        return self.is_far(now) & (now.least <= allowed) & (now.steps < settings.MODEL_STEPS)
