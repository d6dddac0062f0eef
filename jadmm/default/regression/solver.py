"""Working sets as a `Solver`. A step reduces the problem, solves that, and plans the next."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression import planning
from jadmm.default.regression.finishing import finished
from jadmm.default.regression.ladder import Level, Rung, rungs, stored
from jadmm.default.regression.memory import SearchState, WorkingSetsState, is_searching
from jadmm.default.regression.planning import Plan
from jadmm.default.regression.reduction import prepare
from jadmm.default.regression.stages import solved
from jadmm.default.regression.task import Fit, Outcome, moved
from jadmm.default.regression.terms import roles
from jadmm.default.switching import NEVER
from jadmm.losses.start_values import start_values
from jadmm.operators.dense import Dense
from jadmm.operators.sparse import Sparse
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.control import switch, when
from jadmm.utils.pytree import Tree, where


def applies(problem: Composite) -> bool:
    """Whether the loss is smooth in a stored matrix, and the terms leave many zeros or ties."""
    matrix, found = stored(problem.loss.design_operator), roles(problem)
    is_stored = type(matrix) is Dense or (type(matrix) is Sparse and matrix.by_column.ordered)
    if not is_stored or not problem.loss.smooth or problem.like.ndim > 1 or not found:
        return False
    is_convex = all(term.penalty.convex for term in problem.terms)
    return found != ["ridge"] and (is_convex or "groups" not in found)


class WorkingSets(Solver):
    """A step solves the problem on one set.

    Attributes:
        goal: A residual below which a step need not go, unless it starts there.
        prepared: The Gram matrix of all columns, if every step is to use that.
    """

    goal: Any
    prepared: Any = None

    has_free_beta = False

    def bind(self, problem: Any) -> Solver:
        level = rungs(problem)[0].cheap
        if self.prepared is None and level.is_whole and level.is_exact(problem.loss):
            return self.replace(prepared=prepare(problem.loss, level))
        return self

    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        if x0 is not None:
            return super().init(problem, x0, key)
        state, (value, gradient, _) = problem.initial_state(), start_values(problem.loss)
        return self._started(problem, state, Fit(state.x, value, gradient))

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        return self._started(problem, state, moved(problem.loss, state.x))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        fit, no = moved(problem.loss, x), jnp.asarray(False)
        last = state.memory.last._replace(fit=fit, failed=no)
        memory = state.memory.replace(last=last, is_planned=no)
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def _started(self, problem: Any, state: State, fit: Fit) -> State:
        zero, count, no = jnp.zeros_like(fit.value), 0 * state.count, jnp.asarray(False)
        last, found = Outcome(fit, zero, zero + settings.DAMPING, count + NEVER, no), None
        place, ranking = count + planning.first_place(problem), jnp.zeros(len(fit.x), jnp.float32)
        plan = Plan(place, ranking, count, zero, no, no)
        if not all(term.penalty.convex for term in problem.terms):
            found = SearchState(no, count, count, zero + 1, fit, state.multiplier, zero)
        progress = (zero, zero), count, count + NEVER
        memory = WorkingSetsState(zero + self.goal, ~no, no, last, plan, count, *progress, found)
        return state.replace(memory=memory)

    def step(self, problem: Composite, state: State) -> State:
        ladder = rungs(problem) if self.prepared is None else rungs(problem, is_sweep=True)
        serves = _traced_levels(ladder, self.prepared is not None)
        kept = sorted(set(serves))
        branches = jnp.asarray([kept.index(level) for level in serves], jnp.int32)

        def attempt(state: State) -> Outcome:
            stages = [functools.partial(solved, problem, state, k, self.prepared) for k in kept]
            place = state.memory.plan.level
            found = switch(branches[place], stages)
            # Whatever stood in for a robust form has failed as that form.
            return found._replace(decade=jnp.where(place % 2 == 1, 0, found.decade))

        return steps(problem, state, attempt, lambda new: new.count == state.count)

    def is_searching(self, state: State) -> Array:
        return is_searching(state)

    def gave_up_at(self, state: State) -> Array:
        return state.memory.gave_up_at

    def answer(self, problem: Composite, state: State) -> State:
        if (found := state.memory.search) is None:
            return state
        best = state.replace(x=found.best.x, multiplier=found.multiplier)
        return where(self.is_searching(state) & (found.lowest < jnp.inf), best, state)

    def is_exact(self, problem: Any) -> bool:
        return True

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=500, check_every=250)


def _traced_levels(ladder: list[Rung], is_whole: bool) -> list[Level]:
    """The level that serves each place in a traced program, which must compile them all.

    It takes each second capacity. Sweeps need no robust form but the fallback, and gradient steps
    on a Gram matrix are a part of theirs.
    """
    last, serves = len(ladder) - 1, []
    for k in range(len(ladder)):
        cheap, robust, _ = ladder[last if is_whole or k == last else k + (last - 1 - k) % 2]
        serves += [cheap] * 2 if cheap.sweeps else [robust if cheap.has_gram else cheap, robust]
    return serves


def steps(problem: Composite, state: State, attempt: Any, goes_on: Any) -> State:
    """Solves and plans in turn. A state that is not planned is first planned, in the same loop."""

    def stage(state: State) -> State:
        found = when(state.memory.is_planned, lambda _: attempt(state), state.memory.last)
        return finished(problem, state, found)

    return loops.while_loop(lambda state: ~state.memory.is_planned | goes_on(state), stage, state)
