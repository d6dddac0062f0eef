"""Sparse matrices, stored in a layout that XLA multiplies quickly.

Each row is cut into chunks of one width, the last padded with zeros. A product is then a gather,
a sum along each chunk, and a sorted segment sum over the chunks of a row. The transpose is stored
in the same way, so neither product scatters single entries.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jadmm.operators.base import along_rows, check_leading, tabulate
from jadmm.operators.dense import Matrix
from jadmm.utils import loops
from jadmm.utils.checks import as_float, as_number, finite, is_concrete
from jadmm.utils.platforms import by_platform
from jadmm.utils.prefix import positions
from jadmm.utils.pytree import Pytree, Requirement, static
from jadmm.utils.sharding import is_distributed, with_automatic_axes

MAX_WIDTH = 16
CHUNK_COST = 3  # Adding a chunk to its row costs about as much as this many entries.
MAX_GRAM_COLUMNS = 4096


def take(x: Array, index: Any) -> Array:
    """x[index] for indices known to be in range."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Chunks(Pytree):
    """The rows of a sparse matrix, in chunks.

    Attributes:
        values: (chunks, width).
        columns: (chunks, width), the column of each value.
        rows: (chunks,), the row of each chunk; None if every row is exactly one chunk.
        height: The number of rows.
        ordered: Whether `rows` is sorted.
    """

    values: Array
    columns: Array
    rows: Array | None
    height: int = static()
    ordered: bool = static(default=True)

    def multiply(self, x: Array) -> Array:
        # The barriers keep XLA from repeating the gathers in every kernel that reads the result,
        # and the arithmetic that made x in every gather.
        x = jax.lax.optimization_barrier(x)
        # Unrolled, the sum fuses with the gathers; a reduction would write them to memory first.
        sums = sum(
            along_rows(self.values[:, k], x) * take(x, self.columns[:, k])
            for k in range(self.values.shape[1])
        )
        if self.rows is None:
            return jax.lax.optimization_barrier(sums)
        return (
            jnp.zeros((self.height, *x.shape[1:]), x.dtype)
            .at[self.rows]
            .add(
                sums,
                indices_are_sorted=self.ordered,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        )


class Sparse(Matrix):
    """x ↦ A x for a sparse A.

    Attributes:
        by_row: The chunks of A.
        by_column: The chunks of Aᵀ.
        pairs: (2, count), the chunks i < j of `by_row` that share a row; None if too many.
            A pair with i = j is padding.
    """

    by_row: Chunks
    by_column: Chunks
    pairs: Array | None
    name: str = static(default="the matrix")

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_row.height, self.by_column.height

    def apply(self, x: Array) -> Array:
        check_leading(f"{self.name}, of shape {self.shape},", x, self.shape[1:])
        return self.by_row.multiply(x)

    def adjoint(self, y: Array) -> Array:
        check_leading(f"the transpose of {self.name}", y, self.shape[:1])
        return self.by_column.multiply(y)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        squares = self.by_column.replace(values=self.by_column.values**2)
        return squares.multiply(jnp.broadcast_to(weight, self.shape[:1] + like.shape[1:]))

    def column_gram(self, weight: Array) -> Array:
        size, chunks = self.shape[1], self.by_row
        if self.pairs is None:
            like = jnp.zeros(size, weight.dtype)
            return tabulate(lambda x: self.adjoint(weight * self.apply(x)), like)
        weight = weight if chunks.rows is None else take(weight, chunks.rows)
        width, (first, second) = chunks.values.shape[1], self.pairs
        # Half of the matrix comes from the pairs within each chunk, taken as cyclic shifts, and
        # from the pairs across the chunks of a row; the other half is its transpose.
        shares = [0.5 if 2 * shift in (0, width) else 1.0 for shift in range(width // 2 + 1)]
        half, own = jnp.zeros(size * size, weight.dtype), (chunks.values, chunks.columns)
        half = _add_products(half, size, weight, own, None, shares)
        if len(first):
            weight = jnp.where(first < second, take(weight, first), 0)
            half = _add_products(half, size, weight, own, (first, second), [1.0] * width)
        return half.reshape(size, size) + half.reshape(size, size).T

    def requirements(self) -> list[Requirement]:
        return [finite(self.name, self.by_row.values)]


def _add_products(
    total: Array, size: int, weight: Array, chunks: tuple, pairs: Any, shares: list[float]
) -> Array:
    """Adds weight·left[k]·right[k + shift]·shares[shift] at the entry that their columns name.

    Left and right are the chunks that `pairs` lists, or else each chunk twice. Those of weight zero
    cost a CPU nothing, and under a hinge or absolute loss they are all but the undecided samples.
    """
    count, width = len(weight), chunks[0].shape[1]

    def add(total: Array, scale: Array, index: Array, chunks: tuple, pairs: Any) -> Array:
        sides = (index, index) if pairs is None else (take(side, index) for side in pairs)
        values, rows, others, columns = (take(part, side).T for side in sides for part in chunks)
        values, rows = scale[None] * values, size * rows.astype(jnp.uint32)
        others, columns = jnp.tile(others, (2, 1)), jnp.tile(columns.astype(jnp.uint32), (2, 1))
        flat = [array.ravel() for array in (values, rows, others, columns)]

        def add_shift(shift: Array, total: Array) -> Array:
            others, columns = (
                jax.lax.dynamic_slice_in_dim(array, shift * len(index), width * len(index))
                for array in flat[2:]
            )
            products = jnp.asarray(shares, total.dtype)[shift] * flat[0] * others
            return total.at[flat[1] + columns].add(products, mode="promise_in_bounds")

        return loops.fori_loop(0, len(shares), add_shift, total)

    def in_batches(total: Array, weight: Array, *matrix: Any) -> Array:
        batch = min(count, 1024)  # Small enough for the products to stay in cache.
        listed, used = positions(weight != 0, count + batch), jnp.sum(weight != 0, dtype=jnp.int32)

        def add_batch(k: Array, total: Array) -> Array:
            index = jax.lax.dynamic_slice_in_dim(listed, k * batch, batch)
            scale = weight.at[index].get(mode="fill", fill_value=0)
            return add(total, scale, jnp.minimum(index, count - 1), *matrix)

        return loops.fori_loop(0 * used, (used + batch - 1) // batch, add_batch, total)

    def at_once(total: Array, weight: Array, *matrix: Any) -> Array:
        return add(total, weight, jnp.arange(count, dtype=jnp.int32), *matrix)

    return by_platform(total, weight, chunks, pairs, cpu=in_batches, accelerator=at_once)


def is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is a SciPy or a JAX sparse matrix."""
    return scipy.sparse.issparse(matrix) or type(matrix).__module__.startswith(
        "jax.experimental.sparse"
    )


def from_sparse(matrix: Any, name: str) -> Sparse:
    """Converts a real SciPy or JAX sparse matrix. Duplicate entries add up."""
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} must be a matrix, got shape {matrix.shape}")
    height, width = matrix.shape
    leaves = [] if scipy.sparse.issparse(matrix) else jax.tree.leaves(matrix)
    if not is_concrete(leaves) or any(map(is_distributed, leaves)):  # It stays where it is.
        values, rows, columns = _coordinates(matrix, name=name)
        by_row = Chunks(values[:, None], columns[:, None], rows, height, False)
        by_column = Chunks(values[:, None], rows[:, None], columns, width, False)
        return Sparse(by_row, by_column, None, name)
    csr = as_csr(matrix, name)
    (by_row, counts), (by_column, _) = chunked(csr), chunked(csr.T.tocsr())
    by_row, by_column = (
        jax.device_put(chunks.replace(values=as_float(name, chunks.values)))
        for chunks in (by_row, by_column)
    )
    return Sparse(by_row, by_column, _pairs(counts) if width <= MAX_GRAM_COLUMNS else None, name)


def as_csr(matrix: Any, name: str) -> Any:
    """A copy of a concrete sparse matrix as SciPy's, with no duplicates and no integers."""
    is_boolean = matrix.dtype == bool
    if not scipy.sparse.issparse(matrix):
        values, rows, columns = map(np.asarray, coordinates(matrix, name))
        matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=matrix.shape)
    if matrix.dtype.kind in "biu":
        matrix = matrix.astype(float)
    csr = scipy.sparse.csr_array(matrix, copy=True)
    csr.sum_duplicates()
    if is_boolean:  # True + True is True.
        csr.data = np.minimum(csr.data, 1)
    return csr


def stored_entries(matrix: Sparse) -> Any:
    """The matrix as SciPy's."""
    chunks = jax.device_get(matrix.by_row)
    rows = np.arange(chunks.height) if chunks.rows is None else chunks.rows
    places = np.repeat(rows, chunks.values.shape[1]), chunks.columns.ravel().astype(np.int64)
    csr = scipy.sparse.csr_array((chunks.values.ravel(), places), matrix.shape)
    csr.eliminate_zeros()
    return csr


def coordinates(matrix: Any, name: str) -> tuple[Array, Array, Array]:
    """The values, rows and columns of a JAX sparse matrix."""
    matrix = jax.tree.map(_widened, matrix)
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if hasattr(matrix, "indptr"):
        position = jnp.arange(len(matrix.data), dtype=matrix.indptr.dtype)
        major = jnp.searchsorted(matrix.indptr, position, side="right") - 1
        by_column = type(matrix).__name__ == "CSC"
        rows, columns = (matrix.indices, major) if by_column else (major, matrix.indices)
    elif hasattr(matrix, "row"):
        rows, columns = matrix.row, matrix.col
    else:
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        rows, columns = matrix.indices.T
    (rows, has_row), (columns, has_column) = map(_located, (rows, columns), matrix.shape)
    return jnp.where(has_row & has_column, as_number(name, matrix.data), 0), rows, columns


def _widened(leaf: Array) -> Array:
    """A narrow index could not be compared with the size of its axis."""
    return leaf.astype(jnp.int32) if leaf.dtype.kind in "iu" and leaf.dtype.itemsize < 4 else leaf


def _located(index: Array, size: int) -> tuple[Array, Array]:
    """Indices in range, and which are not padding. As in `todense`, negative ones count back."""
    index = _widened(index)
    index = jnp.where(index < 0, index + size, index)
    is_stored = (index >= 0) & (index < size)
    return jnp.where(is_stored, index, 0).astype(jnp.int32), is_stored


def _coordinates(matrix: Any, *, name: str) -> tuple[Array, Array, Array]:
    """`coordinates` of a traced or sharded matrix, whose entries stay on their devices."""
    matrix = jax.tree.map(with_automatic_axes, matrix)
    if getattr(matrix, "n_batch", 0) != 1 or matrix.n_dense or hasattr(matrix, "indptr"):
        return coordinates(matrix, name)
    shape = matrix.shape[0], matrix.nse
    columns, is_stored = _located(jnp.broadcast_to(matrix.indices[..., 0], shape), matrix.shape[1])
    values = jnp.where(is_stored, as_float(name, matrix.data), 0)
    rows = jnp.zeros_like(columns) + jnp.arange(shape[0], dtype=jnp.int32)[:, None]
    return values.ravel(), rows.ravel(), columns.ravel()


def chunked(csr: Any, fixed: int | None = None) -> tuple[Any, np.ndarray]:
    """Cuts rows into NumPy `Chunks`, of the cheapest width unless that is `fixed`.

    Also returns each row's number of chunks.
    """
    lengths = np.diff(csr.indptr)
    height, longest = len(lengths), max(int(lengths.max(initial=0)), 1)
    distinct, frequency = np.unique(lengths, return_counts=True)
    costs = {w: -(-distinct // w) @ frequency * (w + CHUNK_COST) for w in (1, 2, 4, 8, MAX_WIDTH)}
    width = min(costs, key=costs.__getitem__)
    whole_rows = not csr.nnz or (longest <= 2 * MAX_WIDTH and height * longest <= costs[width])
    whole_rows &= fixed is None
    width = fixed or (longest if whole_rows else width)
    counts = np.ones(height, np.int64) if whole_rows else -(-lengths // width).astype(np.int64)

    shift = (np.cumsum(counts) - counts) * width - csr.indptr[:-1]
    slots = np.arange(csr.nnz) + np.repeat(shift, lengths)
    values = np.zeros((counts.sum(), width), csr.dtype)
    # Narrow unsigned indices save bandwidth, and half of the bounds check that XLA always makes.
    columns = np.zeros(values.shape, np.uint16 if csr.shape[1] < 2**16 else np.uint32)
    values.ravel()[slots], columns.ravel()[slots] = csr.data, csr.indices
    rows = None if whole_rows else np.repeat(np.arange(height, dtype=np.int32), counts)
    return Chunks(values, columns, rows, height), counts  # type: ignore[arg-type]


def _pairs(counts: np.ndarray) -> Array | None:
    total = counts.sum()
    if (counts * (counts - 1) // 2).sum() > 4 * total:
        return None
    partners = np.repeat(np.cumsum(counts), counts) - np.arange(total) - 1
    first = np.repeat(np.arange(total), partners)
    offset = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    return jax.device_put(np.stack([first, first + offset + 1]).astype(np.int32))
