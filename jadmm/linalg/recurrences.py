"""Running maxima and discounted sums: a scan on a CPU, and of logarithmic depth elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import loops
from jadmm.utils.platforms import by_platform


def running_max(values: Array) -> Array:
    """The prefix maxima of a vector, of either sign."""

    def in_turn(values: Array) -> Array:
        return loops.scan(lambda peak, value: (jnp.maximum(peak, value),) * 2, values[0], values)[1]

    return by_platform(values, cpu=in_turn, accelerator=jax.lax.cummax)


def discounted_sums(discounts: Array, values: Array) -> Array:
    """sᵢ = discountsᵢ·sᵢ₋₁ + valuesᵢ, for discounts from 0 to 1, whose products cannot grow."""

    def in_turn(discounts: Array, values: Array) -> Array:
        def step(total: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            total = pair[0] * total + pair[1]
            return total, total

        return loops.scan(step, jnp.zeros((), values.dtype), (discounts, values))[1]

    def by_doubling(discounts: Array, values: Array) -> Array:
        def double(pair: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
            has_earlier = jnp.arange(len(values), dtype=reach.dtype) >= reach
            discount, total = (jnp.where(has_earlier, jnp.roll(part, reach), 0) for part in pair)
            return (pair[0] * discount, pair[0] * total + pair[1]), None

        reaches = 2 ** np.arange((len(values) - 1).bit_length(), dtype=np.int32)
        return loops.scan(double, (discounts, values), reaches)[0][1]

    return by_platform(discounts, values, cpu=in_turn, accelerator=by_doubling)
