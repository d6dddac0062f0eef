"""Denoising whose terms have one joint proximal map: that map at the data is the solution."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.problems import Composite, joint_prox
from jadmm.state import Budget, Solver, State


class Proximal(Solver):
    """The loss is (β/2)‖x − y‖². A second step only finishes a map that ran out of passes."""

    has_free_beta = False

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        memory = joint_prox.init_memory(problem, state.x)
        return state.replace(beta=problem.loss.curvature().weight, memory=memory)

    def step(self, problem: Any, state: State) -> State:
        x, multiplier, maps = joint_prox.prox(problem, problem.loss.y, 1 / state.beta, state.memory)
        zero = jnp.zeros_like(state.dual_residual)
        new = state.replace(x=x, z=problem.split(x), multiplier=multiplier, memory=maps)
        return new.replace(primal_residual=zero, dual_residual=zero, count=state.count + 1)

    def is_exact(self, problem: Any) -> bool:
        return True

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=100, check_every=1, patience=3, lull=1, block=1)
