"""Extreme eigenvalues of a symmetric map, from products alone."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jadmm.utils import loops
from jadmm.utils.pytree import Shape, epsilon, norm, vdot

LANCZOS_STEPS = 48
# From a random start, 48 Lanczos steps fall 5% short with probability under 1e-9·√size.
MARGIN = 1.05


def probe(shape: Shape, dtype: DTypeLike, seed: int = 0) -> Array:
    """A fixed pseudo-random array in (-1, 1); it compiles far faster than `jax.random`."""
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32) + jnp.uint32(
        (seed + 1) * 0x9E3779B9 % 2**32
    )
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return ((bits >> 8).astype(dtype) / 2**23 - 1).reshape(shape)


def largest_eigenvalue(apply: Callable[[Array], Array], like: Array) -> Array:
    """Estimates from above the largest |eigenvalue| of a symmetric map of arrays like `like`."""
    exact = like.size <= LANCZOS_STEPS
    values = _eigenvalues(apply, like) if exact else _ritz_values(apply, like, LANCZOS_STEPS)
    return jnp.max(abs(values)) * (1 + 8 * like.size * epsilon(like) if exact else MARGIN)


def smallest_positive_eigenvalue(apply: Callable[[Array], Array], like: Array) -> Array:
    """That of a positive semidefinite map; past 1024 unknowns, an estimate that may be high."""
    values = _eigenvalues(apply, like) if like.size <= 1024 else _ritz_values(apply, like, 256)
    zero = 8 * math.sqrt(like.size) * epsilon(like) * jnp.max(values)
    return jnp.min(jnp.where(values > zero, values, jnp.inf))


def _eigenvalues(apply: Callable[[Array], Array], like: Array) -> Array:
    units = jnp.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)
    return _safe_eigenvalues(jax.vmap(apply)(units).reshape(like.size, like.size))


def _ritz_values(apply: Callable[[Array], Array], like: Array, steps: int) -> Array:
    def lanczos(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        previous, current, coupling = carry
        image = apply(current) - coupling * previous
        diagonal = vdot(image, current)
        image = image - diagonal * current
        coupling = norm(image)
        coupling = jnp.where(coupling > 100 * epsilon(like) * abs(diagonal), coupling, 0)
        following = image / jnp.where(coupling > 0, coupling, jnp.inf)
        return jax.lax.stop_gradient(((current, following, coupling), (diagonal, coupling)))

    start = probe(like.shape, like.dtype)
    carry = (jnp.zeros_like(start), start / norm(start), jnp.zeros((), like.dtype))
    _, (diagonal, coupling) = loops.scan(lanczos, carry, length=steps)
    tridiagonal = jnp.diag(diagonal) + jnp.diag(coupling[:-1], 1) + jnp.diag(coupling[:-1], -1)
    return _safe_eigenvalues(tridiagonal)


def _safe_eigenvalues(matrix: Array) -> Array:
    matrix = jax.lax.stop_gradient(matrix)
    return jnp.linalg.eigvalsh(jnp.where(jnp.isfinite(matrix), matrix, 0))
