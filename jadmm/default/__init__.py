"""Picks a solver from a problem's structure."""

from typing import Any

from jadmm.default.blocks import for_blocks
from jadmm.default.composite import for_composite, has_working_sets
from jadmm.default.regression.ladder import Level, levels, rungs
from jadmm.default.regression.planning import first_place
from jadmm.default.regression.stepping import Stepper
from jadmm.problems import Composite, Problem
from jadmm.state import Solver
from jadmm.utils.programs import Effort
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


def default_for(problem: Problem, tol: Any) -> Solver:
    """`default_solver`, whose inner solves go no further than `tol` needs."""
    return for_composite(problem, tol) if isinstance(problem, Composite) else for_blocks(problem)


def stepper_for(problem: Problem, effort: Effort) -> Stepper | None:
    """What takes the default's first steps from Python, if those are on working sets."""
    found = by_structure(_ladder, problem) if isinstance(problem, Composite) else None
    return None if found is None else Stepper(found[0], found[1], effort)


def sweep_levels(problem: Problem) -> tuple[Level, ...] | None:
    """The levels of a sweep of weights, if it goes by working sets."""
    return by_structure(_sweep_levels, problem) if isinstance(problem, Composite) else None


def _ladder(problem: Composite) -> Any:
    return (
        (tuple(levels(rungs(problem))), first_place(problem)) if has_working_sets(problem) else None
    )


def _sweep_levels(problem: Composite) -> Any:
    return tuple(levels(rungs(problem, True))) if has_working_sets(problem) else None
