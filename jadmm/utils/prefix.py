"""Running sums, in the form that each platform is fast at."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils import loops


def running_sum(values: Array, combine: Callable[[Array, Array], Array] = jnp.add) -> Array:
    """The prefix sums along the first axis; or the prefix maxima of nonnegative values.

    On a CPU a sequential scan compiles to one tight loop, which is both quicker to build and to
    run than the parallel algorithm that accelerators need.
    """

    def sequential(values: Array) -> Array:
        def step(total: Array, value: Array) -> tuple[Array, Array]:
            total = combine(total, value)
            return total, total

        return loops.scan(step, jnp.zeros(values.shape[1:], values.dtype), values)[1]

    parallel = jax.lax.cumsum if combine is jnp.add else jax.lax.cummax
    return jax.lax.platform_dependent(values, cpu=sequential, default=parallel)


def positions(flags: Array, count: int) -> Array:
    """The indices of the first `count` true flags, padded with `len(flags)`."""
    slots = jnp.where(flags, running_sum(flags.astype(jnp.int32)) - 1, count)
    index = jnp.arange(len(flags), dtype=jnp.int32)
    return jnp.full(count, len(flags), jnp.int32).at[slots].set(index, mode="drop")
