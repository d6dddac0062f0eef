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
from jadmm.linalg.iterative import ConjugateGradients, smoothed_gradients
from jadmm.losses.base import Loss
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
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon, norm, ratio, rms, vdot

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
    penalty: Array,
    passed: Array,
    insists: Array,
    tol: Any,
    defers: bool = False,
) -> Array:
    """The decrement relative to `objective`, less its rounding; zero unless the point `passed`.

    Under a norm on all of x it is measured only if the caller `insists`. `penalty` is the terms'
    part of the objective. `defers` is as in `certify`.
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
    operands = problem, units, x, residual, z, multiplier, objective, penalty
    problem, units, x, residual, z, multiplier, objective, penalty = jax.lax.stop_gradient(operands)
    loss = problem.loss
    found = (_norm_weights(term, problem.penalized(x)) for term in problem.terms)
    norms = [weights for weights in found if weights is not None]
    has_free = jnp.any(sum(norms, jnp.zeros_like(objective)) == 0)
    passed, is_bounded = passed & (insists | has_free), ~has_free & isinstance(loss, LinearModel)
    if defers and not may_be_flat(problem):
        return jnp.where(passed, jnp.inf, jnp.zeros_like(objective))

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
        if isinstance(loss, LinearModel):
            shift = eps**1.5 * jnp.where(insists, units.curvature, x.size * units.curvature)
        else:
            shift = x.size * eps * units.curvature
        inner: Any = Diagonal(units.curvature)
        if may_be_flat(problem):  # A factor is slow to compile.
            inner = linalg.factor(grams, shift, x, reuse=False)
            inner = inner.preconditioner if isinstance(inner, ConjugateGradients) else inner
        apply = functools.partial(total_apply, grams, shift)
        most = jnp.where(insists & is_bounded, STRICT_STEPS, STEPS)
        last, left = smoothed_gradients(apply, inner.solve, residual, units.curvature, most)
        noise, distance = (16 * eps) ** 2 * vdot(x, units.curvature * x), reach(problem, units, x)
        decrement = ratio(jnp.maximum(vdot(residual, last) / 2 - noise, 0), objective)

        # What the solve leaves counts at first order, over the distance to a solution.
        unsolved = units.size(residual - apply(last)) * distance
        # Much of that is the rounding of X d, which lies in the range of Xᵀ and costs only its
        # square. The recurrence is free of it, but a norm must then bound the distance.
        rest = units.size(left) * distance * objective / jnp.where(is_bounded, penalty, 0)
        unsolved = jnp.fmin(unsolved, rest + (16 * eps) ** 2 * vdot(last, units.curvature * last))
        if loss.smooth and not loss.quadratic:
            excess = units.size(residual) - _flatness(loss, grams[0]) * jnp.sqrt(x.size * noise) / 4
            unsolved += jnp.maximum(excess, 0) * distance
        # Half of the gap that may be hidden goes to the softness, and the rest to these.
        strict = (2 * decrement + ratio(unsolved, objective)) / HIDDEN
        return jnp.where(insists, strict, jnp.maximum(decrement - math.sqrt(eps), 0))

    return when(passed, measure, jnp.zeros_like(objective))


def _flatness(loss: Loss, hessian: Gram) -> Any:
    """The share of its typical curvature that the loss has at x.

    Rounding x moves a saturated loss's gradient only that much. Any larger residual is real, and
    its Newton step too long for the decrement to hold.
    """
    if not isinstance(loss, LinearModel) or not isinstance(hessian.weight, Array):
        return 1
    return ratio(rms(hessian.weight), rms(jnp.asarray(loss.curvature().weight)))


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
