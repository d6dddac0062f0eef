"""The compiler's effort on each program of an eager solve, in proportion to the work that it does.

The choice follows from shapes and from the count of steps, never from a clock, so that a solve
repeats to the last bit.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jadmm.operators.dense import Dense
from jadmm.problems import Composite, Problem
from jadmm.solving.request import Request
from jadmm.utils.programs import SMALL, Effort, entries
from jadmm.utils.pytree import is_floating

SHORT = 2**11  # Loops over a longer variable gain tenfold from vector instructions.
STEP_OVERHEAD = 5000  # A step's fixed cost, in entries.
PAYBACK = 2e8  # Unoptimised steps over this many entries take about as long as optimising them.


def for_one_pass(problem: Problem) -> Effort:
    """For the start and the checks."""
    return _effort(problem, entries(problem) > SMALL)


def for_steps(request: Request) -> Callable[[int], Effort]:
    """For the steps, given how many have been taken."""
    problem, size = request.problem, entries(request.problem)
    is_long = isinstance(problem, Composite) and problem.like.size > SHORT
    is_large = size > SMALL or is_long or (request.solver is not None and request.solver.stochastic)
    least = _effort(problem, is_large)
    most = least._replace(optimizes=True)
    return lambda steps: most if steps * (size + STEP_OVERHEAD) > PAYBACK else least


def for_sweep(problem: Problem) -> Effort:
    """For a path, or a loop of warm starts, which has solves enough to repay optimised code."""
    return _effort(problem, True)


def _effort(problem: Any, optimizes: bool) -> Effort:
    is_dense = is_short = False
    if isinstance(problem, Composite):
        is_dense = isinstance(problem.loss.design_operator, Dense)
        is_dense &= all(map(is_floating, jax.tree.leaves(problem)))
        is_short = max(problem.like.size, *np.shape(getattr(problem.loss, "y", [0]))) <= SHORT
    # float64 can spare the roundings of a plain sum, and so can a short one.
    is_plain = (is_dense or not optimizes) and (is_short or problem.dtype == np.float64)
    return Effort(optimizes, splits_sums=not is_plain, fuses_scatters=not is_dense)
