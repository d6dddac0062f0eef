"""Descends from several starts on a nonconvex problem, and goes on from the lowest point.

The first descent starts where the solve does. Most others start from a run of ADMM whose β grows:
while β is small the exact proximal maps jump between local minima, and as it grows they settle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default.settings import Schedule, Start
from jadmm.phases import estimate
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import Pytree, Tree, epsilon, static, vdot, where


class Neighborhood(NamedTuple):
    """A cheap stand-in for the problem near a point, for a run of ADMM to explore.

    Attributes:
        state: The point, in the stand-in's terms. Its `scaling` and `units` set the run's β.
        lift: From a state of the stand-in to the problem's x, z and multipliers.
        fits: Whether the stand-in has room to move in.
    """

    problem: Composite
    state: State
    lift: Callable[[State], tuple]
    fits: Any = True


class SearchState(Pytree):
    """What the search knows.

    Attributes:
        inner: The descending solver's memory at the lowest point.
        lowest: The objective there.
        tried: The number of starts taken, of `starts`.
    """

    inner: Any
    lowest: Array
    tried: Array
    starts: Array


class Search(Solver):
    """One step for each start, and then the steps of `descent`.

    A solve from any point but the default start only descends from it.

    Attributes:
        descent: It lowers the objective and settles. It also gives a `neighborhood` of a point,
            and can `restart` from one, by way of the convex relaxation if asked.
        explorer: A solver of the ADMM family.
    """

    descent: Any
    explorer: Solver
    schedule: Schedule = static()

    has_free_beta = False

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        state, zero = self.descent.prepare(problem, state, key), 0 * state.count
        is_cold = jnp.all(state.x == problem.loss.start())
        starts = jnp.where(is_cold, len(self.schedule.starts) + 1, zero)
        lowest = jnp.full_like(state.dual_residual, jnp.inf)
        return state.replace(memory=SearchState(state.memory, lowest, zero, starts))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        search = state.memory
        new = self.descent.with_point(problem, state.replace(memory=search.inner), x, z, multiplier)
        return new.replace(memory=search.replace(inner=new.memory))

    def step(self, problem: Composite, state: State) -> State:
        search, is_searching = state.memory, self.is_searching(state)
        best = state.replace(memory=search.inner, count=search.tried)
        explores = is_searching & (search.tried > 0)
        start = when(explores, lambda best: self._explore(problem, best, search.tried - 1), best)
        found = self._descend(problem, start, jnp.where(is_searching, self.schedule.steps, 1))

        value = _lagrangian(problem, found)
        # Only a clear gain counts, so that rounding does not pick between equal minima.
        takes = ~explores | (value + 100 * epsilon(value) ** 0.75 * abs(value) < search.lowest)
        best = where(takes, found, best)
        if getattr(self.descent, "gives_up", False):  # The next phase's search then begins anew.
            blank = _blank(problem, found).replace(memory=best.memory, scaling=best.scaling)
            best = where(is_searching & (estimate(found) == jnp.inf), blank, best)
        lowest = jnp.where(takes, value, search.lowest)
        search = SearchState(best.memory, lowest, search.tried + 1, search.starts)
        return best.replace(count=state.count + 1, memory=search)

    def _descend(self, problem: Composite, state: State, steps: Array) -> State:
        def goes_on(new: State) -> Array:
            is_far = estimate(new) > max(epsilon(new.x) ** 0.45, self.schedule.residual)
            is_far = (is_far | self.descent.is_searching(new)) & (estimate(new) < jnp.inf)
            return (new.count == state.count) | (is_far & (new.count - state.count < steps))

        return loops.while_loop(goes_on, lambda s: self.descent.step(problem, s), state)

    def _explore(self, problem: Composite, best: State, index: Array) -> State:
        schedule, dtype = self.schedule, problem.dtype
        betas, *flags = zip(*schedule.starts, strict=True)
        start = Start(jnp.asarray(betas, dtype)[index], *(jnp.asarray(f)[index] for f in flags))

        def run(point: tuple) -> tuple:
            near = self.descent.neighborhood(problem, best)
            first = near.state
            if not all(each.is_from_best for each in schedule.starts):
                first = where(start.is_from_best, first, _blank(near.problem, first))
            return where(near.fits, near.lift(self._anneal(near.problem, first, start)), point)

        x, z, multiplier = when(start.beta > 0, run, (best.x, best.z, best.multiplier))
        return self.descent.restart(problem, best, x, z, multiplier, start.beta == 0)

    def _anneal(self, problem: Composite, state: State, start: Start) -> State:
        """Rounds of the explorer's steps, in which β grows from `start.beta` mean curvatures."""
        solver, schedule = self.explorer, self.schedule
        unit = jnp.full(len(state.z), jnp.mean(state.units.curvature))
        if not problem.loss.smooth:
            unit = unit.at[-1].set(1 / jnp.mean(state.units.steps[-1]))
        rounds, length = (
            jnp.where(start.is_one_step, 1, jnp.int32(count))
            for count in (schedule.rounds, schedule.length)
        )

        def one_round(k: Array, run: State) -> State:
            share = k.astype(unit.dtype) / (schedule.rounds - 1)
            share = jnp.maximum(share - schedule.hold, 0) / (1 - schedule.hold)
            beta = unit * start.beta * (schedule.last_beta / start.beta) ** share
            run = solver.with_beta(problem, run, beta)
            return loops.fori_loop(0, length, lambda _, s: solver.step(problem, s), run)

        run = loops.fori_loop(0, rounds, one_round, solver.prepare(problem, state, None))
        plain = problem.split(run.x), state.multiplier
        z, multiplier = where(start.is_one_step, plain, (run.z, run.multiplier))
        found = run.x, z, multiplier
        x, z, multiplier = where(jnp.isfinite(jnp.sum(run.x)), found, (state.x, state.z, plain[1]))
        return state.replace(x=x, z=z, multiplier=multiplier)

    def is_exact(self, problem: Any) -> bool:
        return self.descent.is_exact(problem)

    def budget(self, problem: Any) -> Budget:
        budget = self.descent.budget(problem)
        return budget._replace(check_every=max(budget.check_every, len(self.schedule.starts) + 1))

    def is_searching(self, state: State) -> Array:
        return state.memory.tried < state.memory.starts


def _blank(problem: Composite, state: State) -> State:
    """The state at the default start."""
    x = problem.loss.start()
    z = problem.split(x)
    return state.replace(x=x, z=z, multiplier=jax.tree.map(jnp.zeros_like, z))


def _lagrangian(problem: Composite, state: State) -> Array:
    """The objective, in a form that errs only to second order while F x and z still differ."""
    total = problem.smooth(state.x)[0]
    parts = zip(problem.splits, problem.split(state.x), state.z, state.multiplier, strict=True)
    for split, image, z, dual in parts:
        total += 0 if split.penalty.constraint else split.penalty.value(z)
        total += 0 if split.penalty.has_cusp else vdot(dual, image - z)
    return total
