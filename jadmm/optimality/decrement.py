"""The gap that a small residual can hide along a direction that no penalty resists.

If the loss curves by only μ there, a residual r leaves a gap of r²/2μ, however small r is. So a
point that passes the KKT test also has its Newton decrement ½ rᵀ M⁻¹ r measured, where M is the
Hessian plus a stiffness for each penalised row.

A residual that is only rounding must pass a stricter form. There a row that is free to move is so
soft that the decrement bounds the gap along a flat direction too, where that is of first order.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.linalg.base import Diagonal, total_apply
from jadmm.linalg.iterative import ConjugateGradients, first_iterate, next_iterate
from jadmm.losses.linear import LinearModel
from jadmm.operators.base import Identity, along_rows
from jadmm.operators.gram import Gram
from jadmm.operators.selection import Selection
from jadmm.optimality.scales import Units
from jadmm.penalties.base import Penalty, Term
from jadmm.penalties.entrywise import L1, SquaredL2
from jadmm.penalties.groups import L21, Segments
from jadmm.penalties.matrices import Spectral
from jadmm.penalties.ranked import Slope
from jadmm.problems.composite import Composite
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon, norm, ratio, vdot

STEPS, STRICT_STEPS = 64, 256  # Of conjugate gradients.
HIDDEN = 20  # A residual that passes may leave a gap of this many times `tol`, at first order.


def is_measured(problem: Composite) -> bool:
    """Whether `hidden_gap` looks at every point that it is asked to."""
    return problem.convex and not isinstance(problem.loss.design_operator, Identity)


def hidden_gap(
    problem: Composite,
    units: Units,
    x: Array,
    residual: Array,
    z: Sequence[Array],
    multiplier: Sequence[Array],
    objective: Array,
    passed: Array,
    insists: Array,
    tol: Any,
) -> Array:
    """The decrement relative to `objective`, less its rounding; zero unless the point `passed`.

    Under a norm on all of x it is measured only if the caller `insists`.
    """
    if not problem.convex:
        return jnp.zeros_like(objective)
    if isinstance(problem.loss.design_operator, Identity):
        # A trend may travel far where its weights are zero. Total variation stays within the data.
        weight = problem.loss.curvature().weight
        is_trend = any((split.operator.bandwidth(x) or 0) > 1 for split in problem.splits)
        if not (x.ndim == 1 and is_trend and isinstance(weight, Array) and weight.ndim):
            return jnp.zeros_like(objective)
        passed &= jnp.any(weight == 0)
    operands = problem, units, x, residual, z, multiplier, objective
    problem, units, x, residual, z, multiplier, objective = jax.lax.stop_gradient(operands)
    loss = problem.loss
    found = (_norm_weights(term, problem.penalized(x)) for term in problem.terms)
    norms = [weights for weights in found if weights is not None]
    passed &= insists | jnp.any(sum(norms, jnp.zeros_like(objective)) == 0)

    def measure(_: Array) -> Array:
        eps, grams = epsilon(x), [loss.hessian(x)] if loss.smooth else []
        soft = jnp.where(insists, jnp.asarray(jnp.minimum(HIDDEN * tol, 1), x.dtype), 1)
        for i, (split, dual, step) in enumerate(
            zip(problem.splits, multiplier, units.steps, strict=True)
        ):
            # A force λ uses up a row's share of the objective within a distance of share/λ.
            force = split.penalty.w if type(split.penalty) is L1 else dual
            stiffness = jnp.minimum(ratio(dual.size * force**2, objective), 1 / step)
            stiffness *= jnp.where(_is_pinned(split.penalty, z[i], dual, step), 1, soft)
            if i == len(problem.terms):
                stiffness = jnp.where(insists, stiffness, loss.curvature().weight)  # type: ignore[arg-type]
            grams.append(Gram(split.operator, jnp.broadcast_to(stiffness, dual.shape)))
        # Flatter directions are singular to rounding. A Hessian kept as Xᵀ W X resolves far more.
        shift = x.size * eps ** (1.5 if isinstance(loss, LinearModel) else 1) * units.curvature
        inner: Any = Diagonal(units.curvature)
        if may_be_flat(problem):  # A factor is slow to compile.
            inner = linalg.factor(grams, shift, x, reuse=False)
            inner = inner.preconditioner if isinstance(inner, ConjugateGradients) else inner
        apply = functools.partial(total_apply, grams, shift)
        noise = (16 * eps) ** 2 * vdot(x, units.curvature * x)
        distance = reach(problem, units, x)

        def step(carry: tuple) -> tuple:
            """The residual of conjugate gradients oscillates, so d follows it by Zhou and Walker's
            minimal residual smoothing."""
            old, d, left, _, bound = carry
            now = next_iterate(apply, inner.solve, old)
            change = (now.residual - left) / units.curvature
            share = -ratio(vdot(left, change), vdot(now.residual - left, change))
            d, left = d + share * (now.x - d), left + share * (now.residual - left)
            if isinstance(loss, LinearModel):
                # The recurrence misses the rounding of X d. That lies in the range of Xᵀ, where it
                # costs only its square.
                rest = distance * units.size(left) + (16 * eps) ** 2 * vdot(d, units.curvature * d)
            else:
                rest = distance * units.size(residual - apply(d))
            # Any d gives a bound. Half of the gap that may be hidden goes to the softness.
            found = 2 * relative(vdot(residual - left, d)) + ratio(rest, objective)
            return now, d, left, relative(vdot(residual, now.x)), jnp.fmin(bound, found / HIDDEN)

        def relative(square: Array) -> Array:
            return ratio(jnp.maximum(square / 2 - noise, 0), objective)

        def goes_on(carry: tuple) -> Array:
            now, _, _, _, bound = carry
            is_open = jnp.where(
                insists, (bound > tol) & (now.steps < STRICT_STEPS), now.steps < STEPS
            )
            return is_open & (now.size > 1e-12 * first.size)

        first, zero = first_iterate(inner.solve, residual), jnp.zeros_like(objective)
        start = first, first.x, residual, zero, zero + jnp.inf
        *_, decrement, bound = loops.while_loop(goes_on, step, start)
        return jnp.where(insists, bound, jnp.maximum(decrement - math.sqrt(eps), 0))

    return when(passed, measure, jnp.zeros_like(objective))


def reach(problem: Composite, units: Units, x: Array) -> Array:
    """How far the penalised entries may be from a solution: their own size."""
    return norm(problem.penalized(jnp.sqrt(units.curvature) * x))


def _is_pinned(penalty: Penalty, z: Array, dual: Array, step: Array) -> Any:
    """Whether each row is on a kink, with room for its multiplier to grow."""
    if not (penalty.entrywise or penalty.semismooth):
        return False
    point = z + 1.1 * step * dual
    if type(penalty) is L1:  # The same test, in far fewer operations to compile.
        return abs(point) < step * penalty.w
    return jax.jvp(lambda v: penalty.prox(v, step), (point,), (jnp.ones_like(z),))[1] == 0


def may_be_flat(problem: Composite) -> bool:
    """Whether some direction of x may have no penalty. Only ℓ1 often has a weight of zero."""

    def weights(problem: Composite) -> list[Any]:
        return [
            _norm_weights(term, problem.penalized(problem.loss.start())) for term in problem.terms
        ]

    has_norm = bool(jax.tree.leaves(jax.eval_shape(weights, problem)))
    return not has_norm or any(
        type(t.penalty) is L1 and jnp.ndim(t.penalty.w) for t in problem.terms
    )


def _norm_weights(term: Term, x: Array) -> Array | None:
    """The weight of a norm on each entry of x, or one for all; None for any other term."""
    penalty, operator = term.penalty, term.operator
    if isinstance(penalty, Slope) and isinstance(operator, Identity):
        return penalty.w[0]
    if isinstance(penalty, Spectral | L21) and isinstance(operator, Identity):
        inner = penalty.penalty if isinstance(penalty, Spectral) else penalty
        return jnp.min(inner.w) if isinstance(inner, L1 | SquaredL2 | L21) else None
    if not isinstance(penalty, L1 | SquaredL2 | Segments):
        return None
    if not isinstance(operator, Identity | Selection):
        return None
    weights, output = penalty.w, operator.output(x)
    if isinstance(penalty, Segments):
        weights = along_rows(weights[penalty.labels], output)
    elif isinstance(operator, Identity) and not jnp.ndim(weights):
        return weights
    return operator.adjoint(jnp.broadcast_to(weights, output.shape))
