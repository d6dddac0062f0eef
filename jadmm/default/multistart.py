"""Descends from several starts on a nonconvex problem, and goes on from the lowest point.

The first descent starts where the solve does. Each other starts from a run of ADMM whose β grows:
while β is small the exact proximal maps jump between local minima, and as it grows they settle.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.newton.successive import Successive
from jadmm.default.switching import NEVER, Switch
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import Pytree, Tree, epsilon, static, where


class Search(Pytree):
    """What the search knows.

    Attributes:
        inner: The descending solver's memory at the lowest point.
        lowest: The objective there.
        began: The count at the first start.
        starts: The number of starts to try.
        spent_at: The count after which the inner solver was first too slow on a model.
    """

    inner: Any
    lowest: Array
    began: Array
    starts: Array
    spent_at: Array


class MultiStart(Solver):
    """One step for each start, and then the steps of `descent`.

    A solve from any point but the default start only descends from it.

    Attributes:
        descent: It lowers the objective and settles.
        explorer: A solver of the ADMM family.
        runs: The number of exploring runs.
        gives_up: Whether a descent ends at a model on which its inner solver is too slow.
    """

    descent: Successive
    explorer: Solver
    runs: int = static()
    gives_up: bool = static()

    has_free_beta = False
    # A start gets this many steps, to bring its residuals to this share of the dtype's digits.
    descent_steps = 100
    digits = 0.45
    least_residual = 0.0

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        state, count = self.descent.prepare(problem, state, key), state.count
        starts = jnp.where(jnp.all(state.x == problem.loss.start()), self.runs + 1, 0 * count)
        lowest = jnp.full_like(state.dual_residual, jnp.inf)
        search = Search(state.memory, lowest, count, starts, 0 * count + NEVER)
        return state.replace(memory=search)

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        search = state.memory
        new = self.descent.with_point(problem, state.replace(memory=search.inner), x, z, multiplier)
        return new.replace(memory=search.replace(inner=new.memory))

    def step(self, problem: Composite, state: State) -> State:
        search, count = state.memory, state.count + 1
        index = state.count - search.began
        best = state.replace(memory=search.inner, count=index)
        searching = index < search.starts
        start = when(searching & (index > 0), lambda s: self._explore(problem, s, index - 1), best)
        found = self._descend(problem, start, jnp.where(searching, self.descent_steps, 1))
        value = problem.certify(found, self.descent.is_exact(problem)).objective
        # Only a clear gain counts, so that rounding does not pick between equal minima.
        lower = value + 100 * epsilon(value) ** 0.75 * abs(value) < search.lowest
        take = lower | ~searching | (index == 0)
        best = where(take, found, best)
        search = search.replace(
            inner=best.memory,
            lowest=jnp.where(take, value, search.lowest),
            spent_at=jnp.minimum(
                search.spent_at, jnp.where(self.descent.is_spent(found), count, NEVER)
            ),
        )
        return best.replace(count=count, memory=search)

    def _descend(self, problem: Composite, state: State, steps: Array) -> State:
        def unfinished(new: State) -> Array:
            error = jnp.maximum(new.primal_residual, new.dual_residual)
            far = error > max(epsilon(new.x) ** self.digits, self.least_residual)
            far &= ~(self.descent.is_spent(new) & self.gives_up)
            return (new.count == state.count) | (far & (new.count - state.count < steps))

        return loops.while_loop(unfinished, lambda s: self.descent.step(problem, s), state)

    def _explore(self, problem: Composite, state: State, index: Array) -> State:
        start = blank(problem, state)
        first = jnp.asarray(settings.FIRST_BETAS, problem.dtype)[index % len(settings.FIRST_BETAS)]

        def beta(k: Array) -> Array:
            progress = jnp.maximum(1.5 * k / (settings.SEARCH_ROUNDS - 1) - 0.5, 0)
            return first * (settings.LAST_BETA / first) ** progress

        unpenalized = first == settings.UNPENALIZED
        rounds, length = (
            jnp.where(unpenalized, 1, jnp.int32(n))
            for n in (settings.SEARCH_ROUNDS, settings.SEARCH_LENGTH)
        )
        run = steered(self.explorer, problem, start, beta, rounds, length)
        z, multiplier = where(
            unpenalized, (problem.split(run.x), start.multiplier), (run.z, run.multiplier)
        )
        return self._restart(problem, run.replace(z=z, multiplier=multiplier))

    def _restart(self, problem: Composite, state: State) -> State:
        fresh = self.descent.prepare(problem, state, None)
        unknown = jnp.full_like(state.dual_residual, jnp.inf)
        return fresh.replace(primal_residual=unknown, dual_residual=unknown)

    def is_exact(self, problem: Any) -> bool:
        return self.descent.is_exact(problem)

    def budget(self, problem: Any) -> Budget:
        budget = self.descent.budget(problem)
        return budget._replace(check_every=max(budget.check_every, self.runs + 1))

    def is_searching(self, state: State) -> Array:
        return state.count < state.memory.began + state.memory.starts

    def gave_up_at(self, state: State) -> Array:
        """The count after which a model first proved too hard for the descent."""
        return state.memory.spent_at


class Rescue(Switch):
    """A search that hands over to another as soon as a model is too hard for its descent."""

    first: MultiStart

    def _start_of_second(self, problem: Any, state: State) -> State:
        # A search that is handed over unfinished begins again.
        again = self.first.is_searching(self.of_first(state))
        points = ((s.x, s.z, s.multiplier) for s in (blank(problem, state), state))
        x, z, multiplier = where(again, *points)
        unknown = jnp.where(again, jnp.inf, state.dual_residual)
        return state.replace(x=x, z=z, multiplier=multiplier, dual_residual=unknown)


def blank(problem: Composite, state: State) -> State:
    """The state at the default start, for any solver to prepare."""
    x = problem.loss.start()
    z = problem.split(x)
    state = state.replace(x=x, z=z, multiplier=jax.tree.map(jnp.zeros_like, z), memory=None)
    return state.replace(scaling=tuple(jnp.ones((), x.dtype) for _ in z))


def steered(
    solver: Solver, problem: Composite, start: State, beta: Callable, rounds: Any, length: Any
) -> State:
    """`start`, moved by rounds of `length` steps. In round k, β is `beta(k)` mean curvatures."""
    unit = jnp.full(len(start.z), jnp.mean(start.units.curvature))
    if not problem.loss.smooth:
        unit = unit.at[-1].set(1 / jnp.mean(start.units.steps[-1]))

    def one_round(k: Array, run: State) -> State:
        run = solver.with_beta(problem, run, unit * beta(k.astype(problem.dtype)))
        return loops.fori_loop(0, length, lambda _, s: solver.step(problem, s), run)

    run = loops.fori_loop(0, rounds, one_round, solver.prepare(problem, start, None))
    return start.replace(x=run.x, z=run.z, multiplier=run.multiplier)
