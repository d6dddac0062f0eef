"""Weighted sums down the columns of a dense matrix, in one pass over it.

On a CPU, adding a few slices of rows in one kernel is several times faster than XLA's reduction.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils.precision import FULL

LEAST_PAIRED = 2**18  # Entries. A smaller matrix stays in a core's cache for a second pass.


def column_squares(array: Array, weight: Array) -> Array:
    """Σᵢ weight[i]·array[i]²."""
    if not _can_slice(array):
        return jnp.sum(weight[:, None] * array * array, axis=0)
    return _in_slices(lambda rows: weight[rows, None] * array[rows] ** 2, len(array), 8)


def column_moments(array: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Σᵢ first[i]·array[i] and Σᵢ second[i]·array[i]²."""
    is_paired = _can_slice(array) and array.size >= LEAST_PAIRED and jax.default_backend() == "cpu"
    return (_paired if is_paired else _apart)(array, first, second)


def _can_slice(array: Array) -> bool:
    return len(array) >= 128 and jax.device_count() == 1  # Sharded rows would change devices.


def _in_slices(terms: Any, length: int, count: int) -> Array:
    """The sum over all rows of `terms(rows)`, which takes a slice."""
    size = length // count
    slices = (terms(slice(k, k + size)) for k in range(0, count * size, size))
    stacked = functools.reduce(jnp.add, slices)
    parts = [stacked, terms(slice(count * size, None))] if length % count else [stacked]
    totals = (jnp.dot(jnp.ones(len(part), part.dtype), part, precision=FULL) for part in parts)
    return functools.reduce(jnp.add, totals)


def _apart(array: Array, first: Array, second: Array) -> tuple[Array, Array]:
    return jnp.dot(first, array, precision=FULL), column_squares(array, second)


@jax.custom_jvp
@jax.custom_batching.custom_vmap
def _paired(array: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """A CPU kernel has one result, so the two sums travel as one complex number.

    An overflow in either spoils both.
    """

    def terms(rows: slice) -> Array:
        block = array[rows]
        return jax.lax.complex(first[rows, None] * block, second[rows, None] * block**2)

    total = _in_slices(terms, len(array), 16)
    return total.real, total.imag


@_paired.defjvp
def _paired_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(_apart, primals, tangents)


@_paired.fun.def_vmap  # type: ignore[attr-defined]
def _paired_batched(size: int, batched: list[bool], *operands: Array) -> tuple:
    # Pairing would repeat the unbatched sum in each lane, and forgo the matrix product.
    axes = [0 if flag else None for flag in batched]
    flags = batched[0] or batched[1], batched[0] or batched[2]
    return jax.vmap(_apart, axes, tuple(0 if flag else None for flag in flags))(*operands), flags
