"""What a solver inherits and seldom overrides. Each method serves one caller, which it names."""

from typing import Any

from jax import Array

from jadmm.utils.pytree import Pytree, Tree


class Hooks(Pytree):
    """Defaults that suit any solver. `wrappers.Wrapper` forwards each to its inner solver."""

    def coordinates(self, problem: Any, state: Any) -> Tree:
        """For `anderson`: a linear image of the point in which the steps are nonexpansive."""
        return problem.coordinates(state)

    def stationarity(self, problem: Any, old: Any, new: Any) -> Array:
        """For `adaptive_penalty`: the measure of a step that it compares with its threshold."""
        return new.dual_residual

    def constants(self, problem: Any, state: Any) -> tuple[Array, Array]:
        """For `line_search`, which refuses a solver without it: see `potential.HasPotential`."""
        raise TypeError(f"line_search needs admm or ladmm, not {type(self).__name__}")

    def with_stage(
        self: Any, problem: Any, state: Any, beta: Array, growth: Array, reach: Array
    ) -> Any:
        """For `stages`: sets a stage's parameters, given the very first `beta` and the factors
        compounded by the stages since the last restart (`growth`) and by the restarts (`reach`)."""
        return self.with_beta(problem, state, beta * growth / reach)

    def is_exact(self, problem: Any) -> bool:
        """For the certificate: whether x always has exact zeros and ties, and needs no repair."""
        return False

    def pace(self: Any, problem: Any, state: Any) -> Any:
        """For the driver: `budget`, where that depends on the state."""
        return self.budget(problem)

    def is_searching(self, state: Any) -> Any:
        """For the driver: whether other starts are still to be tried, so that it should go on."""
        return False

    def bind(self, problem: Any) -> Any:
        """This solver, holding what every step would derive from the problem. `solve` uses it.

        Step with the result while the problem stays the same. It does not follow a change.
        """
        return self

    def handovers(self, state: Any) -> tuple[Any, ...]:
        """Nothing calls it. It stays for programs that do."""
        return ()

    def opening(self) -> tuple[Any, int] | None:
        """Likewise."""
        return None
