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
from jadmm.default.composite import brief_steps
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
    """The same rounds as `running.solve_traced`."""
    begin, advance = _programs(_dense_dtype(request.problem))
    with progress.watching(show) as display:
        bound, run, reached = begin(request)
        done, length, in_opening = 0, FIRST_STRETCH, True
        while True:
            began = time.perf_counter()
            if reached is None:
                pause_at = np.int32(min(done + length, 2**31 - 1))
                request = request.replace(init=None, key=None)
                reached = advance(request, bound, run, pause_at, in_opening)
            run, solution, handed_over = reached
            display(run)
            if np.asarray(solution.status).item() != driver.RUNNING:
                return solution
            speed = PAUSE_SECONDS / (time.perf_counter() - began)
            done, length = int(run.iterations), max(1, int(length * min(speed, 16)))
            if handed_over:  # The later steps may be far costlier than those just timed.
                in_opening, length = False, 1
            run, reached = run.replace(state=solution.state), None


@full_precision
def _begin(request: Request) -> tuple[Solver | None, Run | None, Stretch | None]:
    """The bound solver, if binding adds to it, and the run at its start; or a whole first stretch.

    Passing a run between two programs costs as much as several steps of a brief opening.
    """
    run = running.start(request, validate=False)  # Concrete input was checked as it was built.
    solver = request.resolved()[0]
    bound = solver.bind(request.problem)
    # Each kind of `init` would compile the opening again, so those share the other program.
    if request.init is None and request.solver is None and (steps := brief_steps(request.problem)):
        return None, None, _advance(request, bound, run, steps, True)
    is_bound = len(jax.tree.leaves(bound)) > len(jax.tree.leaves(solver))
    return bound if is_bound else None, run, None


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
def _programs(dense_dtype: Any) -> tuple[Any, Any]:
    """`_begin` and `_advance`, with the CPU options that make a first call on dense data short."""
    options: dict[str, Any] = {}
    if dense_dtype is not None and jax.__version__.startswith("0.10."):
        # The older emitters compile a third sooner. Only their scatters are slower.
        options["xla_cpu_use_fusion_emitters"] = False
    if dense_dtype is not None and dense_dtype == np.float64:
        # This pass makes four kernels of each short sum, to save roundings that float64 can spare.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    jit = functools.partial(jax.jit, compiler_options=options or None)
    return jit(_begin), jit(_advance, static_argnums=4)


def _dense_dtype(problem: Problem) -> Any:
    """The dtype of a problem with a dense design and no index arrays; else None."""
    design: Any = problem.loss.design_operator if isinstance(problem, Composite) else None
    is_dense = isinstance(design, Dense) and all(map(is_floating, jax.tree.leaves(problem)))
    return design.array.dtype if is_dense else None
