"""What every sweep shares: one warm-started solve, a limit on memory, and one warning."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.problems.base import Problem
from jadmm.selection.separation import separates
from jadmm.solution import ConvergenceWarning, Solution, Status
from jadmm.solving.dispatch import fulfil
from jadmm.solving.padding import padded_problem, trimmed
from jadmm.solving.request import make_request
from jadmm.solving.starting import as_start, warm_start
from jadmm.state import Solver
from jadmm.utils.checks import is_concrete
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Tree, where

Build = Callable[..., Problem]

SWEEP_LIMIT = 2**32  # The most bytes that a sweep's results may take.


class Fitter(NamedTuple):
    """The options of `solve` that stay the same along a sweep."""

    solver: Solver | None = None
    tol: Any = None
    max_iter: Any = None
    key: Array | None = None

    def __call__(self, problem: Problem, init: Any) -> Solution:
        """`solve`, without its warning."""
        options = self.solver, self.tol, self.max_iter, None, init, self.key
        return fulfil(make_request(problem, *options))

    def stopped(self, problem: Problem, start: Solution) -> Solution:
        """The start itself, for a problem that has no minimum beyond it."""
        solution = self._replace(max_iter=0)(problem, start)
        return solution.replace(status=jax.device_put(np.int32(Status.STALLED)))

    def advance(self, problem: Problem, start: Solution) -> tuple[Solution, Solution]:
        """Returns the start for the next problem, and this one's solution."""
        if separates(problem, start.x, start.intercept):
            return start, self.stopped(problem, start)
        solution = self(problem, start)
        return _next_start(start, warm_start(solution), solution.status), solution


def _next_start(old: Solution, new: Solution, status: Array) -> Solution:
    """A failed solve must not spoil those after it."""
    if is_concrete(status):
        return new if np.asarray(status) <= Status.STALLED else old
    return where(status <= Status.STALLED.value, new, old)


def cold_start(problem: Problem) -> Solution:
    """The default start in the form of a warm one, so that a sweep compiles one program."""
    return trimmed(_cold_start(padded_problem(problem)), problem)


@Program
def _cold_start(problem: Problem) -> Solution:
    state = problem.initial_state()
    return as_start(problem, state.x, state.multiplier)


def built(build: Build, *weights: Any) -> Problem:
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


def stacked(trees: list[Tree]) -> Tree:
    """Joins concrete pytrees along a new first axis, on the host, where nothing compiles."""
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *trees)
