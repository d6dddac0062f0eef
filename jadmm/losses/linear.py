"""Losses of a linear model: Σ weight_i ℓ((X x + intercept)_i, y_i)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.losses.base import Loss, conform
from jadmm.losses.offsets import restored, without_offset
from jadmm.losses.padding import padded_data
from jadmm.losses.pointwise import EpsilonInsensitive, Huber, Pointwise, Squared
from jadmm.operators import Operator, as_operator
from jadmm.operators.base import along_rows
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.gram import Gram
from jadmm.operators.intercept import Centered, with_intercept
from jadmm.penalties.base import Penalty, Term
from jadmm.utils.checks import as_float, at_least, checked, finite, is_concrete, one_of, require
from jadmm.utils.inputs import unmasked, unmasked_rows
from jadmm.utils.padding import leading, namespace, on_host
from jadmm.utils.programs import Program, is_eager
from jadmm.utils.pytree import Pytree, Requirement, Shape, Tree, cast, ratio, static
from jadmm.utils.shapes import shape_of


class Centering(Pytree):
    """The intercept is scale·(the variable's last row) − meanᵀ x + level.

    Attributes:
        level: What was subtracted from y, or zero.
    """

    mean: Array
    scale: Array
    level: Array


class LinearModel(Loss):
    """Σ weight·ℓ(design @ variable, y).

    Attributes:
        design: X; with an intercept, X centred and given a constant column.
        y: The targets, less `level`.
        weight: A scalar or an array shaped as y. It includes the 1/n of a mean.
        shape: The variable's shape.
    """

    pointwise: Pointwise
    design: Operator
    y: Array
    weight: Array
    centering: Centering | None
    shape: Shape = static()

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
    def level(self) -> Array | float:
        """What the user's targets and predictions exceed `y` and `design @ variable` by."""
        return 0.0 if self.centering is None else self.centering.level

    def start(self) -> Array:
        return jnp.zeros(self.shape, self.y.dtype)

    def _total(self, prediction: Array) -> Array:
        return jnp.sum(self.weight * self.pointwise.value(prediction, self.y))

    def _predict(self, x: Array) -> Array:
        prediction = self.design.apply(x)
        if self.bounded or not self.smooth or not jnp.ndim(self.weight):
            return prediction
        # A row of weight zero, such as a held-out one, must not turn its overflow into 0·∞.
        overflows = jnp.isinf(self.pointwise.value(prediction, self.y))
        return jnp.where(overflows & (self.weight == 0), 0, prediction)

    def value(self, x: Array) -> Array:
        return self._total(self._predict(x))

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        value, slopes = self.at_prediction(self._predict(x))
        return value, self.design.adjoint(slopes)

    def at_prediction(self, prediction: Array) -> tuple[Array, Array]:
        """The loss, and its derivative in each prediction."""
        return self._total(prediction), self.weight * self.pointwise.slope(prediction, self.y)

    def slopes(self, x: Array) -> Array:
        """The loss's derivative in each prediction at x."""
        return self.at_prediction(self._predict(x))[1]

    def hessian(self, x: Array) -> Gram:
        return Gram(self.design, self.weight * self.pointwise.bend(self._predict(x), self.y))

    def curvature(self) -> Gram:
        y = self.y
        if jnp.ndim(self.weight) and not self.bounded:  # A row of weight zero has no say.
            y = jax.lax.stop_gradient(ratio(jnp.sum(self.weight * abs(y)), jnp.sum(self.weight)))
        return Gram(self.design, self.weight * self.pointwise.typical_bend(y))

    def as_term(self) -> Term:
        return Term(SampleLosses(self.pointwise, self.y, self.weight), self.design)

    def _shift(self, x: Array) -> Array:
        assert self.centering is not None
        return jnp.sum(along_rows(self.centering.mean, x) * x, axis=0)

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        if self.centering is None:
            return super().pack(x)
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
            at_least("sample_weight", self.weight, 0),
            *self.pointwise.check_targets(self.y),
        ]


class SampleLosses(Penalty):
    """Σ weight·ℓ(t, y) as a penalty on the predictions t."""

    pointwise: Pointwise
    y: Array
    weight: Array

    entrywise = True

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weight * self.pointwise.value(x, self.y))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.pointwise.prox(v, self.y, self.weight * step)


def linear_model(
    pointwise: Pointwise, X: Any, y: Any, sample_weight: Any, intercept: bool, reduction: str
) -> LinearModel:
    """Checks and converts the arguments that all losses of a linear model share."""
    one_of("reduction", reduction, "mean", "sum")
    (X, rows), (y, seen) = unmasked_rows("X", X), unmasked("y", y)
    one_of("intercept", intercept, False, True)
    origin = level = None
    if intercept:
        X, origin = without_offset(X, sample_weight, rows, seen)
        if isinstance(pointwise, Squared | Huber | EpsilonInsensitive):
            y, level = without_offset(y, sample_weight, rows, seen)
    design = as_operator(X, name="X")
    if isinstance(design, Matrix) and 0 in design.shape:
        raise ValueError(f"X must have at least one row and column, got shape {design.shape}")
    y = _as_signs(y) if pointwise.binary else as_float("y", y)
    if y.ndim == 2 and y.shape[1] == 1 and _gives_vectors(design):
        y = y[:, 0]
    if isinstance(design, Matrix):
        if y.ndim not in (1, 2) or len(y) != design.shape[0] or y.size == 0:
            raise ValueError(f"y must have X's {design.shape[0]} rows, got shape {y.shape}")
        dtype, count = design.dtype, len(y)
    elif intercept:
        raise ValueError("intercept=True needs X to be a matrix")
    elif y.size == 0:
        raise ValueError(f"y must have at least one entry, got shape {y.shape}")
    else:
        dtype, count = y.dtype, y.size
    pointwise, design, y = cast((checked(pointwise), design, y), dtype)

    if sample_weight is None:
        weight = as_float("weight", np.asarray(1 / count if reduction == "mean" else 1, dtype))
    else:
        weight = _sample_weights(sample_weight, y, reduction)
    if rows is not None or seen is not None:
        weight = _without_hidden(weight, y, rows, seen, reduction)
    centering = None
    if intercept:
        design, y, centering = _with_intercept(pointwise, design, y, weight)
        centering = centering.replace(mean=restored(centering.mean, origin))
        centering = centering.replace(level=restored(centering.level, level))
    try:
        if isinstance(design, Matrix):
            shape = design.shape[1:] + y.shape[1:]
        else:
            shape = shape_of(_adjoint, design, y).shape
    except (TypeError, ValueError) as error:
        raise ValueError(f"y of shape {y.shape} does not fit X: {error}") from None
    return checked(LinearModel(pointwise, design, y, weight, centering, shape))


def _adjoint(design: Operator, y: Array) -> Array:
    return design.adjoint(y)


def _with_intercept(
    pointwise: Pointwise, design: Any, y: Array, weight: Array
) -> tuple[Operator, Array, Centering]:
    """The design and the targets for a variable whose last row stands for the intercept."""
    data, rows = (design, y, weight), len(y)
    data = padded_data(*data) if is_eager(data) else data
    array, y, centering = _centered(pointwise, *data, np.int32(rows))
    if array is None:
        return Centered(design, centering.mean, centering.scale), leading(y, rows), centering
    return design.replace(array=leading(array, rows, is_zero=True)), leading(y, rows), centering


@Program
def _centered(
    pointwise: Pointwise, design: Any, y: Array, weight: Array, rows: Array
) -> tuple[Array | None, Array, Centering]:
    """Its first result is the centred matrix if that is dense, with zeros after `rows` rows."""
    weight = jnp.broadcast_to(weight, y.shape)
    design, mean, scale = with_intercept(design, weight.reshape(len(y), -1).sum(axis=1))
    level = jnp.zeros(y.shape[1:], y.dtype)
    if isinstance(pointwise, EpsilonInsensitive):
        # Its units come from the size of y, which must not depend on where y's origin lies.
        level = _median(*jax.lax.stop_gradient((y, weight)))
        y = y - level[None]
    array = None
    if isinstance(design, Dense):
        array = jnp.where(jnp.arange(len(y), dtype=jnp.int32)[:, None] < rows, design.array, 0)
    return array, y, Centering(mean, scale, level)


def _median(y: Array, weight: Array) -> Array:
    """A weighted median along the first axis."""
    y, weight = jax.lax.sort((y, weight), dimension=0)
    below = jnp.cumsum(weight, axis=0)
    middle = jnp.argmax(2 * below >= below[-1:], axis=0, keepdims=True)
    return jnp.take_along_axis(y, middle, axis=0)[0]


def _gives_vectors(design: Operator) -> bool:
    if isinstance(design, Matrix) or design.in_shape is None:
        return isinstance(design, Matrix)
    like: Any = jax.ShapeDtypeStruct(design.in_shape, design.dtype)
    return cast(design, design.dtype).output(like).ndim == 1


def _sample_weights(sample_weight: Any, y: Array, reduction: str) -> Array:
    weight = cast(as_float("sample_weight", sample_weight), y.dtype)
    xp = namespace(weight)
    weight = xp.asarray(weight)
    if weight.shape == (*y.shape[:1], 1):
        weight = weight.ravel()
    if weight.shape not in (y.shape, y.shape[:1]):
        raise ValueError(f"sample_weight must have shape {y.shape[:1]}, got {weight.shape}")
    require(
        at_least("sample_weight", weight, 0),
        (xp.any(weight > 0), "sample_weight must not be all zero"),
    )
    if reduction == "mean":
        weight = weight / abs(xp.sum(weight))
    return as_float("sample_weight", xp.broadcast_to(along_rows(weight, y), y.shape))


def _without_hidden(weight: Array, y: Array, rows: Any, seen: Any, reduction: str) -> Array:
    """The weights, with zero wherever a mask hides a row of X or an entry of y."""
    keep = np.ones(y.shape, bool) if seen is None else seen.reshape(y.shape)
    keep = keep if rows is None else keep & along_rows(rows, y)
    xp = namespace(weight)
    weight = xp.broadcast_to(weight, y.shape)
    kept = xp.where(keep, weight, 0)
    require((xp.any(kept > 0), "the masks of X and y hide every row of positive weight"))
    return as_float("weight", kept * (weight.sum() / kept.sum()) if reduction == "mean" else kept)


def _as_signs(y: Any) -> Array:
    """Maps the larger of two labels to 1 and the smaller to −1; traced others become NaN."""
    labels = as_float("y", y)
    if is_concrete(labels):
        values = np.asarray(labels)
        require(finite("y", values))
        classes = np.unique(values)
        if len(classes) != 2:
            raise ValueError(f"y must hold two classes for a binary loss, got {len(classes)}")
        if classes.tolist() == [-1, 1]:
            return labels
        if on_host(labels):
            return as_float("y", np.where(values == classes[1], 1, -1).astype(values.dtype))
    low, high = jnp.min(labels), jnp.max(labels)
    one = jnp.where((low < high) & jnp.isfinite(high - low), jnp.ones_like(low), jnp.nan)
    return jnp.where(labels == high, one, jnp.where(labels == low, -one, jnp.nan))
