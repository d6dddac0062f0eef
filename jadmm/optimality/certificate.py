"""The relative KKT residuals of a composite problem.

A point x and multipliers λ are optimal when ∇f(x) + Σ Fᵢᵀλᵢ = 0 and λᵢ ∈ ∂rᵢ(Fᵢ x). One
proximal step from (Fᵢ x, λᵢ) gives a pair with λᵢ ∈ ∂rᵢ(zᵢ) exactly, whatever the solver did.
What is left to measure is the stationarity of x and the distance from Fᵢ x to zᵢ.

The dual residual is the root mean square of ∇f + Σ Fᵢᵀλᵢ, each entry relative to the terms that it
sums. Where those vanish a floor stands in, which `scales` takes from the starting gradient. The
primal residual is the largest of: the relative size of F x − z; its cost, relative to the
objective; and the violation of any constraint's row.

Rounding x and the multipliers leaves some residual, whatever the solver does. That much is excused
if the stricter form in `decrement` shows that it hides little of the objective.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.losses.linear import SampleLosses
from jadmm.losses.several import NoLoss
from jadmm.operators.base import Identity
from jadmm.optimality import fits, zeros_and_ties
from jadmm.optimality.decrement import (
    HIDDEN,
    Doubt,
    is_denoising,
    is_harmless,
    is_measured,
    is_outweighed,
    leaves_doubt,
    may_cancel,
    reach,
    rounding_cost,
)
from jadmm.optimality.fits import ROUNDINGS
from jadmm.optimality.infeasibility import contested
from jadmm.optimality.scales import Units, floor_share
from jadmm.optimality.subgradients import consistent_pair, lost_slope
from jadmm.penalties.base import Penalty, Term, is_at_kink
from jadmm.penalties.sets import Box
from jadmm.problems.base import GAP_MARGIN, Certificate
from jadmm.problems.composite import Composite
from jadmm.state import State
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon, norm, ratio, rms, vdot

MOST_NOISE = 1e-6  # Of the first gradient. More could hide a direction that the decrement misses.
EXCUSED = 8  # The rounding of x, at the kinks of the penalties, may cost this many times `tol`.


class Pair(NamedTuple):
    """One split at the point: F x, a z with its λ ∈ ∂r(z), and Fᵀλ."""

    split: Term
    step: Array
    image: Array
    z: Array
    dual: Array
    force: Array


class Values(NamedTuple):
    """The objective, and the sizes that errors in it are compared with.

    Attributes:
        magnitude: The sum of the absolute values of its parts.
        ideal: The same with z in place of F x, and `penalty` the terms' share of that.
        slack: What the objective loses by the differences between F x and z.
        is_zero: Whether `ideal` is only rounding.
    """

    objective: Array
    magnitude: Array
    ideal: Array
    penalty: Array
    slack: Array
    is_zero: Array


def certify(problem: Composite, state: State, exact: bool, tol: Any) -> Certificate:
    """See `Problem.certify`."""
    found, doubt = measure(problem, state, exact, tol)
    if doubt is None:
        return found
    return when(doubt.matters, lambda found: doubt.resolve(problem, found), found)


def measure(
    problem: Composite, state: State, exact: bool, tol: Any, known: Any = None
) -> tuple[Certificate, Doubt | None]:
    """The KKT test. `known` holds whether it is stale, and the loss and gradient at x."""
    x = zeros_and_ties.structured(problem, state, exact)
    if known is None:
        loss, gradient = problem.smooth(x)
    else:
        is_stale = known[0] | jnp.any(x != state.x)
        loss, gradient = when(is_stale, lambda _: problem.smooth(x), known[1:])
    pairs = _pairs(problem, state, x)
    forces = [pair.force for pair in pairs]
    gradient = gradient if problem.loss.smooth else forces.pop()
    images, z = [pair.image for pair in pairs], [pair.z for pair in pairs]
    is_inexact = fits.is_any_inexact(problem, x, images)
    values = _values(problem, pairs, x, loss, state.units, is_inexact)
    units = _lower_floor(problem, state.units, x, values.magnitude, values.penalty)

    residual, scale, is_trivial = _stationarity(problem, units, gradient, forces)
    is_exact_fit, pull = fits.is_exact(problem, x, images, loss), _pull(pairs, loss)
    residual, slack = (_unless(is_trivial | is_exact_fit, a) for a in (residual, values.slack))
    energy = vdot(x, units.curvature * x)
    rounding = ROUNDINGS * epsilon(x) * jnp.sqrt(energy / x.size) * pull
    mismatch = units.primal(images, z, gradient)
    primal = [
        _unless(is_exact_fit, mismatch),
        ratio(jnp.maximum(slack - rounding, slack / EXCUSED), values.magnitude),
        *(_violation(pair, x, state.units) for pair in pairs if pair.split.penalty.constraint),
        *(_outside(pair, x, state.units) for pair in pairs if _may_leave_domain(pair.split)),
    ]
    if not problem.loss.is_nonnegative and contested(problem):
        primal.append(_unless(is_trivial, _complementarity(pairs, values.ideal)))
    if is_inexact is not None and problem.convex:  # Rounding must not be able to hide a gap.
        hidden = ratio(rounding_cost(energy), HIDDEN * values.magnitude)
        primal.append(jnp.where(is_inexact, hidden, 0))
    if may_cancel(problem) and is_denoising(problem):  # A diagonal Hessian's decrement.
        gain = jnp.maximum(units.size(residual) ** 2 / 2 - rounding_cost(energy), 0)
        primal.append(ratio(gain, HIDDEN * values.magnitude))
    dual = rms(ratio(residual, scale))
    found = Certificate(x, values.objective, functools.reduce(jnp.maximum, primal), dual)
    if problem.has_long_tail:
        found = found.replace(gap=_gap(problem, units, residual, slack, values.magnitude))
    if tol is None:
        return found, None

    # What rounding leaves of any gradient is excused, if the decrement then finds no gap.
    noise = _gradient_noise(problem, state.units, x, values, energy, pull, tol)
    beyond = rms(ratio(jnp.maximum(abs(residual) - noise, 0), scale))
    # Beside a loss that is only rounding, any decrement is large and none matters.
    may_fall = ~values.is_zero | (not problem.loss.is_nonnegative)
    passed = (jnp.maximum(found.primal_residual, beyond) <= tol) & may_fall
    is_excused = passed & (dual > tol)
    found = found.replace(dual_residual=jnp.where(is_excused, beyond, dual))
    escapes = is_excused | is_outweighed(problem, units, forces, residual, tol)
    if (is_open := leaves_doubt(problem, x, escapes)) is None:
        return found, None
    is_open &= jnp.logical_not(is_harmless(problem, residual, tol * values.magnitude))
    point = residual, z, [pair.dual for pair in pairs]
    sizes = values.magnitude, values.penalty, jnp.asarray(tol, x.dtype)
    # The opposed forces of several fits excuse a large residual, whose gap is of first order.
    is_strict = is_excused if is_inexact is None else jnp.asarray(True)
    return found, Doubt(passed & is_open, is_strict, units, *point, *sizes)


def _unless(flag: Any, value: Array) -> Array:
    """Zero where the flag holds. One that the structure rules out adds nothing to the program."""
    return value if flag is False else jnp.where(flag, 0, value)


def strip(problem: Composite, state: State) -> State:
    """Only a denoiser's fixed point and the test of infeasibility depend on β."""
    if contested(problem) or not all(term.penalty.has_value for term in problem.terms):
        return state
    return state.replace(beta=None, scaling=None)


def _pairs(problem: Composite, state: State, x: Array) -> list[Pair]:
    pairs = []
    for i, (split, image) in enumerate(zip(problem.splits, problem.split(x), strict=True)):
        step = state.units.steps[i]
        # A denoiser has no optimality condition, but only a fixed point at the solver's own step.
        own = step if split.penalty.has_value else 1 / problem.penalty_parameters(state)[i]
        z, dual = consistent_pair(split, image, state.multiplier[i], own)
        pairs.append(Pair(split, step, image, z, dual, split.operator.adjoint(dual)))
    return pairs


def _values(
    problem: Composite,
    pairs: list[Pair],
    x: Array,
    loss: Array,
    units: Units,
    is_inexact: Array | None,
) -> Values:
    objective, magnitude, ideal = loss, abs(loss), abs(loss)
    penalty = slack = jnp.zeros_like(loss)
    for i, (split, _, image, z, dual, _) in enumerate(pairs):
        if split.penalty.constraint:
            slack += abs(vdot(dual, image - z))
            continue
        value, at_copy = split.penalty.value(_clean(split, x, image, z)), split.penalty.value(z)
        if _may_leave_domain(split):  # That is measured as a constraint on F x is.
            value = jnp.where(value == jnp.inf, at_copy, value)
        objective += value
        magnitude += abs(value)
        ideal += abs(at_copy)
        if i < len(problem.terms):
            penalty += abs(at_copy)
        if split.penalty.convex:
            slack += abs(value - at_copy - vdot(dual, image - z))
            if (lost := lost_slope(split.penalty, z, dual, at_copy)) is not None:
                slack += lost
    # Nothing is small beside an optimum of zero, so there the floor stands in for the objective.
    is_zero = ideal <= (max(4 * epsilon(x), 1e-10) * units.floor / floor_share(x)) ** 2
    if is_inexact is not None:
        is_zero &= ~is_inexact
    magnitude += jnp.where(is_zero, units.floor**2, 0)
    return Values(objective, magnitude, ideal, penalty, slack, is_zero)


def _pull(pairs: list[Pair], like: Array) -> Array:
    """The convex penalties' total slope, which turns the rounding of x into a cost."""
    total = jnp.zeros_like(like)
    for pair in pairs:
        if (penalty := pair.split.penalty).convex and not penalty.constraint:
            slope = penalty.weight if isinstance(penalty, SampleLosses) else abs(pair.dual)
            total += jnp.sum(slope * jnp.sqrt(pair.step))
    return total


def _stationarity(
    problem: Composite, units: Units, gradient: Array, forces: list[Array]
) -> tuple[Array, Array, Any]:
    """The residual; each entry's forces, so that none hides behind another; and whether there is
    nothing to minimise, so that multipliers of zero will do."""
    force, residual = units.size(gradient), sum(forces, gradient)
    soft = [f for t, f in zip(problem.terms, forces, strict=True) if not t.penalty.constraint]
    is_trivial: Any = False
    if soft and isinstance(problem.loss, NoLoss):
        force = units.size(sum(map(abs, soft), gradient))
    elif 0 < len(soft) < len(forces):  # Where the loss is flat, constraints resist the penalties.
        force = jnp.where(force <= units.floor, units.size(sum(soft[1:], soft[0])), force)
    elif len(soft) < len(forces):
        is_trivial = force == 0
    typical = (force + units.floor) * jnp.sqrt(units.curvature / gradient.size)
    return residual, sum(map(abs, forces), typical), is_trivial


def _gap(problem: Composite, units: Units, residual: Array, slack: Array, size: Array) -> Array:
    """In denoising with positive weights the Hessian is `units.curvature`, and this is then the
    bound that `duality` derives. Anywhere else it is an estimate."""
    gap = ratio(slack + units.size(residual) ** 2 / 2, size)
    if not is_denoising(problem):
        return GAP_MARGIN * gap
    return jnp.where(jnp.all(problem.loss.curvature().weight > 0), gap, GAP_MARGIN * gap)  # type: ignore[operator]


def _gradient_noise(
    problem: Composite, units: Units, x: Array, values: Values, energy: Array, pull: Array, tol: Any
) -> Array:
    """What rounding x and the multipliers leaves of each entry of the residual."""
    most = MOST_NOISE * units.floor / floor_share(x)
    noise = jnp.minimum(epsilon(x) * jnp.sqrt(energy), most) if problem.loss.smooth else most
    noise = ROUNDINGS * (noise + epsilon(x) * pull / x.size)
    if is_measured(problem):  # There a curvature of all ones stands in for an underflow.
        noise = jnp.where(jnp.any(units.curvature != 1), noise, 0)
    else:  # The gap is of second order where a diagonal Hessian is positive, else of first.
        harmless = HIDDEN * tol * values.magnitude / (reach(problem, units, x) * math.sqrt(x.size))
        if problem.convex:
            is_curved = problem.loss.curvature().weight != 0
            harmless = jnp.where(is_curved, jnp.sqrt(tol * values.magnitude / x.size), harmless)
        noise = jnp.where(values.penalty > 0, jnp.fmin(noise, harmless), noise)
        noise *= float(problem.loss.smooth)
    return jnp.where(tol > epsilon(x), noise, 0) * jnp.sqrt(units.curvature)


def _clean(split: Term, x: Array, image: Array, z: Array) -> Array:
    """F x, less the noise that a cusp would count in full where x cannot hold exact zeros of it."""
    if not split.penalty.has_cusp or isinstance(split.operator, Identity):
        return image
    noise = floor_share(x) ** 1.5 * jnp.sqrt(
        split.operator.row_norms(jnp.full_like(x, jnp.mean(x * x)))
    )
    return jnp.where(is_at_kink(split.penalty, z) & (abs(image - z) <= noise), z, image)


def _violation(pair: Pair, x: Array, units: Units, nearest: Array | None = None) -> Array:
    """How far F x is outside its set, row by row, relative to the bound and to the row's terms.

    The loss has no say here, since a flat one would make any violation look small. Only a bound
    of zero needs the floor, and that share of the rest of x, for a row whose terms all vanish.
    """
    split, step, image = pair[:3]
    nearest = split.penalty.prox(image, step) if nearest is None else nearest
    outside, size = abs(image - nearest), abs(nearest) + jnp.sqrt(split.operator.row_norms(x * x))
    if not split.penalty.entrywise:
        outside, size, nearest = norm(outside), norm(size), norm(nearest)
    scale = units.floor + floor_share(x) * norm(jnp.sqrt(units.curvature) * x)
    is_zero = abs(nearest) <= 1e-13 * jnp.max(abs(nearest), initial=0)  # Or was, before rounding.
    size += jnp.where(is_zero, scale * jnp.sqrt(step / x.size), 0)
    if (width := _width(split.penalty, image, step)) is not None:  # A narrow set may lie far out.
        share = floor_share(x)
        size = jnp.where(width > 0, jnp.clip(width / share, size * share, size), size)
    return jnp.max(ratio(outside, size), initial=0)


def _may_leave_domain(split: Term) -> bool:
    return split.penalty.has_domain and not isinstance(split.operator, Identity)


def _outside(pair: Pair, x: Array, units: Units) -> Array:
    """How far F x is outside a penalty's domain; one if the value is infinite on that edge."""
    penalty = pair.split.penalty
    nearest = penalty.prox(pair.image, 0.0)
    return jnp.where(penalty.value(nearest) < jnp.inf, _violation(pair, x, units, nearest), 1)


def _width(penalty: Penalty, image: Array, step: Array) -> Array | None:
    """The extent of a box in each row, or of a shifted set towards F x."""
    if isinstance(penalty, Box):
        return jnp.broadcast_to(penalty.hi, image.shape) - jnp.broadcast_to(penalty.lo, image.shape)
    if (center := penalty.least_at()) is None or penalty.entrywise:
        return None
    return norm(penalty.prox(image, step) - jnp.broadcast_to(center, image.shape))


def _complementarity(pairs: list[Pair], objective: Array) -> Array:
    """The slack at bounds other than zero, in the objective's own units and with no floor.

    A flat loss has a huge floor, and one that can be negative is not optimal for being zero.
    """
    bounds = [pair for pair in pairs if pair.split.penalty.constraint]
    slack = sum(vdot(jnp.where(p.z == 0, 0, p.dual), p.image - p.z) for p in bounds)
    return ratio(jnp.abs(slack), sum((vdot(abs(p.dual), abs(p.z)) for p in bounds), objective))


def _lower_floor(
    problem: Composite, units: Units, x: Array, objective: Array, penalty: Array
) -> Units:
    """Lowers the floor where it could hide the gradient of a weak penalty.

    Along a direction in which the loss is flat, a residual r can leave a gap of about r·‖x‖, and
    one as large as the penalty's own slope can leave any gap. A diagonal Hessian has such a
    direction only at a weight of zero.
    """
    is_flat: Any = True
    if is_denoising(problem):
        weight = problem.loss.curvature().weight
        if not isinstance(weight, Array) or not weight.ndim:
            return units
        is_flat = jnp.any(weight == 0)
    size = reach(problem, units, x)
    allowed = jnp.minimum(HIDDEN * objective, 5 / floor_share(x) * penalty)
    binds = is_flat & (penalty > 0) & (allowed < size * units.floor)
    return units.replace(floor=jnp.where(binds, allowed / jnp.where(binds, size, 1), units.floor))
