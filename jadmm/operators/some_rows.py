"""Rows of a stored matrix, whose Gram matrix costs a CPU nothing for a row of weight zero."""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.intercept import Centered
from jadmm.operators.rows import directory, take_rows
from jadmm.utils import loops
from jadmm.utils.platforms import by_platform
from jadmm.utils.prefix import positions

BATCH = 128  # Rows. A product of fewer would spend its time adding to the total.


class SomeRows(Matrix):
    """`rows` is `whole[index]`, or all of it if `index` is None."""

    whole: Matrix
    index: Array | None
    rows: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    def apply(self, x: Array) -> Array:
        return self.rows.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.rows.adjoint(y)

    def column_gram(self, weight: Array) -> Array:
        if isinstance(self.rows, Dense):
            return by_platform(self.rows, weight, cpu=_in_batches, accelerator=Dense.column_gram)
        if self.index is not None:
            zeros = jnp.zeros(self.whole.shape[0], weight.dtype)
            weight = zeros.at[self.index].set(weight, mode="drop")
        return self.whole.column_gram(weight)


def some_rows(matrix: Matrix, index: Array | None) -> Matrix:
    """An index past the last row repeats that row, and must get a weight of zero."""
    if isinstance(matrix, Centered):
        return matrix.replace(inner=some_rows(matrix.inner, index))
    if index is None:
        return SomeRows(matrix, None, matrix)
    within = jnp.minimum(index, matrix.shape[0] - 1)
    if isinstance(matrix, Dense):
        return SomeRows(matrix, index, Dense(matrix.array[within]))
    return SomeRows(matrix, index, take_rows(matrix, within, directory(matrix))[0])


def _in_batches(matrix: Dense, weight: Array) -> Array:
    array = matrix.array
    listed, used = positions(weight != 0, len(array) + BATCH), jnp.sum(weight != 0, dtype=jnp.int32)

    def add(k: Array, total: Array) -> Array:
        index = jax.lax.dynamic_slice_in_dim(listed, k * BATCH, BATCH)
        rows = Dense(array.at[index].get(mode="clip"))
        return total + rows.column_gram(weight.at[index].get(mode="fill", fill_value=0))

    zeros = jnp.zeros((array.shape[1],) * 2, array.dtype)
    return loops.fori_loop(0 * used, (used + BATCH - 1) // BATCH, add, zeros)
