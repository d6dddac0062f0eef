"""Complex operators, and their form on pairs of real numbers.

Solvers see a complex array as a real one with a last axis of two. The real inner product of such
pairs is the real part of the complex one, so the transpose is the conjugate transpose.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import (
    Adjoint,
    Complexified,
    Composed,
    Identity,
    Operator,
    Scaled,
    by_parts,
    to_complex,
)
from jadmm.operators.dense import Matrix
from jadmm.operators.differences import Difference, Gradient, Graph, Stencils, as_shape
from jadmm.operators.selection import Selection
from jadmm.operators.wavelets import Wavelet
from jadmm.utils.pytree import Shape, static


def to_pairs(z: Array) -> Array:
    """The real and the imaginary parts, on a new last axis."""
    return jnp.stack([jnp.real(z), jnp.imag(z)], axis=-1)


def from_pairs(pairs: Array) -> Array:
    """The inverse of `to_pairs`."""
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


class ComplexMatrix(Matrix):
    """x ↦ (real + i·imaginary) x."""

    real: Matrix
    imaginary: Matrix

    is_complex = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.real.shape

    def apply(self, x: Array) -> Array:
        return by_parts(self.real.apply, x) + 1j * by_parts(self.imaginary.apply, x)

    def adjoint(self, y: Array) -> Array:
        return by_parts(self.real.adjoint, y) - 1j * by_parts(self.imaginary.adjoint, y)


class Fourier(Operator):
    """The unitary discrete Fourier transform over the leading axes."""

    shape: Shape = static()

    is_complex = is_orthogonal = True

    @property
    def in_shape(self) -> Shape:
        return self.shape

    def _transform(self, transform: Any, x: Array) -> Array:
        if x.shape[: len(self.shape)] != self.shape:
            raise ValueError(f"fft expects an array of shape {self.shape}, got {x.shape}")
        with jax.numpy_dtype_promotion("standard"):
            return transform(to_complex(x), axes=range(len(self.shape)), norm="ortho")

    def apply(self, x: Array) -> Array:
        return self._transform(jnp.fft.fftn, x)

    def adjoint(self, y: Array) -> Array:
        return self._transform(jnp.fft.ifftn, y)


class OnPairs(Operator):
    """A complex operator whose output is pairs. So is its input, unless that `is_real`."""

    operator: Operator
    is_real: bool = static()
    orthogonal: bool = static()

    is_orthogonal = property(lambda self: self.orthogonal)  # type: ignore[assignment]

    @property
    def in_shape(self) -> Shape | None:
        shape = self.operator.in_shape
        return shape if shape is None or self.is_real else (*shape, 2)

    def apply(self, x: Array) -> Array:
        return to_pairs(self.operator.apply(to_complex(x) if self.is_real else from_pairs(x)))

    def adjoint(self, y: Array) -> Array:
        pulled = self.operator.adjoint(from_pairs(y))
        return jnp.real(pulled) if self.is_real else to_pairs(pulled)

    @property
    def dtype(self) -> Any:
        return self.operator.dtype

    def norm_bound(self) -> Array:
        return self.operator.norm_bound()

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        if not isinstance(self.operator, ComplexMatrix) or self.is_real:
            return super().gram_diagonal(weight, like)
        weight = jnp.broadcast_to(weight, self.output(like).shape)
        direct = self.operator.real.gram_diagonal(weight, like)
        return direct + self.operator.imaginary.gram_diagonal(weight[..., ::-1], like)


def on_pairs(operator: Operator, is_real: bool = False) -> Operator:
    """The operator with pairs for its output, and for its input too unless that `is_real`."""
    if not is_real and _carries_axes(operator):
        return operator
    inner = operator if operator.is_complex else Complexified(operator)
    return OnPairs(inner, is_real, operator.is_orthogonal and not is_real)


def _carries_axes(operator: Operator) -> bool:
    """Whether it is real, and leaves the last axis alone. Solvers then see all of its structure."""
    if isinstance(operator, Composed):
        return _carries_axes(operator.outer) and _carries_axes(operator.inner)
    if isinstance(operator, Scaled | Adjoint):
        return _carries_axes(operator.operator)
    kinds = Identity, Matrix, Difference, Stencils, Gradient, Graph, Selection, Wavelet
    return isinstance(operator, kinds) and not operator.is_complex


def fft(shape: int | Shape) -> Operator:
    """The discrete Fourier transform, scaled to be orthonormal, as `norm="ortho"` does.

    As a loss's design it makes x complex. In a term it acts on a real or a complex x.

    Args:
        shape: The axes to transform. Any later axes of the input are left alone.

    Returns:
        The operator. Its `T` is the inverse transform.

    >>> print(fft(4) @ [1.0, 1.0, 1.0, 1.0])
    [2.+0.j 0.+0.j 0.+0.j 0.+0.j]
    """
    shape = as_shape(shape)
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"fft takes one to three axes, got shape {shape}")
    return Fourier(shape)
