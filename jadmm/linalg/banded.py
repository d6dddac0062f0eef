"""L D Lᵀ factors of banded matrices, in time and memory linear in the size.

`lax.linalg.tridiagonal_solve` takes one bandwidth, and keeps no factor for the next solve.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg.base import Factor, total_apply
from jadmm.operators.gram import Gram
from jadmm.utils import loops
from jadmm.utils.pytree import epsilon


class Banded(Factor):
    """M = L D Lᵀ.

    Attributes:
        below: (size, width); below[i, k] = L[i + 1 + k, i].
        pivots: The diagonal of D.
    """

    below: Array
    pivots: Array

    def solve(self, rhs: Array) -> Array:
        # The carries are tuples of scalars, which XLA compiles into one tight loop on a CPU.
        width = self.below.shape[1]
        zeros = (jnp.zeros((), rhs.dtype),) * width

        def forward(owed: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
            column, value = row[0], row[1] - owed[0]
            later = (*owed[1:], zeros[0])
            return tuple(later[k] + column[k] * value for k in range(width)), value

        def backward(solved: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
            value = row[1] - sum(row[0][k] * solved[k] for k in range(width))
            return (value, *solved[:-1]), value

        _, half = loops.scan(forward, zeros, (self.below, rhs.ravel()))
        _, x = loops.scan(backward, zeros, (self.below, half / self.pivots), reverse=True)
        return x.reshape(rhs.shape)


def banded(grams: Sequence[Gram], shift: Array, like: Array, width: int) -> Factor:
    """Factors shift + Σ grams, whose half-bandwidth is `width`."""
    # Columns 2·width + 1 apart do not overlap, so that many products read off the whole band.
    period, row = 2 * width + 1, jnp.arange(like.size)
    combs = (row[None] % period == jnp.arange(period)[:, None]).astype(like.dtype)
    images = jax.vmap(lambda comb: total_apply(grams, shift, comb.reshape(like.shape)))(
        combs
    ).reshape(period, -1)
    columns = (row[:, None] + jnp.arange(width + 1)[None]) % period
    band = images[columns, row[:, None]]  # band[i, k] = M[i, i + k]
    least = jnp.where(band[:, 0] == 0, 1, 4 * (width + 1) * epsilon(like) * band[:, 0])

    def eliminate(taken: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        entries = row[0] - jnp.pad(taken[0], (0, 1))
        pivot = jnp.maximum(entries[0] + row[1], row[1])
        column = entries[1:] / pivot
        taken = jnp.pad(taken[1:, 1:], (0, 1)) + column[:, None] * entries[None, 1:]
        return taken, (column, pivot)

    _, (below, pivots) = loops.scan(eliminate, jnp.zeros((width, width), like.dtype), (band, least))
    return Banded(below, pivots)
