"""Accelerated linearised ADMM for denoising, where the loss is ½ Σ D(x − y)².

    zᵢ = prox of rᵢ/βᵢ at Fᵢ x̂ + λᵢ/βᵢ
    λᵢ = λᵢ + βᵢ(Fᵢ x̂ − zᵢ)
    x⁺ = prox of τf in the metric D, at x − τ D⁻¹ Σ Fᵢᵀλᵢ,  with τ = 1/‖D⁻¹ Σ βᵢ FᵢᵀFᵢ‖
    x̂  = x⁺ + θ(x⁺ − x),  and β = β/θ,  with θ = 1/√(1 + 2γτ)

A step solves no linear system, and the growing β gives an O(1/k²) rate. This is the accelerated
primal-dual method of Chambolle and Pock. Under ℓ1 the zeros of z settle long before x does. The
certificate contracts the nodes that they tie, which makes x exact from then on.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.coupling import Coupling, coupling, measured
from jadmm.default import settings
from jadmm.operators.differences import Graph
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.pytree import Pytree, Tree, positive


class PrimalDualState(Pytree):
    """x̂, the value of 1/τ at β = 1, and what the proximal maps carry."""

    ahead: Array
    norm: Array
    maps: Tree


class PrimalDual(Solver):
    has_free_beta = False

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        splits, metric, scaling = problem.splits, _metric(problem), state.scaling
        if is_on_graph(problem):
            # An edge's β falls with the degrees of its own ends, so that a hub slows no other.
            ones = jnp.ones_like(state.x)
            units = [(s.operator, 1 / positive(s.operator.row_norms(ones))) for s in splits]
            load = sum(operator.gram_diagonal(unit, ones) for operator, unit in units) / metric
            scaling = tuple(1 / positive(s.operator.row_norms(load)) for s in splits)
            norm = positive(Coupling(splits, scaling).norm(ones, metric))
        else:
            norm = jnp.asarray(sum(s.operator.norm_bound() ** 2 for s in splits), metric.dtype)
            norm = norm / metric
        memory = PrimalDualState(state.x, norm, coupling(problem, state).memories(state.z))
        return state.replace(beta=1 / (settings.FIRST_STEP * norm), scaling=scaling, memory=memory)

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        return state.replace(x=x, z=z, multiplier=multiplier, memory=state.memory.replace(ahead=x))

    def step(self, problem: Any, state: State) -> State:
        y, norm, scaling = problem.loss.y, state.memory.norm, state.scaling
        reach, steps = 1 / (norm * _metric(problem)), [1 / factor for factor in scaling]
        gamma = jnp.where(state.count < settings.EARLY_STEPS, *settings.ACCELERATION)

        # The loop holds λ/β, which spares it a division for each entry.
        def sweep(carry: tuple) -> tuple[tuple, tuple]:
            x, ahead, scaled, beta, theta, maps = carry
            points = jax.tree.map(lambda u, dual: u + theta * dual, problem.split(ahead), scaled)
            parts = zip(problem.splits, points, steps, maps, strict=True)
            found = (s.penalty.warm_prox(u, step * (1 / beta), m) for s, u, step, m in parts)
            z, maps = zip(*found, strict=True)
            scaled, tau = jax.tree.map(jnp.subtract, points, z), 1 / (beta * norm)
            force = reach * problem.pull(jax.tree.map(jnp.multiply, scaling, scaled))
            new = x + (tau * (y - x) - force) * (1 / (1 + tau))
            theta = jax.lax.rsqrt(1 + 2 * gamma * tau)
            return (new, new + theta * (new - x), scaled, beta / theta, theta, maps), z

        pairs = zip(state.multiplier, steps, strict=True)
        scaled, memory = tuple(dual * (step / state.beta) for dual, step in pairs), state.memory
        carry = state.x, memory.ahead, scaled, state.beta, jnp.ones_like(norm), memory.maps
        carry = loops.fori_loop(1, settings.SWEEPS, lambda _, carry: sweep(carry)[0], carry)
        (x, ahead, scaled, beta, theta, maps), z = sweep(carry)
        multiplier = jax.tree.map(
            lambda factor, dual: theta * beta * factor * dual, scaling, scaled
        )
        memory = PrimalDualState(ahead, norm, maps)
        new = state.replace(x=x, z=z, multiplier=multiplier, beta=beta, memory=memory)
        new = measured(problem, new, problem.split(x), problem.loss.grad(x), multiplier)
        # The acceleration rests on the curvature, so at a weight of zero it gives up.
        is_flat = jnp.any(problem.loss.curvature().weight == 0)
        return new.replace(dual_residual=jnp.where(is_flat, jnp.inf, new.dual_residual))

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=2000, check_every=10, patience=100, block=1)


def is_on_graph(problem: Composite) -> bool:
    """Whether the terms are entrywise, and one of them acts along a graph's edges."""
    is_entrywise = all(term.penalty.entrywise for term in problem.terms)
    return is_entrywise and any(isinstance(term.operator, Graph) for term in problem.terms)


def _metric(problem: Composite) -> Array:
    return positive(problem.loss.curvature().weight)  # type: ignore[arg-type]
