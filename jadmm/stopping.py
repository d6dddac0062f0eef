"""The papers' own stopping rules, for reproducing them: `solve(..., stop=rule)`.

A rule ends the run but does not judge it. The status is `CONVERGED` only if the KKT residuals
are under `tol` as well, and otherwise `STALLED`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.state import State
from jadmm.utils.checks import as_float, at_least, checked
from jadmm.utils.pytree import Pytree, Requirement, norm

__all__ = ["Rule", "relative_objective", "relative_step"]


class Rule(Pytree):
    """A test of two consecutive states against a tolerance."""

    tol: Array

    def __call__(self, problem: Any, old: State, new: State) -> Array:
        """Whether to stop."""
        raise NotImplementedError

    def requirements(self) -> list[Requirement]:
        return [at_least("the stopping rule's tol", self.tol, 0)]


class RelativeStep(Rule):
    def __call__(self, problem: Any, old: State, new: State) -> Array:
        step = norm(jax.tree.map(jnp.subtract, new.x, old.x))
        return step < self.tol * jnp.maximum(norm(new.x), 1)


class RelativeObjective(Rule):
    def __call__(self, problem: Any, old: State, new: State) -> Array:
        before, after = (problem.value(state.x) for state in (old, new))
        return abs(after - before) < self.tol * abs(before)


def relative_step(tol: ArrayLike = 1e-3) -> Rule:
    """Stops when ‖x⁺ − x‖ < tol·max(‖x⁺‖, 1).

    From Xiu, Liu, Li and Kong, "Alternating direction method of multipliers for nonconvex fused
    regression problems". It fires far from the solution when β is large.
    <https://scholar.google.com/scholar?q=Xiu+multipliers+for+nonconvex+fused+regression+problems>

    Args:
        tol: The relative step.

    Returns:
        The rule, for the `stop` of `solve`.

    >>> rule = relative_step(1e-4)
    """
    return checked(RelativeStep(as_float("tol", tol)))


def relative_objective(tol: ArrayLike = 1e-5) -> Rule:
    """Stops when a step changes the objective by less than tol times its size.

    Args:
        tol: The relative change.

    Returns:
        The rule, for the `stop` of `solve`.

    >>> rule = relative_objective(1e-6)
    """
    return checked(RelativeObjective(as_float("tol", tol)))
