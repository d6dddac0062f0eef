"""Accelerated proximal gradient on the dual, for denoising: a loss with a diagonal Hessian D.

    x = argmin f(x) + Σ ⟨λ̂ᵢ, Fᵢ x⟩
    zᵢ = prox of rᵢ/β at Fᵢ x + λ̂ᵢ/β
    λᵢ = λ̂ᵢ + β(Fᵢ x − zᵢ)

This is ADMM with no penalty in the x-update, so a step solves no linear system. λ̂ extrapolates λ
with Nesterov's momentum, which starts again when it points uphill. β is 1/‖F D⁻¹ Fᵀ‖.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.algorithms import splitting
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils.pytree import Pytree, Tree, vdot

SWEEPS = 8  # The iterations in a step. They share one measurement, which costs as much as two.


class Memory(Pytree):
    """What one step hands to the next.

    Attributes:
        free: The minimiser of the loss alone.
        previous: The multipliers before the last iteration.
        age: The iterations since the momentum started.
        maps: What the proximal maps carry.
    """

    free: Array
    previous: tuple[Array, ...]
    age: Array
    maps: Tree


class DualGradient(Solver):
    has_free_beta = False

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        curvature = _curvature(problem)
        norms = sum(split.operator.norm_bound() ** 2 for split in problem.splits)
        beta = jnp.asarray(jnp.min(curvature) / norms, problem.dtype)
        free = -problem.loss.grad(jnp.zeros_like(state.x)) / curvature
        maps = splitting.prox_memories(problem, state)
        return state.replace(beta=beta, memory=Memory(free, state.multiplier, 0 * beta, maps))

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        memory = state.memory.replace(previous=multiplier, age=0 * state.beta)
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def step(self, problem: Composite, state: State) -> State:
        curvature, betas = _curvature(problem), (state.beta,) * len(problem.splits)

        def sweep(multiplier: tuple, memory: Memory) -> tuple[tuple, Memory, Any]:
            momentum = memory.age / (memory.age + 3)
            ahead = jax.tree.map(lambda a, b: a + momentum * (a - b), multiplier, memory.previous)
            x = memory.free - problem.pull(ahead) / curvature
            images = problem.split(x)
            z, maps = splitting.shrink(problem, images, ahead, betas, memory.maps)
            new = splitting.ascend(ahead, betas, images, z)
            return new, Memory(memory.free, multiplier, memory.age + 1, maps), (x, images, z, ahead)

        carry = jax.lax.fori_loop(
            1, SWEEPS, lambda _, carry: sweep(*carry)[:2], (state.multiplier, state.memory)
        )
        multiplier, memory, (x, images, z, ahead) = sweep(*carry)
        uphill = vdot(
            jax.tree.map(jnp.subtract, ahead, multiplier),
            jax.tree.map(jnp.subtract, multiplier, memory.previous),
        )
        memory = memory.replace(age=jnp.where(uphill > 0, 0, memory.age))
        new = state.replace(x=x, z=z, multiplier=multiplier, memory=memory)
        return splitting.measured(problem, new, images, curvature * (x - memory.free), multiplier)

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=5000, check_every=25, patience=100)


def _curvature(problem: Composite) -> Array:
    return problem.loss.curvature().weight  # type: ignore[return-value]
