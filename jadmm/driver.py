"""The one loop. It runs any solver on any problem, and alone decides when to stop and why.

Steps run until the solver's cheap estimates of the residuals say that a check is worthwhile, or
until one is due anyway. A check asks the problem to certify the point. Checks never change the
state, so the iterates do not depend on `tol`, `max_iter` or where a solve was interrupted.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.problems.base import Certificate, Problem
from jadmm.solution import Status
from jadmm.state import Solver, State
from jadmm.stopping import Rule
from jadmm.utils import loops
from jadmm.utils.pytree import Pytree, epsilon, static, vdot, where

RUNNING = -1
# An acceptable point's residuals and estimated gap. On pictures, graphs and low-rank models the
# true gap has been up to three times the estimate, and 1e-5 is promised.
ACCEPTABLE_RESIDUAL, ACCEPTABLE_GAP = 1e-3, 2e-6


class Limits(Pytree):
    """What the caller asked for.

    Attributes:
        is_lenient: Whether an acceptable point ends a run whose residuals fall slowly.
    """

    tol: Array
    max_iter: Array
    stop: Rule | None
    is_lenient: bool = static(default=False)


class Run(Pytree):
    """The driver's own state.

    Attributes:
        state: The solver's state.
        kept: The best point checked so far; once the run ends, the point to return.
        status: `RUNNING` or a `Status`.
        iterations: The steps taken in this run.
        trigger: A check happens when the solver's estimates fall to this level.
        progress_at: The last iteration at which a check found progress.
        progress: The error and the objective that a check must beat to count as progress.
        last: In a lenient run, the iteration and the error of the last check.
    """

    state: State
    kept: Certificate
    status: Array
    iterations: Array
    trigger: Array
    progress_at: Array
    progress: tuple[Array, Array]
    last: tuple[Array, Array] | None


def begin(state: State, limits: Limits, valid: Array, check_first: bool) -> Run:
    """A run that has taken no step."""
    unknown, zero = jnp.full_like(limits.tol, jnp.inf), jnp.zeros((), jnp.int32)
    status = jnp.where(valid, RUNNING, zero + Status.INVALID_INPUT.value)
    kept = Certificate(state.x, unknown, unknown, unknown)
    trigger = unknown if check_first else limits.tol
    last = (zero, 0 * limits.tol) if limits.is_lenient else None
    return Run(state, kept, status, zero, trigger, zero, (unknown, unknown), last)


def advance(
    problem: Problem,
    solver: Solver,
    limits: Limits,
    run: Run,
    observe: Callable[[Run], None] | None = None,
) -> Run:
    """Runs until the end."""

    def one_round(run: Run) -> Run:
        run, stopped = take_steps(problem, solver, limits, run)
        run = check(problem, solver, limits, run, stopped)
        if observe is not None:
            observe(run)
        return run

    return loops.while_loop(lambda run: run.status == RUNNING, one_round, run)


def _at_handover(solver: Solver, state: State) -> Any:
    """Whether the solver's steps now change their kind."""
    found: Any = False
    for count in solver.handovers(state):
        found |= state.count == count
    return found


def _estimate(state: State) -> Array:
    return jnp.maximum(state.primal_residual, state.dual_residual)


def _blew_up(state: State) -> Array:
    """Fires well before overflow, so that the iterate and its objective are still finite."""
    size = vdot(state.x, state.x)
    return ~(size < float(jnp.finfo(size.dtype).max) ** (2 / 3))


def take_steps(problem: Problem, solver: Solver, limits: Limits, run: Run) -> tuple[Run, Array]:
    """Steps until a check is due. Also returns whether the stopping rule has fired."""
    pace = solver.pace(problem, run.state)
    gap = jnp.clip(run.iterations // 4, pace.check_every, 8 * pace.check_every).astype(jnp.int32)
    due = run.iterations + jnp.minimum(gap, limits.max_iter - run.iterations)
    # Under `vmap` a finished lane still runs this loop; it must not prolong it.
    due = jnp.where(run.status == RUNNING, due, 0)

    def step(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        old, iterations, stopped, _ = carry
        new = solver.step(problem, old)
        is_settled = ~jnp.asarray(solver.is_searching(new))
        if limits.stop is not None:
            stopped = limits.stop(problem, old, new) & is_settled
        is_near = (_estimate(new) <= run.trigger) & is_settled
        pause = stopped | _blew_up(new) | is_near | _at_handover(solver, new)
        return new, iterations + 1, stopped, pause

    start = (run.state, run.iterations, jnp.asarray(False), run.trigger == jnp.inf)
    state, iterations, stopped, _ = loops.while_loop(
        lambda carry: (carry[1] < due) & ~carry[3], step, start
    )
    return run.replace(state=state, iterations=iterations), stopped


def certify(problem: Problem, solver: Solver, state: State, tol: Any = None) -> Certificate:
    """The point that a stop at this state returns, with its residuals."""
    return problem.certify(solver.answer(problem, state), solver.is_exact(problem), tol)


def check(
    problem: Problem,
    solver: Solver,
    limits: Limits,
    run: Run,
    stopped: Any = False,
    found: Certificate | None = None,
) -> Run:
    """Certifies the current point, unless the caller has `found` that, and updates the status."""
    level = jnp.maximum(limits.tol, ACCEPTABLE_RESIDUAL) if limits.is_lenient else limits.tol
    found = found or certify(problem, solver, run.state, level)
    error, objective = found.error, found.objective
    passes = _is_acceptable(found, run, limits) if limits.is_lenient else error <= limits.tol
    # An exact zero can leave the loss's domain while the iterates are sound: that is no divergence.
    finite = jnp.isfinite(objective) & ~jnp.isnan(error)

    best_error, best_objective = run.progress
    closer = error < 0.99 * best_error
    lower = objective + 100 * epsilon(objective) * abs(objective) < best_objective
    progress_at = jnp.where(closer | lower, run.iterations, run.progress_at)
    pace = solver.pace(problem, run.state)
    patience = jnp.maximum(pace.patience, jnp.minimum(progress_at // 8, pace.patience) * 4)
    lull = jnp.where(best_error > epsilon(error) ** 0.5, pace.lull, 1)
    stalled = ((run.iterations - progress_at) // lull >= patience) & (limits.tol > 0)

    verdicts = [
        (Status.DIVERGED, _blew_up(run.state) | (~finite & jnp.isnan(_estimate(run.state)))),
        (Status.CONVERGED, finite & passes),
        (Status.INFEASIBLE, problem.infeasible(run.state)),
        (Status.STALLED, stalled | stopped),
        (Status.MAX_ITER, run.iterations >= limits.max_iter),
    ]
    status = jnp.full_like(run.status, RUNNING)
    for verdict, holds in reversed(verdicts):
        status = jnp.where(holds, verdict.value, status)

    is_better = problem.is_better(found, run.kept, limits.tol)
    is_final = (status == Status.CONVERGED.value) | (status == Status.INFEASIBLE.value)
    keep = finite & (is_better | is_final | stopped | (limits.tol == 0))
    return run.replace(
        kept=where(keep, found.replace(gap=None), run.kept),
        status=jnp.where(run.status == RUNNING, status, run.status),  # A finished lane stays so.
        trigger=_next_trigger(_estimate(run.state), error, limits.tol),
        progress_at=progress_at,
        last=run.last and (run.iterations, error),
        progress=(
            jnp.where(closer, error, best_error),
            jnp.where(lower, objective, best_objective),
        ),
    )


def _is_acceptable(found: Certificate, run: Run, limits: Limits) -> Array:
    """Whether the gap is small, and `tol` is met or would take as many steps again to meet."""
    assert found.gap is not None and run.last is not None
    steps, rate = run.iterations - run.last[0], jnp.log(run.last[1] / found.error)
    needed = steps.astype(rate.dtype) * jnp.log(found.error / limits.tol)
    is_soon = (needed < run.iterations.astype(rate.dtype) * rate) & (
        run.iterations < limits.max_iter
    )
    is_near = (found.error <= ACCEPTABLE_RESIDUAL) & (found.gap <= ACCEPTABLE_GAP)
    return is_near & ((found.error <= limits.tol) | ~is_soon)


def _next_trigger(estimate: Array, error: Array, tol: Array) -> Array:
    """The estimate at which the error should reach `tol`, if the two keep their ratio."""
    trigger = estimate * jnp.minimum(tol / error, 0.7)
    # An estimate of zero that failed a check says nothing, and must not ask for one each step.
    return jnp.where(estimate == 0, -1, jnp.where(jnp.isfinite(trigger), trigger, tol))
