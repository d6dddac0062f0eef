"""Gives a linear model an intercept: a last row of the variable, beside a centred design."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.losses.linear import Centering, LinearModel
from jadmm.losses.padding import padded_loss
from jadmm.operators.dense import Dense
from jadmm.operators.intercept import Centered, with_intercept
from jadmm.utils.padding import leading
from jadmm.utils.programs import Program, is_eager
from jadmm.utils.sharding import spec_of


def centered(loss: Any) -> LinearModel:
    """The same loss, with an intercept."""
    design, rows = loss.design, len(loss.y)
    layout = spec_of(design.array if isinstance(design, Dense) else None), spec_of(None)
    longer = padded_loss(loss) if is_eager(loss) else loss
    array, (y, offset, centering) = _centered(longer, np.int32(rows), layout=layout)
    if array is None:
        design = Centered(design, centering.mean, centering.scale)
    else:
        design = design.replace(array=leading(array, rows))
    y, offset = jax.tree.map(lambda part: leading(part, rows), (y, offset))
    return loss.replace(design=design, y=y, offset=offset, centering=centering)


@Program
def _centered(loss: Any, rows: Array) -> tuple[Array | None, tuple]:
    """Its first result is the centred matrix if that is dense, with zeros after `rows` rows."""
    y, offset, weight = loss.y, loss.offset, jnp.broadcast_to(loss.weight, loss.y.shape)
    design, mean, scale = with_intercept(loss.design, weight.reshape(len(y), -1).sum(axis=1))
    level = loss.pointwise.level(*jax.lax.stop_gradient((y, weight, offset)))
    if level is None:
        level = jnp.zeros(y.shape[1:], y.dtype)
    elif loss.pointwise.of_residual:
        y = y - level[None]
    else:
        offset = level[None] + (jnp.zeros_like(y) if offset is None else offset)
    array = None
    if isinstance(design, Dense):
        array = jnp.where(jnp.arange(len(y), dtype=jnp.int32)[:, None] < rows, design.array, 0)
    return array, (y, offset, Centering(mean, scale, level))


def recentered(loss: Any, target: Centering) -> LinearModel:
    """The same loss of x and the intercept, in the variable of another centring."""
    own, design = loss.centering, loss.design
    lost: Any = zip(target.lost or (0, 0), own.lost or (0, 0), strict=True)
    differences = target.mean - own.mean, target.level - own.level
    move, rise = (main + (a - b) for main, (a, b) in zip(differences, lost, strict=True))
    if isinstance(design, Centered):
        design = design.replace(mean=design.mean + move, scale=target.scale)
    else:
        columns = design.array[:, :-1] - move[None]
        array = jnp.concatenate([columns, jnp.full_like(columns[:, :1], target.scale)], axis=1)
        design = design.replace(array=array)
    loss, rise = loss.replace(design=design, centering=target), rise[None]
    if loss.pointwise.of_residual:
        return loss.replace(y=loss.y - rise)
    return loss.replace(
        offset=rise + (jnp.zeros_like(loss.y) if loss.offset is None else loss.offset)
    )
