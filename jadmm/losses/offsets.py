"""Takes large offsets, such as the epoch in a timestamp, out of data before float32 rounds it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jadmm.utils.checks import is_concrete
from jadmm.utils.padding import namespace

SAMPLE = 101  # Rows enough to place each column's median.
LARGE = 16  # An offset of this many spreads costs four of float32's 24 bits.


def without_offset(data: Any, *weights: Any) -> tuple[Any, np.ndarray | None]:
    """The data less the median of each column that is far from zero, and those medians.

    Only rows count in which all `weights` are positive. Anything that is not about to be rounded
    passes through, as does bad input, for its own error.
    """
    is_host = isinstance(data, np.ndarray | list) or hasattr(data, "to_numpy")
    if jax.dtypes.canonicalize_dtype(float) != np.float32 or not is_host:
        return data, None
    try:
        values = np.asarray(data) if is_concrete(data) else np.zeros(())
        rows = np.arange(len(values))
        for weight in filter(lambda w: w is not None and is_concrete(w), weights):
            rows = rows[np.reshape(weight, (len(values), -1)).max(axis=1)[rows] > 0]
    except (TypeError, ValueError):
        return data, None
    if values.dtype.kind not in "fiu" or values.dtype == np.float32 or not values[rows[:1]].size:
        return data, None
    sample = values[rows[:: len(rows) // SAMPLE + 1]].astype(float)
    with np.errstate(all="ignore"):
        middle = np.median(sample, axis=0).astype(np.float32)
        origin = np.where(abs(middle) > LARGE * np.median(abs(sample - middle), axis=0), middle, 0)
        origin = np.nan_to_num(origin, posinf=0, neginf=0)
    return (values - origin.astype(float)[None], origin) if origin.any() else (data, None)


def restored(mean: Array, origin: np.ndarray | None) -> tuple[Array, Array]:
    """A mean of the shifted data as one of the data itself, and what rounding took from that."""
    shift = np.zeros(mean.shape, mean.dtype) if origin is None else origin.reshape(mean.shape)
    near = namespace(mean).asarray(mean)
    total = jax.device_put(near + shift)
    return total, jax.device_put(near - (namespace(total).asarray(total) - shift))
