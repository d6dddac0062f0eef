"""Takes the steps of `WorkingSets` from Python, which compiles a level only when it is reached."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.ladder import Level
from jadmm.default.regression.memory import is_searching
from jadmm.default.regression.reduction import prepare
from jadmm.default.regression.solver import steps
from jadmm.default.regression.stages import solved
from jadmm.default.switching import NEVER
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.programs import Effort, Program

ENDED = -1


@Program
def _run(
    problem: Composite,
    state: State,
    prepared: Any,
    trigger: Array,
    most: Array,
    *,
    ladder: tuple[Level, ...],
    level: Level,
) -> tuple[State, Array]:
    """Steps while the plans name this level. Also returns the next level's place, or `ENDED`."""
    if level.is_whole and prepared is None:
        prepared = prepare(problem.loss, level)

    def has_ended(now: State) -> Array:
        is_near = (now.dual_residual <= trigger) & ~is_searching(now)
        is_lost = jnp.isnan(now.dual_residual) | (now.memory.gave_up_at < NEVER)
        return (is_near | is_lost) & (now.count > state.count)

    def goes_on(now: State) -> Array:
        is_same = jnp.asarray([form == level for form in ladder])[now.memory.plan.level]
        return is_same & (now.count - state.count < most) & ~has_ended(now)

    end = steps(problem, state, lambda now: solved(problem, now, level, prepared), goes_on)
    return end, jnp.where(has_ended(end), ENDED, end.memory.plan.level)


class Stepper(NamedTuple):
    """Steps the whole default solver's state, whose first part is that of the working sets.

    Attributes:
        first: The place in the `ladder` of a cold start's first level.
    """

    ladder: tuple[Level, ...]
    first: int
    effort: Effort

    def _call(
        self, run: Any, problem: Any, bound: Any, place: int, state: State, *limits: Any
    ) -> Any:
        level = self.ladder[place]
        # Unoptimised, a loop of scalars runs about seven times more slowly.
        effort = self.effort._replace(optimizes=self.effort.optimizes or level.sweeps)
        options = {"effort": effort, "ladder": self.ladder, "level": level}
        return run(problem, state, bound and bound.first.prepared, *limits, **options)

    def ahead(self, problem: Any, bound: Any, whole: State, trigger: Any) -> None:
        """Begins to compile a cold start's steps."""
        state = whole.replace(memory=whole.memory[0])
        self._call(_run.ahead, problem, bound, self.first, state, trigger, np.int32(0))

    def advance(
        self, problem: Any, bound: Any, whole: State, trigger: Any, most: int, show: Any = None
    ) -> tuple[State, int]:
        """Takes at most `most` steps, and returns their number too.

        It stops once the residual reaches `trigger`, or when the working sets give up.
        """
        state, first = whole.replace(memory=whole.memory[0]), int(np.asarray(whole.count))
        place, taken = int(np.asarray(state.memory.plan.level)), 0
        while place != ENDED and taken < most:
            left = np.int32(min(most - taken, settings.SET_STEPS if show is None else 1))
            state, found = self._call(_run, problem, bound, place, state, trigger, left)
            place, taken = int(np.asarray(found)), int(np.asarray(state.count)) - first
            if show is not None:
                show(taken, state)
        return state.replace(memory=(state.memory, whole.memory[1])), taken
