"""Weighted sums and products of the columns of a dense matrix, in one pass over it.

On a CPU, adding a few slices of rows in one kernel is several times faster than XLA's reduction.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils import loops
from jadmm.utils.platforms import by_platform
from jadmm.utils.precision import FULL, contract
from jadmm.utils.sharding import may_be_sharded

LEAST_PAIRED = 2**18  # Entries. A smaller matrix stays in a core's cache for a second pass.
LEAST_SLICED = 2**15  # Entries. On fewer, slices save microseconds and are slow to compile.
GRAM_ROWS = 512  # A block of rows that stays in cache while it is weighted and transposed.
GRAM_PANELS, LEAST_PANEL = 4, 48  # Narrower products lose more speed than symmetry saves.


def weighted_gram(array: Array, weight: Array) -> Array:
    """arrayᵀ diag(weight) array."""
    weight = jnp.broadcast_to(weight, array.shape[:1])
    if len(array) <= 2 * GRAM_ROWS or may_be_sharded(array):
        return _gram(array, weight)
    return by_platform(array, weight, cpu=_gram_in_blocks, accelerator=_gram)


def _gram(array: Array, weight: Array) -> Array:
    return jnp.tensordot(weight[:, None] * array, array, (0, 0), precision=FULL)


def _gram_in_blocks(array: Array, weight: Array) -> Array:
    """Computes only the panels on and above the diagonal."""
    (length, size), count = array.shape, -(-len(array) // GRAM_ROWS)
    height, panels = -(-length // count), min(max(size // LEAST_PANEL, 1), GRAM_PANELS)
    edges = list(itertools.pairwise(size * k // panels for k in range(panels + 1)))

    def add(k: Array, totals: list[Array]) -> list[Array]:
        first = jnp.minimum(k * height, length - height)  # The last block overlaps the one before.
        rows, scale = (jax.lax.dynamic_slice_in_dim(a, first, height) for a in (array, weight))
        scale = jnp.where(first + jnp.arange(height, dtype=k.dtype) < k * height, 0, scale)
        return [
            total + jnp.dot((scale[:, None] * rows[:, a:b]).T, rows[:, a:], precision=FULL)
            for total, (a, b) in zip(totals, edges, strict=True)
        ]

    zeros = [jnp.zeros((b - a, size - a), array.dtype) for a, b in edges]
    totals = loops.scan(lambda t, k: (add(k, t), None), zeros, jnp.arange(count, dtype=jnp.int32))[
        0
    ]
    upper = jnp.concatenate([jnp.pad(t, ((0, 0), (size - t.shape[1], 0))) for t in totals])
    return jnp.where(jnp.tri(size, dtype=bool), upper.T, upper)


def column_squares(array: Array, weight: Array) -> Array:
    """Σᵢ weight[i]·array[i]²."""
    if not _can_slice(array) or array.size < LEAST_SLICED:
        return _squares(array, weight)
    return by_platform(array, weight, cpu=_sliced_squares, accelerator=_squares)


def column_moments(array: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Σᵢ first[i]·array[i] and Σᵢ second[i]·array[i]²."""
    if not _can_slice(array) or array.size < LEAST_PAIRED:
        return _apart(array, first, second)
    return by_platform(array, first, second, cpu=_paired, accelerator=_apart)


def _can_slice(array: Array) -> bool:
    return len(array) >= 128 and not may_be_sharded(array)  # Sharded rows would change devices.


def _in_slices(terms: Any, length: int, count: int) -> Array:
    """The sum over all rows of `terms(rows)`, which takes a slice."""
    size = length // count
    slices = (terms(slice(k, k + size)) for k in range(0, count * size, size))
    stacked = functools.reduce(jnp.add, slices)
    parts = [stacked, terms(slice(count * size, None))] if length % count else [stacked]
    totals = (contract(jnp.ones(len(part), part.dtype), part) for part in parts)
    return functools.reduce(jnp.add, totals)


def _squares(array: Array, weight: Array) -> Array:
    return jnp.sum(weight[:, None] * array * array, axis=0)


def _squares_by_product(array: Array, weight: Array) -> Array:
    """A row of weight zero must not turn its overflow into 0·∞."""
    return contract(weight, jnp.minimum(array * array, jnp.finfo(array.dtype).max))


def _apart(array: Array, first: Array, second: Array) -> tuple[Array, Array]:
    return contract(first, array), column_squares(array, second)


def _unless_transformed(plain: Callable[..., Any]) -> Callable[..., Any]:
    """A CPU's form, which gives way to `plain` under `vmap`, where that is one matrix product."""

    def decorate(fast: Callable[..., Any]) -> Callable[..., Any]:
        batchable = jax.custom_batching.custom_vmap(fast)

        @batchable.def_vmap
        def _(size: int, batched: list[bool], *operands: Array) -> tuple:
            # Each sum is of the matrix and one weight, and stays shared if they are.
            flags = [batched[0] or flag for flag in batched[1:]]
            axes = [0 if flag else None for flag in batched], [0 if f else None for f in flags]
            if len(flags) == 1:
                return jax.vmap(plain, axes[0])(*operands), True
            return jax.vmap(plain, axes[0], tuple(axes[1]))(*operands), tuple(flags)

        found = jax.custom_jvp(batchable)
        found.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
        return found

    return decorate


@_unless_transformed(_squares_by_product)
def _sliced_squares(array: Array, weight: Array) -> Array:
    return _in_slices(lambda rows: weight[rows, None] * array[rows] ** 2, len(array), 8)


@_unless_transformed(_apart)
def _paired(array: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """A CPU kernel has one result, so the two sums travel as one complex number.

    An overflow in either spoils both.
    """

    def terms(rows: slice) -> Array:
        block = array[rows]
        return jax.lax.complex(first[rows, None] * block, second[rows, None] * block**2)

    total = _in_slices(terms, len(array), 16)
    return total.real, total.imag
