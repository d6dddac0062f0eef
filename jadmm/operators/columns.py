"""A changing subset of a matrix's columns, or sums of them."""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.intercept import Centered
from jadmm.operators.sparse import Chunks, Sparse, take
from jadmm.utils import loops
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import static

BATCH = 512  # Chunks.
SUMMED_ROWS = 8  # They fill a cache line once transposed.


class Columns(Matrix):
    """Chosen columns, as batches of chunks of which only the first `used` hold anything."""

    values: Array
    rows: Array
    owners: Array
    used: Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def apply(self, x: Array) -> Array:
        def add(k: Array, total: Array) -> Array:
            products = self.values[k] * take(x, self.owners[k])[:, None]
            return total.at[self.rows[k].ravel()].add(products.ravel(), mode="promise_in_bounds")

        return loops.fori_loop(0, self.used, add, jnp.zeros(self.size[0], x.dtype))

    def adjoint(self, y: Array) -> Array:
        def add(k: Array, total: Array) -> Array:
            sums = Chunks(self.values[k], self.rows[k], None, BATCH).multiply(y)
            return total.at[self.owners[k]].add(sums, mode="promise_in_bounds")

        return loops.fori_loop(0, self.used, add, jnp.zeros(self.size[1], y.dtype))

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return self.replace(values=self.values**2).adjoint(jnp.broadcast_to(weight, self.size[:1]))


def chunk_counts(matrix: Sparse) -> Array:
    """The number of chunks in each column."""
    chunks = matrix.by_column
    if chunks.rows is None:
        return jnp.ones(chunks.height, jnp.int32)
    ones = jnp.ones_like(chunks.rows)
    return jax.ops.segment_sum(ones, chunks.rows, chunks.height, indices_are_sorted=True)


def columns(matrix: Sparse, counts: Array, chosen: Array) -> Columns:
    """The columns `chosen`. An index past the last column gives a column of zeros."""
    chunks, slots = matrix.by_column, -(-len(matrix.by_column.values) // BATCH) * BATCH
    lengths = counts.at[chosen].get(mode="fill", fill_value=0)
    ends, firsts = running_sum(lengths), (running_sum(counts) - counts)[chosen]
    owners = running_sum(jnp.zeros(slots, jnp.int32).at[ends].add(1, mode="drop"))
    owners, slot = jnp.minimum(owners, len(chosen) - 1), jnp.arange(slots, dtype=jnp.int32)
    source = slot + take(firsts - (ends - lengths), owners)
    values = jnp.where((slot < ends[-1])[:, None], chunks.values[source], 0)
    values, rows, owners = (
        part.reshape(-1, BATCH, *part.shape[1:])
        for part in (values, chunks.columns[source], owners.astype(jnp.uint32))
    )
    return Columns(values, rows, owners, -(-ends[-1] // BATCH), (matrix.shape[0], len(chosen)))


def summed_columns(matrix: Matrix, labels: Array, count: int) -> Dense:
    """For each label below `count`, the sum of the columns that have it."""
    zeros = jnp.zeros((matrix.shape[0], count), matrix.dtype)
    if isinstance(matrix, Centered):
        offset = zeros[0].at[labels].add(jnp.append(-matrix.mean, matrix.scale), mode="drop")
        return Dense(summed_columns(matrix.inner, labels[:-1], count).array + offset[None])
    if isinstance(matrix, Dense):
        parts = zeros, matrix.array, labels
        return Dense(jax.lax.platform_dependent(*parts, cpu=_add_by_rows, default=_add_columns))
    assert isinstance(matrix, Sparse)
    chunks = matrix.by_row
    rows = jnp.arange(chunks.height, dtype=jnp.int32) if chunks.rows is None else chunks.rows
    places = rows[:, None], take(labels, chunks.columns)
    return Dense(zeros.at[places].add(chunks.values, mode="drop"))


def _add_columns(total: Array, array: Array, labels: Array) -> Array:
    return total.T.at[labels].add(array.T, mode="drop").T


def _add_by_rows(zeros: Array, array: Array, labels: Array) -> Array:
    """A few rows at a time, since a scatter of whole columns would first transpose the matrix."""
    height = min(SUMMED_ROWS, len(zeros))

    def add(k: Array, total: Array) -> Array:  # The last block overlaps the one before.
        block = jax.lax.dynamic_slice_in_dim(array, k * height, height)
        sums = _add_columns(zeros[:height], block, labels)
        return jax.lax.dynamic_update_slice_in_dim(total, sums, k * height, 0)

    return loops.fori_loop(0, -(-len(zeros) // height), add, zeros)
