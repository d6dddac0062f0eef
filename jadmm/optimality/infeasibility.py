"""Whether no point meets a composite problem's constraints."""

import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity
from jadmm.optimality.scales import floor_share
from jadmm.problems.composite import Composite
from jadmm.state import State
from jadmm.utils.pytree import norm


def contested(problem: Composite) -> list[int]:
    """The convex constraints, unless they are one set for x itself, which is never empty."""
    terms = problem.terms
    chosen = [i for i, t in enumerate(terms) if t.penalty.constraint and t.penalty.convex]
    return [] if len(chosen) == 1 and isinstance(terms[chosen[0]].operator, Identity) else chosen


def infeasible(problem: Composite, state: State) -> Array:
    """Tests whether the constraints' residuals separate their sets from the range of F.

    If each direction dᵢ = β(Fᵢ x − zᵢ) is normal to its set at zᵢ, and Σ Fᵢᵀdᵢ = 0, then
    Σ⟨dᵢ, Fᵢ x⟩ is zero for every x but negative for any feasible one.
    """
    if not (chosen := contested(problem)):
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
