"""Matrices held as a stack of blocks of rows, which a mesh can share among its devices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from jadmm.operators.base import Operator, check_leading
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.sparse import Chunks, Sparse, as_csr, chunked, is_sparse
from jadmm.utils.checks import as_float, checked, finite, require
from jadmm.utils.inputs import as_numpy
from jadmm.utils.pytree import static
from jadmm.utils.sharding import automatic, by_rows, with_axes
from jadmm.utils.types import Data

WIDTH = 4  # Of every block's chunks, which must agree. It suits rows of 3 to 100 entries.


class Stacked(Operator):
    """x ↦ each part's F x, on a new first axis. The leaves of `parts` have that axis too."""

    parts: Any
    count: int = static()

    def _each(self, function: Any, *stacks: Array) -> Array:
        return jax.vmap(function, axis_size=self.count)(self.parts, *stacks)

    def _rows(self, weight: Array, like: Array) -> Array:
        return jnp.broadcast_to(weight, self.output(like).shape)

    def apply(self, x: Array) -> Array:
        return self._each(lambda part: part.apply(x))

    def adjoint(self, y: Array) -> Array:
        return jnp.sum(self._each(lambda part, y: part.adjoint(y), y), axis=0)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        found = self._each(lambda part, w: part.gram_diagonal(w, like), self._rows(weight, like))
        return jnp.sum(found, axis=0)

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        found = self._each(lambda part, w: part.gram_matrix(w, like), self._rows(weight, like))
        return jnp.sum(found, axis=0)


class RowBlocks(Matrix):
    """Blocks of one height, of whose rows the first `height` count."""

    blocks: Stacked
    height: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.blocks.parts.shape[1]

    def _blocked(self, y: Array) -> Array:
        count, rows = self.blocks.count, self.blocks.parts.shape[0]
        y = jnp.pad(y, [(0, count * rows - self.height)] + [(0, 0)] * (y.ndim - 1))
        return y.reshape(count, rows, *y.shape[1:])

    def apply(self, x: Array) -> Array:
        return self.blocks.apply(x).reshape(-1, *x.shape[1:])[: self.height]

    def adjoint(self, y: Array) -> Array:
        check_leading("the transpose of the matrix", y, self.shape[:1])
        return self.blocks.adjoint(self._blocked(y))

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, self.shape[:1] + like.shape[1:])
        return self.blocks.gram_diagonal(self._blocked(weight), like)

    def column_gram(self, weight: Array) -> Array:
        return self.blocks.gram_matrix(
            self._blocked(weight), jnp.zeros_like(weight, shape=self.shape[1:])
        )


def stacked_sparse(blocks: Sequence[Any], agreed: Any = max) -> Sparse:
    """SciPy matrices of one shape as one `Sparse`, whose leaves are stacked NumPy arrays.

    `agreed` turns these blocks' numbers of chunks into the number to pad all to.
    """

    def stack(matrices: list[Any]) -> Chunks:
        parts = [chunked(matrix, WIDTH)[0] for matrix in matrices]
        count, height = max(agreed([len(part.values) for part in parts]), 1), parts[0].height

        def padded(array: Any, fill: int = 0) -> np.ndarray:
            widths = [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1)
            return np.pad(array, widths, constant_values=fill)

        fields = [(padded(p.values), padded(p.columns), padded(p.rows, height - 1)) for p in parts]
        return Chunks(*map(np.stack, zip(*fields, strict=True)), height)  # type: ignore[arg-type, call-arg]

    return Sparse(stack(list(blocks)), stack([block.T.tocsr() for block in blocks]), None)


def shard_rows(X: Data | Operator, mesh: Mesh) -> Operator:
    """A matrix whose rows are spread over a mesh, for use as a loss's X.

    A sharded sparse design has no working sets, and no stochastic solver takes it.

    Args:
        X: A sparse or a dense matrix. With several processes, each passes its own rows, and all
            pass as many, a multiple of their number of devices.
        mesh: The devices.

    Returns:
        The operator. A product with its transpose sums one vector over the devices.

    >>> import scipy.sparse
    >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    >>> print(shard_rows(scipy.sparse.eye(2), mesh) @ [1.0, 2.0])
    [1. 2.]
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    X, count = as_csr(X, "X") if is_sparse(X) else as_numpy("X", X), len(mesh.local_devices)
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X must be a matrix with rows and columns, got shape {X.shape}")
    shapes = _from_all(X.shape, mesh).reshape(-1, 2)
    is_even = len(shapes) == 1 and is_sparse(X)
    if not is_even and (np.ptp(shapes, axis=0).any() or X.shape[0] % count):
        raise ValueError(
            f"each process must pass an X of one shape, whose rows divide among its {count} "
            f"devices, got {shapes.tolist()}; add rows of weight zero"
        )
    dtype = as_float("X", np.zeros((), X.dtype)).dtype
    if not is_sparse(X):
        return checked(Dense(_placed(X.astype(dtype), mesh), "X"))
    require(finite("X", X.data))
    (height, width), rows = X.shape, -(-X.shape[0] // count)
    X.resize(rows * count, width)
    blocks = [X[k * rows : (k + 1) * rows].astype(dtype) for k in range(count)]
    parts = stacked_sparse(blocks, lambda counts: int(_from_all(max(counts), mesh).max()))
    placed = jax.tree.map(lambda leaf: _placed(leaf, mesh), parts)
    return RowBlocks(Stacked(placed, mesh.size), height * len(shapes))


def _from_all(value: Any, mesh: Mesh) -> np.ndarray:
    value = np.asarray(value, np.int32)
    return np.asarray(multihost_utils.process_allgather(value)) if mesh.is_multi_process else value


def _placed(rows: np.ndarray, mesh: Mesh) -> Array:
    sharding, active = (
        NamedSharding(automatic(mesh), by_rows(mesh)),
        jax.sharding.get_abstract_mesh(),
    )
    return with_axes(jax.make_array_from_process_local_data(sharding, rows), active.axis_types)
