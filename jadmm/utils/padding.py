"""Lengthens arrays to a short ladder of sizes, so that many shapes of data share one program.

On a CPU an array that jadmm copied from the host is the leading part of its padded form, which
then takes neither time nor memory. Any other is padded once, for as long as it lives.
"""

import math
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import compat

FREE_ENTRIES = 2**14  # So much padding takes microseconds, whatever its share.
SHARE = 32  # Otherwise it adds at most one part in this many.
MOST_ENTRIES = 2**25  # A larger array is not padded, since that could take a copy of it.
HOST = "cpu"  # The platform whose arrays NumPy can read in place.
ALIGNMENT = 64  # Bytes. XLA's CPU client uses such a host buffer in place.

_PADDED: dict[int, dict[tuple, Array]] = {}


def rung(length: int, width: int = 1) -> int:
    """The length to pad to, for rows of `width` entries. Padding twice changes nothing."""
    if not 0 < length * width <= MOST_ENTRIES:
        return length
    base = 1 << max((length - 1).bit_length() - 1, 0)  # The same throughout an octave.
    most = max(base / SHARE, min(FREE_ENTRIES / width, max(base / 2, 16)), 1)
    step = 1 << int(math.log2(most))
    return -(-length // step) * step


def on_host(array: Any) -> bool:
    """Whether NumPy can read this array in place."""
    if not isinstance(array, Array):
        return True
    is_placed = not compat.is_tracer(array) and len(array.devices()) == 1
    return is_placed and next(iter(array.devices())).platform == HOST


def namespace(*arrays: Any) -> Any:
    """NumPy if it can read the arrays in place, since it compiles nothing; else `jax.numpy`."""
    return np if all(map(on_host, arrays)) else jnp


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def _filled(values: Any, length: int, dtype: Any, fill: Any) -> np.ndarray:
    buffer = _empty((length, *values.shape[1:]), dtype)
    buffer[: len(values)] = values
    buffer[len(values) :] = values[-1] if fill is None else fill
    return buffer


def _remember(array: Array, padded: Array, fill: Any) -> None:
    if id(array) not in _PADDED:
        weakref.finalize(array, _PADDED.pop, id(array))
    _PADDED.setdefault(id(array), {})[len(padded), fill] = padded


def device_copy(values: np.ndarray, dtype: Any) -> Array:
    """A copy on the default device, which no later change to `values` can reach."""
    if values.size <= FREE_ENTRIES or jax.default_backend() != HOST:
        return jax.device_put(np.array(values, dtype, order="C"))
    length = rung(*values.shape) if values.ndim == 2 else len(values)
    return leading(jax.device_put(_filled(values, length, dtype, 0)), len(values), is_zero=True)


def leading(padded: Array, length: int, *, is_zero: bool = False) -> Array:
    """The first rows. If the others are zero, `lengthened` gives `padded` back."""
    if len(padded) == length:
        return padded
    if not on_host(padded):
        return padded[:length]
    array = _placed(np.asarray(padded)[:length], padded)
    if is_zero and on_host(array):
        _remember(array, padded, 0)
    return array


def lengthened(array: Any, length: int, fill: Any = 0) -> Array:
    """The array with more rows: of `fill`, or copies of the last if that is None."""
    if len(array) == length:
        return array
    if (found := _PADDED.get(id(array), {}).get((length, fill))) is not None:
        return found
    if on_host(array):
        padded = _placed(_filled(np.asarray(array), length, array.dtype, fill), array)
    else:
        widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
        options: Any = {"mode": "edge"} if fill is None else {"constant_values": fill}
        padded = jnp.pad(array, widths, **options)
    if isinstance(array, Array) and not compat.is_tracer(padded):
        _remember(array, padded, fill)
    return padded


def _placed(values: np.ndarray, like: Any) -> Array:
    return jax.device_put(values, like.sharding if getattr(like, "committed", False) else None)
