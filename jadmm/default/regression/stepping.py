"""Takes the steps of `WorkingSets` from Python, which compiles a stage only when it is reached."""

from typing import Any

import numpy as np

from jadmm.default.regression.reduction import Level, Reduction
from jadmm.default.regression.solver import WorkingSets, lifted
from jadmm.default.regression.subproblem import solve_on
from jadmm.default.switching import NEVER, Switch
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.programs import Effort, Program

SOLVER = WorkingSets(np.zeros(()))  # Its stages read the goal from the state.
_SWITCH = Switch(SOLVER, SOLVER)  # Only for its view of a state.
_reduced, _posed, _solved = Program(SOLVER.reduced), Program(SOLVER.posed), Program(solve_on)
_lifted, _finished = Program(lifted), Program(SOLVER.finished)


class Stepper:
    """Keeps the last reduction, for the steps and the weights that share it."""

    def __init__(self, pairs: list[tuple[Level, Level]], effort: Effort) -> None:
        self.ladder, self.effort = [level for pair in pairs for level in pair], effort
        self.version: Any = None
        self.reduction: Any = None

    def reduced(self, problem: Composite, state: State) -> tuple[Reduction, Level]:
        """The small problem that a planned state asks for."""
        plan = state.memory.plan
        level = self.ladder[np.asarray(plan.level)]
        version = np.asarray(plan.version)[int(level.has_gram)], level
        if version != self.version:
            self.reduction = None  # Frees it first.
            self.reduction = _reduced(
                problem, state, effort=self.effort, level=level.for_matrices()
            )
            self.version = version
        return self.reduction, level

    def step(self, problem: Composite, state: State) -> State:
        """`WorkingSets.step`, for a problem with the loss of the one that it was made for."""
        state = self.planned(problem, state)
        (small, level), loss, effort = self.reduced(problem, state), problem.loss, self.effort
        form = level.for_vectors()
        task = _posed(problem, state, small.without_hessian(), effort=effort, level=form)
        found = _solved(task, small.hessian, small.loss_on(loss, level), effort=effort, level=level)
        fit, chosen = _lifted(loss, small.without_hessian(), found.fit, effort=effort, level=form)
        new = self.finished(problem, state, found._replace(fit=fit), chosen)
        return new if np.asarray(new.count) > np.asarray(state.count) else self.step(problem, new)

    def finished(self, problem: Composite, state: State, found: Any, chosen: Any) -> State:
        """`WorkingSets.finished`."""
        return _finished(problem, state, found, chosen, effort=self.effort)

    def planned(self, problem: Composite, state: State) -> State:
        """The state with its residual, and a plan for the next step."""
        if np.asarray(state.memory.is_planned):
            return state
        if np.asarray(state.memory.plan.level) < 0:  # A new start counts versions anew.
            self.version = None
        return self.finished(problem, state, state.memory.last, state.memory.chosen)

    def advance(
        self, problem: Any, whole: State, trigger: Any, most: int, show: Any = None
    ) -> tuple[State, int]:
        """Steps the whole default solver's state, at most `most` times.

        It stops once the residual reaches `trigger`, or when the working sets give up.
        """
        state, trigger, taken = _SWITCH.of_first(whole), np.asarray(trigger), 0
        while taken < most and not has_given_up(state):
            state, taken = self.step(problem, state), taken + 1
            if show is not None:
                show(taken, state)
            residual = np.asarray(state.dual_residual)
            if np.isnan(residual) or (residual <= trigger and not is_searching(state)):
                break
        return _SWITCH.with_first(whole, state), taken


def has_given_up(state: State) -> bool:
    return bool(np.asarray(state.memory.gave_up_at) < NEVER)


def is_searching(state: State) -> bool:
    return state.memory.search is not None and bool(np.asarray(state.memory.search.goes_on))
