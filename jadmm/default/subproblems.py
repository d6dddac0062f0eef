"""The inner loop of a solver whose step is to solve a subproblem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.state import Solver, State
from jadmm.utils import loops
from jadmm.utils.pytree import epsilon, ratio


def reduce_residuals(
    solver: Solver, problem: Any, start: State, target: Any, steps: Any, per_digit: int = 0
) -> tuple[State, Array]:
    """Steps until the estimated residuals reach `target`, stop falling, or fall too slowly.

    It has `steps` steps, and earns `per_digit` more for each factor of ten. Also returns whether
    they ran out.
    """
    patience = solver.budget(problem).patience // 2
    first = jnp.fmin(jnp.maximum(start.primal_residual, start.dual_residual), 1)

    def step(carry: tuple) -> tuple:
        state, best, waited, _, _ = carry
        state = solver.step(problem, state)
        error = jnp.maximum(state.primal_residual, state.dual_residual)
        waited, best = jnp.where(error < best, 0, waited + 1), jnp.fmin(best, error)
        earned = per_digit * jnp.log10(jnp.clip(ratio(first, best), 1, 1 / epsilon(best)))
        is_slow = (error > target) & (
            (state.count - start.count - steps).astype(best.dtype) >= earned
        )
        return state, best, waited, is_slow, (error > target) & ~is_slow & (waited < patience)

    yes = jnp.asarray(True)
    carry = start, jnp.full_like(start.dual_residual, jnp.inf), 0 * start.count, ~yes, yes
    state, _, _, is_slow, _ = loops.while_loop(lambda carry: carry[-1], step, carry)
    return state, is_slow
