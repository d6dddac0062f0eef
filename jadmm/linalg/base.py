"""The contract of a factorised matrix, and the diagonal case."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.gram import Gram
from jadmm.utils.layout import Layout
from jadmm.utils.pytree import Pytree, epsilon, static


class Factor(Pytree):
    """A positive definite matrix, ready to solve with.

    A factor may stand for a slightly larger matrix than it was given, so that a singular one
    still serves. Callers solve for a correction to x, so this cannot move a fixed point.
    """

    def solve(self, rhs: Array) -> Array:
        """Returns M⁻¹ rhs."""
        raise NotImplementedError

    def linear(self) -> "Factor":
        """One whose `solve` is a fixed linear map, as a Krylov method needs of a preconditioner."""
        return self


class Diagonal(Factor):
    entries: Array

    def solve(self, rhs: Array) -> Array:
        return rhs / self.entries


class BlockDiagonal(Factor):
    """A factor for each part of x."""

    factors: tuple[Factor, ...]
    layout: Layout = static()

    def solve(self, rhs: Array) -> Array:
        pairs = zip(self.factors, jax.tree.leaves(self.layout.unpack(rhs)), strict=True)
        return jnp.concatenate([factor.solve(leaf).ravel() for factor, leaf in pairs])


def total_diagonal(grams: Sequence[Gram], shift: Array, like: Array) -> Array:
    """The diagonal of shift + Σ grams."""
    return sum((gram.diagonal(like) for gram in grams), jnp.broadcast_to(shift, like.shape))


def total_apply(grams: Sequence[Gram], shift: Array, x: Array) -> Array:
    """(shift + Σ grams) x."""
    return sum((gram.apply(x) for gram in grams), shift * x)


def padded(diagonal: Array, roundings: float = 0) -> Array:
    """A diagonal raised by a few roundings, and set to one where nothing acts on an entry."""
    return jnp.where(diagonal == 0, 1, diagonal * (1 + roundings * epsilon(diagonal)))
