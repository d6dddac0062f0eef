"""Takes the steps of `WorkingSets` from Python, which compiles a stage only when it is reached."""

from typing import Any

import jax
import numpy as np

from jadmm.default.regression.reduction import Level, Reduction
from jadmm.default.regression.solver import WorkingSets
from jadmm.default.switching import NEVER, Switch
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.precision import full_precision

_SOLVER = WorkingSets(np.zeros(()))  # Its stages read the goal from the state.
MOST_STEPS = _SOLVER.budget(None).max_iter
_SWITCH = Switch(_SOLVER, _SOLVER)  # Only for its view of a state.
_reduced = jax.jit(full_precision(_SOLVER.reduced), static_argnums=2)
_solved = jax.jit(full_precision(_SOLVER.solved), static_argnums=2)
_finished = jax.jit(full_precision(_SOLVER.finished))


class Stepper:
    """Keeps the last reduction, for the steps and the weights that share it."""

    def __init__(self, pairs: list[tuple[Level, Level]]) -> None:
        self.ladder, self.version = [level for pair in pairs for level in pair], -1
        self.reduction: Reduction | None = None

    def step(self, problem: Composite, state: State) -> State:
        """`WorkingSets.step`, for a problem with the loss of the one that it was made for."""
        state = self.planned(problem, state)
        plan = state.memory.plan
        level, version = self.ladder[np.asarray(plan.level)], np.asarray(plan.version)
        if version != self.version:
            self.reduction = None  # Frees it first.
            self.reduction = _reduced(problem, state, level._replace(polishes=False))
            self.version = int(version)
        found = _solved(problem, state, level, self.reduction)
        state = _finished(problem, state, found)
        return state if np.asarray(found.counts) else self.step(problem, state)

    def planned(self, problem: Composite, state: State) -> State:
        """The state with its residual, and a plan for the next step."""
        if np.asarray(state.memory.is_planned):
            return state
        if np.asarray(state.memory.plan.level) < 0:  # A new start counts versions anew.
            self.version = -1
        return _finished(problem, state, state.memory.last)

    def steps(
        self, problem: Composite, state: State, trigger: Any, most: int, show: Any = None
    ) -> tuple[State, int]:
        """Steps until the residual reaches `trigger`, or it gives up; at most `most` times."""
        trigger = np.asarray(trigger)
        for taken in range(most):
            if np.asarray(state.memory.gave_up_at) < NEVER:
                return state, taken
            state = self.step(problem, state)
            if show is not None:
                show(taken + 1, state)
            if has_reached(state, trigger) or np.isnan(state.dual_residual):
                return state, taken + 1
        return state, most

    def advance(self, problem: Any, state: State, *limits: Any) -> tuple[State, int]:
        """`steps`, on the state of the whole default solver."""
        new, taken = self.steps(problem, _SWITCH.of_first(state), *limits)
        return _SWITCH.with_first(state, new), taken


def renewed(state: State, first: State) -> State:
    """The state for other weights in the terms, with the same set and Hessian.

    It takes its flags from a `first` state, since each NumPy one would cost a transfer.
    """
    flags = {name: getattr(first.memory, name) for name in ("is_fresh", "is_planned", "gave_up_at")}
    return state.replace(memory=state.memory.replace(**flags))


def has_reached(state: State, trigger: Any) -> bool:
    """Whether any search is over, and the residual is at most `trigger`."""
    is_searching = state.memory.search is not None and np.asarray(state.memory.search.goes_on)
    return not is_searching and bool(np.asarray(state.dual_residual) <= trigger)


@jax.jit
@full_precision
def started(problem: Composite, x0: Any, tol: Any, solves: Any) -> State:
    """The first state of a sweep of so many solves, which all gain from a large Gram matrix."""
    state = WorkingSets(tol).init(problem, x0)
    return state.replace(memory=state.memory.replace(passes=solves))
