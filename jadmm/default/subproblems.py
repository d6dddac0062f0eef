"""The inner loop of a solver whose step is to solve a subproblem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.state import Solver, State
from jadmm.utils import loops


def reduce_residuals(solver: Solver, problem: Any, start: State, target: Any, steps: Any) -> State:
    """Takes 1 to `steps` steps, until the estimated residuals reach `target` or stop falling."""
    patience = solver.budget(problem).patience // 2

    def step(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        state, best, waited, _ = carry
        state = solver.step(problem, state)
        error = jnp.maximum(state.primal_residual, state.dual_residual)
        waited = jnp.where(error < best, 0, waited + 1)
        in_time = (state.count - start.count < steps) & (waited < patience)
        return state, jnp.minimum(best, error), waited, (error > target) & in_time

    carry = start, jnp.full_like(start.dual_residual, jnp.inf), 0 * start.count, jnp.asarray(True)
    return loops.while_loop(lambda carry: carry[3], step, carry)[0]
