"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils.pytree import where

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane of the enclosing `vmap`s; the result is unbatched."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag, axis=0)), False


def when(flag: Array, update: Callable[[T], T], value: T) -> T:
    """Returns `update(value)` if `flag`, else `value`.

    Under `vmap` a plain `cond` runs both branches every time. This runs `update` only on the
    steps where some lane asks for it.
    """
    flag = jnp.asarray(flag)
    return jax.lax.cond(any_lane(flag), lambda: where(flag, update(value), value), lambda: value)
