"""L D Lᵀ factors of banded matrices, in time and memory linear in the size.

On a CPU each is a scan whose carries are scalars, which XLA compiles into one tight loop. Other
platforms get the forms in `doubling`. `lax.linalg.tridiagonal_solve` takes one bandwidth, and keeps
no factor for the next solve.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg import doubling
from jadmm.linalg.base import Factor, total_apply
from jadmm.operators.gram import Gram
from jadmm.utils import loops
from jadmm.utils.platforms import by_platform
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
        parts = self.below, self.pivots, rhs.ravel()
        x = by_platform(*parts, cpu=_substitute, accelerator=doubling.substitute)
        return x.reshape(rhs.shape)


def _substitute(below: Array, pivots: Array, rhs: Array) -> Array:
    width = below.shape[1]
    zeros = (jnp.zeros((), rhs.dtype),) * width

    def forward(owed: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
        column, value = row[0], row[1] - owed[0]
        later = (*owed[1:], zeros[0])
        return tuple(later[k] + column[k] * value for k in range(width)), value

    def backward(solved: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
        value = row[1] - sum(row[0][k] * solved[k] for k in range(width))
        return (value, *solved[:-1]), value

    _, half = loops.scan(forward, zeros, (below, rhs))
    return loops.scan(backward, zeros, (below, half / pivots), reverse=True)[1]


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
    return Banded(*by_platform(band, cpu=_in_turn, accelerator=_in_blocks))


def _least_pivots(band: Array) -> Array:
    return jnp.where(band[:, 0] == 0, 1, 4 * band.shape[1] * epsilon(band) * band[:, 0])


def _eliminate(taken: Array, band: Array, least: Array) -> tuple[Array, Array]:
    """The factor's rows, given what earlier ones have `taken` from the first few."""

    def step(taken: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        entries = row[0] - jnp.pad(taken[0], (0, 1))
        pivot = jnp.maximum(entries[0] + row[1], row[1])
        column = entries[1:] / pivot
        taken = jnp.pad(taken[1:, 1:], (0, 1)) + column[:, None] * entries[None, 1:]
        return taken, (column, pivot)

    return loops.scan(step, taken, (band, least))[1]


def _in_turn(band: Array) -> tuple[Array, Array]:
    return _eliminate(jnp.zeros((band.shape[1] - 1,) * 2, band.dtype), band, _least_pivots(band))


def _in_blocks(band: Array) -> tuple[Array, Array]:
    size, width = len(band), band.shape[1] - 1
    band = jnp.pad(band, ((0, -size % width), (0, 0)))
    least, blocks = _least_pivots(band), (-1, width, width + 1)
    taken = doubling.schur_complements(band.at[:, 0].add(least).reshape(blocks))
    below, pivots = jax.vmap(_eliminate)(taken, band.reshape(blocks), least.reshape(-1, width))
    return below.reshape(-1, width)[:size], pivots.ravel()[:size]


def outer_banded(rows: Array, weight: Array, shift: Array) -> Factor:
    """Factors diag(shift) + F diag(weight) Fᵀ, where row i of F holds `rows[i]` from column i on.

    A CPU never forms the product, and so loses only half of the digits that it would.
    """
    parts = rows, weight, shift
    return Banded(*by_platform(*parts, cpu=_by_rotations, accelerator=_by_product))


def _by_product(rows: Array, weight: Array, shift: Array) -> tuple[Array, Array]:
    size, width = len(rows), rows.shape[1] - 1
    weighted = rows * jnp.stack([weight[k : k + size] for k in range(width + 1)], axis=1)
    later = jnp.pad(rows, ((0, width), (0, 0)))
    band = [
        jnp.sum(weighted[:, k:] * later[k : k + size, : width + 1 - k], axis=1)
        for k in range(width + 1)
    ]
    return _in_blocks(jnp.stack([band[0] + shift, *band[1:]], axis=1))


def _by_rotations(rows: Array, weight: Array, shift: Array) -> tuple[Array, Array]:
    """Takes in F's columns in turn: Gentleman, "Least squares computations by Givens
    transformations without square roots". The carry is the part of the factor still changing."""
    width = rows.shape[1] - 1
    columns = [jnp.pad(rows[:, width - k], (width - k, k)) for k in range(width + 1)]
    zero = jnp.zeros((), rows.dtype)

    def step(window: tuple, new: Array) -> tuple[tuple, Array]:
        mass, last, *column = new
        updated = []
        for pivot, *row in [*((*row, zero) for row in window), (last,)]:
            head, *column = column
            total = pivot + mass * head * head
            kept, added = pivot / total, mass * head / total
            pairs = list(zip(row, column, strict=True))
            updated.append((total, *(kept * old + added * entry for old, entry in pairs)))
            mass, column = mass * kept, [entry - head * old for old, entry in pairs]
        return tuple(updated[1:]), jnp.stack(updated[0])

    start = tuple((zero + 1, *(zero,) * (width - 1 - k)) for k in range(width))
    inputs = jnp.stack([weight, jnp.pad(shift, (0, width), constant_values=1), *columns], axis=1)
    factor = loops.scan(step, start, inputs)[1][width:]
    return factor[:, 1:], factor[:, 0]
