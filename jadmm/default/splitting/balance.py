"""The rule for β that the lean splitting methods share.

It is that of the primal weight in Applegate and others, "Practical large-scale linear programming
using primal-dual hybrid gradient".
"""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings


def rebalance(beta: Array, balance: Array, count: Array) -> Array:
    """Moves β halfway, in the logarithm, to where the dual and the primal change would be equal.

    `balance` is their ratio in the last step. The moves shrink with `count`, so that β settles.
    """
    change = jnp.sqrt(jnp.nan_to_num(jax.lax.stop_gradient(balance), nan=1.0))
    change = jnp.clip(change, 1 / settings.BETA_CHANGE, settings.BETA_CHANGE)
    return beta * change ** (1 / (1 + count.astype(beta.dtype) / settings.BETA_STEPS))
