"""Checks and converts the arguments that all losses of a linear model share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.losses.complex import ComplexModel, complex_model
from jadmm.losses.intercepts import centered
from jadmm.losses.linear import LinearModel
from jadmm.losses.offsets import restored, without_offset
from jadmm.losses.pointwise import Labels, Pointwise, Squared
from jadmm.operators import Operator, as_operator
from jadmm.operators.base import along_rows
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.joining import joined
from jadmm.operators.pairs import to_pairs
from jadmm.utils.checks import (
    as_float,
    as_number,
    at_least,
    checked,
    finite,
    is_concrete,
    one_of,
    require,
)
from jadmm.utils.inputs import as_numpy, from_frame, unmasked, unmasked_rows, without_missing
from jadmm.utils.padding import is_readable, namespace
from jadmm.utils.pytree import cast
from jadmm.utils.shapes import shape_of


def linear_model(
    pointwise: Pointwise,
    X: Any,
    y: Any,
    sample_weight: Any,
    intercept: bool,
    reduction: str,
    offset: Any = None,
) -> LinearModel:
    """The loss Σ weight·ℓ(X x + intercept + offset, y)."""
    one_of("reduction", reduction, "mean", "sum")
    one_of("intercept", intercept, False, True)
    X, y, offset, rows, seen = _usable(pointwise, from_frame("X", X), y, offset, sample_weight)
    if subtracts := offset is not None and pointwise.of_residual and _is_plain(y, offset):
        y = _less(as_numpy("y", y), as_numpy("offset", offset))
    origin: Any = None
    level: Any = None
    if intercept:
        X, origin = without_offset(X, sample_weight, rows, seen)
        if pointwise.of_residual:
            y, level = without_offset(y, sample_weight, rows, seen)
    design, (y, labels) = _design(X, sample_weight), _targets(pointwise, y, sample_weight)
    if y.ndim == 2 and y.shape[1] == 1 and _gives_vectors(design):
        y = y[:, 0]
    layout = design._parts_layout
    if layout is not None and y.ndim == 1 and not jnp.iscomplexobj(y):
        design = joined(design, y.dtype)
    dtype, count = _checked_shapes(design, y, intercept)
    pointwise, design, y = cast((checked(pointwise), design, y), dtype)

    if sample_weight is None:
        weight = as_float("weight", np.asarray(1 / count if reduction == "mean" else 1, dtype))
    else:
        weight = _sample_weights(sample_weight, y, reduction, pointwise.couples_rows)
        design, y, weight = _with_device_gaps(design, y, weight)
    if rows is not None or seen is not None:
        weight = _without_hidden(weight, y, rows, seen, reduction)
    if offset is not None:
        offset = _offset(offset, y)
        y = y - offset if pointwise.of_residual and not subtracts else y

    if jnp.iscomplexobj(y) or design.is_complex:
        if type(pointwise) is not Squared:
            raise TypeError(
                "only least_squares and squared_distance take complex data; for a robust fit "
                "use the term shifted(l1(w), y) @ X"
            )
        loss: LinearModel = complex_model(design, y, weight, intercept)
        loss = loss.replace(offset=None if offset is None else to_pairs(offset))
    else:
        loss = LinearModel(pointwise, design, y, weight, None, (), offset, layout)
        loss = centered(loss) if intercept else loss
    if (centering := loss.centering) is not None and not isinstance(loss, ComplexModel):
        if origin is not None or level is not None:
            mean, level = restored(centering.mean, origin), restored(centering.level, level)
            lost = mean[1], level[1]
            loss = loss.replace(
                centering=centering.replace(mean=mean[0], level=level[0], lost=lost)
            )
    elif origin is not None or level is not None:
        loss = loss.moved(origin, level)  # type: ignore[attr-defined]
    pointwise = pointwise if labels is None else pointwise.replace(labels=labels)
    return checked(loss.replace(pointwise=pointwise, shape=_variable_shape(loss.design, loss.y)))


def _usable(pointwise: Pointwise, X: Any, y: Any, offset: Any, sample_weight: Any) -> tuple:
    """The data, with stand-ins for whatever is hidden or is missing at a weight of zero.

    Also returns the rows of X and the entries of y that no mask hides, each None if all.
    """
    (X, rows), (y, seen) = unmasked_rows("X", X), unmasked("y", y)
    flags: list[Any] = [flag for flag in (rows, seen) if flag is not None]
    if sample_weight is not None and is_concrete(sample_weight) and is_readable(sample_weight):
        flags.append(as_numpy("sample_weight", sample_weight) != 0)
    for flag in flags:
        if flag.ndim and flag.size and not flag.all():
            whole = ~flag.reshape(len(flag), -1).any(axis=1)
            X, offset = (without_missing(part, whole) for part in (X, offset))
            y = without_missing(y, whole if flag.size == len(flag) else ~flag)
            y = (
                y
                if pointwise.of_residual or pointwise.couples_rows
                else _in_range(pointwise, y, whole)
            )
    return X, y, offset, rows, seen


def _is_plain(*values: Any) -> bool:
    return is_concrete(values) and not any(isinstance(value, Array) for value in values)


def _less(y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """y − offset, before either is rounded."""
    require(finite("offset", offset))
    offset = _by_row("offset", offset, y) if offset.ndim else offset  # type: ignore[arg-type]
    return (y - 1.0 * offset).astype(y.dtype if y.dtype.kind == "f" else np.result_type(y, float))


def _in_range(pointwise: Pointwise, y: Any, excluded: np.ndarray) -> Any:
    """The targets, less any placeholders in the excluded rows that the loss would refuse."""
    if not _is_plain(y) or np.shape(y)[:1] != excluded.shape or excluded.all():
        return y
    y = as_numpy("y", y)
    checks = [(len(np.unique(y)) <= 2, "")] if pointwise.binary else pointwise.check_targets(y)
    if all(np.all(met) for met, _ in checks):
        return y
    return np.where(along_rows(excluded, y), y[~excluded][:1], y)  # type: ignore[arg-type]


def _design(X: Any, sample_weight: Any) -> Operator:
    if sample_weight is not None and isinstance(X, Array) and X.ndim == 2 and X.dtype.kind == "f":
        return Dense(as_float("X", X), "X")  # `_with_device_gaps` checks it.
    return as_operator(X, name="X")


def _with_device_gaps(design: Any, y: Array, weight: Array) -> tuple[Operator, Array, Array]:
    """`without_missing` for JAX arrays. A gap in a traced row that counts spoils its weight."""
    counts = weight != 0
    if not is_concrete(y) or not namespace(y).isfinite(y).all():
        y = jnp.where(
            jnp.isfinite(y) | counts, y, jnp.nan_to_num(jnp.nanmax(y.real)).astype(y.dtype)
        )
    if type(design) is not Dense:
        return design, y, weight
    if is_concrete(design) and namespace(design.array).isfinite(design.array).all():
        return design, y, weight
    is_known = jnp.isfinite(design.array)
    spoils = counts & along_rows(~jnp.all(is_known, axis=1), y)
    require((~spoils, finite("X", 0)[1]))
    design = design.replace(array=jnp.where(is_known, design.array, 0))
    return design, y, jnp.where(spoils, jnp.nan, weight)


def _targets(pointwise: Pointwise, y: Any, sample_weight: Any) -> tuple[Array, Labels | None]:
    if not pointwise.binary:
        return as_number("y", y), None
    labels = as_float("y", y)
    if sample_weight is not None and isinstance(y, Array) and np.size(sample_weight) == labels.size:
        is_excluded = as_float("sample_weight", sample_weight).reshape(labels.shape) == 0
        labels = jnp.where(is_excluded & jnp.isnan(labels), jnp.nanmax(labels), labels)
    return _as_signs(labels)


def _checked_shapes(design: Operator, y: Array, intercept: bool) -> tuple[Any, int]:
    """The problem's dtype, and the count that a mean divides by."""
    if isinstance(design, Matrix):
        if 0 in design.shape:
            raise ValueError(f"X must have at least one row and column, got shape {design.shape}")
        if y.ndim not in (1, 2) or len(y) != design.shape[0] or y.size == 0:
            raise ValueError(f"y must have X's {design.shape[0]} rows, got shape {y.shape}")
        return design.dtype, len(y)
    if intercept:
        raise ValueError(
            "intercept=True needs X to be a matrix, or a sum with one matrix for each part of x "
            "(with none traced, if any is sparse); or add a column of ones"
        )
    if y.size == 0:
        raise ValueError(f"y must have at least one entry, got shape {y.shape}")
    return jnp.finfo(y.dtype).dtype, y.size


def _variable_shape(design: Operator, y: Array) -> tuple[int, ...]:
    if isinstance(design, Matrix):
        return design.shape[1:] + y.shape[1:]
    try:
        return shape_of(_adjoint, design, y).shape
    except (TypeError, ValueError) as error:
        raise ValueError(f"y of shape {y.shape} does not fit X: {error}") from None


def _adjoint(design: Operator, y: Array) -> Array:
    return design.adjoint(y)


def _gives_vectors(design: Operator) -> bool:
    if isinstance(design, Matrix) or design.in_shape is None:
        return isinstance(design, Matrix)
    like: Any = jax.ShapeDtypeStruct(design.in_shape, design.dtype)
    return cast(design, design.dtype).output(like).ndim == 1


def _by_row(name: str, values: Any, y: Array) -> Any:
    """One value for each row or for each entry of y, with y's number of axes."""
    values = values.ravel() if values.shape == (*y.shape[:1], 1) else values
    if values.shape not in (y.shape, y.shape[:1]):
        raise ValueError(f"{name} must have shape {y.shape[:1]}, got {values.shape}")
    return along_rows(values, y)


def _offset(offset: Any, y: Array) -> Array:
    offset = (as_number if jnp.iscomplexobj(y) else as_float)("offset", offset)
    require(finite("offset", offset))
    offset = _by_row("offset", offset, y) if offset.ndim else offset
    return jnp.broadcast_to(offset, y.shape).astype(y.dtype)


def _sample_weights(sample_weight: Any, y: Array, reduction: str, by_row: bool) -> Array:
    weight: Any = cast(as_float("sample_weight", sample_weight), jnp.finfo(y.dtype).dtype)
    xp = namespace(weight)
    weight = _by_row("sample_weight", xp.asarray(weight), y)
    if by_row and weight.size != len(y):
        raise ValueError(f"sample_weight must have shape {y.shape[:1]}, got {weight.shape}")
    require(
        at_least("sample_weight", weight, 0),
        (xp.any(weight > 0), "sample_weight must not be all zero"),
    )
    if reduction == "mean":
        weight = weight / abs(xp.sum(weight))
    return as_float("sample_weight", xp.broadcast_to(weight, y.shape))


def _without_hidden(weight: Array, y: Array, rows: Any, seen: Any, reduction: str) -> Array:
    """The weights, with zero wherever a mask hides a row of X or an entry of y."""
    keep = np.ones(y.shape, bool) if seen is None else seen.reshape(y.shape)
    keep = keep if rows is None else keep & along_rows(rows, y)
    xp = namespace(weight)
    weight = xp.broadcast_to(weight, y.shape)
    kept = xp.where(keep, weight, 0)
    require((xp.any(kept > 0), "the masks of X and y hide every row of positive weight"))
    return as_float("weight", kept * (weight.sum() / kept.sum()) if reduction == "mean" else kept)


def _as_signs(labels: Array) -> tuple[Array, Labels]:
    """Maps the larger of two labels to 1 and the smaller to −1; traced others become NaN.

    One class is refused only in a problem, where another loss may show what its label means.
    """
    xp = namespace(labels)
    values = xp.asarray(labels)
    low, high = xp.min(values, initial=np.inf), xp.max(values, initial=-np.inf)
    require(finite("y", values))
    is_binary = xp.all((values == low) | (values == high))
    if is_concrete(is_binary) and not is_binary:
        count = len(np.unique(values))
        raise ValueError(
            f"y must hold two classes for a binary loss, got {count}; see losses.multinomial"
        )
    found = Labels(*jax.device_put((low, high)))
    if xp is np and (low, high) == (-1, 1):
        return labels, found
    one = xp.where(xp.isfinite(high - low), xp.ones_like(low), np.nan)
    signs = xp.where(values == high, one, xp.where(values == low, -one, np.nan))
    return as_float("y", signs.astype(labels.dtype)), found
