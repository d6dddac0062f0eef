"""The recurrences of a banded factor by recursive doubling, in a depth logarithmic in the size.

Each step of a recurrence is a map, and such maps compose to one of the same kind. A loop of
compositions keeps the program small, where `lax.associative_scan` would unroll it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import loops
from jadmm.utils.precision import FULL

Maps = tuple[Array, ...]


def _prefixes(compose: Callable[[Maps, Maps], Maps], maps: Maps) -> Maps:
    """For each map, its composition after all those before it."""
    index = jnp.arange(len(maps[0]), dtype=jnp.int32)

    def double(k: Array, maps: Maps) -> Maps:
        earlier = index - (1 << jnp.int32(k))
        joined = compose(tuple(part[jnp.maximum(earlier, 0)] for part in maps), maps)
        has_earlier = (earlier >= 0)[:, None, None]
        return tuple(jnp.where(has_earlier, a, b) for a, b in zip(joined, maps, strict=True))

    return loops.fori_loop(jnp.int32(0), jnp.int32((len(index) - 1).bit_length()), double, maps)


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=FULL)


def _affine(first: Maps, second: Maps) -> Maps:
    return _times(second[0], first[0]), _times(second[0], first[1]) + second[1]


def _recurrence(coefficients: Array, rhs: Array) -> Array:
    """xᵢ = rhsᵢ − Σ coefficients[i, k]·xᵢ₋₁₋ₖ."""
    width = coefficients.shape[1]
    companions = jnp.broadcast_to(jnp.eye(width, k=-1, dtype=rhs.dtype), (len(rhs), width, width))
    offsets = jnp.pad(rhs[:, None, None], ((0, 0), (0, width - 1), (0, 0)))
    return _prefixes(_affine, (companions.at[:, 0].set(-coefficients), offsets))[1][:, 0, 0]


def substitute(below: Array, pivots: Array, rhs: Array) -> Array:
    """(L D Lᵀ)⁻¹ rhs, for the arrays of a `Banded`."""
    shifted = [jnp.pad(below[:, k], (k + 1, 0))[: len(rhs)] for k in range(below.shape[1])]
    half = _recurrence(jnp.stack(shifted, axis=1), rhs) / pivots
    return _recurrence(below[::-1], half[::-1])[::-1]


def _fractional(first: Maps, second: Maps) -> Maps:
    """Composes maps X ↦ C + Bᵀ(A − X)⁻¹B, each given as (A, B, C)."""
    (A, B, C), (next_A, next_B, next_C) = first, second
    back, on = jnp.split(jnp.linalg.solve(next_A - C, jnp.concatenate([B.mT, next_B], 2)), 2, 2)
    return A - _times(B, back), _times(B, on), next_C + _times(next_B.mT, on)


def schur_complements(band: Array) -> Array:
    """What eliminating all earlier blocks of rows takes from each diagonal block.

    `band[b, i, k]` is the entry k to the right of the diagonal in row i of block b.
    """
    width = band.shape[1]
    i, j = np.indices((width, width))
    A = band[:, np.minimum(i, j), abs(i - j)]
    B = jnp.where((j <= i)[None], band[:, i, np.minimum(width + j - i, width)], 0)
    A, B, C = _prefixes(_fractional, (A, B, jnp.zeros_like(A)))
    taken = C + _times(B.mT, jnp.linalg.solve(A, B))
    return jax.lax.pad(taken, jnp.zeros((), band.dtype), [(1, -1, 0), (0, 0, 0), (0, 0, 0)])
