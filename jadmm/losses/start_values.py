"""What every solve needs to know of a loss at its start, in the fewest passes over the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.losses.base import Loss
from jadmm.losses.linear import LinearModel
from jadmm.operators.dense import Dense
from jadmm.operators.moments import column_moments


class StartValues(NamedTuple):
    """The value and gradient at `loss.start()`, and the diagonal of `loss.curvature()`."""

    value: Array
    gradient: Array
    diagonal: Array


def start_values(loss: Loss) -> StartValues:
    """Under `jit`, two calls on one loss share their work."""
    start, curvature = loss.start(), loss.curvature()
    if not isinstance(loss, LinearModel):
        return StartValues(*loss.value_and_grad(start), curvature.diagonal(start))
    value, slopes = loss.at_prediction(jnp.zeros_like(loss.y))  # The start is zero.
    if type(loss.design) is not Dense or start.ndim > 1:
        return StartValues(value, loss.design.adjoint(slopes), curvature.diagonal(start))
    assert isinstance(curvature.weight, Array)
    bends = jnp.broadcast_to(curvature.weight, slopes.shape)
    return StartValues(value, *column_moments(loss.design.array, slopes, bends))
