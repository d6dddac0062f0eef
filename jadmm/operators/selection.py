"""Operators that pick entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.operators.base import Operator, along_rows, check_leading
from jadmm.operators.differences import flat_index
from jadmm.utils.checks import as_indices, as_size, checked, in_range, is_concrete
from jadmm.utils.inputs import as_numpy
from jadmm.utils.pytree import Requirement, Shape, static
from jadmm.utils.types import Data


class Selection(Operator):
    """An operator whose output holds entries of x and zeros, so that Fᵀ W F is diagonal."""

    selects = True

    def bandwidth(self, like: Array) -> int:
        return 0

    def links(self, like: Array) -> tuple[Array, Array]:
        picked = self.apply(flat_index(like) + 1)
        return jnp.where(picked == 0, like.size, picked - 1), jnp.full_like(picked, like.size)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return self.adjoint(jnp.broadcast_to(weight, self.output(like).shape))

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        return jnp.diag(self.gram_diagonal(weight, like).ravel())

    def norm_bound(self) -> Array:
        return jnp.sqrt(jnp.max(self.adjoint(self.apply(jnp.ones(self.in_shape)))))


class Select(Selection):
    """x ↦ x[indices]."""

    indices: Array
    size: int = static()

    @property
    def in_shape(self) -> Shape:
        return (self.size,)

    def apply(self, x: Array) -> Array:
        check_leading(f"select from {self.size} entries", x, self.in_shape)
        return x[self.indices]

    def adjoint(self, y: Array) -> Array:
        check_leading("the transpose of select", y, self.indices.shape)
        return (
            jnp.zeros((self.size, *y.shape[self.indices.ndim :]), y.dtype).at[self.indices].add(y)
        )

    def requirements(self) -> list[Requirement]:
        return [in_range("indices", self.indices, self.size)]


class Mask(Selection):
    """x ↦ x where `keep` holds, and zero elsewhere."""

    keep: Array

    @property
    def in_shape(self) -> Shape:
        return self.keep.shape

    def apply(self, x: Array) -> Array:
        check_leading("mask", x, self.in_shape)
        return jnp.where(along_rows(self.keep, x), x, 0)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


def select(indices: Data, p: int) -> Operator:
    """x[indices] for an x of p entries. An index may repeat.

    Args:
        indices: Positions on the first axis, counted from zero.
        p: The length of that axis.

    Returns:
        The operator.

    >>> print(select([2, 0, 2], 3) @ [1.0, 2.0, 3.0])
    [3. 1. 3.]
    """
    return checked(Select(jax.device_put(as_indices("indices", indices)), as_size("p", p)))


def mask(keep: Data) -> Operator:
    """Sets x to zero wherever the boolean array `keep` is false, whatever x holds there.

    Args:
        keep: A boolean array, shaped as the leading axes of x.

    Returns:
        The operator.

    >>> print(mask([True, False]) @ [1.0, np.nan])
    [1. 0.]
    """
    return Mask(as_mask("the mask", keep))


def as_mask(name: str, keep: Any) -> Array:
    """Converts a boolean array-like, and refuses any other."""
    keep = (
        np.array(as_numpy(name, keep))
        if is_concrete(keep) and not isinstance(keep, Array)
        else keep
    )
    keep = keep if hasattr(keep, "dtype") else jnp.asarray(keep)
    if keep.dtype != bool:
        raise TypeError(f"{name} must be boolean, got dtype {keep.dtype}; try `mask != 0`")
    return jax.device_put(keep)
