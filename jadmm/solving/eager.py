"""Runs a request in stretches where it can, returning to Python between them to hear Ctrl-C."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jadmm import driver
from jadmm.default import stepper_for
from jadmm.driver import Run
from jadmm.operators.dense import Dense
from jadmm.problems import Composite
from jadmm.problems.base import Problem
from jadmm.solution import Solution
from jadmm.solving import progress, running
from jadmm.solving.request import Request
from jadmm.state import Solver
from jadmm.utils.checks import is_concrete
from jadmm.utils.precision import full_precision
from jadmm.utils.pytree import Tree, is_floating

PAUSE_SECONDS = 0.25
FIRST_STRETCH = 32


with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


class Stretch(NamedTuple):
    """Where a stretch of steps ended.

    Attributes:
        run: It lacks the state, which `solution` holds, since each result is a copy.
        handed_over: Whether the solver has just handed over, or is past its opening.
    """

    run: Run
    solution: Solution
    handed_over: Array


def is_eager(arguments: Tree) -> bool:
    """Whether Python may steer a computation on these arguments.

    Not under `jit`, even if every argument is concrete, since results are then traced. Nor on
    arrays that span processes, each of which would pace the loop by its own clock.
    """
    if not is_concrete(arguments):
        return False
    return get_opaque_trace_state() == _UNTRACED or is_concrete(_touch())


@jax.jit
def _touch() -> Array:
    return jnp.zeros(())


def fulfil(request: Request, show: bool = False) -> Solution:
    """Solves, with a progress bar if `show`. It gives no warning."""
    if show:
        progress.tqdm()  # If it is missing, fail here and not inside a callback.
    return (_solve_in_stretches if is_eager(request) else running.solve_traced)(request, show)


def _solve_in_stretches(request: Request, show: bool) -> Solution:
    """The same steps as `running.solve_traced`."""
    begin, advance, check = _programs(_dense_dtype(request.problem))
    with progress.watching(show) as display:
        bound, run, limits = begin(request)
        is_resumed, request = (
            isinstance(request.init, Solution),
            request.replace(init=None, key=None),
        )
        done, length, in_opening = 0, FIRST_STRETCH, True
        stepper = None if request.solver or request.stop else stepper_for(request.problem)
        while True:
            began = time.perf_counter()
            if stepper is not None and in_opening:
                if not is_resumed and np.asarray(run.status) == driver.RUNNING:
                    steps = int(np.asarray(limits.max_iter)) - done
                    limit = (
                        run.trigger,
                        steps,
                        functools.partial(_show, display, run) if show else None,
                    )
                    state, taken = stepper.advance(request.problem, run.state, *limit)
                    run = run.replace(state=state, iterations=np.int32(done + taken))
                (run, solution, handed_over), is_resumed = check(request, run), False
            else:
                pause_at = np.int32(min(done + length, 2**31 - 1))
                run, solution, handed_over = advance(request, bound, run, pause_at, in_opening)
            display(run)
            if np.asarray(solution.status).item() != driver.RUNNING:
                return solution
            speed = PAUSE_SECONDS / (time.perf_counter() - began)
            done, length = int(run.iterations), max(1, int(length * min(speed, 16)))
            if handed_over:  # The later steps may be far costlier than those just timed.
                in_opening, length = False, 1
            run = run.replace(state=solution.state)


def _show(display: Any, run: Run, taken: int, state: Any) -> None:
    estimates = {name: getattr(state, name) for name in ("primal_residual", "dual_residual")}
    display(run.replace(iterations=run.iterations + taken, kept=run.kept.replace(**estimates)))


@full_precision
def _begin(request: Request) -> tuple[Solver | None, Run, driver.Limits]:
    """The bound solver, if binding adds to it; the run at its start; and its limits."""
    run = running.start(request, validate=False)  # Concrete input was checked as it was built.
    solver, limits = request.resolved()
    bound = solver.bind(request.problem)
    is_bound = len(jax.tree.leaves(bound)) > len(jax.tree.leaves(solver))
    return bound if is_bound else None, run, limits


@full_precision
def _check(request: Request, run: Run) -> Stretch:
    """Ends a stretch of steps that Python has taken."""
    solver, limits = request.resolved()
    run = driver.check(request.problem, solver, limits, run)
    handed_over = run.state.count >= solver.handovers(run.state)[0]
    return Stretch(run.replace(state=None), running.conclude(request, run), handed_over)


@full_precision
def _advance(
    request: Request, bound: Solver | None, run: Run, pause_at: Any, in_opening: bool
) -> Stretch:
    solver, limits = request.resolved()
    solver = solver if bound is None else bound
    opening, began = solver.opening() if in_opening else None, run.iterations
    if opening is not None:
        solver = opening[0]

    def hands_over(run: Run) -> Array:
        if opening is not None:
            return run.state.count >= solver.handovers(run.state)[0]
        return (run.iterations > began) & driver.at_handover(solver, run.state)

    def pause(run: Run) -> Array:
        return (run.iterations >= pause_at) | hands_over(run)

    run = driver.advance(request.problem, solver, limits, run, pause)
    return Stretch(run.replace(state=None), running.conclude(request, run), hands_over(run))


@functools.cache
def _programs(dense_dtype: Any) -> tuple[Any, Any, Any]:
    """The three programs, with the CPU options that make a first call on dense data short."""
    options: dict[str, Any] = {}
    if dense_dtype is not None and jax.__version__.startswith("0.10."):
        # The older emitters compile a third sooner. Only their scatters are slower.
        options["xla_cpu_use_fusion_emitters"] = False
    if dense_dtype is not None and dense_dtype == np.float64:
        # This pass makes four kernels of each short sum, to save roundings that float64 can spare.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    jit = functools.partial(jax.jit, compiler_options=options or None)
    return jit(_begin), jit(_advance, static_argnums=4), jit(_check)


def _dense_dtype(problem: Problem) -> Any:
    """The dtype of a problem with a dense design and no index arrays; else None."""
    design: Any = problem.loss.design_operator if isinstance(problem, Composite) else None
    is_dense = isinstance(design, Dense) and all(map(is_floating, jax.tree.leaves(problem)))
    return design.array.dtype if is_dense else None
