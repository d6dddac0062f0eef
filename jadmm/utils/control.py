"""Control flow that stays cheap under `vmap`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import compat, loops
from jadmm.utils.pytree import where, zeros_from

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane of the enclosing `vmap`s; the result is unbatched."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag, axis=0)), False


@jax.custom_batching.custom_vmap
def least_lane(value: Array) -> Array:
    """The least of a scalar over the lanes of the enclosing `vmap`s; the result is unbatched."""
    return value


@least_lane.def_vmap
def _least_lane_batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return least_lane(jnp.min(value, axis=0, initial=jnp.iinfo(value.dtype).max)), False


@jax.custom_batching.custom_vmap
def own_lane(flag: Array) -> Array:
    """`flag`, given that `any_lane(flag)` holds: outside `vmap` a constant, which XLA folds."""
    return jnp.ones_like(flag)


@own_lane.def_vmap
def _own_lane_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


def fetch(value: Array) -> Any:
    """The value as NumPy has it, so that Python can branch on it; or itself, if it is traced."""
    return value if compat.is_tracer(value) else np.asarray(value)


def repeat(goes_on: Callable[[T], Any], update: Callable[[T], T], value: T) -> T:
    """Updates while any lane goes on; in Python, if the flags come from `fetch` as concrete."""
    if isinstance(goes_on(value), Array):
        return loops.while_loop(lambda value: any_lane(goes_on(value)), update, value)
    while goes_on(value):
        value = update(value)
    return value


def when(flag: Any, update: Callable[[T], T], value: T) -> T:
    """Returns `update(value)` if `flag`, else `value`.

    Under `vmap` a plain `cond` runs both branches every time. This runs `update` only on the
    steps where some lane asks for it. On a flag of NumPy's it is Python's `if`.
    """
    if not isinstance(flag, Array):
        return update(value) if flag else value
    return loops.cond(
        any_lane(flag), lambda: where(own_lane(flag), update(value), value), lambda: value
    )


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """Runs one branch. Under `vmap` that is the last one that any lane asks for, for all lanes."""
    if len(branches) == 1:
        return branches[0]()
    last = sum(any_lane(index > k).astype(jnp.int32) for k in range(len(branches) - 1))
    return jax.lax.switch(last, [functools.partial(_varying, b) for b in branches])


def _varying(branch: Callable[[], T]) -> T:
    return loops.varying(branch())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def backtrack(
    trial: Callable[[Any, Array], tuple[Array, T]],
    operands: Any,
    start: Array,
    growth: Array,
    limit: Array,
) -> tuple[Array, T]:
    """Tries start·growthᵏ for k = 0, 1, … until one is accepted or `limit` have been tried.

    `trial(operands, value)` returns whether it accepts, and its result; it must close over no
    array. Returns the last value and result. Derivatives are those of that one trial, so reverse
    mode passes through the search.
    """
    return _search(trial, operands, start, growth, limit)[:2]


def _search(trial: Any, operands: Any, start: Array, growth: Array, limit: Array) -> tuple:
    def attempt(carry: tuple) -> tuple:
        value = jnp.where(carry[2] == 0, start, carry[0] * growth)
        accepted, result = trial(operands, value)
        return value, result, carry[2] + 1, accepted

    accepted, blank = zeros_from(trial, operands, start)
    first = (start, blank, jnp.zeros((), jnp.int32), accepted)
    return loops.while_loop(lambda c: (c[2] == 0) | (~c[3] & (c[2] < limit)), attempt, first)


@backtrack.defjvp
def _backtrack_jvp(trial: Any, primals: tuple, tangents: tuple) -> tuple:
    operands, start, growth, _ = primals
    tries = _search(trial, *jax.lax.stop_gradient(primals))[2]

    def accepted(operands: Any, start: Array, growth: Array) -> tuple:
        value = start * growth ** (tries - 1).astype(start.dtype)
        return value, trial(operands, value)[1]

    return jax.jvp(accepted, (operands, start, growth), tangents[:3])
