"""Lengthens small arrays to a short ladder of sizes, so that many shapes share one program."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import compat

FREE_ENTRIES = 2**14  # So much padding takes microseconds, whatever its share.
SHARE = 32  # Otherwise it adds at most one part in this many.
HOST = "cpu"  # The platform whose arrays NumPy can read in place.
READABLE = 2**19  # Entries. From another device they take a millisecond, less than a compilation.
ALIGNMENT = 64  # Bytes. XLA's CPU client uses such a host buffer in place.


def rung(length: int, width: int = 1) -> int:
    """The length to pad to, for rows of `width` entries. Padding twice changes nothing."""
    if not length * width:
        return length
    base = 1 << max((length - 1).bit_length() - 1, 0)  # The same throughout an octave.
    most = max(base / SHARE, min(FREE_ENTRIES / width, max(base / 2, 16)), 1)
    step = 1 << int(math.log2(most))
    return -(-length // step) * step


def is_readable(array: Any) -> bool:
    """Whether NumPy can read this array in place, or by a short copy."""
    if not isinstance(array, Array):
        return True
    is_placed = not compat.is_tracer(array) and len(array.devices()) == 1
    return is_placed and (array.size <= READABLE or next(iter(array.devices())).platform == HOST)


def namespace(*arrays: Any) -> Any:
    """NumPy if the arrays are readable, since it compiles nothing; else `jax.numpy`."""
    return np if all(map(is_readable, arrays)) else jnp


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def _filled(values: Any, length: int, dtype: Any, fill: Any) -> np.ndarray:
    buffer = _empty((length, *values.shape[1:]), dtype)
    buffer[: len(values)] = values
    buffer[len(values) :] = values[-1] if fill is None else fill
    return buffer


def device_copy(values: np.ndarray, dtype: Any) -> Array:
    """A copy on the default device, which no later change to `values` can reach."""
    if values.size <= FREE_ENTRIES or jax.default_backend() != HOST:
        return jax.device_put(np.array(values, dtype, order="C"))
    return jax.device_put(_filled(values, len(values), dtype, 0))


def leading(padded: Array, length: int) -> Array:
    """The first rows."""
    if len(padded) == length:
        return padded
    return _placed(np.asarray(padded)[:length], padded) if is_readable(padded) else padded[:length]


def lengthened(array: Any, length: int, fill: Any = 0) -> Array:
    """The array with more rows: of `fill`, or copies of the last if that is None."""
    if len(array) == length:
        return array
    if is_readable(array):
        return _placed(_filled(np.asarray(array), length, array.dtype, fill), array)
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    options: Any = {"mode": "edge"} if fill is None else {"constant_values": fill}
    return jnp.pad(array, widths, **options)


def _placed(values: np.ndarray, like: Any) -> Array:
    return jax.device_put(values, like.sharding if getattr(like, "committed", False) else None)
