"""What the solvers of the small problem share: its form, and when to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.terms import Terms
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

    def moved(self, move: Array, old: Samples | None) -> tuple[Array, Any, Samples | None]:
        """The gradient's change, the value's beyond the trapezoidal rule, and the new samples."""
        if old is None:
            return self.hessian.apply(move), 0, None
        image = predicted(self.loss, self.loss.design, move)
        new = samples_at(self.loss, old.prediction + image)
        excess = new.value - old.value - vdot(image, old.slopes + new.slopes) / 2
        noise = 16 * epsilon(move) * (abs(old.value) + vdot(abs(old.slopes), abs(old.prediction)))
        excess = jnp.where(abs(excess) <= noise, 0, excess)
        return self.loss.design.adjoint(new.slopes - old.slopes), excess, new


def predicted(loss: Any, design: Any, x: Array) -> Array:
    """design @ x. A row of weight zero must not turn its overflow into 0·∞."""
    return design.apply(x) if loss.bounded else jnp.where(loss.weight == 0, 0, design.apply(x))


def samples_at(loss: Any, prediction: Array) -> Samples:
    return Samples(prediction, *loss.at_prediction(prediction))


class Progress(NamedTuple):
    """The first, the last and the least residual of a run of steps, and their number."""

    first: Array
    residual: Array
    least: Array
    steps: Array

    def after(self, residual: Array) -> "Progress":
        first = jnp.where(self.first == jnp.inf, residual, self.first)
        return Progress(first, residual, jnp.minimum(self.least, residual), self.steps + 1)

    def decade(self) -> Array:
        """The steps taken for each factor of ten."""
        digits = jnp.log10(jnp.fmax(self.first / self.least, 1.01))
        return self.steps.astype(digits.dtype) / digits


def unstarted(like: Array) -> Progress:
    unknown = jnp.full((), jnp.inf, like.dtype)
    return Progress(unknown, unknown, unknown, jnp.zeros((), jnp.int32))


class Goal(NamedTuple):
    """When a run of steps ends.

    Attributes:
        enough: A residual below which it need not go.
        share: The factor by which its residual should fall otherwise.
        decade: It gives up after this many steps for each factor of ten, and as many to begin.
    """

    enough: Array
    share: Any
    decade: Any

    def is_far(self, now: Progress) -> Array:
        is_met = now.residual <= jnp.maximum(self.enough, self.share * now.first)
        return ~is_met | (now.first == jnp.inf)

    def goes_on(self, now: Progress) -> Array:
        allowed = now.first * 10 ** (1 - now.steps.astype(now.first.dtype) / self.decade)
        return self.is_far(now) & (now.least <= allowed) & (now.steps < settings.MODEL_STEPS)
