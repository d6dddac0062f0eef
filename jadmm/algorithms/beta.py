"""The `beta` argument of the algorithms, and its default on a composite problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity
from jadmm.optimality.scales import floor_share, geometric_mean, natural_step
from jadmm.penalties.entrywise import L1
from jadmm.problems import Composite
from jadmm.state import Solver, State
from jadmm.utils.checks import above, as_float
from jadmm.utils.pytree import Requirement
from jadmm.wrappers.balancing import balanced_by_default
from jadmm.wrappers.growth import scheduled

HOLD = 1e4  # An entry is held if a weight on it is over 1/√HOLD of the most that the loss pulls.
SPREAD = 30.0  # But curvatures within this factor, relative to their weights, stay as they are.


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


def tied_curvature(problem: Composite, state: State) -> Array:
    """The loss's diagonal curvature, raised for entries that ℓ1 on an operator ties to others.

    An entry with a tiny column only follows its neighbours. Scaled to that column, all of the rows
    that it is in would be nearly parallel, and the neighbours only weakly coupled.
    """
    curvature = state.units.curvature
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
    problem: Composite, state: State, beta: Any, equilibrate: bool, curvature: Array | None = None
) -> State:
    """Sets a β for each of the state's z. By default each row's β Fᵀ F matches the diagonal
    `curvature`, or else the loss's."""
    count, dtype = len(state.z), problem.dtype
    steps = state.units.steps
    if equilibrate and curvature is not None:
        steps = [natural_step(split, curvature) for split in problem.splits[:count]]
    typical = [geometric_mean(step) for step in steps]
    if equilibrate:
        state = state.replace(scaling=tuple(t / s for t, s in zip(typical, steps, strict=True)))
    if beta is None:
        return state.replace(
            beta=1 / jnp.asarray(typical or [1], dtype)
        )  # orbax refuses no entries.
    if jnp.shape(beta) not in ((), (count,)):
        extra = " and the nonsmooth loss" * (count > len(problem.terms))
        raise ValueError(
            f"beta must be a number, or {count} for the terms{extra}, got shape {jnp.shape(beta)}"
        )
    return state.replace(beta=jnp.broadcast_to(jnp.asarray(beta, dtype), (max(count, 1),)))
