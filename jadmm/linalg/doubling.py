"""The Schur complements of a banded matrix by recursive doubling, in a logarithmic depth.

A *link* is the part of the matrix on two blocks of unknowns. Two links that share a block make
one, once that block is eliminated. A loop of such joins keeps the program small, where
`lax.associative_scan` would unroll it. The last axis of every array runs over the links.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import loops


def _eliminated(matrix: Array, first: int, count: int) -> Array:
    """Takes one pivot at a time. Solving with a whole block would lose its condition number."""
    for k in range(first, first + count):
        matrix = matrix - matrix[k][:, None] * matrix[k][None] / matrix[k, k][None, None]
    return matrix


def schur_complements(band: Array) -> Array:
    """What eliminating all earlier blocks of rows takes from each diagonal block.

    `band[b, i, k]` is the entry k to the right of the diagonal in row i of block b.
    """
    count, width = band.shape[:2]
    i, j = np.indices((2 * width, 2 * width))
    row, offset, ends = np.minimum(i, j), abs(i - j), np.r_[:width, 2 * width : 3 * width]
    is_stored = (row < width) & (offset <= width)
    links = jnp.where(is_stored[..., None], band.T[offset * is_stored, row * is_stored], 0)

    def double(links: Array, reach: Array) -> tuple[Array, None]:
        earlier = jnp.pad(jnp.roll(links, reach, 2), ((0, width), (0, width), (0, 0)))
        joined = earlier + jnp.pad(links, ((width, 0), (width, 0), (0, 0)))
        joined = _eliminated(joined, width, width)[ends][:, ends]
        has_earlier = jnp.arange(count, dtype=reach.dtype) >= reach
        return jnp.where(has_earlier[None, None], joined, links), None

    links = loops.scan(double, links, 2 ** np.arange((count - 1).bit_length(), dtype=np.int32))[0]
    taken = -_eliminated(links, 0, width)[width:, width:, :-1]
    return jnp.pad(taken, ((0, 0), (0, 0), (1, 0))).T
