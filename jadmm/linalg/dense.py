"""Cholesky factors: of the whole matrix, or of Woodbury's correction for a low-rank part."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg.base import Factor, padded
from jadmm.operators.dense import FULL


def cholesky(matrix: Array) -> Array:
    """The lower factor of a positive semidefinite matrix, its diagonal raised past rounding."""
    diagonal = padded(jnp.diagonal(matrix), 8 * math.sqrt(len(matrix)))
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[None], matrix)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
    """L⁻¹ rhs, or L⁻ᵀ rhs."""
    return jax.lax.linalg.triangular_solve(
        lower, rhs, left_side=True, lower=True, transpose_a=transpose
    )


def _gram_product(rows: Array, rhs: Array) -> Array:
    image = jnp.dot(rows, rhs.ravel(), precision=FULL)
    return jnp.dot(image, rows, precision=FULL).reshape(rhs.shape)


class Cholesky(Factor):
    """M = L Lᵀ, for a single solve."""

    lower: Array

    def solve(self, rhs: Array) -> Array:
        half = solve_lower(self.lower, rhs.reshape(-1, 1))
        return solve_lower(self.lower, half, transpose=True).reshape(rhs.shape)


class InverseCholesky(Factor):
    """M⁻¹ = Rᵀ R, for many solves: two products are far faster than two substitutions."""

    root: Array

    def solve(self, rhs: Array) -> Array:
        return _gram_product(self.root, rhs)


def dense(matrix: Array, reuse: bool) -> Factor:
    """Factors a dense matrix."""
    lower = cholesky(matrix)
    if not reuse:
        return Cholesky(lower)
    return InverseCholesky(solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype)))


class Woodbury(Factor):
    """(B + Uᵀ U)⁻¹ = B⁻¹ − Yᵀ Y, with Y = L⁻¹ U B⁻¹ and L Lᵀ = I + U B⁻¹ Uᵀ."""

    base: Factor
    correction: Array

    def solve(self, rhs: Array) -> Array:
        return self.base.solve(rhs) - _gram_product(self.correction, rhs)


def woodbury(base: Factor, rows: Array, like: Array) -> Factor:
    """Factors B + Uᵀ U, given the factor of B and the few rows of U."""
    solved = jax.vmap(base.solve)(rows.reshape(-1, *like.shape)).reshape(rows.shape)
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    lower = cholesky(identity + jnp.tensordot(solved, rows, (1, 1), precision=FULL))
    return Woodbury(base, jnp.dot(solve_lower(lower, identity), solved, precision=FULL))
