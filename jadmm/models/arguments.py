"""Checks of the models' arguments, so that an error names what the user passed."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.operators.conversion import filled_in
from jadmm.utils.checks import above, as_float, at_least, finite, is_concrete, require
from jadmm.utils.padding import namespace
from jadmm.utils.pytree import Requirement, cast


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
    # A model may divide by it or mask it, which would hide a traced fault from the solver's checks.
    bounded = above if positive else at_least
    return guarded(weight, bounded(name, namespace(weight).asarray(weight), 0))


def guarded(value: Array, *requirements: Requirement) -> Array:
    """`require`, except that a traced failure makes `value` NaN, and so gives `INVALID_INPUT`."""
    require(*requirements)
    for condition, _ in requirements:
        value = value if is_concrete(condition) else jnp.where(jnp.all(condition), value, jnp.nan)
    return value
