"""What the ADMM family shares on composite problems: the default β, the z-update, the residuals."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity
from jadmm.penalties.entrywise import L1
from jadmm.problems import Composite
from jadmm.problems.optimality import floor_share, geometric_mean, natural_step
from jadmm.state import Solver, State
from jadmm.utils.checks import above, as_float
from jadmm.utils.pytree import Requirement, Tree
from jadmm.wrappers.balancing import balanced_by_default
from jadmm.wrappers.growth import scheduled

HOLD = 1e4  # An entry is held if a weight on it is over 1/√HOLD of the most that the loss pulls.
SPREAD = 30.0  # But curvatures within this factor, relative to their weights, stay as they are.


def require_composite(name: str, problem: Any) -> None:
    """Refuses a problem of another kind."""
    if not isinstance(problem, Composite):
        raise TypeError(f"{name} solves composite problems; for blocks use ladmpsap or ladmap")


def as_beta(beta: Any) -> Array | None:
    """Converts a `beta` argument; a schedule gives a placeholder that `with_rule` overrides."""
    return None if beta is None else as_float("beta", 1.0 if callable(beta) else beta)


def with_rule(solver: Solver, beta: Any) -> Solver:
    """Adds what a `beta` argument implies: balancing for None, or the schedule it is."""
    if beta is None:
        return balanced_by_default(solver)
    return scheduled(solver, beta) if callable(beta) else solver


def beta_requirements(beta: Array | None) -> list[Requirement]:
    return [] if beta is None else [above("beta", beta, 0)]


def held(problem: Composite, state: State, curvature: Array) -> Array:
    """The diagonal `curvature`, raised for entries that ℓ1 on an operator ties to others.

    An entry with a tiny column only follows its neighbours. Scaled to that column, all of the rows
    that it is in would be nearly parallel, and the neighbours could not feel one another.
    """
    most = float(jnp.finfo(problem.dtype).max) ** 0.75  # A weight that pins a row would overflow.
    loads = [
        split.operator.gram_diagonal(jnp.minimum(term.penalty.w**2, most), state.x)
        for split, term in zip(problem.splits, problem.terms, strict=False)
        if isinstance(term.penalty, L1) and not isinstance(term.operator, Identity)
    ]
    if not loads:
        return curvature
    pulls = sum(loads[1:], loads[0])
    force = state.units.floor / floor_share(state.x)
    firmest = jnp.max(jnp.where(pulls > 0, curvature / pulls, 0))
    floor = jnp.minimum(pulls * jnp.minimum(HOLD / force**2, firmest / SPREAD), jnp.max(curvature))
    return jax.lax.stop_gradient(jnp.maximum(curvature, floor))


def with_penalty(
    problem: Composite, state: State, beta: Array | None, equilibrate: bool, *, hold: bool = False
) -> State:
    """Sets one β for each split. By default each row's β Fᵀ F matches the loss's curvature.

    With `hold` it matches the `held` curvature, which first-order steps need.
    """
    steps, count, dtype = state.units.steps, len(problem.splits), problem.dtype
    if equilibrate and hold:
        curvature = held(problem, state, state.units.curvature)
        steps = tuple(natural_step(split, curvature) for split in problem.splits)
    typical = [geometric_mean(step) for step in steps]
    if equilibrate:
        state = state.replace(scaling=tuple(t / s for t, s in zip(typical, steps, strict=True)))
    if beta is None:
        return state.replace(beta=1 / jnp.asarray(typical, dtype))
    if jnp.shape(beta) not in ((), (count,)):
        extra = "" if problem.loss.smooth else " and the nonsmooth loss"
        raise ValueError(
            f"beta must be a number, or {count} for the terms{extra}, got shape {jnp.shape(beta)}"
        )
    return state.replace(beta=jnp.broadcast_to(jnp.asarray(beta, dtype), (count,)))


def prox_memories(problem: Composite, state: State) -> tuple[Tree, ...]:
    """What each split's proximal map carries from step to step."""
    return tuple(s.penalty.init_memory(z) for s, z in zip(problem.splits, state.z, strict=True))


def shrink(
    problem: Composite,
    images: Sequence[Array],
    multiplier: Sequence[Array],
    betas: Sequence[Array],
    memories: Sequence[Tree],
) -> tuple[tuple[Array, ...], tuple[Tree, ...]]:
    """zᵢ = prox of rᵢ/βᵢ at Fᵢ x + λᵢ/βᵢ. Returns the z and the maps' memories."""
    parts = zip(problem.splits, images, multiplier, betas, memories, strict=True)
    found = [s.penalty.warm_prox(u + dual / b, 1 / b, memory) for s, u, dual, b, memory in parts]
    return tuple(z for z, _ in found), tuple(memory for _, memory in found)


def ascend(
    multiplier: Sequence[Array], betas: Sequence[Array], images: Sequence[Array], z: Sequence[Array]
) -> tuple[Array, ...]:
    """λᵢ + βᵢ(Fᵢ x − zᵢ)."""
    parts = zip(multiplier, betas, images, z, strict=True)
    return tuple(dual + beta * (image - copy) for dual, beta, image, copy in parts)


def measured(
    problem: Composite, state: State, images: Sequence[Array], gradient: Array, duals: Any
) -> State:
    """Counts a step and estimates the residuals, given F x, ∇f(x) and some dualsᵢ ∈ ∂rᵢ(zᵢ)."""
    residual = gradient + problem.pull(duals)
    if not problem.loss.smooth:
        gradient = problem.splits[-1].operator.adjoint(duals[-1])
    primal, dual = (
        state.units.primal(images, state.z, gradient),
        state.units.dual(residual, gradient),
    )
    primal, dual = jax.lax.stop_gradient((primal, dual))
    return state.replace(primal_residual=primal, dual_residual=dual, count=state.count + 1)
