"""Work that only some lanes of a `vmap` need. On a CPU they are gathered into a smaller batch.

An accelerator keeps the batch whole: its idle lanes cost little, and each chunk would cost it a
launch of every kernel. So does a batch that may be sharded, whose lanes would change devices.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils import loops, platforms
from jadmm.utils.control import any_lane, own_lane, when
from jadmm.utils.programs import entries
from jadmm.utils.pytree import Tree, where
from jadmm.utils.sharding import may_be_sharded

T = TypeVar("T")

CHUNK_ENTRIES = 2**16  # A chunk's state stays in a core's cache, and outweighs its kernels' calls.
LEAST_LANES = 16  # With fewer, a product with a shared matrix is bound by reading that.
MOST_CHUNKS = 64  # Each scans the flags of all lanes, so more would take quadratic time.


def repeat_on_lanes(
    update: Callable[[Tree, T, Array], tuple[T, Array]],
    operands: Tree,
    value: T,
    flag: Array,
    is_rare: bool = False,
) -> T:
    """While `flag` holds: `value, flag = update(operands, value, flag)`.

    `update` may close over no array. Where it is run on a lane whose flag is down, that is undone.
    Work that `is_rare` takes the smallest chunks.
    """

    def masked(operands: Tree, carry: tuple[T, Array]) -> tuple[T, Array]:
        return where(own_lane(carry[1]), update(operands, *carry), carry)

    body = _on_some_lanes(masked, is_rare)
    return loops.while_loop(lambda c: any_lane(c[1]), lambda c: body(operands, c), (value, flag))[0]


def when_on_lanes(flag: Any, update: Callable[[Tree, T], T], operands: Tree, value: T) -> T:
    """`when`, for a rare and costly `update(operands, value)` that closes over no array.

    The result has no derivative.
    """
    if not isinstance(flag, Array):
        return when(flag, lambda value: update(operands, value), value)

    def once(operands: Tree, value: T, flag: Array) -> tuple[T, Array]:
        return update(operands, value), jnp.zeros_like(flag)

    operands, value = jax.lax.stop_gradient((operands, value))
    # With no branch about it, XLA would hoist the work out of the loop and always do it.
    loop = functools.partial(repeat_on_lanes, once, operands, value, flag, is_rare=True)
    return loops.cond(any_lane(flag), loop, lambda: value)


def _on_some_lanes(update: Callable[[Tree, Any], Any], is_rare: bool) -> Callable[[Tree, Any], Any]:
    """Under `vmap` it may update only a chunk of lanes: first those whose flag holds."""
    is_fixed: list[bool] = []

    def changes(operands: Tree, carry: Any) -> list[Array]:
        with loops.varying_like((operands, carry)):  # `vmap` traces it outside any such context.
            old, new = jax.tree.leaves(carry), jax.tree.leaves(update(operands, carry))
            is_fixed[:] = map(operator.is_, old, new)
            return loops.varying(changing(new))

    def changing(leaves: list) -> list:
        return [leaf for leaf, same in zip(leaves, is_fixed, strict=True) if not same]

    changes = jax.jit(changes)  # Traced once, however often it is batched.
    wrapped = jax.custom_batching.custom_vmap(changes)

    @wrapped.def_vmap
    def _(size: int, batched: list, *args: Any) -> tuple[list[Array], list[bool]]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        flag, old = args[1][1], changing(jax.tree.leaves(args[1]))
        marks = changing(jax.tree.leaves(batched[1]))
        old = [
            a if mark else jax.lax.broadcast(a, (size,)) for a, mark in zip(old, marks, strict=True)
        ]
        count = _chunk_size(old, size, is_rare) if batched[1][1] else None
        if count is None:
            return jax.vmap(changes, axes, axis_size=size)(*args), [True] * len(old)
        lanes = jax.lax.top_k(flag.astype(jnp.float32), count)[1]
        rows = lambda array: array.at[lanes]  # noqa: E731
        options: Any = {"unique_indices": True, "mode": "promise_in_bounds"}
        chunk = jax.tree.map(lambda a, b: rows(a).get(**options) if b else a, args, tuple(batched))
        pairs = zip(old, jax.vmap(changes, axes)(*chunk), strict=True)
        return [rows(a).set(new, **options) for a, new in pairs], [True] * len(old)

    def apply(operands: Tree, carry: Any) -> Any:
        # What no update changes, such as a factor, stays shared among the lanes.
        new, (leaves, structure) = iter(wrapped(operands, carry)), jax.tree.flatten(carry)
        pairs = zip(leaves, is_fixed, strict=True)
        return jax.tree.unflatten(structure, [leaf if same else next(new) for leaf, same in pairs])

    return apply


def _chunk_size(state: list[Array], size: Any, is_rare: bool) -> int | None:
    """None keeps the batch whole."""
    if not isinstance(size, int) or size <= LEAST_LANES or not platforms.is_cpu():
        return None
    if any(map(may_be_sharded, state)):
        return None
    in_cache = 0 if is_rare else CHUNK_ENTRIES * size // entries(state)
    count = max(in_cache, size // MOST_CHUNKS, LEAST_LANES)
    return count if 2 * count <= size else None
