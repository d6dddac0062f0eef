"""Linearised ADMM that alternates between two blocks x and y, with A x + B y = b.

    x = prox of h₁/τ₁ at x − (∇g₁(x) + Aᵀ(λ + β(A x + B y − b)))/τ₁,   τ₁ = L₁ + η₁β
    λ = λ + αβ(A x + B y − b)
    y = prox of h₂/τ₂ at y − (∇g₂(y) + Bᵀλ)/τ₂,                         τ₂ = L₂ + η₂β
    λ = λ + β B Δy

With α = 1 and ηᵢ > ‖Aᵢ‖² this is LADMAP, as reviewed in section 2 of Lin, Liu and Li, "Linearized
alternating direction method with parallel splitting and adaptive penalty for separable convex
programs in machine learning".
"""

from chex import Numeric
from jax import Array
from jax.typing import ArrayLike

from jadmm.algorithms import sweeps
from jadmm.algorithms.beta import (
    as_beta,
    with_rule,
)
from jadmm.algorithms.ladmpsap import update_block
from jadmm.algorithms.sweeps import MARGIN, Sweeping
from jadmm.problems.separable import Separable
from jadmm.problems.stacks import add
from jadmm.state import Solver, State
from jadmm.utils.checks import as_float, checked
from jadmm.utils.pytree import Requirement, Tree
from jadmm.utils.types import Schedule


class LADMAP(Sweeping):
    relaxation: Array

    evens_columns = True

    def second(self, problem: Separable) -> set[int]:
        """The stacks on the second side."""
        if problem.count != 2 or len(problem.stacks) != 2:
            raise TypeError(
                f"ladmap alternates between two blocks on one device, got {problem.count} blocks; "
                "use ladmpsap, or name no solver"
            )
        return {1}

    def sweeps(self, problem: Separable) -> tuple[tuple[set[int], set[int]], ...]:
        second = self.second(problem)
        first, copied = set(range(len(problem.stacks))) - second, set(problem.copied)
        return (first, copied & second), (second, copied & first)  # A copy faces its block.

    def metric(self, problem: Separable, state: State) -> tuple[Tree, tuple[Array, ...], Tree]:
        self.second(problem)  # Refuses any other number of blocks.
        norms = problem.gains(state.units.norms, state.scaling[: len(problem.b)])
        return (
            state.scaling,
            tuple(MARGIN * (norms[k] ** 2 + int(k in problem.copied)) for k in (0, 1)),
            None,
        )

    def advance(self, problem: Separable, state: State) -> State:
        estimate = sweeps.ascend(state, state.multiplier, sweeps.residual(problem, state))
        half, first = self.sweep(problem, state, 0, estimate, update_block)
        relaxed = [self.relaxation * gap for gap in sweeps.residual(problem, half)]
        estimate = sweeps.ascend(state, state.multiplier, relaxed)
        new, second = self.sweep(problem, half, 1, estimate, update_block)
        pairs = zip(half.memory.images[1], new.memory.images[1], strict=True)
        moves = [None if after is None else after - before for before, after in pairs]
        return self.finish(problem, new, sweeps.ascend(state, estimate, moves), add(first, second))

    def requirements(self) -> list[Requirement]:
        inside = (self.relaxation > 0) & (self.relaxation < 2)
        return [*super().requirements(), (inside, "relaxation must be in (0, 2)")]


def ladmap(beta: Numeric | Schedule | None = None, *, relaxation: ArrayLike = 1.0) -> Solver:
    """Alternates between the two blocks of a separable problem, with ηᵢ = 1.02‖Aᵢ‖².

    The paper's adaptive penalty is `wrappers.adaptive_penalty(ladmap(beta))`.

    See Lin, Liu and Su, "Linearized alternating direction method with adaptive penalty for low-rank
    representation":
    <https://arxiv.org/abs/1109.0367>

    Args:
        beta: As for `ladmpsap`.
        relaxation: α, in (0, 2).

    Returns:
        The solver.

    >>> solver = ladmap(relaxation=1.6)
    """
    solver = LADMAP(as_beta(beta), as_float("relaxation", relaxation))
    return with_rule(checked(solver), beta)
