"""Takes the steps of `WorkingSets` from Python, which compiles a level only when it is reached."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import settings
from jadmm.default.regression import solver
from jadmm.default.regression.ladder import Level
from jadmm.default.regression.reduction import prepare
from jadmm.default.switching import NEVER
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.programs import Effort, Program

PAUSED = -1


@Program
def _run(
    problem: Composite,
    state: State,
    prepared: Any,
    trigger: Array,
    most: Array,
    *,
    ladder: tuple,
    level: Level,
) -> tuple[State, Array]:
    """Steps while the plans name this level. Also returns the next level's place, or `PAUSED`."""
    if level.is_whole and prepared is None:
        prepared = prepare(problem.loss, level)

    def is_due(now: State) -> Array:
        is_near = (now.dual_residual <= trigger) & ~solver.is_searching(now)
        has_ended = is_near | jnp.isnan(now.dual_residual) | (now.memory.gave_up_at < NEVER)
        return has_ended & (now.count > state.count) | (now.count - state.count >= most)

    def goes_on(now: State) -> Array:
        return jnp.asarray([form == level for form in ladder])[now.memory.plan.level] & ~is_due(now)

    end = solver.steps(
        problem, state, lambda now: solver.solved(problem, now, level, prepared), goes_on
    )
    return end, jnp.where(is_due(end), PAUSED, end.memory.plan.level)


class Stepper:
    """Steps the whole default solver's state, whose first part is that of the working sets."""

    def __init__(self, ladder: tuple[Level, ...], first: int, effort: Effort) -> None:
        self.ladder, self.first, self.effort = ladder, first, effort

    def _call(
        self, run: Any, problem: Any, bound: Any, state: State, place: int, *limits: Any
    ) -> Any:
        options = {"effort": self.effort, "ladder": self.ladder, "level": self.ladder[place]}
        return run(problem, state, bound and bound.first.prepared, *limits, **options)

    def ahead(self, problem: Any, bound: Any, whole: State, trigger: Any) -> None:
        """Begins to compile a cold start's steps."""
        state = whole.replace(memory=whole.memory[0])
        self._call(_run.ahead, problem, bound, state, self.first, trigger, np.int32(0))

    def advance(
        self, problem: Any, bound: Any, whole: State, trigger: Any, most: int
    ) -> tuple[State, int]:
        """Takes at most `most` steps, and returns their number too.

        It stops once the residual reaches `trigger`, or when the working sets give up.
        """
        state, first = whole.replace(memory=whole.memory[0]), int(np.asarray(whole.count))
        place, taken = int(np.asarray(state.memory.plan.level)), 0
        while place != PAUSED:
            left = np.int32(min(most, settings.SET_STEPS) - taken)
            state, found = self._call(_run, problem, bound, state, place, trigger, left)
            place, taken = int(np.asarray(found)), int(np.asarray(state.count)) - first
        return state.replace(memory=(state.memory, whole.memory[1])), taken
