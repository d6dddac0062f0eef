"""Checks of the models' arguments, so that an error names what the user passed."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.operators.conversion import filled_in
from jadmm.utils.checks import above, as_float, at_least, finite, require
from jadmm.utils.padding import namespace
from jadmm.utils.pytree import cast


def as_matrix(name: str, value: Any, *, check: bool = True) -> Array:
    """Converts a matrix to a dense one, which must be finite if `check`."""
    matrix = as_float(name, filled_in(name, value))
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a matrix with rows and columns, got shape {matrix.shape}")
    if check:
        require(finite(name, namespace(matrix).asarray(matrix)))
    return matrix


def as_weight(name: str, value: Any, like: Array, *, positive: bool = False) -> Array:
    """Converts a weight to the dtype of `like`."""
    weight = cast(as_float(name, value), like.dtype)
    requirement = (above if positive else at_least)(name, namespace(weight).asarray(weight), 0)
    require(requirement)
    # A model may divide by it, which would hide a traced infinity from the solver's checks.
    return jnp.where(requirement[0], weight, jnp.nan) if positive else weight
