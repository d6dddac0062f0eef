"""The relative KKT residuals of a separable problem, and its test of infeasibility.

Blocks x and a multiplier λ are optimal when Σ Aᵢ xᵢ = b and −Aᵢᵀλ − ∇gᵢ(xᵢ) ∈ ∂hᵢ(xᵢ). One exact
proximal step from xᵢ gives a point zᵢ with a true subgradient sᵢ. By convexity, the objective is
then above its least value by at most

    Σ hᵢ(xᵢ) − hᵢ(zᵢ) − ⟨sᵢ, xᵢ − zᵢ⟩  −  ⟨λ, Σ Aᵢ xᵢ − b⟩  +  Σ ⟨sᵢ + ∇gᵢ + Aᵢᵀλ, xᵢ − xᵢ*⟩.

The dual residual measures the last sum's forces. The primal residual measures the constraints,
and the other terms against the size of the objective. Both give each row and each entry its own
scale, since a small force on an entry with a small column can hide a long way to go.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.optimality.block_scales import Units, squares
from jadmm.optimality.scales import floor_share
from jadmm.penalties.base import Penalty
from jadmm.penalties.matrices import Spectral
from jadmm.problems.base import GAP_MARGIN, Certificate
from jadmm.problems.blocks import Block
from jadmm.problems.separable import Separable
from jadmm.problems.stacks import add
from jadmm.state import State
from jadmm.utils.pytree import epsilon, positive, ratio, rms, vdot
from jadmm.utils.spectrum import probe

# The objective may be this many times `tol` from its least value, in relative terms.
ALLOWANCE = 10.0
FAINT = 50.0  # A block's residual may be this many times `tol` of its own penalty's slope.
ROUNDINGS = 16
SAMPLE, OUTLYING = 64, 100.0  # Entries of b that show its usual size; and what is far above it.


def certify(problem: Separable, state: State, exact: bool, tol: Any) -> Certificate:
    """Puts each block in its set, and measures how far the result is from optimal."""
    x, multiplier, units = state.x, state.multiplier, state.units
    duals, normals = multiplier[: len(problem.b)], problem.by_stack(multiplier[len(problem.b) :])
    parts = zip(problem.stacks, x, units.gains, units.entry_gains, strict=True)
    shared = duals, units.row_factors
    found, sums = zip(*(s.map(_sizes_and_forces, own, shared) for s, *own in parts), strict=True)
    x, forces = zip(*found, strict=True)
    images, image_squares, size, force = add(*sums)
    size, force = units.floored(jnp.sqrt(size), jnp.sqrt(force))
    residual = [image - b for image, b in zip(images, problem.b, strict=True)]

    objective, magnitude, loss, unbalanced, own = problem.total(
        _test, x, forces, normals, units.entry_gains, units.lipschitz, shared=(size, force)
    )
    loss += abs(vdot(list(duals), residual)) + absorption(problem, x, residual, units)
    data = jnp.stack([vdot(b, b) for b in _magnified(problem.b, units.row_factors)])
    gaps = _magnified(residual, units.row_factors)
    # Nothing is small beside an optimum of zero, so there a share of the forces stands in for it.
    scale = size * force
    magnitude += jnp.where(
        magnitude <= ROUNDINGS * epsilon(size) * scale, floor_share(size) * scale, 0
    )
    infeasibility = units.replace(data=data).infeasibility(gaps, image_squares)
    if skews := [_skew(b, r) for b, r in zip(problem.b, residual, strict=True) if b.size >= 32]:
        infeasibility *= jnp.max(jnp.stack(skews), initial=1)
    primal = jnp.maximum(infeasibility, ratio(loss, ALLOWANCE * magnitude))
    dual = ratio(jnp.sqrt(unbalanced), force)
    estimate = ratio(loss + dual**2 * size * force, magnitude)
    gap = GAP_MARGIN * estimate if problem.has_long_tail else None
    return Certificate(x, objective, primal, jnp.maximum(dual, jnp.sqrt(own) / FAINT), gap)


def _skew(b: Array, residual: Array) -> Array:
    """By how much the residual grows if a few huge entries of b set the scale of no other."""
    picks = (abs(probe((SAMPLE,), b.dtype)) * (b.size - 1)).astype(jnp.int32)
    sizes = jnp.sort(abs(b.ravel()[picks]))
    usual = sizes[SAMPLE - 1 - jnp.sum(sizes > 0) // 4]  # The upper quartile of the nonzero ones.
    relative = rms(residual / (abs(b) + OUTLYING * usual))
    return jnp.where(usual > 0, ratio(relative * rms(b), rms(residual)), 1)


def _magnified(rows: Sequence[Any], factors: Sequence[Array]) -> list[Any]:
    return [None if row is None else f * row for row, f in zip(rows, factors, strict=True)]


def _square(array: Array) -> Array:
    return vdot(array, array)


def _sizes_and_forces(block: Block, own: Any, shared: Any) -> tuple[Any, Any]:
    (x, gain, gains), (duals, factors) = own, shared
    for region in (block.constraint, block.implied):
        x = x if region is None else region.prox(x, 1.0)
    images, pulled, gradient = block.push(x), block.pull(duals), block.gradient(x)
    force = _square(pulled / gains)
    if gradient is not None:  # It does not shrink with the columns, and would swamp the rest.
        force += _square(gradient / jnp.maximum(gain, gains))
    sums = images, squares(_magnified(images, factors)), _square(gains * x), force
    return (x, add(pulled, gradient)), sums


def _test(block: Block, own: Any, shared: Any) -> tuple[Array, ...]:
    """The block's objective, its magnitude, what it loses against z, and its squared residual.

    The last result is that residual relative to the penalty's slope, which the other blocks'
    forces would hide if the penalty is weak.
    """
    (x, force, normal, gains, lipschitz), (size, typical) = own, shared
    penalty, largest, zero = block.penalty, jnp.max(gains), jnp.zeros_like(size)

    def step_for(part: Penalty) -> Array:
        # One step for all entries must be long enough for the largest of them to register it.
        least = jnp.clip(size / jnp.sqrt(_square(x)), jnp.min(gains), largest)
        return 1 / (lipschitz + (gains**2 if part.entrywise else least * largest) * typical / size)

    loss = moved = zero
    if block.constraint is not None:
        step = step_for(block.constraint)
        gap = x - block.constraint.prox(x + step * normal, step)
        normal = normal + gap / step
        force, loss, moved = force + normal, abs(vdot(normal, gap)), _square(gap / step / gains)
    # Without convexity, a long step would ask for more than stationarity.
    step = step_for(penalty) * (1 if penalty.convex else floor_share(size))
    point = x - step * force
    z, value_at_z = _prox_and_value(penalty, point, step)
    slope = (point - z) / step  # Unlike x − z, this hides no force that rounding has swallowed.
    value = zero if penalty.constraint else penalty.value(x)
    if penalty.convex:
        loss += abs(value - value_at_z - vdot(slope, x - z))
    if gains.ndim and not (penalty.entrywise or penalty.constraint):
        # However small its column, an entry goes no further than the penalty lets it.
        gains = jnp.maximum(gains, jnp.minimum(rms(slope) / typical, largest))
    smooth = zero if block.smooth is None else block.smooth.value(x)
    residual, pull = moved + _square((slope + force) / gains), _square(slope / gains)
    is_pulled = (value != 0) & (pull > 0) & penalty.convex
    own = jnp.where(is_pulled, residual / positive(pull), 0)
    return value + smooth, abs(value) + abs(smooth), loss, residual, own


def _prox_and_value(penalty: Penalty, v: Array, step: Array) -> tuple[Array, Array]:
    if isinstance(penalty, Spectral):
        return penalty.prox_and_value(v, step)
    z = penalty.prox(v, step)
    return z, jnp.zeros((), v.dtype) if penalty.constraint else penalty.value(z)


def absorption(problem: Separable, x: Any, residual: Sequence[Array], units: Units) -> Array:
    """The change of the objective if the slack blocks take up their constraints' residuals.

    That is the objective of the model with the slacks eliminated, which may be far steeper.
    """
    costs = (
        _absorbed(problem.stacks[k].block, x[k], row, residual[row], units.norms[k][row])
        for row, k in problem.slacks.items()
    )
    return sum(costs, jnp.zeros((), problem.dtype))


def _absorbed(block: Block, x: Array, row: int, residual: Array, square: Array) -> Array:
    if block.penalty.constraint or not block.penalty.convex:
        return jnp.zeros_like(square)
    moved = x - block.pull([residual] * (row + 1)) / positive(square)
    moved = moved if block.domain is None else block.domain.prox(moved, 1.0)
    return abs(block.penalty.value(moved) - block.penalty.value(x))


def infeasible(problem: Separable, state: State) -> Array:
    """Tests whether the residual or the multiplier separates b from what the blocks can reach.

    For a direction d, the projection of x − t Aᵀd on the blocks' sets minimises
    ⟨d, A u − b⟩ + ‖u − x‖²/2t over u. If the first term there is still over half of its value m at
    x, every feasible u is further than √(t m) from x. The step t makes that at least a thousand
    times the size of the point and the data, with each entry in its own units.
    """
    free = [row for row, k in problem.slacks.items() if problem.stacks[k].block.domain is None]
    if len(free) == len(problem.b) or not problem.convex:
        return jnp.asarray(False)
    units, residual = state.units, problem.residual(state.x)
    gains = units.entry_gains
    size = units.size**2 + problem.total(
        lambda _, own, __: _square(own[0] * own[1]), state.x, gains
    )

    def far(block: Block, own: Any, shared: Any) -> Array:
        (x, gain), (direction, step) = own, shared
        if block.domain is not None and not block.domain.entrywise:
            gain = jnp.min(gain)  # Its projection knows only one scale.
        pulled = block.pull(direction)
        point = x - step / gain**2 * pulled
        return vdot(pulled, (point if block.domain is None else block.domain.prox(point, 1.0)) - x)

    def separates(direction: tuple[Array, ...]) -> Array:
        margin = vdot(direction, residual)
        step = size / min(floor_share(size), 1e-3) ** 2 / positive(margin)
        gained = problem.total(far, state.x, gains, shared=(direction, step))
        length = sum(vdot(d, d) / w for d, w in zip(direction, units.weights, strict=True))
        return (gained > -margin / 2) & (margin > 100 * epsilon(size) * jnp.sqrt(length * size))

    weighted = tuple(w * r for w, r in zip(state.scaling, residual, strict=False))
    return separates(weighted) | separates(state.multiplier[: len(problem.b)])
