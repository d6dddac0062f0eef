"""Picks a solver from a problem's structure. `routes` has the table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jadmm import phases
from jadmm.default.routes import default_for
from jadmm.default.structure import Structure
from jadmm.default.working_set import sharing
from jadmm.default.working_set.solver import WorkingSets, applies
from jadmm.problems import Composite, Problem
from jadmm.state import Solver, State
from jadmm.utils.shapes import by_structure


def default_solver(problem: Problem) -> Solver:
    """The solver that `solve` uses when it is given none.

    The choice depends on shapes and kinds alone, never on values, so it compiles once.

    Args:
        problem: A composite or a separable problem.

    Returns:
        The solver.

    >>> from jadmm import composite, losses
    >>> solver = default_solver(composite(losses.squared_distance([1.0, 2.0])))
    """
    return default_for(problem, 0.0)


def share(problem: Problem, solves: int = 1) -> sharing.GramForm | None:
    """What so many solves with this loss should prepare once, for `default_for`."""
    if not (isinstance(problem, Composite) and applies(problem)):
        return None
    is_worth = sharing.repays_gram(problem, solves) and by_structure(_has_sets, problem)
    return sharing.multiply_out(problem.loss) if is_worth else None


def _has_sets(problem: Composite) -> bool:
    return Structure(problem).is_sparse_regression


def _on_sets(solver: Solver) -> list[int]:
    """The phases that work on sets."""
    own = [phase.solver for phase in solver.phases] if isinstance(solver, phases.Phases) else []
    return [i for i, s in enumerate(own) if isinstance(getattr(s, "descent", s), WorkingSets)]


def continue_from(solver: Solver, first: State, last: State) -> State | None:
    """The state to go on from under other weights, with no new start; None if there is none.

    `first` and `last` are those at which a solve of the same loss began and ended.
    """
    index = next((i for i in _on_sets(solver) if phases.is_present(last, i)), None)
    if index is None:
        return None
    watch = first.memory[0].watch
    watch = watch.replace(progress=watch.progress.replace(at=last.count))
    new = phases.view(last, index).replace(dual_residual=first.dual_residual)
    return phases.merge(last, index, new, watch)


def known_loss(solver: Solver, start: State, is_trusted: bool) -> Callable[[State], Any] | None:
    """For the driver: the loss and the gradient that a step on working sets has just evaluated.

    Only a sweep's certificates take them, since two more passes over X would double its time.
    """
    if not (indices := _on_sets(solver)):
        return None
    index = next(i for i in indices if not is_trusted or phases.is_present(start, i))

    def known(state: State) -> Any:
        part = state.memory[index]
        fit = getattr(part.memory, "inner", part.memory).last.fit
        return part.watch.has_ended if is_trusted else np.True_, fit.value, fit.gradient

    return known
