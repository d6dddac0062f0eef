"""The default solver of a composite problem."""

from jadmm.algorithms.admm import admm
from jadmm.algorithms.gist import gist
from jadmm.problems import Composite, direct
from jadmm.state import Solver


def for_composite(problem: Composite) -> Solver:
    return gist() if problem.loss.smooth and direct.order(problem) is not None else admm()
