"""Picks a solver from a problem's structure."""

from jadmm.algorithms.admm import admm
from jadmm.problems import Problem
from jadmm.state import Solver


def default_solver(problem: Problem) -> Solver:
    """The solver that `solve` uses when it is given none."""
    return admm()
