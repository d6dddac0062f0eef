"""L D Lᵀ factors of banded matrices, in time and memory linear in the size.

On a CPU each is a scan whose carries are scalars, which XLA compiles into one tight loop. Other
platforms get the forms in `cyclic` and `doubling`. `lax.linalg.tridiagonal_solve` takes one
bandwidth, and keeps no factor for the next solve.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg import cyclic, doubling
from jadmm.linalg.base import Factor, total_apply
from jadmm.operators.gram import Gram
from jadmm.utils import loops
from jadmm.utils.platforms import by_platform
from jadmm.utils.pytree import epsilon

RUN = 256  # Rows that an accelerator eliminates in turn, all such runs side by side.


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
        x = by_platform(*parts, cpu=_substitute, accelerator=_by_reduction)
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


def _by_reduction(below: Array, pivots: Array, rhs: Array) -> Array:
    """It reorders the factor for each solve, so that a saved state serves on any platform."""
    columns = jnp.pad(below.T, ((1, 0), (0, 0)), constant_values=1) * jnp.sqrt(pivots)[None]
    stencils = jnp.pad(columns, ((0, 0), (below.shape[1], 0)))
    return cyclic.solve(cyclic.factor(stencils, jnp.zeros_like(pivots)), rhs)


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
    return Banded(*by_platform(band, cpu=_in_turn, accelerator=_in_runs))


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


def _in_runs(band: Array) -> tuple[Array, Array]:
    """Where two runs meet their roundings disagree, so short runs would add up too much error."""
    size, width = len(band), band.shape[1] - 1
    if size <= RUN:
        return _in_turn(band)
    blocks = -(-RUN // width)
    band = jnp.pad(band, ((0, -size % (blocks * width)), (0, 0)))
    least = _least_pivots(band)
    taken = doubling.schur_complements(band.at[:, 0].add(least).reshape(-1, width, width + 1))
    runs = band.reshape(-1, blocks * width, width + 1), least.reshape(-1, blocks * width)
    below, pivots = jax.vmap(_eliminate)(taken[::blocks], *runs)
    return below.reshape(-1, width)[:size], pivots.ravel()[:size]


class OuterBanded(Factor):
    """The CPU's form of a factor and the accelerator's, of which the one not in use is zeros."""

    below: Array
    pivots: Array
    levels: cyclic.Levels

    def solve(self, rhs: Array) -> Array:
        return by_platform(
            self,
            rhs,
            cpu=lambda factor, rhs: _substitute(factor.below, factor.pivots, rhs),
            accelerator=lambda factor, rhs: cyclic.solve(factor.levels, rhs),
        )


def outer_banded(rows: Array, weight: Array, shift: Array) -> Factor:
    """Factors diag(shift) + F diag(weight) Fᵀ, where row i of F holds `rows[i]` from column i on.

    It never forms the product, and so loses only half of the digits that it would.
    """
    size, width = len(rows), rows.shape[1] - 1

    def cpu(rows: Array, weight: Array, shift: Array) -> Factor:
        return OuterBanded(
            *_by_rotations(rows, weight, shift), cyclic.blank(size, width, rows.dtype)
        )

    def accelerator(rows: Array, weight: Array, shift: Array) -> Factor:
        stencils = jnp.stack(_columns(rows)) * jnp.sqrt(weight)[None]
        blank = jnp.zeros_like(rows[:, 1:]), jnp.zeros_like(shift)
        return OuterBanded(*blank, cyclic.factor(stencils, jnp.sqrt(shift)))

    return by_platform(rows, weight, shift, cpu=cpu, accelerator=accelerator)


def _columns(rows: Array) -> list[Array]:
    """The entries of each column of F, from the highest to the lowest."""
    width = rows.shape[1] - 1
    return [jnp.pad(rows[:, width - k], (width - k, k)) for k in range(width + 1)]


def _by_rotations(rows: Array, weight: Array, shift: Array) -> tuple[Array, Array]:
    """Takes in F's columns in turn: Gentleman, "Least squares computations by Givens
    transformations without square roots". The carry is the part of the factor still changing."""
    width, columns = rows.shape[1] - 1, _columns(rows)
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
