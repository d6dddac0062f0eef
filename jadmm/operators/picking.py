"""Reads and writes a few rows of large arrays, on one thread.

XLA's CPU compiler judges a gather by the size of its source, so it shares even a tiny one between
threads, which costs several times the gather. It never splits a kernel that fills a slice of a
loop's output, so here the rows are gathered by a loop over two halves of the index.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.sparse import take
from jadmm.utils import loops
from jadmm.utils.platforms import by_platform
from jadmm.utils.pytree import Tree

SHARED_FROM = 2**18  # Bytes: XLA's least work for a thread.


def pick(arrays: Tree, index: Array) -> Tree:
    """Each array's rows at `index`, a vector of indices that are in range."""
    return picked(lambda index: jax.tree.map(lambda a: take(a, index), arrays), arrays, index)


def picked(gather: Callable[[Array], Tree], sources: Tree, index: Array) -> Tree:
    """`gather(index)`, for a function that reads one row of `sources` for each index."""
    size = len(index)
    if not _is_overrated(sources, size):
        return gather(index)

    def by_halves(index: Array) -> Tree:
        halves = jnp.pad(index, (0, size % 2)).reshape(2, -1)
        parts = loops.scan(lambda _, half: (None, gather(half)), None, halves)[1]
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:size], parts)

    return by_platform(index, cpu=by_halves, accelerator=gather)


def place(array: Array, index: Array, rows: Array) -> Array:
    """The array with these rows at `index`."""

    def at_once(array: Array, index: Array, rows: Array) -> Array:
        return array.at[index].set(rows, mode="promise_in_bounds", wrap_negative_indices=False)

    def by_rows(array: Array, index: Array, rows: Array) -> Array:
        def put(array: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return jax.lax.dynamic_update_index_in_dim(array, *pair, 0), None

        return loops.scan(put, array, (rows, index))[0]

    if not _is_overrated(array, len(index)):
        return at_once(array, index, rows)
    return by_platform(array, index, rows, cpu=by_rows, accelerator=at_once)


def _is_overrated(arrays: Tree, count: int) -> bool:
    """Whether XLA would give threads to `count` rows that are too few to need them."""
    leaves = jax.tree.leaves(arrays)
    row = sum(leaf.nbytes // len(leaf) for leaf in leaves)
    return count > 1 and count * row < SHARED_FROM <= sum(leaf.nbytes for leaf in leaves)
