"""H + βM for every β at once, from the generalised eigenvectors of the two matrices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg.base import Factor, padded, total_apply
from jadmm.linalg.dense import cholesky, invert_lower
from jadmm.linalg.system import check_dense
from jadmm.operators.gram import Gram
from jadmm.utils.precision import contract
from jadmm.utils.pytree import Pytree, positive


class Pencil(Pytree):
    """Vᵀ H V = diag(first) and Vᵀ M V = diag(second), so a solve is two products with V."""

    vectors: Array
    first: Array
    second: Array


def pencil(first: Array, second: Array) -> Pencil:
    """Decomposes two positive semidefinite matrices.

    It has no derivative, since that of V is infinite where eigenvalues coincide.
    """
    first, second = jax.lax.stop_gradient((first, second))
    root = invert_lower(cholesky(first + second))
    vectors = _congruent(root.T, second)
    vectors = contract(root.T, jnp.linalg.eigh(vectors)[1])

    # Gershgorin's bound takes in what rounding leaves off the diagonal. So the pencil stands for
    # a larger matrix at every β, and a step with it is never too long.
    total = jnp.diagonal(first + second)
    margin = jnp.diag(padded(total, math.sqrt(len(total))) - total)
    bounds = (jnp.sum(abs(_congruent(vectors, m)), axis=1) for m in (first + margin, second))
    return Pencil(vectors, *bounds)


def _congruent(vectors: Array, matrix: Array) -> Array:
    return contract(vectors.T, contract(matrix, vectors))


class Eigen(Factor):
    """shift + Σ grams + Σ βᵢ termᵢ, which takes a new β for nothing.

    The lanes of a `vmap` share its pencil, whatever their β. If the βᵢ do not keep their ratios, it
    stands for the larger matrix in which all have grown as much as any.

    Attributes:
        reference: The β of the pencil's second matrix.
    """

    grams: tuple[Gram, ...]
    shift: Array
    terms: tuple[Gram, ...]
    beta: Array
    pencil: Pencil
    reference: Array

    def solve(self, rhs: Array) -> Array:
        vectors, growth = self.pencil.vectors, jnp.max(self.beta / self.reference)
        values = self.pencil.first + jax.lax.stop_gradient(growth) * self.pencil.second

        def apply(x: Array) -> Array:
            terms = (self.beta[i] * term.apply(x) for i, term in enumerate(self.terms))
            return sum(terms, total_apply(self.grams, self.shift, x))

        def invert(_: Any, rhs: Array) -> Array:
            image = contract(rhs.ravel(), vectors) / values
            return contract(image, vectors, (0, 1)).reshape(rhs.shape)

        return jax.lax.custom_linear_solve(apply, rhs, invert, symmetric=True)


def eigen(
    grams: tuple[Gram, ...], shift: Array, terms: tuple[Gram, ...], beta: Array, like: Array
) -> Eigen:
    """Decomposes the matrices. With one term, that does not depend on β."""
    check_dense(like.size)
    diagonal = jnp.diag(jnp.broadcast_to(shift, like.shape).ravel())
    ratios = beta / beta[0] if len(beta) > 1 else jnp.ones(1, like.dtype)
    first = sum((gram.matrix(like) for gram in grams), diagonal)
    parts = (ratios[i] * term.matrix(like) for i, term in enumerate(terms))
    second = sum(parts, jnp.zeros_like(first))
    scale = positive(jnp.trace(first)) / positive(jnp.trace(second))  # Or one would hide the other.
    return Eigen(grams, shift, terms, beta, pencil(first, scale * second), scale * ratios)
