"""The arguments of a solve, checked and converted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import default_for
from jadmm.driver import Limits
from jadmm.problems.base import Packed, Problem
from jadmm.solution import Solution
from jadmm.solving.starting import signature
from jadmm.state import Solver
from jadmm.stopping import Rule
from jadmm.utils.checks import at_least, check_small, finite, is_concrete, require
from jadmm.utils.pytree import Pytree, cast


class Request(Pytree):
    """The arguments of a solve, converted. None stands for a default.

    Attributes:
        signed: The padded form of a problem that is solved without padding.
    """

    problem: Problem
    solver: Solver | None
    tol: Any
    max_iter: Any
    stop: Rule | None
    init: Packed | Solution | None
    key: Array | None
    signed: Problem | None = None

    def signature(self) -> Array:
        """The solution's, which is the same whether the solve is eager or traced."""
        return signature(self.signed or self.problem, self.resolved()[0])

    def resolved(self) -> tuple[Solver, Limits]:
        """The solver and the limits, with defaults filled in."""
        dtype = self.problem.dtype
        tol = default_tolerance(dtype) if self.tol is None else self.tol
        solver = cast(default_for(self.problem, tol) if self.solver is None else self.solver, dtype)
        steps = solver.budget(self.problem).max_iter if self.max_iter is None else self.max_iter
        is_lenient = self.tol is None and self.solver is None and self.problem.has_long_tail
        limits = jnp.asarray(tol, dtype), jnp.asarray(steps, jnp.int32), self.stop, is_lenient
        return solver, Limits(*limits)


def default_tolerance(dtype: Any) -> float:
    """1e-6 in float64, and 1e-4 in float32."""
    return 1e-6 if jnp.dtype(dtype).itemsize == 8 else 1e-4


def make_request(
    problem: Problem, solver: Any, tol: Any, max_iter: Any, stop: Any, init: Any, key: Any
) -> Request:
    """Raises on concrete arguments that are out of range or do not fit the problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from composite or separable, got {type(problem)}")
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be a Solver such as jadmm.admm(), got {solver!r}")
    if tol is not None and not (isinstance(tol, float) and 0 <= tol < np.inf):
        require((np.ndim(tol) == 0, "tol must be a number"), at_least("tol", tol, 0))
        tol = tol if isinstance(tol, Array) else float(tol)
    if max_iter is not None and is_concrete(max_iter):
        if np.ndim(max_iter) or not 0 <= max_iter < np.inf or max_iter != int(max_iter):
            raise ValueError(f"max_iter must be an integer of at least 0, got {max_iter!r}")
        max_iter = np.int32(min(int(max_iter), 2**30))
    if init is not None:
        start = (init.x, init.intercept) if isinstance(init, Solution) else (init,)
        try:
            variable = problem.pack(*start)
        except (TypeError, ValueError) as error:
            raise ValueError(f"init does not fit the problem: {error}") from error
        require(*(finite("init", leaf) for leaf in jax.tree.leaves(variable)))
        init = init.replace(history=None) if isinstance(init, Solution) else Packed(variable)
    check_small(problem)
    if solver is not None:
        check_small(solver)
    solver, tol, stop = cast((solver, tol, stop), problem.dtype)
    return Request(problem, solver, tol, max_iter, stop, init, key)
