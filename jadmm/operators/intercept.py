"""Operators on a variable whose last row is an intercept."""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Operator, along_rows
from jadmm.operators.dense import Dense, Matrix


def _pad_row(x: Array) -> Array:
    return jnp.pad(x, [(0, 1)] + [(0, 0)] * (x.ndim - 1))


def _leading(like: Array) -> Array:
    return jax.ShapeDtypeStruct((len(like) - 1, *like.shape[1:]), like.dtype)  # type: ignore[return-value]


class Leading(Operator):
    """An operator applied to all rows but the last."""

    operator: Operator

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x[:-1])

    def adjoint(self, y: Array) -> Array:
        return _pad_row(self.operator.adjoint(y))

    def norm_bound(self) -> Array:
        return self.operator.norm_bound()

    def bandwidth(self, like: Array) -> int | None:
        return self.operator.bandwidth(_leading(like))

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return _pad_row(self.operator.gram_diagonal(weight, _leading(like)))

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        matrix = self.operator.gram_matrix(weight, _leading(like))
        return jnp.pad(matrix, (0, like.size - len(matrix)))


class Centered(Matrix):
    """[A − 1 meanᵀ, scale·1], without forming the difference, which would be dense."""

    inner: Matrix
    mean: Array
    scale: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0], self.inner.shape[1] + 1

    def apply(self, x: Array) -> Array:
        offset = self.scale * x[-1] - jnp.sum(along_rows(self.mean, x) * x[:-1], axis=0)
        return self.inner.apply(x[:-1]) + offset[None]

    def adjoint(self, y: Array) -> Array:
        total = jnp.sum(y, axis=0, keepdims=True)
        leading = self.inner.adjoint(y) - along_rows(self.mean, y) * total
        return jnp.concatenate([leading, self.scale * total])

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, self.shape[:1] + like.shape[1:])
        total, mean = jnp.sum(weight, axis=0, keepdims=True), along_rows(self.mean, weight)
        leading = self.inner.gram_diagonal(weight, _leading(like))
        leading = leading - 2 * mean * self.inner.adjoint(weight) + mean**2 * total
        return jnp.concatenate([leading, self.scale**2 * total])

    def column_gram(self, weight: Array) -> Array:
        shift = jnp.append(-self.mean, self.scale)
        sums = jnp.append(self.inner.adjoint(weight), 0) + jnp.sum(weight) / 2 * shift
        cross = jnp.outer(sums, shift)
        return jnp.pad(self.inner.column_gram(weight), (0, 1)) + cross + cross.T


def with_intercept(matrix: Matrix, weight: Array | None = None) -> tuple[Matrix, Array, Array]:
    """Returns [A − 1 meanᵀ, scale·1], the column means and the scale.

    Centring decouples the intercept from x, and the scale makes its column like the others. Both
    only change variables, so derivatives treat them as constants. Both count each row by its
    `weight`, so that a row of weight zero may hold any finite values.
    """
    rows, columns = matrix.shape
    weight = jnp.ones(rows, matrix.dtype) if weight is None else jax.lax.stop_gradient(weight)
    share = weight / jnp.sum(weight)
    mean = jax.lax.stop_gradient(matrix.adjoint(share))
    like = jnp.zeros(columns + 1, matrix.dtype)
    if isinstance(matrix, Dense):
        # Subtracting a row first makes a constant column exactly zero.
        first = jax.lax.stop_gradient(matrix.array[jnp.argmax(share)][None])
        rest = jax.lax.stop_gradient(share[None] @ (matrix.array - first))
        centered, mean = matrix.array - first - rest, (first + rest)[0]
        variance = rows * jnp.mean((jnp.sqrt(share)[:, None] * centered) ** 2)
    else:
        variance = jnp.mean(Centered(matrix, mean, like[0]).gram_diagonal(share, like)[:-1])
    scale = jax.lax.stop_gradient(jnp.sqrt(jnp.where(variance > 0, variance, 1)))
    if isinstance(matrix, Dense):
        array = jnp.concatenate([centered, jnp.full_like(centered[:, :1], scale)], axis=1)
        return matrix.replace(array=array), mean, scale
    return Centered(matrix, mean, scale), mean, scale
