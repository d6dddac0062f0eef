"""What every sweep shares: the options of a solve, a limit on memory, and one warning."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jadmm.problems.base import Problem
from jadmm.solution import ConvergenceWarning, Solution, Status
from jadmm.solving.padding import pad_problem
from jadmm.solving.request import Request, in_present_mode, make_request
from jadmm.solving.run import fulfil
from jadmm.state import Solver
from jadmm.utils.pytree import Tree

Build = Callable[..., Problem]

SWEEP_LIMIT = 2**32  # The most bytes that a sweep's results may take.


class Fitter(NamedTuple):
    """The options of `solve` that stay the same along a sweep."""

    solver: Solver | None = None
    tol: Any = None
    max_iter: Any = None
    key: Array | None = None

    def __call__(self, problem: Problem, init: Any, shared: Any = None) -> Solution:
        """`solve`, without its warning."""
        return fulfil(self.request(problem, init).replace(shared=shared))

    def request(self, problem: Problem, init: Any) -> Request:
        return make_request(problem, self.solver, self.tol, self.max_iter, None, init, self.key)

    def pad(self, problem: Problem) -> Any:
        """The problem as the solver gets it."""
        problem = in_present_mode(problem)
        return pad_problem(problem) if self.solver is None else problem


def build_problem(build: Build, *weights: Any) -> Problem:
    """`build(*weights)`, checked."""
    if not callable(build):
        raise TypeError(f"build must be a function of the weights, got {type(build).__name__}")
    problem = build(*weights)
    if not isinstance(problem, Problem):
        raise TypeError(f"build must return a problem, got {type(problem).__name__}")
    return problem


def bytes_of(tree: Tree) -> int:
    """The memory that a pytree of arrays, or of their shapes, takes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_size(what: str, size: float, alternative: str) -> None:
    """Refuses a sweep whose results would exhaust memory."""
    if size > SWEEP_LIMIT:
        raise ValueError(
            f"{what} would take {size / 2**30:.0f} GiB, past the limit of "
            f"{SWEEP_LIMIT // 2**30}; {alternative}"
        )


def warn_of_failures(name: str, status: Any) -> None:
    """One warning for all the solves of a sweep that did not converge."""
    status = np.asarray(status)
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    if codes.size:
        tally = ", ".join(f"{n} {Status(code)}" for code, n in zip(codes, counts, strict=True))
        warnings.warn(
            f"{counts.sum()} of the {status.size} solves of {name} did not converge ({tally}). "
            "Raise max_iter, loosen tol, or leave out the smallest weights, where a fit may have "
            "no minimum.",
            ConvergenceWarning,
            stacklevel=3,
        )
