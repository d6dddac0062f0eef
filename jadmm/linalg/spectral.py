"""Solves on grids, where a DCT or an FFT diagonalises the matrix."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import jax.scipy.fft
from jax import Array

from jadmm.linalg.base import Factor, total_apply
from jadmm.operators.gram import Gram
from jadmm.utils.pytree import epsilon


def _cosine(x: Array) -> Array:
    # One axis at a time, which is faster than `dctn`.
    return functools.reduce(lambda x, axis: jax.scipy.fft.dct(x, axis=axis), range(x.ndim), x)


def _inverse_cosine(x: Array) -> Array:
    return functools.reduce(lambda x, axis: jax.scipy.fft.idct(x, axis=axis), range(x.ndim), x)


class Cosine(Factor):
    eigenvalues: Array

    def solve(self, rhs: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return _inverse_cosine(_cosine(rhs) / self.eigenvalues)


class Fourier(Factor):
    eigenvalues: Array

    def solve(self, rhs: Array) -> Array:
        spectrum = jnp.fft.rfftn(rhs)
        scaled = spectrum * (1 / self.eigenvalues).astype(spectrum.dtype)
        return jnp.fft.irfftn(scaled, rhs.shape, range(rhs.ndim))


def spectral(grams: Sequence[Gram], shift: Array, like: Array, basis: str) -> Factor:
    """Factors shift + Σ grams, reading the eigenvalues off its image of a flat spectrum."""
    if basis == "fft":
        impulse = jnp.zeros(like.shape, like.dtype).at[(0,) * like.ndim].set(1)
        return Fourier(_positive(jnp.fft.rfftn(total_apply(grams, shift, impulse)).real))
    with jax.numpy_dtype_promotion("standard"):
        flat = _inverse_cosine(jnp.ones(like.shape, like.dtype))
        return Cosine(_positive(_cosine(total_apply(grams, shift, flat))))


def _positive(eigenvalues: Array) -> Array:
    return jnp.maximum(eigenvalues, 16 * epsilon(eigenvalues) * jnp.max(eigenvalues))
