"""Reports the running average of the iterates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.state import Solver, State
from jadmm.utils.checks import one_of
from jadmm.utils.pytree import Pytree, Tree, static
from jadmm.wrappers.base import Wrapper, inner_solver, peel


class Mean(Pytree):
    """A weighted running mean of pytrees."""

    value: Tree
    weight: Array

    def add(self, tree: Tree, weight: Any = 1.0) -> "Mean":
        total = self.weight + weight
        value = jax.tree.map(lambda old, new: old + weight / total * (new - old), self.value, tree)
        return Mean(value, total)


class Average(Wrapper):
    weighting: str = static()

    def start(self, problem: Any, state: State) -> tuple[State, Mean]:
        point = state.x, state.z, state.multiplier
        return state, Mean(point, jnp.zeros_like(state.primal_residual))

    def advance(self, problem: Any, state: State, mean: Mean) -> tuple[State, Mean]:
        weight = 1.0 if self.weighting == "uniform" else 1 / jnp.mean(state.beta)
        state = self.inner.step(problem, state)
        # A stochastic solver's answer reads all of the data, so it is taken of the average.
        point = state if self.stochastic else self.inner.answer(problem, state)
        return state, mean.add((point.x, point.z, point.multiplier), weight)

    def moved(self, problem: Any, state: State, mean: Mean) -> Mean:
        fresh = self.start(problem, state)[1]
        return jax.tree.map(lambda a, b: jnp.where(mean.weight == 0, a, b), fresh, mean)

    def answer(self, problem: Any, state: State) -> State:
        state, mean = peel(state)
        point = dict(zip(("x", "z", "multiplier"), mean.value, strict=True))
        if self.stochastic:
            return self.inner.answer(problem, state.replace(**point))
        return self.inner.answer(problem, state).replace(**point)

    def is_exact(self, problem: Any) -> bool:
        return False


def average(solver: Solver, *, weighting: str = "uniform") -> Solver:
    """Returns the average of the iterates, which the ergodic O(1/k) theorems are about.

    The iterates themselves do not change. `weighting="inverse_beta"` weights step k by 1/βₖ, as in
    Theorem 4 of Lin, Liu and Li. An average smooths noise, but is less sparse than the last iterate
    and approaches a tight tolerance slowly.

    Args:
        solver: The solver to wrap.
        weighting: "uniform" or "inverse_beta".

    Returns:
        The wrapped solver.

    >>> import jadmm
    >>> solver = average(jadmm.sadmm())
    """
    one_of("weighting", weighting, "uniform", "inverse_beta")
    return Average(inner_solver("average", solver, stochastic=True), weighting)
