"""The natural scales of a separable problem.

Each constraint j gets a weight wⱼ, and each block the gain aᵢ = √(Σⱼ wⱼ‖Aᵢⱼ‖²). A point is
measured by ‖aᵢ xᵢ‖ and a force by ‖gᵢ/aᵢ‖, so that rescaling a block or a constraint changes no
relative residual.

The certificate goes further. It magnifies each row that is far smaller than the largest in its
constraint, and lowers the gain of each entry whose column is far smaller than its block's largest.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity, Operator, Scaled
from jadmm.operators.dense import Matrix
from jadmm.optimality.scales import floor_share
from jadmm.penalties.matrices import Spectral
from jadmm.problems.blocks import Block, Clipped
from jadmm.problems.separable import Separable
from jadmm.problems.stacks import add
from jadmm.utils.pytree import Pytree, norm, positive, ratio, vdot
from jadmm.utils.spectrum import probe

SPREAD = 10.0  # Rows or columns within this factor of the largest share its scale.
PROBES = 8  # For the rows and columns of an operator that is not a stored matrix.


class Units(Pytree):
    """The scales of the blocks, the constraints and the solution.

    Attributes:
        norms: For each stack, each block's ‖Aᵢⱼ‖², with the constraints on the last axis.
        lipschitz: For each stack, the Lipschitz constant of each block's gradient.
        weights: wⱼ.
        gains: For each stack, each block's aᵢ.
        data: Each constraint's ‖bⱼ‖².
        size: The size that the data suggests for a solution.
        force: The same for its multipliers.
        row_factors: For each constraint, what each row is magnified by; a number if all are alike.
        entry_gains: For each stack, the gain of each entry; one for each block if all are alike.
        columns: For each stack, the factor on each entry's gain in the solver's steps: one for each
            block, unless `block_columns.evened` has set them.
    """

    norms: tuple[Array, ...]
    lipschitz: tuple[Array, ...]
    weights: Array
    gains: tuple[Array, ...]
    data: Array
    size: Array
    force: Array
    row_factors: tuple[Array, ...]
    entry_gains: tuple[Array, ...]
    columns: tuple[Array, ...]

    def infeasibility(self, residual: Sequence[Array], squares: Sequence[Array]) -> Array:
        """The largest relative residual of a constraint, given Σᵢ‖Aᵢⱼ xᵢ‖² for each."""
        floors = floor_share(self.size) * self.size / jnp.sqrt(self.weights)
        sizes = jnp.sqrt(jnp.maximum(self.data, jnp.stack(squares)))
        return jnp.max(ratio(jnp.stack(list(map(norm, residual))), sizes + floors))

    def floored(self, size: Array, force: Array) -> tuple[Array, Array]:
        """A point's size and force, raised to the floors below which they count as zero."""
        share = floor_share(size)
        return positive(size + share * self.size), force + share * self.force


def squares(arrays: Sequence[Array | None]) -> tuple[Array | None, ...]:
    """The squared norm of each array that is there."""
    return tuple(None if array is None else vdot(array, array) for array in arrays)


def units(problem: Separable, x0: Sequence[Array] | None = None) -> Units:
    """The problem's units; `x0` sets the size only if the data suggests none."""
    problem, x0 = jax.lax.stop_gradient((problem, x0))
    dtype = problem.dtype

    def constants(block: Block, *_: Any) -> tuple[Array, Array]:
        bounds = [0 if A is None else A.norm_bound() for A in block.operators]
        lipschitz = 0 if block.smooth is None else block.smooth.lipschitz()
        norms = jnp.stack([jnp.asarray(bound, dtype) for bound in bounds]) ** 2
        return norms, jnp.asarray(lipschitz, dtype)

    norms, lipschitz = zip(*problem.each(constants), strict=True)
    weights = _weights(problem, norms)
    found = problem.gains(norms, weights)
    data = [weight * b for weight, b in zip(weights, problem.b, strict=True)]
    lengths = jnp.stack([vdot(b, b) for b in problem.b])
    size = vdot(weights, lengths) + problem.total(_reach, problem.origin(), found, lipschitz)
    if x0 is not None:
        start = problem.total(lambda _, own, __: own[1] ** 2 * vdot(own[0], own[0]), x0, found)
        size = jnp.where(size == 0, start, size)
    # A scale lost to underflow would make any point look optimal. NaN gives `INVALID_INPUT`.
    size = jnp.where(_underflows(problem, norms, size), jnp.nan, jnp.sqrt(size))

    # The cheapest block takes up a change of b, so it sets the size of the multiplier.
    slopes = problem.each(_slope, problem.origin(), found, shared=(data, positive(size)))
    force = jnp.min(jnp.stack([jnp.min(jnp.where(s > 0, s, jnp.inf)) for s in slopes]))
    force = jnp.where(force < jnp.inf, force, positive(size))

    factors = _row_factors(problem, found)
    rows = [weight * factor**2 for weight, factor in zip(weights, factors, strict=True)]
    shared = rows, force / positive(size)
    entries = problem.each(_entry_gains, problem.origin(), found, lipschitz, shared=shared)
    columns = tuple(map(jnp.ones_like, found))
    return Units(norms, lipschitz, weights, found, lengths, size, force, factors, entries, columns)


def _underflows(problem: Separable, norms: Sequence[Array], square: Array) -> Array:
    """Whether b or an operator is nonzero, but so small that residuals would square to zero."""
    limits = jnp.finfo(problem.dtype)

    def lost(block: Block, own: Any, _: None) -> Array:
        x, norms = own
        acts = ~all_zero(block.push(probe(x.shape, x.dtype)))
        return (acts & (jnp.max(norms) < limits.tiny)).astype(x.dtype)

    def all_zero(arrays: Any) -> Array:
        return jnp.all(jnp.stack([jnp.all(array == 0) for array in jax.tree.leaves(arrays)]))

    tiny = (square < limits.tiny / limits.eps) & ~all_zero(problem.b)
    return tiny | (problem.total(lost, problem.origin(), norms) > 0)


def _row_factors(problem: Separable, found: Sequence[Array]) -> tuple[Array, ...]:
    """Magnifies the rows in which both the operators and b are small."""
    slacks = [stack.block for stack in problem.stacks if stack.block.is_slack]
    # A free slack gives all its rows one scale. One in a set may only make them inequalities.
    even = {min(block.rows) for block in slacks if block.domain is None}

    def lengths(block: Block, own: Any, _: None) -> tuple[Array | None, ...]:
        x, gain = own
        return tuple(
            None if A is None or row in even or block.is_slack else _row_squares(A, x) / gain**2
            for row, A in enumerate(block.operators)
        )

    def factor(rows: Array | None, b: Array) -> Array:
        if rows is None:
            return jnp.ones((), b.dtype)
        share = jnp.maximum(shares(jnp.sqrt(rows)), shares(abs(b)))
        return 1 / positive(share)

    return tuple(map(factor, problem.total(lengths, problem.origin(), found), problem.b))


def _entry_gains(block: Block, own: Any, shared: Any) -> Array:
    (x, gain, lipschitz), (rows, stiffness) = own, shared
    if block.is_slack and not rows[min(block.rows)].ndim:
        return gain
    pairs = zip(block.operators, rows, strict=True)
    columns = jnp.sqrt(add(*(column_squares(A, row, x) for A, row in pairs if A is not None)))
    held = jnp.minimum(gain, jnp.sqrt(lipschitz / stiffness))  # By the smooth part.
    return jnp.maximum(jnp.maximum(columns, held), gain * positive(shares(columns)))


def shares(lengths: Array) -> Array:
    """One for the lengths near the largest, and in proportion for the rest."""
    return jnp.minimum(1, SPREAD * lengths / positive(jnp.max(lengths, initial=0)))


def _row_squares(A: Operator, x: Array) -> Array:
    return abs(A.row_norms(jnp.ones_like(x))) if is_stored(A) else _probed(A.apply, x)


def column_squares(A: Operator, weight: Array, x: Array) -> Array:
    """The diagonal of Aᵀ diag(weight) A: exact if A is stored, and otherwise an estimate."""
    if is_stored(A):
        return abs(A.gram_diagonal(weight, x))
    return _probed(lambda y: A.adjoint(jnp.sqrt(weight) * y), A.output(x))


def is_stored(A: Operator) -> bool:
    """Whether `gram_diagonal` is sure to be exact; for others it may give only the mean."""
    return is_stored(A.operator) if isinstance(A, Scaled) else isinstance(A, Matrix | Identity)


def _probed(function: Callable[[Array], Array], like: Array) -> Array:
    """The squared norms of a linear function's rows, to within a small factor."""
    return jnp.mean(jax.vmap(function)(probe((PROBES, *like.shape), like.dtype)) ** 2, axis=0)


def _weights(problem: Separable, norms: Sequence[Array]) -> Array:
    """Balances the constraints against the blocks, by a few of Sinkhorn's steps."""
    if len(problem.b) == 1:
        return jnp.ones(1, problem.dtype)
    weights = 1 / positive(problem.total(lambda _, own, __: own[0], norms))
    for _ in range(3):
        found = problem.gains(norms, weights)
        weights = 1 / positive(problem.total(lambda _, own, __: own[0] / own[1] ** 2, norms, found))
    return weights


def _reach(block: Block, own: Any, _: None) -> Array:
    """The squared size of where the block would go if there were no constraint."""
    x, gain, lipschitz = own
    if block.smooth is not None:
        x = x - block.smooth.grad(x) / positive(lipschitz)
    if block.domain is not None:
        x = block.domain.prox(x, 1.0)
    return gain**2 * vdot(x, x)


def _slope(block: Block, own: Any, shared: Any) -> Array:
    """The cost of a move of the solution's size, over that size; zero or NaN if there is none."""
    (x, gain), (data, size) = own, shared
    move = block.pull(data)
    move = jnp.where(jnp.any(move != 0), move, probe(x.shape, x.dtype))
    move = move * ratio(size / gain, norm(move))
    penalty = block.penalty.penalty if isinstance(block.penalty, Clipped) else block.penalty
    if penalty.constraint:
        cost = jnp.zeros_like(size)
    elif isinstance(penalty, Spectral):  # Saves a decomposition.
        # A subgradient's singular values fill their range like noise's, with a mean square of 1/4.
        rank = -(-min(x.shape) // 4)
        cost = penalty.penalty.value(jnp.full(rank, norm(move) / rank**0.5))
    else:
        cost = abs(penalty.value(x + move) - penalty.value(x))
    gradient = block.gradient(x)
    return cost / size if gradient is None else cost / size + norm(gradient) / gain
