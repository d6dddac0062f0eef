"""Starts with a cheap solver, and hands over to a robust one when that progresses too slowly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.state import Budget, Solver, State
from jadmm.utils.control import when
from jadmm.utils.pytree import Pytree, Tree, static, where, zeros_from
from jadmm.wrappers.base import Wrapper, peel

NEVER = 2**30


class Progress(Pytree):
    """The least residual before this run of steps, and so far; and the count at giving up."""

    before: Array
    least: Array
    gave_up_at: Array


class Watched(Wrapper):
    """Gives up after a run of `decade` steps that has not cut the residuals tenfold."""

    decade: int = static()

    def start(self, problem: Any, state: State) -> tuple[State, Progress]:
        one = jnp.ones_like(state.dual_residual)
        return state, Progress(one, one, 0 * state.count + NEVER)

    def advance(self, problem: Any, state: State, seen: Progress) -> tuple[State, Progress]:
        state = self.inner.step(problem, state)
        least = jnp.fmin(seen.least, jnp.maximum(state.primal_residual, state.dual_residual))
        is_due = state.count % self.decade == 0
        count = jnp.where(is_due & ~(least < seen.before / 10), state.count, NEVER)
        before = jnp.where(is_due, least, seen.before)
        return state, Progress(before, least, jnp.minimum(seen.gave_up_at, count))

    def gave_up_at(self, state: State) -> Array:
        return peel(state)[1].gave_up_at


class Part(Pytree):
    """The fields of a state that belong to one solver."""

    beta: Array
    scaling: Any
    memory: Any


def part_of(state: State) -> Part:
    return Part(state.beta, state.scaling, state.memory)


def view(state: State, part: Part) -> State:
    """The state as the part's solver sees it."""
    return state.replace(beta=part.beta, scaling=part.scaling, memory=part.memory)


class Switch(Solver):
    """`first` until it gives up, then `second`. The state shows the first one's β throughout.

    Attributes:
        first: A solver whose `gave_up_at(state)` is the count at which it did so, or `NEVER`.
        armed: False leaves out the second solver's code, for the steps before it is needed.
    """

    first: Any
    second: Solver
    armed: bool = static(default=True)

    has_free_beta = False

    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        return self._with_second(problem, self.first.init(problem, x0, key), key)

    def prepare(self, problem: Any, state: State, key: Array | None) -> State:
        return self._with_second(problem, self.first.prepare(problem, state, key), key)

    def _with_second(self, problem: Any, state: State, key: Array | None) -> State:
        # Zeros hold the second solver's place, so that its factors are not built until needed.
        second = zeros_from(lambda state: part_of(self.second.prepare(problem, state, key)), state)
        return state.replace(memory=(state.memory, second))

    def of_first(self, state: State) -> State:
        """The state as the first solver sees it."""
        return state.replace(memory=state.memory[0])

    def with_first(self, state: State, new: State) -> State:
        """The inverse of `of_first`."""
        return new.replace(memory=(new.memory, state.memory[1]))

    def _start_of_second(self, problem: Any, state: State) -> State:
        return state

    def _first(self, state: State, method: Any) -> State:
        return self.with_first(state, method(self.of_first(state)))

    def _second(self, state: State, method: Any) -> State:
        new = method(view(state, state.memory[1]))
        return view(new, part_of(state).replace(memory=(state.memory[0], part_of(new))))

    def step(self, problem: Any, state: State) -> State:
        def early(state: State) -> State:
            return self._first(state, lambda s: self.first.step(problem, s))

        def hand_over(state: State) -> State:
            state = self._start_of_second(problem, state)
            return self._second(state, lambda _: self.second.prepare(problem, state, None))

        def late(state: State) -> State:
            return self._second(state, lambda s: self.second.step(problem, s))

        if not self.armed:
            return early(state)
        count, after = state.count, self._handover(state)
        state = when(count < after, early, state)
        return when(count >= after, late, when(count == after, hand_over, state))

    def _handover(self, state: State) -> Any:
        return self.first.gave_up_at(self.of_first(state))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        def move(solver: Solver) -> Any:
            return lambda state: solver.with_point(problem, state, x, z, multiplier)

        state = self._first(state, move(self.first))
        if not self.armed:
            return state
        is_late = state.count > self._handover(state)
        return when(is_late, lambda state: self._second(state, move(self.second)), state)

    def bind(self, problem: Any) -> Solver:
        return self.replace(first=self.first.bind(problem))

    def opening(self) -> tuple[Solver, int]:
        return self.replace(armed=False), NEVER

    def handovers(self, state: State) -> tuple[Any, ...]:
        return self._handover(state), *self.second.handovers(view(state, state.memory[1]))

    def answer(self, problem: Any, state: State) -> State:
        found = self.first.answer(problem, self.of_first(state)).replace(memory=state.memory)
        return where(state.count <= self._handover(state), found, state)

    def is_searching(self, state: State) -> Array:
        first = self.first.is_searching(self.of_first(state))
        second = self.second.is_searching(view(state, state.memory[1]))
        return jnp.where(state.count <= self._handover(state), first, second)

    def is_exact(self, problem: Any) -> bool:
        return self.first.is_exact(problem) and self.second.is_exact(problem)

    def budget(self, problem: Any) -> Budget:
        first, second = self.first.budget(problem), self.second.budget(problem)
        return first._replace(max_iter=first.max_iter + second.max_iter)

    def pace(self, problem: Any, state: State) -> Budget:
        first = self.first.pace(problem, self.of_first(state))._replace(patience=NEVER)
        second = self.second.pace(problem, view(state, state.memory[1]))
        # The first solver's lack of progress is no stall, and does not count against the second.
        after = self._handover(state)
        waited = jnp.where(state.count < after + second.patience, after, 0)
        second = second._replace(patience=jnp.int32(second.patience) + waited)
        return where(state.count < after, *jax.tree.map(jnp.int32, (first, second)))
