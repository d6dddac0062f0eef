"""The default solver works on rows padded to a ladder of sizes, so that they share its programs."""

from typing import Any

import jax

from jadmm.losses.linear import LinearModel
from jadmm.losses.padding import is_stored, padded_loss
from jadmm.problems import Composite, Problem
from jadmm.solution import Solution
from jadmm.solving.request import Request
from jadmm.utils.padding import leading, lengthened


def pad_problem(problem: Any) -> Any:
    """The same problem, with rows of weight zero if it is a linear model of a stored matrix."""
    if not _has_rows(problem):
        return problem
    return problem.replace(loss=padded_loss(problem.loss))


def pad(request: Request) -> Request:
    """A named solver keeps the user's rows, which its state and its samples refer to."""
    if request.solver is not None or not _has_rows(request.problem):
        return request
    problem, init = pad_problem(request.problem), request.init
    if isinstance(init, Solution) and not problem.loss.smooth:
        init = init.replace(multiplier=_pad_multiplier(init.multiplier, request.problem, problem))
    return request.replace(problem=problem, init=init)


def trim(solution: Solution, problem: Any) -> Solution:
    """The solution with the problem's own rows in the multiplier of a nonsmooth loss."""
    if not _has_rows(problem) or problem.loss.smooth:
        return solution
    *others, last = solution.multiplier
    return solution.replace(multiplier=(*others, leading(last, len(problem.loss.y))))


def _has_rows(problem: Problem) -> bool:
    loss: Any = problem.loss if type(problem) is Composite else None
    return type(loss) is LinearModel and is_stored(loss.design)


def _pad_multiplier(multiplier: Any, problem: Any, longer: Any) -> Any:
    parts = jax.tree.leaves(multiplier)
    if not parts or parts[-1].shape != problem.loss.y.shape:
        return None
    return (*parts[:-1], lengthened(parts[-1], len(longer.loss.y)))
