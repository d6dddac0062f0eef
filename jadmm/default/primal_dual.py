"""Accelerated linearised ADMM for denoising, where the loss is (μ/2)‖x − y‖².

    zᵢ = prox of rᵢ/β at Fᵢ x̂ + λᵢ/β
    λᵢ = λᵢ + β(Fᵢ x̂ − zᵢ)
    x⁺ = prox of τf at x − τ Σ Fᵢᵀλᵢ,  with τ = 1/(β‖F‖²)
    x̂  = x⁺ + θ(x⁺ − x),  and β = β/θ,  with θ = 1/√(1 + μτ)

A step solves no linear system, and the growing β gives an O(1/k²) rate. This is the accelerated
primal-dual method of Chambolle and Pock.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.coupling import coupling, measured
from jadmm.default import settings
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.pytree import Pytree, Tree


class PrimalDualState(Pytree):
    """x̂, the squared bound on ‖F‖, and what the proximal maps carry."""

    ahead: Array
    norm: Array
    maps: Tree


class PrimalDual(Solver):
    has_free_beta = False

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        norm = jnp.asarray(sum(s.operator.norm_bound() ** 2 for s in problem.splits), problem.dtype)
        memory = PrimalDualState(state.x, norm, coupling(problem, state).memories(state.z))
        return state.replace(beta=_curvature(problem) / (settings.FIRST_STEP * norm), memory=memory)

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        return state.replace(x=x, z=z, multiplier=multiplier, memory=state.memory.replace(ahead=x))

    def step(self, problem: Composite, state: State) -> State:
        curvature, norm = _curvature(problem), state.memory.norm
        y = problem.loss.y  # type: ignore[attr-defined]

        # The loop holds λ/β, which spares it a division for each entry.
        def sweep(carry: tuple) -> tuple[tuple, tuple]:
            x, ahead, scaled, beta, theta, maps = carry
            points = jax.tree.map(lambda u, dual: u + theta * dual, problem.split(ahead), scaled)
            parts = zip(problem.splits, points, maps, strict=True)
            z, maps = zip(*(s.penalty.warm_prox(u, 1 / beta, m) for s, u, m in parts), strict=True)
            scaled = jax.tree.map(jnp.subtract, points, z)
            pace = curvature / (beta * norm)
            new = x + (pace * (y - x) - (1 / norm) * problem.pull(scaled)) * (1 / (1 + pace))
            theta = jax.lax.rsqrt(1 + pace)
            return (new, new + theta * (new - x), scaled, beta / theta, theta, maps), z

        scaled = tuple(dual * (1 / state.beta) for dual in state.multiplier)
        carry = (
            state.x,
            state.memory.ahead,
            scaled,
            state.beta,
            jnp.ones_like(norm),
            state.memory.maps,
        )
        carry = loops.fori_loop(1, settings.SWEEPS, lambda _, carry: sweep(carry)[0], carry)
        (x, ahead, scaled, beta, theta, maps), z = sweep(carry)
        multiplier = tuple(theta * beta * dual for dual in scaled)
        new = state.replace(
            x=x, z=z, multiplier=multiplier, beta=beta, memory=PrimalDualState(ahead, norm, maps)
        )
        return measured(problem, new, problem.split(x), curvature * (x - y), multiplier)

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=2000, check_every=20, patience=100)


def _curvature(problem: Composite) -> Array:
    return problem.loss.curvature().weight  # type: ignore[return-value]
