"""The arguments of a solve, checked and converted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.driver import Limits
from jadmm.problems.base import Packed, Problem
from jadmm.solution import Solution
from jadmm.state import Solver
from jadmm.stopping import Rule
from jadmm.utils import checks
from jadmm.utils.checks import at_least, check_small, finite, is_concrete, one_of, require
from jadmm.utils.closure import Closure
from jadmm.utils.pytree import Pytree, cast, static


class Request(Pytree):
    """The arguments of a solve, converted. None stands for a default.

    Attributes:
        shared: What the default solver has prepared for this loss, if a sweep has that already.
        is_continued: Whether it goes on from a state that this run's own steps made on this loss.
    """

    problem: Problem
    solver: Solver | None
    tol: Any
    max_iter: Any
    stop: Rule | None
    init: Packed | Solution | None
    key: Array | None
    shared: Any = None
    precision: str | None = static(default=None)
    is_continued: bool = static(default=False)

    @property
    def is_lenient(self) -> bool:
        """Whether a small duality gap may stand in for `tol`."""
        return self.tol is None and self.solver is None and self.problem.has_long_tail

    @property
    def widens(self) -> bool:
        """Whether float32 data is to be solved in float64."""
        return self.precision == "float64" and self.problem.dtype == np.float32

    def may_widen(self) -> bool:
        """Whether it may go on in float64 unasked. A named solver keeps its own iterates."""
        if self.problem.dtype != np.float32 or jax.default_backend() not in ("cpu", "gpu"):
            return False
        is_plain = self.solver is None and self.stop is None
        is_plain &= self.tol is None or bool(np.asarray(self.tol) > 0)
        return is_plain and not has_functions(self.problem)

    def tolerance(self) -> Any:
        return default_tolerance(self.problem.dtype) if self.tol is None else self.tol

    def limits(self, solver: Solver, is_impatient: Array) -> Limits:
        steps = solver.budget(self.problem).max_iter if self.max_iter is None else self.max_iter
        tol, steps = (
            jnp.asarray(self.tolerance(), self.problem.dtype),
            jnp.asarray(steps, jnp.int32),
        )
        return Limits(tol, steps, self.stop, is_impatient, self.is_lenient)

    def is_valid(self) -> bool:
        """Whether concrete numbers, which were traced when it was made, are in range."""
        limits = self.tol, self.max_iter
        is_allowed = all(limit is None or np.asarray(limit) >= 0 for limit in limits)
        return is_allowed and checks.meets_requirements((self.problem, self.solver, self.stop))


def has_functions(problem: Problem) -> bool:
    """A user's function keeps the precision that it was traced in."""
    return any(isinstance(node, Closure) for node in checks.nodes(problem))


def default_tolerance(dtype: Any) -> float:
    """1e-6 in float64, and 1e-4 in float32."""
    return 1e-6 if jnp.dtype(dtype).itemsize == 8 else 1e-4


def in_present_mode(problem: Problem) -> Problem:
    """A problem that was built in 64-bit mode is float32 outside it."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return problem
    is_wide = any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(problem))
    return cast(problem, np.float32) if is_wide else problem


def make_request(
    problem: Problem,
    solver: Any,
    tol: Any,
    max_iter: Any,
    stop: Any,
    init: Any,
    key: Any,
    precision: Any = None,
) -> Request:
    """Raises on concrete arguments that are out of range or do not fit the problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from composite or separable, got {type(problem)}")
    problem = in_present_mode(problem)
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
    one_of("precision", precision, None, "float64")
    request = Request(problem, solver, tol, max_iter, stop, init, key, precision=precision)
    if request.widens and has_functions(problem):
        raise ValueError(
            'precision="float64" cannot widen a function that was traced in float32; build the '
            "problem from float64 arrays, under jax.enable_x64"
        )
    return request
