"""A changing subset of a matrix's columns, or sums of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.intercept import Centered
from jadmm.operators.sparse import Sparse, take
from jadmm.utils import loops
from jadmm.utils.loops import read, write
from jadmm.utils.platforms import by_platform, lane_by_lane
from jadmm.utils.prefix import running_sum
from jadmm.utils.sharding import may_be_sharded

UNROLLED = 4, 2  # Entries read, or written, in a step. JAX 0.10 would not fuse a longer loop.
SUMMED_ROWS = 8  # They fill a cache line once transposed.


class Columns(Matrix):
    """A[:, index] − 1 meanᵀ for a sparse A. A CPU reads only these columns, where they lie.

    Attributes:
        index: One past A's last column stands for a column of zeros.
        starts: Where each column's entries begin in A's chunks, and `ends` where they end.
        used: The number of columns before the spare ones, which are zero.
        mean: None for zeros.
    """

    whole: Sparse
    index: Array
    starts: Array
    ends: Array
    used: Array
    mean: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], len(self.index)

    def dot(self, j: Array, y: Array, power: int = 1) -> Array:
        """The product with y of A's part of column j, or of its squares."""

        def add(total: Array, entries: list) -> Array:
            return total + sum(value**power * read(y, row) for row, value in entries)

        return self._fold(j, read(self.ends, j), add, jnp.zeros((), y.dtype), UNROLLED[0])

    def added(self, y: Array, j: Array, factor: Array, weight: Array | None = None) -> Array:
        """y plus `factor` times A's part of column j, each row times its `weight`."""

        def add(y: Array, entries: list) -> Array:
            for row, value in entries:
                value = value if weight is None else value * read(weight, row)
                y = write(y, row, read(y, row) + factor * value)
            return y

        return self._fold(j, jnp.where(factor == 0, 0, read(self.ends, j)), add, y, UNROLLED[1])

    def _fold(self, j: Array, end: Array, add: Any, total: Array, most: int) -> Array:
        """Passes `add` the rows and values of column j, up to `most` at a time."""
        chunks = self.whole.by_column
        rows, values = chunks.columns.ravel(), chunks.values.ravel()
        count = math.gcd(chunks.values.shape[1], most)

        def advance(carry: tuple) -> tuple:
            places = [carry[0] + k for k in range(count)]
            return carry[0] + count, add(
                carry[1], [(read(rows, k), read(values, k)) for k in places]
            )

        return loops.while_loop(lambda c: c[0] < end, advance, (read(self.starts, j), total))[1]

    def dots(self, y: Array, power: int = 1) -> Array:
        """`dot` for each column."""

        def in_turn(self: Columns, y: Array) -> Array:
            def one(j: Array, found: Array) -> Array:
                return write(found, j, self.dot(j, y, power))

            return loops.fori_loop(0, self.used, one, jnp.zeros(self.shape[1], y.dtype))

        def at_once(self: Columns, y: Array) -> Array:
            chunks = self.whole.by_column
            found = chunks.replace(values=chunks.values**power).multiply(y)
            return found.at[self.index].get(mode="fill", fill_value=0)

        return by_platform(self, y, cpu=lane_by_lane(in_turn), accelerator=at_once)

    def apply(self, x: Array) -> Array:
        def in_turn(self: Columns, x: Array) -> Array:
            zeros = jnp.zeros(self.shape[0], x.dtype)
            return loops.fori_loop(0, self.used, lambda j, y: self.added(y, j, read(x, j)), zeros)

        def at_once(self: Columns, x: Array) -> Array:
            zeros = jnp.zeros(self.whole.shape[1], x.dtype)
            return self.whole.apply(zeros.at[self.index].set(x, mode="drop"))

        found = by_platform(self, x, cpu=lane_by_lane(in_turn), accelerator=at_once)
        return found if self.mean is None else found - jnp.sum(self.mean * x)

    def adjoint(self, y: Array) -> Array:
        return self.dots(y) if self.mean is None else self.dots(y) - self.mean * jnp.sum(y)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, self.shape[:1])
        if self.mean is None:
            return self.dots(weight, 2)
        shift = self.mean * jnp.sum(weight) - 2 * self.dots(weight)
        return self.dots(weight, 2) + self.mean * shift


def columns(matrix: Matrix, index: Array, used: Array) -> Columns:
    """The first `used` columns in `index` of a sparse matrix, which may be centred."""
    is_used, mean = jnp.arange(len(index), dtype=jnp.int32) < used, None
    if isinstance(matrix, Centered):
        mean = jnp.where(is_used, jnp.append(matrix.mean, -matrix.scale)[index], 0)
        matrix = matrix.inner
    assert isinstance(matrix, Sparse)
    chunks, size = matrix.by_column, matrix.shape[1]
    lengths = jnp.full(size + 1, chunks.values.shape[1], jnp.int32).at[size].set(0)
    if chunks.rows is not None:
        widths = jnp.full_like(chunks.rows, chunks.values.shape[1])
        lengths = jax.ops.segment_sum(widths, chunks.rows, size + 1, indices_are_sorted=True)
    index = jnp.where(is_used, index, size)
    lengths = lengths.astype(jnp.uint32)  # That halves the bounds checks.
    ends = take(running_sum(lengths), index)
    return Columns(matrix, index, ends - take(lengths, index), ends, used, mean)


def dense_columns(matrix: Dense, index: Array) -> Dense:
    """The columns in `index`."""

    def by_entries(array: Array, index: Array) -> Array:
        # A gather of whole columns would lay them out transposed, and then copy them twice.
        return take(array, (jnp.arange(len(array), dtype=index.dtype)[:, None], index[None]))

    def whole(array: Array, index: Array) -> Array:
        return take(array, (slice(None), index))

    if may_be_sharded(matrix.array):
        return Dense(whole(matrix.array, index))
    return Dense(by_platform(matrix.array, index, cpu=by_entries, accelerator=whole))


def summed_columns(matrix: Matrix, labels: Array, count: int) -> Dense:
    """For each label below `count`, the sum of the columns that have it."""
    zeros = jnp.zeros((matrix.shape[0], count), matrix.dtype)
    if isinstance(matrix, Centered):
        offset = zeros[0].at[labels].add(jnp.append(-matrix.mean, matrix.scale), mode="drop")
        return Dense(summed_columns(matrix.inner, labels[:-1], count).array + offset[None])
    if isinstance(matrix, Dense):
        parts = zeros, matrix.array, labels
        return Dense(by_platform(*parts, cpu=_add_by_rows, accelerator=_add_columns))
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
