"""Steers β to keep the primal and dual residuals of one size."""

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.state import Solver, State
from jadmm.utils import loops
from jadmm.utils.checks import as_float, as_size, at_least, checked
from jadmm.utils.control import any_lane, when
from jadmm.utils.pytree import Pytree, Requirement, epsilon, static, where
from jadmm.wrappers.base import BetaRule, steerable

MAX_CHANGE = 100.0  # In one update.
MAX_DRIFT = 1e12  # From the first β.
SLOWDOWN = 1.3  # The growth of the wait after each change.
LENGTHENING = 1.1  # Its growth otherwise, so that a stretch comes to span the residuals' swings.
ROUNDINGS = 100  # Residuals this close to the precision are noise, and steer nothing.
POOLING = 0.01  # The weight of all terms' movement in each term's secant.


class Pacing(Pytree):
    """When β may next change, and between what bounds.

    Attributes:
        wait: The steps between updates. It grows, so that β settles, as the convergence proofs
            need.
        age: The steps since the last update.
        worst: The largest residual since then.
        previous: The same for the stretch before.
        totals: The sums of the primal and of the dual residual since the last update.
    """

    wait: Array
    age: Array
    low: Array
    high: Array
    worst: Array
    previous: Array
    totals: Array


class Periodic(BetaRule):
    """Now and then multiplies β by a proposed factor, if that is further than `threshold` from 1.

    On a nonconvex problem ADMM cycles when β is too small. There a stretch in which the residuals
    did not fall puts a floor under β, above its present value.
    """

    threshold: Array
    every: int = static()

    def anchor(self, state: State) -> Any:
        """What `propose` needs to remember from the last update."""
        return None

    def propose(self, problem: Any, state: State, totals: Array, anchor: Any) -> Array:
        """The factor by which β should change."""
        raise NotImplementedError

    def start(self, problem: Any, state: State) -> tuple[State, Any]:
        zero = jnp.zeros_like(state.primal_residual)
        low, high = state.beta / MAX_DRIFT, state.beta * MAX_DRIFT
        pacing = Pacing(
            zero + self.every, zero, low, high, zero, zero + jnp.inf, jnp.stack([zero] * 2)
        )
        return state, (pacing, self.anchor(state))

    def advance(self, problem: Any, state: State, memory: Any) -> tuple[State, Any]:
        state, (pacing, anchor) = self.inner.step(problem, state), memory
        residuals = jnp.stack([state.primal_residual, state.dual_residual])
        worst, totals = jnp.maximum(pacing.worst, jnp.max(residuals)), pacing.totals + residuals
        pacing = pacing.replace(age=pacing.age + 1, worst=worst, totals=totals)
        due = pacing.age >= pacing.wait
        proposal = loops.cond(
            any_lane(due),
            lambda: jnp.broadcast_to(
                self.propose(problem, state, totals, anchor), state.beta.shape
            ),
            lambda: jnp.ones_like(state.beta),
        )
        factor = jnp.clip(jnp.nan_to_num(proposal, nan=1.0), 1 / MAX_CHANGE, MAX_CHANGE)
        factor = jax.lax.stop_gradient(factor)
        large = jnp.any(jnp.maximum(factor, 1 / factor) > self.threshold)
        low = pacing.low
        if not problem.convex:
            low = jnp.where(pacing.worst > 0.99 * pacing.previous, 2 * state.beta, low)
        beta = jnp.where(large, factor, 1) * state.beta
        beta = jnp.minimum(jnp.maximum(beta, low), pacing.high)
        beta = jnp.where(due & (worst > ROUNDINGS * epsilon(worst)), beta, state.beta)
        changed = jnp.any(beta != state.beta)
        restarted = Pacing(
            wait=pacing.wait
            * jnp.where(changed, SLOWDOWN, jnp.full_like(pacing.wait, LENGTHENING)),
            age=jnp.zeros_like(pacing.age),
            low=low,
            high=pacing.high,
            worst=jnp.zeros_like(pacing.worst),
            previous=jnp.where(changed, jnp.inf, pacing.worst),
            totals=jnp.zeros_like(totals),
        )
        memory = where(due, (restarted, self.anchor(state)), (pacing, anchor))
        # Unlike in `steer`, an unchanged β here has an unchanged derivative.
        return when(changed, lambda s: self.inner.with_beta(problem, s, beta), state), memory

    def requirements(self) -> list[Requirement]:
        return [at_least("threshold", self.threshold, 1)]


class ResidualBalancing(Periodic):
    def propose(self, problem: Any, state: State, totals: Array, anchor: Any) -> Array:
        # On a polyhedral problem the two swing in antiphase, so one step's ratio is noise.
        return jnp.sqrt(totals[0] / totals[1])


@runtime_checkable
class HasLeastBeta(Protocol):
    """A solver whose residuals stop following β below some value."""

    def least_beta(self, problem: Any, state: State) -> Array | None:
        """That value, if there is one for this problem."""


class DefaultBalancing(ResidualBalancing):
    """What an algorithm does with β when it is given none."""

    fallback = True

    def start(self, problem: Any, state: State) -> tuple[State, Any]:
        has_least = isinstance(self.inner, HasLeastBeta)
        if not has_least or (low := self.inner.least_beta(problem, state)) is None:  # type: ignore[attr-defined]
            return super().start(problem, state)
        state = self.steer(problem, state, jnp.maximum(state.beta, low))
        state, (pacing, anchor) = super().start(problem, state)
        return state, (pacing.replace(low=low), anchor)


class Spectral(Periodic):
    def anchor(self, state: State) -> State:
        return state.replace(memory=None, units=None, scaling=None)

    def propose(self, problem: Any, state: State, totals: Array, anchor: State) -> Array:
        primal, dual = problem.movement(anchor, state)
        # A term whose z or λ stands still has no finite secant: it borrows from the others.
        primal, dual = state.beta * primal**2, dual**2 / state.beta
        primal, dual = (a + POOLING * jnp.mean(a) for a in (primal, dual))
        # Halfway there in the logarithm, since the secant of one stretch is noisy.
        return jnp.clip((dual / primal) ** 0.25, 0.1, 10)


def residual_balancing(solver: Solver, *, every: int = 10, threshold: ArrayLike = 3.0) -> Solver:
    """Multiplies β by √(primal/dual residual), when that is further than `threshold` from 1.

    The residuals are summed over the steps since the last update. The first wait is `every` steps,
    and later ones are longer. On a nonconvex problem β also doubles, and never falls again,
    whenever the residuals stop falling.

    See Wohlberg, "ADMM penalty parameter selection by residual balancing":
    <https://arxiv.org/abs/1704.06209>

    Args:
        solver: The solver to wrap.
        every: The first wait, in steps.
        threshold: The least factor, up or down, by which β changes.

    Returns:
        The wrapped solver.

    >>> import jadmm
    >>> solver = residual_balancing(jadmm.admm(beta=1e-4))
    """
    solver = steerable("residual_balancing", solver)
    every = as_size("every", every)
    return checked(ResidualBalancing(solver, as_float("threshold", threshold), every))


def spectral(solver: Solver, *, every: int = 10, threshold: ArrayLike = 1.5) -> Solver:
    """Moves each term's β towards ‖Δλ‖/‖Δz‖, the secant curvature of its penalty.

    This is the Barzilai-Borwein estimate, in its geometric-mean form, over the steps since the last
    update. Unlike `residual_balancing` it also finds the ratios between the terms' β.

    See Xu, Figueiredo and Goldstein, "Adaptive ADMM with spectral penalty parameter selection":
    <https://arxiv.org/abs/1605.07246>

    Args:
        solver: The solver to wrap.
        every: As for `residual_balancing`, and so is `threshold`.

    Returns:
        The wrapped solver.

    >>> import jadmm
    >>> solver = spectral(jadmm.admm())
    """
    solver = steerable("spectral", solver)
    return checked(Spectral(solver, as_float("threshold", threshold), as_size("every", every)))


def balanced_by_default(solver: Solver) -> Solver:
    """Adds residual balancing, which any explicit rule for β replaces."""
    return DefaultBalancing(solver, as_float("threshold", 3.0), 10)
