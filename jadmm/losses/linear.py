"""Losses of a linear model: Σ weight_i ℓ((X x + intercept)_i, y_i)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.losses.base import Loss, conform
from jadmm.losses.pointwise import Pointwise
from jadmm.operators import Operator
from jadmm.operators.base import along_rows
from jadmm.operators.gram import Gram
from jadmm.penalties.base import Penalty, Term
from jadmm.utils.checks import at_least, finite
from jadmm.utils.layout import Layout
from jadmm.utils.pytree import Pytree, Requirement, Shape, Tree, ratio, static


class Centering(Pytree):
    """The intercept is scale·(the variable's last row) − meanᵀ x + level.

    Attributes:
        level: What was subtracted from y or added to the offset, or zero.
        lost: What rounding took from `mean` and `level`, if they hold large offsets.
    """

    mean: Array
    scale: Array
    level: Array
    lost: tuple[Array, Array] | None = None


class LinearModel(Loss):
    """Σ weight·ℓ(design @ variable, y).

    Attributes:
        design: X; with an intercept, X centred and given a constant column.
        y: The targets, less `level`.
        weight: A scalar or an array shaped as y. It includes the 1/n of a mean.
        shape: The variable's shape.
        offset: Shaped as y. A loss of the residual has it taken out of y already.
        layout: That of x's parts, if X was written in them.
    """

    pointwise: Pointwise
    design: Operator
    y: Array
    weight: Array
    centering: Centering | None
    shape: Shape = static()
    offset: Array | None = None
    layout: Layout | None = static(default=None)

    smooth = property(lambda self: self.pointwise.smooth)  # type: ignore[assignment]
    convex = property(lambda self: self.pointwise.convex)  # type: ignore[assignment]
    quadratic = property(lambda self: self.pointwise.quadratic)  # type: ignore[assignment]
    bounded = property(lambda self: self.pointwise.bound is not None)  # type: ignore[assignment]
    is_nonnegative = property(lambda self: self.pointwise.nonnegative)  # type: ignore[assignment]
    design_operator = property(lambda self: self.design)

    @property
    def has_intercept(self) -> bool:
        return self.centering is not None

    @property
    def has_diagonal_hessian(self) -> bool:
        """Whether `hessian` has an array for its weight."""
        return not self.pointwise.couples_rows

    @property
    def level(self) -> Array | float:
        """The part of the intercept that is in `y` or in `offset`."""
        return 0.0 if self.centering is None else self.centering.level

    def start(self) -> Array:
        return jnp.zeros(self.shape, self.y.dtype)

    def shifted(self, prediction: Array) -> Array:
        """What ℓ compares with `y`."""
        if self.offset is None or self.pointwise.of_residual:
            return prediction
        return prediction + self.offset

    def _total(self, prediction: Array) -> Array:
        return jnp.sum(self.weight * self.pointwise.value(self.shifted(prediction), self.y))

    def _predict(self, x: Array) -> Array:
        prediction = self.design.apply(x)
        if self.bounded or not self.smooth or not jnp.ndim(self.weight):
            return prediction
        # A row of weight zero, such as a held-out one, must not turn its overflow into 0·∞.
        overflows = jnp.isinf(self.pointwise.value(self.shifted(prediction), self.y))
        return jnp.where(overflows & (self.weight == 0), 0, prediction)

    def value(self, x: Array) -> Array:
        return self._total(self._predict(x))

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        value, slopes = self.at_prediction(self._predict(x))
        return value, self.design.adjoint(slopes)

    def at_prediction(self, prediction: Array) -> tuple[Array, Array]:
        """The loss, and its derivative in each prediction."""
        slopes = self.pointwise.slope(self.shifted(prediction), self.y)
        return self._total(prediction), self.weight * slopes

    def bends(self, prediction: Array) -> Array:
        """The loss's second derivative in each prediction."""
        return self.weight * self.pointwise.bend(self.shifted(prediction), self.y)

    def slopes(self, x: Array) -> Array:
        """The loss's derivative in each prediction at x."""
        return self.at_prediction(self._predict(x))[1]

    def hessian(self, x: Array) -> Gram:
        t = self.shifted(self._predict(x))
        return self.pointwise.hessian(self.design, t, self.y, self.weight)

    def curvature(self) -> Gram:
        y = self.y
        if jnp.ndim(self.weight) and not self.bounded:  # A row of weight zero has no say.
            y = jax.lax.stop_gradient(ratio(jnp.sum(self.weight * abs(y)), jnp.sum(self.weight)))
        return Gram(self.design, self.weight * self.pointwise.typical_bend(y))

    def as_term(self) -> Term:
        offset = None if self.pointwise.of_residual else self.offset
        return Term(SampleLosses(self.pointwise, self.y, self.weight, offset), self.design)

    def targets(self) -> np.ndarray:
        """The user's y."""
        y = np.asarray(self.y)
        if self.pointwise.couples_rows:
            return y.argmax(axis=1)
        return self.predictions(y) if self.pointwise.of_residual else y

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """The user's X x + intercept + offset, given `design @ variable`."""
        if self.pointwise.of_residual:
            values = values + np.asarray(self.level, values.dtype)
        return values if self.offset is None else values + np.asarray(self.offset)

    def _shift(self, x: Array) -> Array:
        assert self.centering is not None
        return jnp.sum(along_rows(self.centering.mean, x) * x, axis=0)

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        if self.centering is None:
            return conform("x", x, jax.ShapeDtypeStruct(self.shape, self.y.dtype))
        x = conform(
            "x", x, jax.ShapeDtypeStruct((self.shape[0] - 1, *self.shape[1:]), self.y.dtype)
        )
        intercept = jnp.asarray(0 if intercept is None else intercept, x.dtype) - self.level
        return jnp.concatenate([x, ((intercept + self._shift(x)) / self.centering.scale)[None]])

    def unpack(self, variable: Array) -> tuple[Tree, Array | None]:
        if self.centering is None:
            return variable, None
        x = variable[:-1]
        return x, self.centering.scale * variable[-1] - self._shift(x) + self.level

    def requirements(self) -> list[Requirement]:
        return [
            finite("y", self.y),
            *([] if self.offset is None else [finite("offset", self.offset)]),
            at_least("sample_weight", self.weight, 0),
            *self.pointwise.check_targets(self.y),
        ]


class SampleLosses(Penalty):
    """Σ weight·ℓ(t + offset, y) as a penalty on the predictions t."""

    pointwise: Pointwise
    y: Array
    weight: Array
    offset: Array | None = None

    entrywise = True

    def value(self, x: Array) -> Array:
        t = x if self.offset is None else x + self.offset
        return jnp.sum(self.weight * self.pointwise.value(t, self.y))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        if self.offset is None:
            return self.pointwise.prox(v, self.y, self.weight * step)
        return self.pointwise.prox(v + self.offset, self.y, self.weight * step) - self.offset

    def slopes(self, x: Array) -> list[Array]:
        """The least and the greatest slope within a few roundings of x."""
        t, limits = x if self.offset is None else x + self.offset, jnp.finfo(x.dtype)
        margin = 4 * limits.eps * (abs(x) + abs(t) + abs(self.y)) + limits.tiny
        return [self.weight * self.pointwise.slope(end, self.y) for end in (t - margin, t + margin)]
