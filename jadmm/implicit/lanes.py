"""Keeps a problem that has no solution from spoiling the derivatives of others beside it.

Its numbers are NaN, and in reverse mode even a zero cotangent times those would reach whatever
the problems of a `vmap` or a loop share. So it is linearised at a sound problem's numbers, and its
tangents are then discarded.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import along_rows
from jadmm.utils.control import any_lane
from jadmm.utils.pytree import Tree, is_floating, where


def isolated(
    tangent: Callable[[Tree, Tree], Tree], is_sound: Array, numbers: Tree, changes: Tree
) -> Tree:
    """`tangent(numbers, changes)` if `is_sound`, and otherwise NaN.

    In reverse mode that NaN goes back only from cotangents that are neither zero nor NaN: a result
    that is masked out has one of those two.
    """
    total = sum(jnp.sum(change) for change in jax.tree.leaves(changes))
    changes = where(any_lane(is_sound), changes, jax.tree.map(jnp.zeros_like, changes))
    found = tangent(_sound_numbers(is_sound, numbers), changes)
    return jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, _undefined(total, leaf)), found)


def _undefined(change: Any, like: Array) -> Array:
    def backward(_: Any, cotangent: Array) -> Array:
        return jnp.where(abs(cotangent) > 0, jnp.nan, jnp.zeros_like(cotangent))

    change = jnp.broadcast_to(change, like.shape).astype(like.dtype)
    return jax.lax.custom_linear_solve(lambda v: v, change, lambda _, v: jnp.nan * v, backward)


def _sound_numbers(is_sound: Array, numbers: Tree) -> Tree:
    """Those that are a lane's own keep their derivatives."""

    def kept(own: Array, lent: Array) -> Array:
        return jnp.where(own == lent, own, lent) if is_floating(own) else own

    return jax.tree.map(kept, numbers, _borrow(is_sound, jax.lax.stop_gradient(numbers)))


@jax.custom_batching.custom_vmap
def _borrow(is_sound: Array, numbers: Tree) -> Tree:
    """Under `vmap`, gives the unsound lanes the numbers of a sound one. Shared ones stay shared."""
    return numbers


@_borrow.def_vmap
def _borrow_batched(size: int, batched: list, is_sound: Array, numbers: Tree) -> tuple[Tree, Tree]:
    if not batched[0]:
        return _borrow(is_sound, numbers), batched[1]
    lanes = jnp.arange(size)
    is_lender = lanes == jnp.max(jnp.where(is_sound, lanes, 0))

    def borrow(leaf: Array, is_batched: bool) -> Array:
        if not is_batched or not is_floating(leaf):
            return leaf
        # Unlike an index, a sum suits lanes that are sharded.
        lent = jnp.sum(jnp.where(along_rows(is_lender, leaf), leaf, 0), axis=0, keepdims=True)
        return jnp.where(along_rows(is_sound, leaf), leaf, lent)

    return _borrow(jnp.any(is_sound), jax.tree.map(borrow, numbers, batched[1])), batched[1]
