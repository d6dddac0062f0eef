"""Lower bounds on the optimum of a convex composite problem.

With λᵢ ∈ ∂rᵢ(zᵢ), convexity gives for every u

    objective(u) >= f(x) + Σ [rᵢ(zᵢ) + ⟨λᵢ, Fᵢ x − zᵢ⟩] + ⟨residual, u − x⟩,

where the residual is ∇f(x) + Σ Fᵢᵀλᵢ. That is a bound only if something takes up the last term:
the curvature of a quadratic loss, or a penalty that grows in every direction of x.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.linalg.system import DENSE_CHOICE
from jadmm.operators.base import Identity
from jadmm.optimality.scales import Units
from jadmm.optimality.subgradients import consistent_pair
from jadmm.penalties.entrywise import L1, SquaredL2
from jadmm.penalties.groups import L21, Segments
from jadmm.penalties.matrices import Spectral
from jadmm.problems.composite import Composite
from jadmm.utils import loops
from jadmm.utils.pytree import epsilon, norm, ratio, vdot


def lower_bound(
    problem: Composite, x: Array, multiplier: Sequence[Array], units: Units
) -> Array | None:
    """The best of the bounds that apply, or None if none does."""
    if not problem.convex or (problem.loss.has_intercept and not problem.loss.smooth):
        return None
    x = _with_best_intercept(problem, x)
    value, gradient = problem.smooth(x)
    levels, forces = [], []
    for split, image, dual, step in zip(
        problem.splits, problem.split(x), multiplier, units.steps, strict=True
    ):
        z, dual = consistent_pair(split, image, dual, step)
        level = 0 if split.penalty.constraint else split.penalty.value(z)
        levels.append(level + vdot(dual, image - z))
        forces.append(split.operator.adjoint(dual))
    level, residual = sum(levels, value), sum(forces, gradient)

    bounds = [_by_curvature(problem, level, residual)]
    for i, term in enumerate(problem.terms):
        if isinstance(term.operator, Identity):
            slope = problem.penalized(residual - forces[i])
            rest = level - levels[i] - vdot(slope, problem.penalized(x))
            bounds.append(_by_penalty(problem, term.penalty, rest, slope))
    found = [bound for bound in bounds if bound is not None]
    return jnp.max(jnp.stack(found)) if found else None


def _with_best_intercept(problem: Composite, x: Array) -> Array:
    """No penalty can take up the intercept's residual, so Newton steps remove it."""
    if not problem.loss.has_intercept:
        return x

    def newton(_: Array, x: Array) -> Array:
        bend = problem.loss.hessian(x).diagonal(x)[-1]
        return x.at[-1].add(-ratio(problem.loss.grad(x)[-1], bend))

    return loops.fori_loop(0, 8, newton, x)


def _by_curvature(problem: Composite, level: Array, residual: Array) -> Array | None:
    if not (problem.loss.smooth and problem.loss.quadratic):
        return None
    gram = problem.loss.curvature()
    if gram.bandwidth(residual) != 0 and residual.size > DENSE_CHOICE:
        return None
    step = linalg.factor([gram], 0, residual, reuse=False).solve(residual)
    solved = norm(gram.apply(step) - residual) <= epsilon(step) ** 0.25 * norm(residual)
    return jnp.where(solved, level - vdot(step, residual) / 2, -jnp.inf)


def _by_penalty(problem: Composite, penalty: Any, rest: Array, slope: Array) -> Array | None:
    """The least of rest + ⟨slope, u⟩ + penalty(u) over u, the first two scaled if need be."""
    if type(penalty) is SquaredL2:
        return rest - jnp.sum(ratio(slope**2, 4 * jnp.broadcast_to(penalty.w, slope.shape)))
    size = _dual_norm(penalty, slope)
    if size is None:
        return None
    # Scaling a lower bound towards zero keeps it one if what it bounds is nonnegative.
    kinds = (L1, SquaredL2, L21, Segments, Spectral)
    if problem.loss.is_nonnegative and all(
        isinstance(t.penalty, kinds) or t.penalty.constraint for t in problem.terms
    ):
        return rest / jnp.maximum(size, 1)
    return None


def _dual_norm(penalty: Any, slope: Array) -> Array | None:
    if isinstance(penalty, Spectral) and type(penalty.penalty) is L1:
        sizes, weight = jnp.linalg.svd(slope, compute_uv=False), penalty.penalty.w
    elif type(penalty) is L1:
        sizes, weight = abs(slope), penalty.w
    elif isinstance(penalty, L21 | Segments):
        sizes, weight = jnp.sqrt(penalty.squares(slope)), penalty.w
    else:
        return None
    return jnp.max(ratio(sizes, jnp.broadcast_to(weight, sizes.shape)))
