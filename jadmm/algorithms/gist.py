"""GIST: proximal gradient with a line search, for convex and nonconvex penalties.

    x⁺ = prox of r/β at x − ∇f(x)/β

β is the inverse step. From a first guess it grows until the objective is at least
(σβ/2)‖x⁺ − x‖² below the highest of its last few values. After Gong, Zhang, Lu, Huang and Ye, "A
general iterative shrinkage and thresholding algorithm for non-convex regularized optimization
problems".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.algorithms.base import Algorithm
from jadmm.algorithms.beta import beta_requirements
from jadmm.algorithms.coupling import require_composite
from jadmm.losses.start_values import start_values
from jadmm.problems import Composite, joint_prox
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.checks import above, as_float, as_size, checked, one_of, optional_float
from jadmm.utils.control import backtrack
from jadmm.utils.pytree import Pytree, Requirement, Tree, epsilon, static, sums, where

MAX_TRIALS = 200


class GISTState(Pytree):
    """What one step hands to the next.

    Attributes:
        gradient: ∇f(x).
        recent: The last objectives, newest first.
        guess: The first β of the next search.
        cautious: The last three of the larger Barzilai-Borwein estimates.
        maps: What the proximal maps carry.
    """

    gradient: Array
    recent: Array
    guess: Array
    cautious: Array
    maps: Tree


class Trial(NamedTuple):
    """A candidate x⁺, with what is known there."""

    x: Array
    multiplier: tuple[Array, ...]
    maps: Tree
    objective: Array
    gradient: Array


class GIST(Algorithm):
    """See `gist`."""

    beta: Array | None
    factor: Array
    sigma: Array
    rule: str = static()
    window: int = static()
    equilibrate: bool = static()

    has_free_beta = False

    def _metric(self, problem: Composite, state: State) -> Array:
        """The diagonal that multiplies β."""
        if self.equilibrate and joint_prox.is_entrywise(problem):
            return state.units.curvature
        return jnp.ones((), problem.dtype)

    @loops.follows_data
    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        if x0 is not None:
            return super().init(problem, x0, key)
        state = self._unevaluated(problem, problem.initial_state())
        return _evaluated(problem, state, *start_values(problem.loss)[:2])

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        return _evaluated(problem, self._unevaluated(problem, state), *problem.smooth(state.x))

    def _unevaluated(self, problem: Composite, state: State) -> State:
        require_composite("gist", problem)
        if not problem.loss.smooth or joint_prox.order(problem) is None:
            cause = "terms with one joint proximal map" if problem.loss.smooth else "a gradient"
            raise TypeError(f"gist needs {cause}; use admm, ladmm or the default solver")
        typical = jnp.mean(state.units.curvature / self._metric(problem, state))
        if problem.loss.curvature().bandwidth(state.x) != 0:
            typical = 2 * typical  # The gradient leans to the steep directions, above the mean.
        beta = typical if self.beta is None else jnp.asarray(self.beta, problem.dtype)
        recent, cautious = jnp.zeros(self.window, beta.dtype), jnp.zeros(3, beta.dtype)
        memory = GISTState(
            state.x, recent, beta, cautious, joint_prox.init_memory(problem, state.x)
        )
        return state.replace(beta=beta, memory=memory)

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        state = state.replace(x=x, z=z, multiplier=multiplier)
        return _evaluated(problem, state, *problem.smooth(x))

    def refresh(self, problem: Composite, state: State) -> State:
        new = _evaluated(problem, state, *problem.smooth(state.x))
        # Objectives of other data cannot be compared with those of this.
        recent, now = state.memory.recent, new.memory.recent
        is_same = abs(now[0] - recent[0]) < epsilon(now) ** 0.75 * abs(now[0])
        return new.replace(memory=new.memory.replace(recent=jnp.where(is_same, recent, now)))

    def trial(self, problem: Composite, state: State, beta: Array) -> tuple[Array, Trial]:
        """The update at one β, and whether it is accepted."""
        old, step = state.memory, 1 / (beta * self._metric(problem, state))
        x, multiplier, maps = joint_prox.prox(
            problem, state.x - step * old.gradient, step, old.maps
        )
        value, gradient = problem.smooth(x)
        found = Trial(x, multiplier, maps, value + problem.penalty(x), gradient)
        return self.accepts(state, step, found, 64 * epsilon(x)), found

    def accepts(self, state: State, step: Array, found: Trial, rounding: Any) -> Array:
        """The line search's test, for objectives whose relative error is `rounding`."""
        move, reference = found.x - state.x, jnp.max(state.memory.recent)
        length, bend = sums(move**2 / step, move * (found.gradient - state.memory.gradient))
        lower = found.objective <= reference - self.sigma / 2 * length
        # Near the solution rounding hides the decrease, but the gradients still show a short step.
        hidden = (found.objective <= reference + rounding * abs(reference)) & (bend <= length)
        return lower & jnp.isfinite(found.objective) | hidden | (length == 0) | jnp.isnan(reference)

    def update(self, problem: Composite, state: State) -> State:
        old, metric = state.memory, self._metric(problem, state)
        growth = jnp.asarray(self.factor, problem.dtype)
        beta, new = backtrack(_trial, (self, problem, state), old.guess, growth, MAX_TRIALS)

        move, change = new.x - state.x, new.gradient - old.gradient
        guess, cautious = self._guess(old, beta, metric, move, change)
        recent = jnp.append(new.objective, old.recent[:-1])
        residual = state.units.dual(change - beta * metric * move, new.gradient)
        return state.replace(
            x=new.x,
            z=problem.split(new.x),
            multiplier=new.multiplier,
            beta=beta,
            primal_residual=jnp.zeros_like(beta),
            dual_residual=jax.lax.stop_gradient(residual),
            count=state.count + 1,
            memory=GISTState(new.gradient, recent, guess, cautious, new.maps),
        )

    def _guess(
        self, old: GISTState, beta: Array, metric: Array, step: Array, change: Array
    ) -> tuple[Array, Array]:
        """The next search's first β, and the new `cautious`."""
        if self.rule in ("constant", "last"):
            return old.guess if self.rule == "constant" else beta, old.cautious
        moving = jnp.where(step == 0, 0, change)
        bend, length, steep = sums(step * change, metric * step**2, moving**2 / metric)
        guess, cautious = bend / length, jnp.append(steep / bend, old.cautious[:-1])
        if self.rule == "adaptive":
            # The estimates disagree when the step mixed curvatures. Short steps then damp the
            # steep directions, after which a long one is safe.
            guess = jnp.where(guess < cautious[0] / 2, jnp.max(cautious), guess)
        fallback = jnp.where(length > 0, beta / self.factor, beta)
        found = jnp.maximum(guess, 1e-6 * beta), cautious
        return where(bend > 0, found, (fallback, old.cautious))

    def coordinates(self, problem: Composite, state: State) -> Tree:
        return jnp.sqrt(self._metric(problem, state)) * state.x

    def is_exact(self, problem: Any) -> bool:
        return True

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=50_000)

    def requirements(self) -> list[Requirement]:
        inside = (self.sigma > 0) & (self.sigma < 1)
        own = [above("factor", self.factor, 1), (inside, "sigma must be between 0 and 1")]
        return beta_requirements(self.beta) + own


def _trial(operands: tuple[GIST, Composite, State], beta: Array) -> tuple[Array, tuple]:
    return operands[0].trial(*operands[1:], beta)


def _evaluated(problem: Composite, state: State, value: Array, gradient: Array) -> State:
    """The state, given the loss's value and gradient at its point."""
    recent = jnp.full_like(state.memory.recent, value + problem.penalty(state.x))
    return state.replace(memory=state.memory.replace(gradient=gradient, recent=recent))


def gist(
    beta: ArrayLike | None = None,
    *,
    rule: str = "barzilai_borwein",
    window: int = 5,
    factor: ArrayLike = 2.0,
    sigma: ArrayLike = 1e-5,
    equilibrate: bool = False,
) -> Solver:
    """Proximal gradient, for a smooth loss whose terms have one joint proximal map.

    That is any single penalty on x; or ℓ1 on first differences (by the exact 1-D fused map), ℓ1,
    `squared_l2` and a box together; or ℓ1 with `l21` or disjoint groups. Beside differences, the
    other three need uniform parameters. Each of several `parts` may have a map of its own.

    See Gong, Zhang, Lu, Huang and Ye, "A general iterative shrinkage and thresholding algorithm for
    non-convex regularized optimization problems":
    <https://arxiv.org/abs/1303.4434>

    Args:
        beta: The first inverse step; by default from the loss's mean curvature.
        rule: Each search's first guess: "barzilai_borwein"; "adaptive", which alternates the two
            Barzilai-Borwein estimates; the "last" accepted β; or the "constant" first one.
        window: The number of past objectives that a step may be compared with; 1 is monotone.
        factor: The growth of β within a search.
        sigma: The share of the predicted decrease that a step must achieve.
        equilibrate: Whether to give each entry a step of its own, if the terms are entrywise.

    Returns:
        The solver.

    >>> from jadmm import composite, losses, operators, penalties, solve
    >>> tv = penalties.l1(1.0) @ operators.difference(4)
    >>> print(solve(composite(losses.squared_distance([0.0, 1.0, 5.0, 6.0]), tv), gist()).x)
    [1. 1. 5. 5.]
    """
    one_of("rule", rule, "barzilai_borwein", "adaptive", "last", "constant")
    beta = optional_float("beta", beta)
    if beta is not None and beta.ndim:
        raise ValueError(f"gist's beta must be a number, got shape {beta.shape}")
    numbers = as_float("factor", factor), as_float("sigma", sigma)
    return checked(GIST(beta, *numbers, rule, as_size("window", window), bool(equilibrate)))
