"""Picks a solver from a problem's structure."""

from jadmm.default.blocks import for_blocks
from jadmm.default.composite import for_composite
from jadmm.problems import Composite, Problem
from jadmm.state import Solver


def default_solver(problem: Problem) -> Solver:
    """The solver that `solve` uses when it is given none.

    The choice depends on shapes and kinds alone, never on values, so it compiles once.
    """
    return for_composite(problem) if isinstance(problem, Composite) else for_blocks(problem)
