"""The entry points, which check their arguments and call the driver."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric, PRNGKey

from jadmm import driver
from jadmm.implicit import Derivative, as_derivative
from jadmm.problems.base import Problem
from jadmm.solution import ConvergenceWarning, History, Solution, Status
from jadmm.solving import run
from jadmm.solving.advice import advice
from jadmm.solving.request import Request, make_request
from jadmm.solving.reverse import explain_reverse
from jadmm.solving.starting import signature
from jadmm.state import Solver, State
from jadmm.stopping import Rule
from jadmm.utils import loops
from jadmm.utils.checks import as_size, is_concrete
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Tree, same_layout
from jadmm.utils.sharding import unplaced
from jadmm.utils.types import Data

HISTORY_LIMIT = 2**32  # Bytes.
NAME_A_SOLVER = (
    "the default solver's steps have no reverse derivative on this problem; name a solver, as in "
    "trace(problem, jadmm.admm(1.0), steps), or differentiate `solve`"
)


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: Numeric | None = None,
    max_iter: Numeric | None = None,
    init: Solution | ArrayTree | Data | None = None,
    key: PRNGKey | None = None,
    progress: bool = False,
    stop: Rule | None = None,
    precision: str | None = None,
    derivative: Derivative | None = None,
) -> Solution:
    """Solves a problem. It compiles once for each structure, and composes with `jit` and `vmap`.

    The solution's `x`, `intercept`, `objective` and `multiplier` are differentiable in every
    number of the problem, in both modes, through the optimality conditions.

    An eager float32 solve with no `solver` and no `stop` goes on in float64 if it must, except on a
    TPU. After that, or with `precision`, the status and the residuals describe the point before it
    is rounded, on the data as float32 holds it. If the rounding would spoil the fit to the data,
    the status is `STALLED`, unless that fit is nearly exact. What it adds to rows of F x that
    should be zero is left out, of `objective` too. In both cases the derivative's own solve stays
    in float32, and `init=solution` is only a warm start.

    A progress bar changes no iterate. Under `jit` it adds a callback at each check. A `vmap`, and
    traced solves that run at once, share one bar.

    Args:
        problem: From `composite`, `separable` or `models`.
        solver: An algorithm. By default one is chosen from the problem's structure.
        tol: The bound on the relative KKT residuals: 1e-6 in float64 and 1e-4 in float32 by
            default, when pictures, graphs and low-rank models may end sooner, with an objective
            within 1e-5 of the optimum. With 0, a run goes on to `max_iter` even if it stalls.
        max_iter: The most calls of the solver's `step`; the default depends on the solver.
        init: A start point, or an earlier `Solution`. One of the same problem and solver resumes
            exactly; any other is a warm start.
        key: A random key, for stochastic solvers.
        progress: Whether to show a progress bar with the residuals; it needs tqdm.
        stop: One of the papers' rules from `jadmm.stopping`, which may end the run sooner.
        precision: "float64" computes in that, whatever JAX's mode and under any transformation.
            The solution, its derivatives and the default `tol` follow the problem's dtype.
        derivative: A `Derivative`, to smooth the derivative or to limit its effort.

    Returns:
        A `Solution`. An eager call that does not converge also gives a `ConvergenceWarning`.

    >>> from jadmm import composite, losses, penalties
    >>> solution = solve(composite(losses.squared_distance([3.0, 0.5]), penalties.l1(1.0)))
    >>> print(solution.x, solution.converged)
    [2. 0.] True
    """
    with jax.transfer_guard_device_to_host("allow"):  # Python reads the numbers that it checks.
        request = make_request(problem, solver, tol, max_iter, stop, init, key, precision)
        derivative = as_derivative(derivative, request.problem.dtype)
        solution = run.fulfil(request, bool(progress), derivative)
        return _warn(portable(solution), request) if is_concrete(solution.status) else solution


def trace(
    problem: Problem,
    solver: Solver | None,
    steps: int,
    *,
    every: int = 1,
    record: Callable[[State], Tree] | None = None,
    tol: Numeric | None = None,
    init: Solution | ArrayTree | Data | None = None,
    key: PRNGKey | None = None,
) -> Solution:
    """Takes exactly `steps` steps under `lax.scan`, and records a `History` on the way.

    The result's `x` has exact zeros and ties; the iterate itself is `state.x`. Derivatives are
    those of the steps taken, by unrolling.

    Reverse mode stores every step, and needs a solver such as `admm` or `ladmm`: `inexact_admm`,
    and the default on most problems, have only the forward mode. Nor does reverse mode pass through
    a stochastic solver on a sparse design whose rows have very uneven lengths.

    What a solver estimates for itself is a constant to that derivative: a default β and the factors
    that balance it, the equilibration, a Lipschitz constant, and the Barzilai-Borwein steps of
    `gist`. Finite differences in the data move those too. The two agree as the steps converge, and
    at every step if you give those numbers, as in `admm(1.0)`, `ladmm(1.0, delta=3.0)` or
    `gist(2.0, rule="constant")`.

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
    request = make_request(problem, solver, tol, steps, None, init, key)
    options = {"records": steps // every, "every": every, "record": record}
    unroll = functools.partial(_trace, optimize=True, **options)
    if solver is None and not is_concrete(request):
        return portable(explain_reverse(unroll, request, NAME_A_SOLVER))
    return portable(unroll(request))


def solution_at(
    problem: Problem,
    solver: Solver,
    state: State,
    *,
    tol: Numeric | None = None,
    derivative: Derivative | None = None,
) -> Solution:
    """The certified solution at the end of your own loop of `solver.step`.

    It has the implicit derivative, as from `solve`, and none goes through the loop.

    Args:
        problem: The problem that the last steps were taken on.
        solver: The solver that took them.
        state: The state that they reached.
        tol: The tolerance by which the point is judged, as for `solve`.
        derivative: As for `solve`.

    Returns:
        A `Solution`, whose status is `MAX_ITER` if more steps are needed. It gives no warning.

    >>> from jadmm import admm, composite, losses, penalties
    >>> problem, solver = composite(losses.squared_distance([3.0, 0.5]), penalties.l1(1.0)), admm()
    >>> state = jax.lax.fori_loop(0, 50, lambda _, s: solver.step(problem, s), solver.init(problem))
    >>> print(solution_at(problem, solver, state).converged)
    True
    """
    if not (isinstance(solver, Solver) and isinstance(state, State)):
        found = f"{type(solver).__name__} and {type(state).__name__}"
        raise TypeError(f"solution_at takes a Solver and the State that it made, got {found}")
    request = make_request(problem, solver, tol, 0, None, None, None)
    options = as_derivative(derivative, request.problem.dtype)
    return portable(_solution_at(request, state, options))


@Program
def _solution_at(request: Request, state: State, options: Derivative) -> Solution:
    request, state = loops.varying((request, state))
    fixed, state = jax.lax.stop_gradient((request, state))
    problem, solver, fresh = fixed.problem, fixed.solver, fixed.problem.initial_state()
    assert solver is not None
    if not same_layout((state.x, state.multiplier), (fresh.x, fresh.multiplier)):
        raise ValueError("the state does not fit the problem: its shapes or its dtype differ")
    state = state.replace(units=fresh.units)  # The numbers may have moved since `init`.
    limits = fixed.limits(solver, jnp.asarray(False))
    start = driver.begin(state, limits, run.is_sound(fixed, fresh, limits, validate=True), True)
    end = driver.stop_after(problem, solver, limits, start, state.count)
    result = run.conclude(problem, solver, end, signature(fixed))
    return run.differentiable(request.problem, result, options)


def portable(solution: Solution) -> Solution:
    """The solution, with a replicated answer off the mesh that the solver ran on."""
    found = jax.tree.map(unplaced, solution.replace(state=None, signature=None))
    return found.replace(state=solution.state, signature=solution.signature)


def _warn(solution: Solution, request: Request) -> Solution:
    status = Status(np.asarray(solution.status).item())
    if status != Status.CONVERGED:
        warnings.warn(
            f"solve ended with {status} after {solution.iterations} iterations, with relative "
            f"residuals {solution.primal_residual:.1e} (primal) and {solution.dual_residual:.1e} "
            f"(dual). {advice(status, request, solution)}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return solution


@Program
def _trace(request: Request, *, records: int, every: int, record: Any) -> Solution:
    request = loops.varying(request)
    problem, (solver, limits, start, signed) = request.problem, run.begin(request, validate=True)

    if isinstance(request.init, Solution) and request.solver is not None:
        solver = request.solver  # Unbound, since a resumed state has no derivative in the data.

    def observe(state: State) -> History:
        answer = solver.answer(problem, state)
        found = problem.certify(answer, solver.is_exact(problem))
        residuals = jax.lax.stop_gradient((found.primal_residual, found.dual_residual))
        iterations, recorded = (
            state.count - start.state.count,
            None if record is None else record(answer),
        )
        return History(iterations, found.objective, *residuals, state.beta, recorded)

    entry = jax.tree.leaves(jax.eval_shape(observe, start.state))
    size = records * sum(leaf.size * leaf.dtype.itemsize for leaf in entry)
    if size > HISTORY_LIMIT:
        raise ValueError(
            f"the history would take {size / 2**30:.0f} GiB, past the limit of "
            f"{HISTORY_LIMIT // 2**30}; raise `every`, record less, or use `solve`"
        )
    end, history = driver.unroll(problem, solver, limits, start, (records, every), observe)
    return run.conclude(problem, solver, end, signed).solution.replace(history=history)
