"""Solves with GᵀG + diag(shift²) for a banded G, in a depth logarithmic in the size.

The unknowns form blocks, and each *link* holds the rows of G that join two neighbours. A level
merges the links in pairs, and eliminates the block between them by a QR factorisation. That is a
factorisation of G with its columns reordered, and so is backward stable. Multiplying out the
recurrences of a triangular solve is not: on third differences the products grow quadratically.

A loop keeps the program small, so each level is padded with zeros to the length of the first. The
last axis of every array runs over the blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import loops
from jadmm.utils.pytree import positive


class Levels(NamedTuple):
    """The triangular factor.

    Attributes:
        rows: (width, 3·width, blocks): each eliminated block's rows, on itself and on its two
            neighbours at that level. The levels follow one another.
        scale: What makes the matrix's diagonal one.
    """

    rows: Array
    scale: Array


def _layout(size: int, width: int) -> tuple[int, np.ndarray]:
    """The pairs of links at the first level, and where each level starts in `Levels.rows`."""
    counts = [-(-(size + width) // (2 * width))]
    while counts[-1] > 1:
        counts.append(-(-counts[-1] // 2))
    return counts[0], np.cumsum([0, *counts[:-1]], dtype=np.int32)


def blank(size: int, width: int, dtype: np.dtype) -> Levels:
    """Zeros in the shape of a factor."""
    pairs, starts = _layout(size, width)
    rows = jnp.zeros((width, 3 * width, int(starts[-1]) + pairs), dtype)
    return Levels(rows, jnp.zeros(size, dtype))


def _extended(array: Array, length: int, before: int = 0) -> Array:
    after = length - before - array.shape[-1]
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(before, after)])


def _triangular(matrix: Array) -> Array:
    """R, by modified Gram-Schmidt. `jnp.linalg.qr` takes a GPU's small matrices one at a time."""
    least, index = jnp.finfo(matrix.dtype).tiny ** 0.75, jnp.arange(matrix.shape[1])

    def project(matrix: Array, k: Array) -> tuple[Array, Array]:
        column = jax.lax.dynamic_index_in_dim(matrix, k, 1)
        square = jnp.sum(column**2, axis=0, keepdims=True)
        unit = jnp.where(square > least, column * jax.lax.rsqrt(jnp.maximum(square, least)), 0)
        row = jnp.where((index >= k)[:, None], jnp.sum(unit * matrix, axis=0), 0)
        return matrix - unit * row[None], row

    return loops.scan(project, matrix, index)[1]


def factor(stencils: Array, shift: Array) -> Levels:
    """Row c of G holds `stencils[:, c]` on the unknowns c − width to c, where those exist."""
    size, width = len(shift), len(stencils) - 1
    pairs, starts = _layout(size, width)
    length, offsets = 2 * pairs * width, range(width + 1)
    squares = sum((stencils[k, width - k :][:size] ** 2 for k in offsets), shift**2)
    scale = jax.lax.stop_gradient(jax.lax.rsqrt(positive(squares)))
    scales = jnp.stack([_extended(scale, length + width, width)[k : k + length] for k in offsets])
    stencils = (_extended(stencils, length) * scales).reshape(width + 1, -1, width)
    own = jnp.stack([jnp.pad(stencils[..., i], ((i, width - 1 - i), (0, 0))) for i in range(width)])
    shift = _extended(shift * scale, length).reshape(-1, width).T
    diagonal = jnp.eye(width, 2 * width, width, dtype=shift.dtype)[..., None] * shift[:, None]

    def merge(carry: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        links, rows = carry
        (left, ending), (starting, right) = (jnp.split(links[..., k::2], 2, 1) for k in (0, 1))
        first, second = (
            [ending, left, jnp.zeros_like(left)],
            [starting, jnp.zeros_like(left), right],
        )
        R = _triangular(jnp.concatenate([jnp.concatenate(part, 1) for part in (first, second)]))
        rows = jax.lax.dynamic_update_slice_in_dim(rows, R[:width], start, 2)
        return (_extended(R[width:, width:], 2 * pairs), rows), None

    first = jnp.concatenate([own, diagonal]), blank(size, width, shift.dtype).rows
    return Levels(loops.scan(merge, first, starts)[0][1], scale)


def solve(levels: Levels, rhs: Array) -> Array:
    """(RᵀR)⁻¹ rhs."""
    size, width = len(rhs), len(levels.rows)
    pairs, starts = _layout(size, width)

    def level(start: Array) -> tuple[Array, list[Array]]:
        rows = jax.lax.dynamic_slice_in_dim(levels.rows, start, pairs, 2)
        pivots = [rows[k, k] for k in range(width)]  # That of a block of padding is zero.
        return rows, [jnp.where(pivot == 0, 0, 1 / positive(pivot)) for pivot in pivots]

    def forward(owed: Array, start: Array) -> tuple[Array, Array]:
        """Block j of `owed` ends link j."""
        (rows, inverses), half = level(start), []
        local = jnp.concatenate([owed[:, ::2], jnp.zeros_like(owed[:, ::2]), owed[:, 1::2]])
        for k in range(width):
            half.append(local[k] * inverses[k])
            local = local - rows[k] * half[k][None]
        _, left, right = jnp.split(local, 3)
        owed = right + _extended(left[:, 1:], pairs)
        return _extended(owed, 2 * pairs), jnp.stack(half)

    def backward(known: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        (rows, inverses), right = level(step[0]), known[:, :pairs]
        local = [*jnp.zeros_like(right), *_extended(right[:, :-1], pairs, 1), *right]
        for k in reversed(range(width)):
            taken = sum(rows[k, j] * local[j] for j in range(k + 1, 3 * width))
            local[k] = (step[1][k] - taken) * inverses[k]
        return jnp.stack([jnp.stack(local[:width]), right], axis=2).reshape(known.shape), None

    owed = _extended(rhs * levels.scale, 2 * pairs * width).reshape(-1, width).T
    halves = loops.scan(forward, owed, starts)[1]
    x = loops.scan(backward, jnp.zeros_like(owed), (starts, halves), reverse=True)[0]
    return x.T.ravel()[:size] * levels.scale
