"""Runs a request: in one compiled program if it is traced, and in stretches if it is eager."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jadmm import driver
from jadmm.driver import Run
from jadmm.implicit import Optimum, with_derivatives
from jadmm.operators.dense import Dense
from jadmm.problems.base import Problem
from jadmm.solution import Solution, Status
from jadmm.solving import progress
from jadmm.solving.request import Request
from jadmm.solving.starting import signature, starting_state
from jadmm.utils import loops
from jadmm.utils.checks import is_concrete, is_valid
from jadmm.utils.precision import full_precision
from jadmm.utils.pytree import Tree, is_floating, where

PAUSE_SECONDS = 0.25  # An eager solve returns to Python about this often, to hear Ctrl-C.

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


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
    return _solve_eagerly(request, show) if is_eager(request) else _solve_traced(request, show)


def start(request: Request, validate: bool) -> Run:
    """A run at the request's start point."""
    solver, limits = request.resolved()
    state = starting_state(request.problem, solver, request.init, request.key)
    valid = (limits.tol >= 0) & (limits.max_iter >= 0)
    for leaf in filter(is_floating, jax.tree.leaves((state.x, state.units))):
        valid &= jnp.all(jnp.isfinite(leaf))
    if validate:
        valid &= is_valid((request.problem, solver, request.stop))
    return driver.begin(state, limits, valid, check_first=isinstance(request.init, Solution))


def conclude(request: Request, run: Run) -> Solution:
    """The solution that a run has reached."""
    return _solution(request, _blanked(run))


def _blanked(run: Run) -> Run:
    """Invalid input gives NaN, which nobody mistakes for an answer."""
    blank = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), run.kept)
    return run.replace(kept=where(run.status == Status.INVALID_INPUT.value, blank, run.kept))


def _solution(request: Request, run: Run) -> Solution:
    problem, (solver, _) = request.problem, request.resolved()
    x, intercept = problem.unpack(run.kept.variable)
    return Solution(
        x=x,
        intercept=intercept,
        objective=run.kept.objective,
        status=run.status,
        iterations=run.iterations,
        primal_residual=run.kept.primal_residual,
        dual_residual=run.kept.dual_residual,
        multiplier=solver.answer(problem, run.state).multiplier,
        state=run.state,
        signature=signature(problem, solver),
    )


@functools.partial(jax.jit, static_argnums=1)
@full_precision
def _solve_traced(request: Request, show: bool) -> Solution:
    with loops.varying_like(request):
        request = loops.varying(request)
        problem, request = request.problem, jax.lax.stop_gradient(request)
        first, observe = start(request, validate=True), progress.report if show else None
        run = _blanked(driver.advance(request.problem, *request.resolved(), first, observe=observe))
        solution = _solution(request, run)

    optimum = Optimum(run.kept.variable, solution.multiplier, solution.objective)
    optimum = with_derivatives(problem, optimum, run.state.units)
    x, intercept = problem.unpack(optimum.variable)
    return solution.replace(
        x=x, intercept=intercept, objective=optimum.objective, multiplier=optimum.multiplier
    )


@full_precision
def _start_eagerly(request: Request) -> Run:
    return start(request, validate=False)  # Concrete input was checked as it was built.


@full_precision
def _continue_eagerly(
    request: Request, run: Run, pause_at: Array, in_opening: bool
) -> tuple[Run, Solution, Array]:
    """Also returns whether the solver has just handed over, or is past its opening.

    The state is left out of the run, since the solution holds it and each result is a copy.
    """
    solver, limits = request.resolved()
    pause_at = run.iterations + driver.short_of_handover(
        solver, run.state, pause_at - run.iterations
    )
    opening = solver.opening() if in_opening else None
    if opening is not None:
        solver = opening[0]
        pause_at = jnp.minimum(pause_at, run.iterations + opening[1] - run.state.count)
    run = driver.advance(request.problem, solver, limits, run, pause_at)
    ended = jnp.asarray(opening is not None and run.state.count >= opening[1])
    for count in solver.handovers():
        ended |= run.state.count == count
    return run.replace(state=None), conclude(request, run), ended


@functools.cache
def _eager_programs(is_dense: bool) -> tuple[Any, Any]:
    # JAX 0.10 still has its older CPU emitters, which compile a third faster. What they emit is as
    # fast too, except for the scatters that sparse data and index arrays need.
    is_quick = is_dense and jax.__version__.startswith("0.10.")
    options = {"xla_cpu_use_fusion_emitters": False} if is_quick else None
    jit = functools.partial(jax.jit, compiler_options=options)
    return jit(_start_eagerly), jit(_continue_eagerly, static_argnums=3)


def _is_dense(problem: Problem) -> bool:
    has_matrix = isinstance(getattr(getattr(problem, "loss", None), "design", None), Dense)
    return has_matrix and all(map(is_floating, jax.tree.leaves(problem)))


def _solve_eagerly(request: Request, show: bool) -> Solution:
    """The same rounds as `_solve_traced`, in stretches, so that Python can be interrupted."""
    first, following = _eager_programs(_is_dense(request.problem))
    run = first(request)
    if request.init is not None or request.key is not None:
        request = request.replace(init=None, key=None)
    done, stretch, in_opening = 0, 32, True
    with progress.watching(show) as display:
        while True:
            began, pause_at = time.perf_counter(), np.int32(min(done + stretch, 2**31 - 1))
            run, solution, ended = following(request, run, pause_at, in_opening)
            display(run)
            if np.asarray(solution.status).item() != driver.RUNNING:
                return solution
            run = run.replace(state=solution.state)
            speed = PAUSE_SECONDS / (time.perf_counter() - began)
            done, stretch = int(run.iterations), max(1, int(stretch * min(speed, 16)))
            if ended:  # The later steps may be far dearer than those just timed.
                in_opening, stretch = False, 1
