"""Least squares on complex data. The variable is x's pairs of real and imaginary parts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.losses.base import conform
from jadmm.losses.linear import Centering, LinearModel
from jadmm.losses.pointwise import Squared
from jadmm.operators.base import along_rows
from jadmm.operators.dense import Dense
from jadmm.operators.functions import takes_real
from jadmm.operators.intercept import with_intercept
from jadmm.operators.pairs import ComplexMatrix, from_pairs, on_pairs, to_pairs
from jadmm.utils.checks import as_number
from jadmm.utils.pytree import Tree


def packed(x: Any, like: Any) -> Array:
    """The pairs of a user's x, which must be shaped as those of `like`."""
    x = as_number("x", x)
    if x.shape != like.shape[:-1]:
        raise ValueError(f"x must have shape {like.shape[:-1]}, got {x.shape}")
    return conform("x", to_pairs(x), like)


class ComplexModel(LinearModel):
    """Its `centering` holds pairs too."""

    is_complex = True

    def _shift(self, x: Array) -> Array:
        assert self.centering is not None
        x = from_pairs(x)
        return to_pairs(jnp.sum(along_rows(from_pairs(self.centering.mean), x) * x, axis=0))

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        shape = (self.shape[0] - self.has_intercept, *self.shape[1:])
        x = packed(x, jax.ShapeDtypeStruct(shape, self.y.dtype))
        return super().pack(x, None if intercept is None else to_pairs(jnp.asarray(intercept)))

    def unpack(self, variable: Array) -> tuple[Tree, Array | None]:
        return jax.tree.map(from_pairs, super().unpack(variable))

    def predictions(self, values: np.ndarray) -> np.ndarray:
        values = super().predictions(values)
        return values[..., 0] + 1j * values[..., 1]

    def moved(self, origin: Any, level: Any) -> "ComplexModel":
        """The loss of the data before these real offsets were taken out of X and y."""
        centering: Any = self.centering
        mean = centering.mean.at[..., 0].add(0 if origin is None else origin)
        level = centering.level.at[..., 0].add(
            0 if level is None else level.reshape(self.shape[1:-1])
        )
        return self.replace(centering=centering.replace(mean=mean, level=level))


def complex_model(design: Any, y: Array, weight: Array, intercept: bool) -> LinearModel:
    """½ Σ weight·|design x + intercept − y|², with its shape still to be set."""
    centering = None
    if intercept:
        by_row = jnp.broadcast_to(weight, y.shape).reshape(len(y), -1).sum(axis=1)
        design, mean, scale = _with_intercept(design, by_row)
        centering = Centering(mean, scale, jnp.zeros((*y.shape[1:], 2), weight.dtype))
    weight = jnp.stack([weight, weight], axis=-1) if weight.ndim else weight
    kind = LinearModel if takes_real(design) else ComplexModel
    return kind(
        Squared(), on_pairs(design, kind is LinearModel), to_pairs(y), weight, centering, ()
    )


def _with_intercept(design: Any, weight: Array) -> tuple[Any, Array, Array]:
    if not isinstance(design, ComplexMatrix):
        design, mean, scale = with_intercept(design, weight)
        return design, to_pairs(mean), scale
    real, mean, scale = with_intercept(design.real, weight)
    other: Any
    other, other_mean, _ = with_intercept(design.imaginary, weight)
    if isinstance(other, Dense):
        other = other.replace(array=other.array.at[:, -1].set(0))
    else:
        other = other.replace(scale=0 * scale)
    return ComplexMatrix(real, other), jnp.stack([mean, other_mean], axis=-1), scale
