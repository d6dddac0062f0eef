"""The default solver of a separable problem."""

import math

from jadmm import wrappers
from jadmm.algorithms.ladmap import Alternating
from jadmm.problems import Problem
from jadmm.problems.separable import Separable
from jadmm.state import Solver
from jadmm.utils.checks import as_float

ANDERSON_LIMIT = 50_000  # Unknowns. Past this its history costs more than the steps it saves.


def for_blocks(problem: Problem) -> Solver:
    """Over-relaxed alternation between the slack blocks and the rest, with a secant rule for β."""
    if not isinstance(problem, Separable):
        raise TypeError(f"{type(problem).__name__} has no default solver; name one")
    if not problem.convex:
        return wrappers.residual_balancing(Alternating(None, as_float("relaxation", 1.0)))
    solver = wrappers.spectral(Alternating(None, as_float("relaxation", 1.6)))
    size = sum(stack.length * math.prod(stack.block.shape or ()) for stack in problem.stacks)
    is_sharded = any(stack.mesh is not None for stack in problem.stacks)
    return solver if is_sharded or size > ANDERSON_LIMIT else wrappers.anderson(solver, every=5)
