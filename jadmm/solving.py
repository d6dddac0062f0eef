"""`solve` and `trace`: the entry points, which check their arguments and call the driver."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm import driver
from jadmm.default import default_solver
from jadmm.driver import Limits, Run
from jadmm.problems.base import Packed, Problem
from jadmm.solution import ConvergenceWarning, History, Solution, Status
from jadmm.starting import signature, starting_state
from jadmm.state import Solver, State
from jadmm.stopping import Rule
from jadmm.utils.checks import (
    as_size,
    at_least,
    check_small,
    finite,
    is_concrete,
    is_valid,
    require,
)
from jadmm.utils.pytree import Pytree, Tree, cast, is_floating, where

HISTORY_LIMIT = 2**32  # Bytes.
PAUSE_SECONDS = 0.25  # An eager solve returns to Python about this often, to hear Ctrl-C.

ADVICE = {
    Status.MAX_ITER: "Raise max_iter, continue with init=solution, or loosen tol.",
    Status.STALLED: "Loosen tol, use float64 or a larger penalty weight, or name no solver.",
    Status.DIVERGED: "Shorten the solver's step, or check that the objective is bounded below.",
    Status.INFEASIBLE: "No point meets all of the constraints; relax one.",
    Status.INVALID_INPUT: "The data, or the loss or its gradient at the start, is not finite.",
}


class Request(Pytree):
    """The arguments of a solve, converted. None stands for a default."""

    problem: Problem
    solver: Solver | None
    tol: Any
    max_iter: Any
    stop: Rule | None
    init: Packed | Solution | None
    key: Array | None

    def resolved(self) -> tuple[Solver, Limits]:
        """The solver and the limits, with defaults filled in."""
        dtype = self.problem.dtype
        solver = cast(default_solver(self.problem) if self.solver is None else self.solver, dtype)
        tol = default_tolerance(dtype) if self.tol is None else self.tol
        steps = solver.budget(self.problem).max_iter if self.max_iter is None else self.max_iter
        return solver, Limits(jnp.asarray(tol, dtype), jnp.asarray(steps, jnp.int32), self.stop)


def default_tolerance(dtype: Any) -> float:
    """1e-6 in float64, and 1e-4 in float32."""
    return 1e-6 if jnp.dtype(dtype).itemsize == 8 else 1e-4


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    key: Array | None = None,
    progress: bool = False,
    stop: Rule | None = None,
) -> Solution:
    """Solves a problem. It compiles once for each structure, and composes with `jit` and `vmap`.

    Args:
        problem: From `composite`, `separable` or `models`.
        solver: An algorithm. By default one is chosen from the problem's structure.
        tol: The bound on the relative KKT residuals: 1e-6 in float64 and 1e-4 in float32 by
            default. With 0, a run goes on to `max_iter` even if it stalls.
        max_iter: The most calls of the solver's `step`; the default depends on the solver.
        init: A start point, or an earlier `Solution`. One of the same problem and solver resumes
            exactly; any other is a warm start.
        key: A random key, for stochastic solvers.
        progress: Whether to show a progress bar.
        stop: One of the papers' rules from `jadmm.stopping`, which may end the run sooner.

    Returns:
        A `Solution`. An eager call that does not converge also gives a `ConvergenceWarning`.

    >>> from jadmm import composite, losses, penalties
    >>> solution = solve(composite(losses.squared_distance([3.0, 0.5]), penalties.l1(1.0)))
    >>> print(solution.x, solution.converged)
    [2. 0.] True
    """
    request = _request(problem, solver, tol, max_iter, stop, init, key)
    if _is_eager(request):
        return _warn(_solve_eagerly(request))
    return _solve_traced(request)


def trace(
    problem: Problem,
    solver: Solver | None,
    steps: int,
    *,
    every: int = 1,
    record: Callable[[State], Tree] | None = None,
    tol: Any = None,
    init: Any = None,
    key: Array | None = None,
) -> Solution:
    """Takes exactly `steps` steps under `lax.scan`, and records a `History` on the way.

    Args:
        problem: As for `solve`.
        solver: As for `solve`; None picks the default.
        steps: The number of steps, a multiple of `every`.
        every: The number of steps between records.
        record: A function of the `State`, whose values go to `history.recorded`.
        tol: The tolerance by which the last point's status is judged.
        init: As for `solve`.
        key: As for `solve`.

    Returns:
        A `Solution` with its `history`. It gives no warning.

    >>> from jadmm import admm, composite, losses, penalties
    >>> problem = composite(losses.squared_distance([3.0, 0.5]), penalties.l1(1.0))
    >>> trace(problem, admm(), 40, every=10).history.objective.shape
    (4,)
    """
    steps, every = as_size("steps", steps), as_size("every", every)
    if steps % every:
        raise ValueError(f"steps must be a multiple of every, got {steps} and {every}")
    request = _request(problem, solver, tol, steps, None, init, key)
    return _trace(request, steps // every, every, record)


def _request(
    problem: Problem, solver: Any, tol: Any, max_iter: Any, stop: Any, init: Any, key: Any
) -> Request:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from composite or separable, got {type(problem)}")
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be a Solver such as jadmm.admm(), got {solver!r}")
    if tol is not None:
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
    check_small((problem, solver))
    solver, tol, stop = cast((solver, tol, stop), problem.dtype)
    return Request(problem, solver, tol, max_iter, stop, init, key)


def _is_eager(request: Request) -> bool:
    """False under `jit` even if every argument is concrete, since results are then traced."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(request))
    return not is_traced and is_concrete(_touch())


@jax.jit
def _touch() -> Array:
    return jnp.zeros(())


def _full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def _start(request: Request, validate: bool) -> Run:
    solver, limits = request.resolved()
    state = starting_state(request.problem, solver, request.init, request.key)
    valid = (limits.tol >= 0) & (limits.max_iter >= 0)
    for leaf in filter(is_floating, jax.tree.leaves((state.x, state.units))):
        valid &= jnp.all(jnp.isfinite(leaf))
    if validate:
        valid &= is_valid((request.problem, solver, request.stop))
    return driver.begin(state, limits, valid, check_first=isinstance(request.init, Solution))


def _solution(request: Request, run: Run) -> Solution:
    problem, (solver, _) = request.problem, request.resolved()
    invalid = run.status == Status.INVALID_INPUT.value
    kept = where(invalid, jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), run.kept), run.kept)
    x, intercept = problem.unpack(kept.variable)
    return Solution(
        x=x,
        intercept=intercept,
        objective=kept.objective,
        status=run.status,
        iterations=run.iterations,
        primal_residual=kept.primal_residual,
        dual_residual=kept.dual_residual,
        multiplier=solver.answer(problem, run.state).multiplier,
        state=run.state,
        signature=signature(problem, solver),
    )


@jax.jit
@_full_precision
def _solve_traced(request: Request) -> Solution:
    run = driver.advance(request.problem, *request.resolved(), _start(request, validate=True))
    return _solution(request, run)


@jax.jit
@_full_precision
def _start_eagerly(request: Request) -> Run:
    return _start(request, validate=False)  # Concrete input was checked as it was built.


@jax.jit
@_full_precision
def _continue_eagerly(request: Request, run: Run, pause_at: Array) -> tuple[Run, Solution]:
    run = driver.advance(request.problem, *request.resolved(), run, pause_at)
    return run, _solution(request, run).replace(state=None)


def _solve_eagerly(request: Request) -> Solution:
    """The same rounds as `_solve_traced`, in stretches, so that Python can be interrupted."""
    run, request = _start_eagerly(request), request.replace(init=None, key=None)
    done, stretch = 0, 32
    while True:
        began = time.perf_counter()
        run, solution = _continue_eagerly(request, run, np.int32(min(done + stretch, 2**31 - 1)))
        if int(run.status) != driver.RUNNING:
            return solution.replace(state=run.state)
        speed = PAUSE_SECONDS / (time.perf_counter() - began)
        done, stretch = int(run.iterations), max(1, int(stretch * min(speed, 16)))


def _warn(solution: Solution) -> Solution:
    status = Status(int(solution.status))
    if status != Status.CONVERGED:
        warnings.warn(
            f"solve ended with {status} after {solution.iterations} iterations, with relative "
            f"residuals {solution.primal_residual:.1e} (primal) and {solution.dual_residual:.1e} "
            f"(dual). {ADVICE[status]}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return solution


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@_full_precision
def _trace(request: Request, records: int, every: int, record: Any) -> Solution:
    problem, (solver, limits) = request.problem, request.resolved()
    start = _start(request, validate=True)

    def stretch(state: State, _: None) -> tuple[State, History]:
        state = jax.lax.fori_loop(0, every, lambda _, state: solver.step(problem, state), state)
        found = driver.certify(problem, solver, state)
        residuals = jax.lax.stop_gradient((found.primal_residual, found.dual_residual))
        recorded = None if record is None else record(solver.answer(problem, state))
        iterations = state.count - start.state.count
        return state, History(iterations, found.objective, *residuals, state.beta, recorded)

    entry = jax.tree.leaves(jax.eval_shape(stretch, start.state, None)[1])
    size = records * sum(leaf.size * leaf.dtype.itemsize for leaf in entry)
    if size > HISTORY_LIMIT:
        raise ValueError(
            f"the history would take {size / 2**30:.0f} GiB, past the limit of "
            f"{HISTORY_LIMIT // 2**30}; raise `every`, record less, or use `solve`"
        )
    state, history = jax.lax.scan(stretch, start.state, length=records)
    end = start.replace(state=state, iterations=limits.max_iter, progress_at=limits.max_iter)
    run = driver.check(problem, solver, limits, end)
    run = run.replace(status=jnp.where(start.status == driver.RUNNING, run.status, start.status))
    return _solution(request, run).replace(history=history)
