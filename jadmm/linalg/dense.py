"""Cholesky factors: of the whole matrix, or of Woodbury's correction for a low-rank part."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg.base import Factor, padded
from jadmm.utils import loops
from jadmm.utils.platforms import by_platform
from jadmm.utils.precision import contract

# OpenBLAS wakes its threads even for an inverse this small, and they then spin against XLA's.
BY_ROWS = 128


def cholesky(matrix: Array) -> Array:
    """The lower factor of a positive semidefinite matrix, its diagonal raised past rounding."""
    raised = padded(matrix, 8 * math.sqrt(len(matrix)))
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), raised, matrix)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
    """L⁻¹ rhs, or L⁻ᵀ rhs."""
    return jax.lax.linalg.triangular_solve(
        lower, rhs, left_side=True, lower=True, transpose_a=transpose
    )


def invert_lower(lower: Array) -> Array:
    """L⁻¹."""

    def at_once(lower: Array) -> Array:
        return solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))

    def by_rows(lower: Array) -> Array:
        def step(i: Array, inverse: Array) -> Array:
            row = jax.nn.one_hot(i, len(lower), dtype=lower.dtype) - contract(lower[i], inverse)
            return inverse.at[i].set(row / lower[i, i])

        return loops.fori_loop(0, len(lower), step, jnp.zeros_like(lower))

    if len(lower) > BY_ROWS:
        return at_once(lower)
    return by_platform(lower, cpu=by_rows, accelerator=at_once)


def _gram_product(rows: Array, rhs: Array) -> Array:
    image = contract(rows, rhs.ravel())
    return contract(image, rows).reshape(rhs.shape)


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
    return InverseCholesky(invert_lower(lower))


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
    lower = cholesky(identity + contract(solved, rows, (1, 1)))
    return Woodbury(base, contract(invert_lower(lower), solved))
