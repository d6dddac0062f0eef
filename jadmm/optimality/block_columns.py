"""Evens out the columns of a block's matrices, so that no entry's units slow a solve.

A block whose penalty is entrywise can give each entry a step of its own. With C the diagonal found
here, its proximal weight η becomes η C², which is the same method in the variables C x. C is
normalised so that ‖A C⁻¹‖ <= ‖A‖ in every constraint, and so every bound on η still holds.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Operator
from jadmm.optimality.block_scales import SPREAD, Units, column_squares, is_stored
from jadmm.problems.blocks import Block
from jadmm.problems.separable import Separable
from jadmm.problems.stacks import add
from jadmm.utils.control import when
from jadmm.utils.pytree import positive
from jadmm.utils.spectrum import largest_eigenvalue


def evened(problem: Separable, units: Units) -> Units:
    """The units, with `columns` set for each block whose columns differ by more than `SPREAD`."""
    columns = problem.each(_columns, problem.origin(), units.norms, shared=units.weights)
    return units.replace(columns=columns)


def _columns(block: Block, own: Any, weights: Array) -> Array:
    x, norms = own
    operators = [(row, A) for row, A in enumerate(block.operators) if A is not None]
    is_free = block.penalty.entrywise and block.constraint is None and not block.is_slack
    if not is_free or not all(is_stored(A) for _, A in operators):
        return jnp.ones((), x.dtype)
    lengths = jnp.sqrt(add(*(column_squares(A, weights[row], x) for row, A in operators)))
    shares = positive(jnp.broadcast_to(lengths, x.shape) / positive(jnp.max(lengths, initial=0)))

    def stretch(A: Operator, norm: Array) -> Array:
        square = largest_eigenvalue(lambda v: A.adjoint(A.apply(v / shares)) / shares, x)
        return square / positive(norm)

    def normalised(_: Array) -> Array:
        stretches = jnp.stack([stretch(A, norms[row]) for row, A in operators])
        return shares * jnp.sqrt(jnp.max(stretches))

    return when(SPREAD * jnp.min(shares, initial=1) < 1, normalised, jnp.ones_like(x))
