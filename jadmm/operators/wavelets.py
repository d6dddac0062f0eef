"""Periodic Daubechies wavelets, in PyWavelets' conventions."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array

from jadmm.operators.base import Operator, check_leading
from jadmm.operators.differences import as_shape
from jadmm.utils.checks import as_size
from jadmm.utils.pytree import Shape, static

MOST_MOMENTS = 20  # The roots below still give a filter that is orthonormal to twelve digits.


@functools.cache
def _filters(moments: int) -> np.ndarray:
    """The low-pass filter of least phase, and its mirror, as two rows.

    Daubechies, "Orthonormal bases of compactly supported wavelets": the squared response is
    cos²ᴺ(ω/2)·P(sin²(ω/2)), and each root of P gives a zero inside the unit circle.
    """
    sines = np.roots([math.comb(moments - 1 + k, k) / 4.0**k for k in reversed(range(moments))]) / 4
    cosines = 1 - 2 * sines.astype(complex)
    zeros = cosines - np.sqrt(cosines - 1) * np.sqrt(cosines + 1)
    low = np.convolve(np.poly(zeros).real, [math.comb(moments, k) for k in range(moments + 1)])
    low = low * math.sqrt(2) / low.sum()
    return np.stack([low, low[::-1] * (-1.0) ** np.arange(len(low))])


def _analysed(x: Array, filters: np.ndarray, axis: int) -> Array:
    """One level along an axis: the means, and then the details."""
    size, taps = x.shape[axis], filters.shape[1]
    if size % 2:
        # Resampled to an even length, smooth data stays smooth; cropped or extended, it would not.
        # The highest cosine is left over, and serves as the last detail.
        kept, last = jnp.split(_cosine(x, axis), [size - 1], axis)
        return jnp.concatenate([_analysed(_cosine(kept, axis, True), filters, axis), last], axis)
    x = _wrapped(x, axis, taps // 2 - 1, taps // 2 - 1)
    shifts = [jax.lax.slice_in_dim(x, k, k + size - 1, 2, axis) for k in range(taps)]
    bands = [sum(float(c) * s for c, s in zip(row, shifts, strict=True)) for row in filters]
    return jnp.concatenate(bands, axis)  # type: ignore[arg-type]


def _synthesised(y: Array, filters: np.ndarray, axis: int) -> Array:
    """The inverse of `_analysed`."""
    half, taps = y.shape[axis] // 2, filters.shape[1]
    if y.shape[axis] % 2:
        kept, last = jnp.split(y, [2 * half], axis)
        kept = _cosine(_synthesised(kept, filters, axis), axis)
        return _cosine(jnp.concatenate([kept, last], axis), axis, True)
    bands, phases = [_wrapped(b, axis, taps // 4, taps // 4) for b in jnp.split(y, 2, axis)], []
    for phase in (0, 1):
        offsets = {k: phase + taps // 2 - 1 - k for k in range(taps)}
        starts = {k: taps // 4 + d // 2 for k, d in offsets.items() if d % 2 == 0}
        parts = (
            float(row[k]) * jax.lax.slice_in_dim(band, start, start + half, axis=axis)
            for row, band in zip(filters, bands, strict=True)
            for k, start in starts.items()
        )
        phases.append(sum(parts))
    return jnp.stack(phases, axis + 1).reshape(y.shape)  # type: ignore[arg-type]


def _cosine(x: Array, axis: int, inverse: bool = False) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return (jax.scipy.fft.idct if inverse else jax.scipy.fft.dct)(x, axis=axis, norm="ortho")


def _wrapped(x: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after) if a == axis else (0, 0) for a in range(x.ndim)]
    # Without the barrier, XLA would repeat the last level's arithmetic for each tap.
    return jax.lax.optimization_barrier(jnp.pad(x, widths, "wrap"))


class Wavelet(Operator):
    """Each level transforms the corner that holds the last level's means."""

    shape: Shape = static()
    moments: int = static()
    levels: int = static()

    is_orthogonal = True

    @property
    def in_shape(self) -> Shape:
        return self.shape

    def apply(self, x: Array) -> Array:
        check_leading("wavelet", x, self.shape)
        return _transform(x, self, False)

    def adjoint(self, y: Array) -> Array:
        check_leading("the transpose of wavelet", y, self.shape)
        return _transform(y, self, True)


@functools.partial(jax.jit, static_argnums=2)  # So that a solve traces it once.
def _transform(x: Array, wavelet: Wavelet, inverse: bool) -> Array:
    step, filters = _synthesised if inverse else _analysed, _filters(wavelet.moments)
    for level in range(wavelet.levels)[:: -1 if inverse else 1]:
        corner = x[tuple(slice(n >> level) for n in wavelet.shape)]
        for axis in range(len(wavelet.shape)):
            corner = step(corner, filters, axis)
        x = jax.lax.dynamic_update_slice(x, corner, (np.int32(0),) * x.ndim)
    return x


def wavelet(shape: int | Shape, name: str, levels: int | None = None) -> Operator:
    """The orthonormal wavelet transform, with periodic borders.

    The coefficients have the input's shape, laid out as by PyWavelets' `coeffs_to_array` of
    `wavedecn(x, name, "periodization", levels)`: the coarsest means are in the first corner.
    Where a level meets an odd length n, PyWavelets adds a sample and is no longer orthonormal. This
    gives (n − 1)/2 means and (n + 1)/2 details instead, so the corner has `n >> levels` entries.

    It does so by resampling with a cosine transform. At such a length, denoising a piecewise
    constant signal with "haar" can leave more error than PyWavelets does.

    Args:
        shape: The axes to transform. Any later axes of the input, such as colour, are left alone.
        name: "haar", or "db1" to "db20".
        levels: By default, as many as the filter's length allows; if every axis is even, no more
            than keep them so.

    Returns:
        The operator. Its `T` is the inverse transform.

    >>> print((wavelet(4, "haar") @ [1.0, 1.0, 3.0, 3.0]).round(6))
    [ 4. -2.  0.  0.]
    """
    shape, found = as_shape(shape), re.fullmatch(r"haar|db([1-9]\d*)", str(name))
    if found is None or int(found[1] or 1) > MOST_MOMENTS:
        raise ValueError(f'name must be "haar", or "db1" to "db{MOST_MOMENTS}", got {name!r}')
    if not shape:
        raise ValueError("shape must have at least one axis")
    moments, halvings = int(found[1] or 1), min((n & -n).bit_length() - 1 for n in shape)
    if levels is None:
        levels = (min(shape) // (2 * moments - 1)).bit_length() - 1
        levels = max(min(levels, halvings or levels), 1)
    if min(shape) < 2 ** as_size("levels", levels, 0):
        raise ValueError(
            f"with {levels} levels each axis of shape must have at least {2**levels} entries, got "
            f"{shape}; use fewer levels"
        )
    return Wavelet(shape, moments, int(levels))
