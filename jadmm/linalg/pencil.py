"""H + βM for every β at once, from the generalised eigenvectors of the two matrices."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg.base import Factor, padded
from jadmm.linalg.dense import cholesky, invert_lower
from jadmm.utils.precision import FULL


class Pencil(Factor):
    """Vᵀ H V = diag(first) and Vᵀ M V = diag(second), so a solve is two products with V.

    The lanes of a `vmap` share V, whatever their β.
    """

    vectors: Array
    first: Array
    second: Array
    beta: Array

    def solve(self, rhs: Array) -> Array:
        image = jnp.dot(rhs.ravel(), self.vectors, precision=FULL)
        image /= self.first + self.beta * self.second
        return jnp.tensordot(image, self.vectors, (0, 1), precision=FULL).reshape(rhs.shape)


def pencil(first: Array, second: Array) -> Pencil:
    """Decomposes two positive semidefinite matrices, at β = 1.

    It has no derivative, since that of V is infinite where eigenvalues coincide.
    """
    first, second = jax.lax.stop_gradient((first, second))
    root = invert_lower(cholesky(first + second))
    vectors = _congruent(root.T, second)
    vectors = jnp.dot(root.T, jnp.linalg.eigh(vectors)[1], precision=FULL)

    # Gershgorin's bound takes in what rounding leaves off the diagonal. So the factor stands for
    # a larger matrix at every β, and a step with it is never too long.
    total = jnp.diagonal(first + second)
    margin = jnp.diag(padded(total, math.sqrt(len(total))) - total)
    bounds = (jnp.sum(abs(_congruent(vectors, m)), axis=1) for m in (first + margin, second))
    return Pencil(vectors, next(bounds), next(bounds), jnp.ones((), first.dtype))


def _congruent(vectors: Array, matrix: Array) -> Array:
    return jnp.dot(vectors.T, jnp.dot(matrix, vectors, precision=FULL), precision=FULL)
