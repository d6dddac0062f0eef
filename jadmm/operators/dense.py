"""Multiplication by a dense matrix, from the left or the right."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Operator, check_leading
from jadmm.operators.moments import column_squares, weighted_gram
from jadmm.utils.checks import finite
from jadmm.utils.precision import FULL, contract
from jadmm.utils.pytree import Requirement, Shape, positive, static

FEW_COLUMNS = 32
SINGLE_SIZES = 2**18, 2**27  # From past a core's own cache, to a copy of half a gigabyte.


class Matrix(Operator):
    """A stored matrix, dense or sparse, acting on the first axis of its input."""

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        raise NotImplementedError

    @property
    def in_shape(self) -> Shape | None:
        return self.shape[1:]

    def column_gram(self, weight: Array) -> Array:
        """Aᵀ diag(weight) A for a weight on each row."""
        raise NotImplementedError

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, self.output(like).shape)
        if like.ndim == 1:
            return self.column_gram(weight)
        # The columns of x do not interact, so the matrix interleaves one block for each.
        blocks = jax.lax.map(self.column_gram, weight.reshape(self.shape[0], -1).T)
        identity = jnp.eye(len(blocks), dtype=like.dtype)
        return jnp.einsum("kij,kl->ikjl", blocks, identity).reshape(like.size, like.size)


class Dense(Matrix):
    """x ↦ A x."""

    array: Array
    name: str = static(default="the matrix")

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def apply(self, x: Array) -> Array:
        check_leading(f"{self.name}, of shape {self.shape},", x, self.shape[1:])
        return contract(self.array, x)

    def adjoint(self, y: Array) -> Array:
        check_leading(f"the transpose of {self.name}", y, self.shape[:1])
        if y.ndim == 2 and y.shape[1] <= FEW_COLUMNS and self.array.size >= SINGLE_SIZES[0]:
            # Left to itself, XLA folds these small transposes into a product four times as slow.
            barrier = jax.lax.optimization_barrier
            return barrier(jnp.dot(barrier(y.T), self.array, precision=FULL)).T
        # With y on the left XLA reads the matrix in place; otherwise it copies a transpose.
        return jnp.moveaxis(contract(y, self.array, (0, 0)), -1, 0)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, self.shape[:1] + like.shape[1:])
        if like.ndim == 1:
            return column_squares(self.array, weight)
        return self.replace(array=self.array**2).adjoint(weight)

    def column_gram(self, weight: Array) -> Array:
        return weighted_gram(self.array, weight)

    def matrix(self, like: Array) -> Array:
        if like.ndim == 1:
            return self.array
        return jnp.kron(self.array, jnp.eye(like.size // len(like), dtype=like.dtype))

    def requirements(self) -> list[Requirement]:
        return [finite(self.name, self.array)]


class Single(Matrix):
    """A dense matrix rounded to float32, whose products read half of the bytes.

    The matrix and each vector are scaled first, so that neither leaves float32's range.
    """

    inner: Dense
    scale: Array

    keeps_dtype = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def _scaled(self, product: Callable[[Array], Array], x: Array) -> Array:
        size = positive(jnp.max(abs(x)))
        return product((x / size).astype(jnp.float32)).astype(x.dtype) * (size * self.scale)

    def apply(self, x: Array) -> Array:
        return self._scaled(self.inner.apply, x)

    def adjoint(self, y: Array) -> Array:
        return self._scaled(self.inner.adjoint, y)


def in_single(operator: Operator | None) -> Single | None:
    """The operator in float32, if that is faster and the copy is affordable."""
    if type(operator) is not Dense or operator.dtype != jnp.float64:
        return None
    if not SINGLE_SIZES[0] <= operator.array.size <= SINGLE_SIZES[1]:
        return None
    scale = positive(jnp.max(abs(operator.array[0])))
    return Single(Dense(jnp.clip(operator.array / scale, -1e18, 1e18).astype(jnp.float32)), scale)


class Right(Operator):
    """X ↦ X A, given A as an operator on columns."""

    factor: Operator

    def apply(self, x: Array) -> Array:
        if isinstance(self.factor, Dense):
            check_leading("right(A), on its last axis,", x.T, self.factor.shape[:1])
            return jnp.matmul(x, self.factor.array, precision=FULL)
        return self.factor.adjoint(x.T).T

    def adjoint(self, y: Array) -> Array:
        if isinstance(self.factor, Dense):
            check_leading("right(A).T, on its last axis,", y.T, self.factor.shape[1:])
            return jnp.tensordot(y, self.factor.array, (-1, 1), precision=FULL)
        return self.factor.apply(y.T).T

    def norm_bound(self) -> Array:
        return self.factor.norm_bound()
