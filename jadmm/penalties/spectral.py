"""Penalties on the singular values or eigenvalues of a matrix."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.penalties.base import Penalty, follows_input
from jadmm.penalties.entrywise import l1
from jadmm.penalties.sets import Constraint, rounding
from jadmm.utils.pytree import norm


class Spectral(Penalty):
    penalty: Penalty

    @follows_input
    def value(self, x: Array) -> Array:
        return self.penalty.value(jnp.linalg.svd(x, compute_uv=False))

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        return (left * self.penalty.prox(values, step)[None]) @ right


class PSD(Constraint):
    def contains(self, x: Array) -> Array:
        slack = rounding(x) * norm(x)
        return (norm(x - x.T) <= slack) & (jnp.linalg.eigvalsh(x)[0] >= -slack)

    def project(self, v: Array) -> Array:
        values, vectors = jnp.linalg.eigh(v)
        x = (vectors * jnp.maximum(values, 0)[None]) @ vectors.T
        return (x + x.T) / 2


def nuclear(w: ArrayLike) -> Penalty:
    """w times the sum of the singular values."""
    return Spectral(l1(w))


def psd() -> Penalty:
    """The constraint that a matrix is symmetric and positive semidefinite."""
    return PSD()
