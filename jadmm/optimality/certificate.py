"""The relative KKT residuals of a composite problem.

A point x and multipliers λ are optimal when ∇f(x) + Σ Fᵢᵀλᵢ = 0 and λᵢ ∈ ∂rᵢ(Fᵢ x). One
proximal step from (Fᵢ x, λᵢ) gives a pair with λᵢ ∈ ∂rᵢ(zᵢ) exactly, whatever the solver did.
What is left to measure is the stationarity of x (dual) and the distance from Fᵢ x to zᵢ (primal).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.losses.linear import SampleLosses
from jadmm.losses.several import NoLoss
from jadmm.operators.base import Identity
from jadmm.optimality import zeros_and_ties
from jadmm.optimality.decrement import HIDDEN, hidden_gap, is_measured, reach
from jadmm.optimality.scales import Units, floor_share
from jadmm.penalties.base import Term, is_at_kink
from jadmm.penalties.nonconvex import Concave
from jadmm.problems.base import Certificate
from jadmm.problems.composite import Composite
from jadmm.state import State
from jadmm.utils.pytree import epsilon, norm, ratio, rms, vdot

ROUNDINGS = 4
MOST_NOISE = 1e-6  # Of the first gradient. More could hide a direction that the decrement misses.
EXCUSED = 8  # The rounding of x, at the kinks of the penalties, may cost this many times `tol`.


def certificate_step(split: Term, step: Array) -> Array:
    """The proximal step of the test. For a nonconvex penalty a long one would ask for more than
    stationarity."""
    if split.penalty.convex or not split.penalty.has_value:
        return step
    step = step * floor_share(step)
    if isinstance(split.penalty, Concave):  # A tiny column makes even that share long.
        step = jnp.minimum(step, 0.01 * jax.lax.stop_gradient(split.penalty.long_step()))
    return step


def consistent_pair(split: Term, image: Array, dual: Array, step: Array) -> tuple[Array, Array]:
    """A z and a λ ∈ ∂r(z), one proximal step from F x and the solver's multiplier."""
    penalty, step = split.penalty, certificate_step(split, step)
    point = image + step * dual
    z = penalty.prox(point, step)
    dual = (point - z) / step
    if penalty.smooth_off_zero:
        # A weight too small to survive the subtraction still counts there.
        dual = jnp.where(z == 0, dual, jax.grad(penalty.value)(z))
    return z, dual


def certify(
    problem: Composite,
    state: State,
    exact: bool,
    tol: Any,
    smooth: Any = None,
    defers: bool = False,
) -> Certificate:
    """See `Problem.certify`. `smooth` is `problem.smooth` at an exact point, if that is known.

    If it `defers`, a decrement that is seldom needed is left out of the program, which then
    compiles far sooner. A point that does need it gets a dual residual of infinity.
    """
    if exact:
        x = zeros_and_ties.project(problem, state.x)
    else:
        settled = zeros_and_ties.settled(problem, state)
        x = zeros_and_ties.restore(problem, state.x, settled, state.units.curvature)
    multiplier, units = state.multiplier, state.units
    loss, gradient = smooth or problem.smooth(x)
    objective, penalty = loss, jnp.zeros_like(loss)
    magnitude, ideal, slack, violation = abs(loss), abs(loss), penalty, penalty
    images, copies, duals, forces = problem.split(x), [], [], []
    energy, pull = vdot(x, units.curvature * x), penalty
    for i, (split, image) in enumerate(zip(problem.splits, images, strict=True)):
        # A denoiser has no optimality condition, but only a fixed point at the solver's own step.
        step = (
            units.steps[i] if split.penalty.has_value else 1 / problem.penalty_parameters(state)[i]
        )
        z, dual = consistent_pair(split, image, multiplier[i], step)
        copies.append(z)
        duals.append(dual)
        forces.append(split.operator.adjoint(dual))
        if split.penalty.constraint:
            slack += abs(vdot(dual, image - z))
            violation = jnp.maximum(violation, _violation(split, x, units.steps[i], units))
            continue
        value, at_copy = split.penalty.value(_cleaned(split, x, image, z)), split.penalty.value(z)
        if split.penalty.has_domain and not isinstance(split.operator, Identity):
            value = jnp.where(value == jnp.inf, at_copy, value)  # As for a constraint on F x.
        objective, magnitude, ideal = (
            objective + value,
            magnitude + abs(value),
            ideal + abs(at_copy),
        )
        if i < len(problem.terms):
            penalty += abs(at_copy)
        if split.penalty.convex:  # What the objective loses by the difference between F x and z.
            slack += abs(value - at_copy - vdot(dual, image - z))
            slope = split.penalty.weight if isinstance(split.penalty, SampleLosses) else abs(dual)
            pull += jnp.sum(slope * jnp.sqrt(units.steps[i]))
    blur = ROUNDINGS * epsilon(x) * jnp.sqrt(energy / x.size) * pull
    if not problem.loss.smooth:
        gradient = forces.pop()
    # Nothing is small beside an optimum of zero, so there the floor stands in for the objective.
    is_zero = ideal <= (max(4 * epsilon(x), 1e-10) * units.floor / floor_share(x)) ** 2
    magnitude += jnp.where(is_zero, units.floor**2, 0)
    # Beside a loss that is all but zero, any decrement is large and none matters.
    has_room = ideal > 1e-6 * units.floor**2
    has_room |= not problem.loss.is_nonnegative
    units = _lowered(problem, units, x, magnitude, penalty)

    # Each entry's residual is set against the forces on that entry, so none hides behind another.
    force, residual = units.size(gradient), sum(forces, gradient)
    soft = [f for t, f in zip(problem.terms, forces, strict=True) if not t.penalty.constraint]
    if soft and isinstance(problem.loss, NoLoss):
        force = units.size(sum(map(abs, soft), gradient))
    elif 0 < len(soft) < len(forces):  # Where the loss is flat, constraints resist the penalties.
        force = jnp.where(force <= units.floor, units.size(sum(soft[1:], soft[0])), force)
    elif len(soft) < len(forces):  # And with no penalty, multipliers of zero will do.
        residual, slack = (jnp.where(force == 0, 0, part) for part in (residual, slack))
    typical = (force + units.floor) * jnp.sqrt(units.curvature / x.size)
    scale = sum(map(abs, forces), typical)
    dual_residual = rms(ratio(residual, scale))
    excused = jnp.maximum(slack - blur, slack / EXCUSED)
    primal_residual = jnp.maximum(units.primal(images, copies, gradient), ratio(excused, magnitude))
    found = Certificate(x, objective, jnp.maximum(primal_residual, violation), dual_residual)
    if problem.has_long_tail:
        found = found.replace(gap=ratio(slack + units.size(residual) ** 2 / 2, magnitude))
    if tol is None:
        return found
    # What rounding leaves of any gradient is excused, if the decrement then finds no gap.
    most = MOST_NOISE * state.units.floor / floor_share(x)
    noise = jnp.minimum(epsilon(x) * jnp.sqrt(energy), most) if problem.loss.smooth else most
    noise = ROUNDINGS * (noise + epsilon(x) * pull / x.size)
    if not is_measured(problem):  # A diagonal Hessian's gap is of second order; any other of first.
        harmless = HIDDEN * tol * magnitude / (reach(problem, units, x) * math.sqrt(x.size))
        if problem.convex and problem.loss.quadratic:
            harmless = jnp.sqrt(tol * magnitude / x.size)
        noise = jnp.where(penalty > 0, jnp.fmin(noise, harmless), noise)
        noise *= float(problem.loss.smooth)
    noise = jnp.where(tol > epsilon(x), noise, 0) * jnp.sqrt(units.curvature)
    if is_measured(problem):  # There a curvature of all ones stands in for an underflow.
        noise = jnp.where(jnp.any(units.curvature != 1), noise, 0)
    beyond = rms(ratio(jnp.maximum(abs(residual) - noise, 0), scale))
    passed = (jnp.maximum(found.primal_residual, beyond) <= tol) & has_room
    is_excused = passed & (dual_residual > tol)
    operands = problem, units, x, residual, copies, duals, magnitude, penalty
    hidden = hidden_gap(*operands, passed, is_excused, tol, defers)
    dual_residual = jnp.where(is_excused, beyond, dual_residual)
    gap = None if found.gap is None else found.gap + hidden
    return found.replace(dual_residual=jnp.maximum(dual_residual, hidden), gap=gap)


def _cleaned(split: Term, x: Array, image: Array, z: Array) -> Array:
    """F x, less the noise that a cusp would count in full where x cannot hold exact zeros of it."""
    if not split.penalty.has_cusp or isinstance(split.operator, Identity):
        return image
    noise = floor_share(x) ** 1.5 * jnp.sqrt(
        split.operator.row_norms(jnp.full_like(x, jnp.mean(x * x)))
    )
    return jnp.where(is_at_kink(split.penalty, z) & (abs(image - z) <= noise), z, image)


def _violation(split: Term, x: Array, step: Array, units: Units) -> Array:
    """How far F x is outside its set, row by row, relative to the bound and to the row's terms.

    The loss has no say here, since a flat one would make any violation look small. Only a bound
    of zero needs the floor, and that share of the rest of x, for a row whose terms all vanish.
    """
    image = split.operator.apply(x)
    nearest = split.penalty.prox(image, step)
    outside, size = abs(image - nearest), abs(nearest) + jnp.sqrt(split.operator.row_norms(x * x))
    if not split.penalty.entrywise:
        outside, size, nearest = norm(outside), norm(size), norm(nearest)
    scale = units.floor + floor_share(x) * norm(jnp.sqrt(units.curvature) * x)
    is_zero = abs(nearest) <= 1e-13 * jnp.max(abs(nearest), initial=0)  # Or was, before rounding.
    size += jnp.where(is_zero, scale * jnp.sqrt(step / x.size), 0)
    return jnp.max(ratio(outside, size), initial=0)


def _lowered(problem: Composite, units: Units, x: Array, objective: Array, penalty: Array) -> Units:
    """Lowers the floor where it could hide the gradient of a weak penalty.

    Along a direction in which the loss is flat, a residual r can leave a gap of about r·‖x‖, and
    one as large as the penalty's own slope can leave any gap. A diagonal Hessian has such a
    direction only at a weight of zero.
    """
    is_flat: Any = True
    if isinstance(problem.loss.design_operator, Identity):
        weight = problem.loss.curvature().weight
        if not isinstance(weight, Array) or not weight.ndim:
            return units
        is_flat = jnp.any(weight == 0)
    size = reach(problem, units, x)
    allowed = jnp.minimum(HIDDEN * objective, 5 / floor_share(x) * penalty)
    binds = is_flat & (penalty > 0) & (allowed < size * units.floor)
    return units.replace(floor=jnp.where(binds, allowed / jnp.where(binds, size, 1), units.floor))


def infeasible(problem: Composite, state: State) -> Array:
    """Tests whether the constraints' residuals separate their sets from the range of F.

    If each direction dᵢ = β(Fᵢ x − zᵢ) is normal to its set at zᵢ, and Σ Fᵢᵀdᵢ = 0, then
    Σ⟨dᵢ, Fᵢ x⟩ is zero for every x but negative for any feasible one.
    """
    chosen = [i for i, term in enumerate(problem.terms) if term.penalty.constraint]
    chosen = [i for i in chosen if problem.terms[i].penalty.convex]
    if not chosen or (len(chosen) == 1 and isinstance(problem.terms[chosen[0]].operator, Identity)):
        return jnp.asarray(False)
    units, betas = state.units, problem.penalty_parameters(state)
    pulled = length = gap = size = drift = jnp.zeros((), problem.dtype)
    for i in chosen:
        split, step = problem.splits[i], units.steps[i]
        image = split.operator.apply(state.x)
        z = split.penalty.prox(image + state.multiplier[i] / betas[i], 1 / betas[i])
        direction = betas[i] * (image - z)
        pulled += split.operator.adjoint(direction)
        length += jnp.sum(step * direction**2)
        gap += jnp.sum((image - z) ** 2 / step)
        size += jnp.sum(z**2 / step)
        drift += jnp.sum((split.penalty.prox(image, step) - z) ** 2 / step)
    # A feasible point, if there were one, would lie over 1/share times further out than x.
    share = floor_share(state.x)
    extent = norm(jnp.sqrt(units.curvature) * state.x) + jnp.sqrt(size) + jnp.sqrt(gap)
    balanced = units.size(pulled) * extent < share * jnp.sqrt(length * gap)
    return balanced & (drift <= share**2 * gap) & (gap > (10 * share**3) ** 2 * size)
