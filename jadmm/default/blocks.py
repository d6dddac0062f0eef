"""The default solver of a separable problem."""

from jadmm.problems import Problem
from jadmm.state import Solver


def for_blocks(problem: Problem) -> Solver:
    raise NotImplementedError
