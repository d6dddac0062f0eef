"""The one loop. It runs any solver on any problem, and alone decides when to stop and why.

A round takes blocks of steps until the solver's cheap estimates of the residuals say that a check
is worthwhile, or until one is due anyway, and then asks the problem to certify the point. Checks
never change the state, so a solver's iterates do not depend on when they come or on a pause.

The steps, the certificate and the verdict are programs of their own. On concrete arrays Python
calls them in turn: Ctrl-C is heard, and only what is reached is compiled. A trace chains them.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.phases import Phase, Phases, Progress, estimate
from jadmm.problems.base import Certificate, Problem, criteria
from jadmm.solution import Status
from jadmm.state import Solver, State
from jadmm.stopping import Rule
from jadmm.utils import loops
from jadmm.utils.control import fetch, least_lane, repeat
from jadmm.utils.lanes import repeat_on_lanes, when_on_lanes
from jadmm.utils.platforms import by_platform
from jadmm.utils.programs import SHORT, SMALL, Program, entries
from jadmm.utils.pytree import (
    Pytree,
    Tree,
    epsilon,
    layout_change,
    same_layout,
    static,
    vdot,
    where,
)

RUNNING = -1
NEVER = 2**30
ACCEPTABLE_RESIDUAL, ACCEPTABLE_GAP = 1e-3, 1e-5
LEAP = 30  # A block that multiplies x by this is followed by a check.
STEP_OVERHEAD = 5000  # A step's fixed cost, in entries.
PAYBACK = 2e8  # Unoptimised steps over this many entries take about as long as optimising them.


class Limits(Pytree):
    """What the caller asked for.

    Attributes:
        is_impatient: Whether the caller has another way to go on, so that slow counts as stalled.
        is_lenient: Whether an acceptable point ends a run whose residuals fall slowly.
    """

    tol: Array
    max_iter: Array
    stop: Rule | None
    is_impatient: Array
    is_lenient: bool = static(default=False)


class Pause(Pytree):
    """Where the steps have paused.

    Attributes:
        iterations: The steps taken in this run.
        has_stopped: Whether the stopping rule has fired.
        patience: That of the solver's `Budget`, and so is `lull`.
    """

    iterations: Array
    has_stopped: Array
    has_diverged: Array
    patience: Array
    lull: Array


class Run(Pytree):
    """The driver's own state.

    Attributes:
        state: The solver's state.
        kept: The best point checked so far; once the run ends, the point to return.
        status: `RUNNING` or a `Status`.
        trigger: A check happens when the solver's estimates fall to this level.
        lowest: The last objective that counted as progress.
        last: In a lenient run, the last check's iteration and error, and the gap's progress.
        earlier: x and the multipliers at the last check, each only if its move since may show that
            there is no solution.
    """

    state: State
    pause: Pause
    kept: Certificate
    status: Array
    trigger: Array
    progress: Progress
    lowest: Array
    last: tuple[Array, Array, Progress] | None
    earlier: tuple[Tree, Tree] = (None, None)


def begin(state: State, limits: Limits, is_valid: Array, checks_first: bool) -> Run:
    """A run that has taken no step. Invalid input gives NaN, which nobody takes for an answer."""
    unknown, zero = jnp.full_like(limits.tol, jnp.inf), jnp.zeros((), jnp.int32)
    status = jnp.where(is_valid, RUNNING, zero + Status.INVALID_INPUT.value)
    kept = Certificate(state.x, unknown, unknown, unknown)
    kept = jax.tree.map(lambda leaf: jnp.where(is_valid, leaf, jnp.nan), kept)
    pause = Pause(zero, jnp.asarray(False), jnp.asarray(False), zero + NEVER, zero + 1)
    trigger = unknown if checks_first else limits.tol
    last = (zero, 0 * limits.tol, Progress(unknown, zero)) if limits.is_lenient else None
    return Run(state, pause, kept, status, trigger, Progress(unknown, zero), unknown, last)


def run(
    problem: Problem,
    solver: Solver,
    limits: Limits,
    start: Run,
    observe: Callable[[Run], None] | None = None,
    read_loss: Callable[[State], Any] | None = None,
) -> Run:
    """Runs until every lane has a status. `read_loss` gives `check` what is `known` in a state."""

    def one_round(run: Run) -> Run:
        def move(phase: Phase, state: State, watch: Any, pause: Pause, is_on: Any) -> tuple:
            options = {"optimize": _repays_optimizing(problem, phase, state, pause)}
            return _take_steps(
                problem, phase, limits, state, watch, pause, run.trigger, is_on, **options
            )

        is_on = (fetch(run.status) == RUNNING) & (fetch(run.trigger) < jnp.inf)
        if isinstance(solver, Phases):
            state, pause = solver.advance(problem, run.state, run.pause, is_on, move)
        else:
            state, _, pause = move(Phase(solver), run.state, None, run.pause, is_on)
        run = run.replace(state=state, pause=pause)
        run = check(problem, solver, limits, run, read_loss and read_loss(state))
        if observe is not None:
            observe(run)
        return run

    return repeat(lambda run: fetch(run.status) == RUNNING, one_round, start)


def unroll(
    problem: Problem,
    solver: Solver,
    limits: Limits,
    start: Run,
    counts: tuple[int, int],
    record: Callable[[State], Tree],
) -> tuple[Run, Tree]:
    """Takes `counts[0]` blocks of `counts[1]` steps, whatever happens, and records each end.

    Unlike `run`, it has reverse derivatives.
    """

    def block(state: State, _: None) -> tuple[State, Tree]:
        state = loops.fori_loop(0, counts[1], lambda _, state: _step(problem, solver, state), state)
        return state, record(state)

    state, records = loops.scan(block, start.state, length=counts[0])
    return stop_after(problem, solver, limits, start.replace(state=state), limits.max_iter), records


def stop_after(problem: Problem, solver: Solver, limits: Limits, run: Run, steps: Array) -> Run:
    """Judges a state that another loop has reached, in no fewer steps than `limits` allows."""
    pause = run.pause.replace(iterations=steps, has_diverged=_has_blown_up(run.state))
    return check(problem, solver, limits, run.replace(pause=pause))


def _repays_optimizing(problem: Problem, phase: Phase, state: State, pause: Pause) -> bool | None:
    """It follows from shapes and counts, never from a clock, so that a solve repeats exactly."""
    steps = fetch(pause.iterations)
    if isinstance(steps, Array):
        return None
    has_long_loops = phase.has_scalar_loops or getattr(state.x, "size", 0) > SHORT
    size = entries(problem)
    is_much = size > SMALL or int(steps) * (size + STEP_OVERHEAD) > PAYBACK
    return has_long_loops or is_much or phase.solver.stochastic


@Program
def _take_steps(
    problem: Problem,
    phase: Phase,
    limits: Limits,
    state: State,
    watch: Any,
    pause: Pause,
    trigger: Array,
    is_on: Array,
) -> tuple[State, Any, Pause]:
    """Blocks of steps until a check is due in every lane. One whose check is due waits for it."""
    first, pace = pause.iterations, phase.solver.pace(problem, state)
    spacing = jnp.clip(first >> 2, pace.check_every, 8 * pace.check_every).astype(jnp.int32)
    due = first + jnp.minimum(spacing, limits.max_iter - first)
    # A phase that another follows hands over, and so never stalls.
    patience = jnp.where(phase.steps_per_digit is None or watch.is_last, pace.patience, NEVER)
    pause = pause.replace(patience=jnp.int32(patience), lull=jnp.int32(pace.lull))
    operands, start = (problem, phase, limits.stop, trigger, due), (state, watch, pause)
    return repeat_on_lanes(_take_block, operands, start, is_on & (first < due), phase.is_fallback)


def _take_block(operands: tuple, carry: tuple, is_on: Array) -> tuple[tuple, Array]:
    """One block and the cheap test. Also returns whether another should follow."""
    (problem, phase, stop, trigger, due), (old, watch, pause) = operands, carry
    solver = phase.solver
    size = solver.budget(problem).block if stop is None else 1
    if size == 1:
        new, length = _step(problem, solver, old), jnp.int32(1)
    else:
        # A first step alone tells a trivial problem, or a warm start that needs no more.
        length = jnp.where(pause.iterations == 0, 1, size - old.count % size)
        length = least_lane(jnp.where(is_on, jnp.minimum(length, due - pause.iterations), size))
        new = _block(problem, solver, old, length, size)
    has_diverged, is_settled = _has_blown_up(new), ~jnp.asarray(solver.is_searching(new))
    if size > 1:  # Within a block the iterates may have overflowed.
        new = where(has_diverged, old.replace(memory=new.memory), new)
    has_stopped = stop is not None and stop(problem, old, new) & is_settled
    pause = pause.replace(
        iterations=pause.iterations + length,
        has_stopped=jnp.asarray(has_stopped),
        has_diverged=has_diverged,
    )
    watch = phase.observe(problem, new, watch)
    # Another lane's limit may cut a block short, which must not end this one's sooner.
    is_whole = size == 1 or (new.count % size == 0) | (pause.iterations == 1)
    ends = ((estimate(new) <= trigger) & is_settled & is_whole) | has_stopped | has_diverged
    if criteria(problem).descent is not None:  # A leap shows a ray, which later steps would blur.
        ends |= (vdot(new.x, new.x) > LEAP**2 * vdot(old.x, old.x)) & (pause.iterations > 1)
    ends |= (pause.iterations >= due) | (watch is not None and watch.has_ended)
    return (new, watch, pause), ~ends


def _block(problem: Problem, solver: Solver, state: State, length: Array, size: int) -> State:
    """`length` steps. An accelerator's loop has a fixed `size`, so that it reads no predicate."""
    leaves, structure = jax.tree.flatten(state)
    is_fixed: list[bool] = []

    @jax.jit  # Traced once for both forms.
    def step(old: State) -> State:
        new = _step(problem, solver, old)
        is_fixed[:] = map(operator.is_, jax.tree.leaves(old), jax.tree.leaves(new))
        return new

    def counted(state: State, length: Array) -> State:
        return loops.fori_loop(0 * length, length, lambda _, state: step(state), state)

    def masked(state: State, length: Array) -> State:
        return loops.fori_loop(0, size, lambda k, old: where(k < length, step(old), old), state)

    new = jax.tree.leaves(by_platform(state, length, cpu=counted, accelerator=masked))
    # What no step changes, such as a factor, stays shared among the lanes of a `vmap`.
    kept = (a if same else b for same, a, b in zip(is_fixed, leaves, new, strict=True))
    return jax.tree.unflatten(structure, kept)


def _step(problem: Problem, solver: Solver, old: State) -> State:
    """One step. JAX would blame a change of the state's layout on a loop that is hidden."""
    new = solver.step(problem, old)
    if change := layout_change(old, new, "state"):
        name = type(solver).__name__
        raise TypeError(f"{name}.step must keep the layout that `prepare` gave, but {change}")
    return new


def _has_blown_up(state: State) -> Array:
    """Fires well before overflow, so that the iterate and its objective are still finite."""
    size = vdot(state.x, state.x)
    return ~(size < float(jnp.finfo(size.dtype).max) ** (2 / 3))


def check(problem: Problem, solver: Solver, limits: Limits, run: Run, known: Any = None) -> Run:
    """Certifies the present point, and updates the status. `known` is as in `Criteria`."""
    point, exact = answer(problem, solver, run), solver.is_exact(problem)
    level = limits.replace(max_iter=None, stop=None, is_impatient=None)
    # The iterate shows a contradiction thousands of steps before its average does.
    iterate = _bare(problem, run.state) if _has_own_answer(solver) else None
    points = point, iterate, run.earlier
    found, doubt, evidence = _measure(problem, *points, level, known, exact=exact)
    if doubt is not None:
        matters = fetch(doubt.matters) & (fetch(run.status) == RUNNING)
        raised = when_on_lanes(matters, _confirm, (problem, doubt), found)
        found = raised.replace(variable=found.variable, objective=found.objective)
    estimates = run.state.primal_residual, run.state.dual_residual
    pairs = zip(run.earlier, (run.state.x, run.state.multiplier), strict=True)
    latest = tuple(None if old is None else new for old, new in pairs)
    new = _judge(problem, limits, run.replace(state=None), found, evidence, estimates, latest)
    return new.replace(state=run.state)


def answer(problem: Problem, solver: Solver, run: Run) -> State:
    """The point to certify, with nothing of the solver in it, so that all share one certificate."""
    state = run.state
    if _has_own_answer(solver):
        state = _answer(problem, solver, state, run.pause.has_diverged)
    return _bare(problem, state)


def _bare(problem: Problem, state: State) -> State:
    return criteria(problem).strip(problem, state.replace(memory=None))


def _has_own_answer(solver: Solver) -> bool:
    return type(solver).answer is not Solver.answer


@Program
def _answer(problem: Problem, solver: Solver, state: State, has_diverged: Array) -> State:
    """After a divergence only the state's own point was rolled back, and not an average of it."""
    own, found = (s.replace(memory=None) for s in (state, solver.answer(problem, state)))
    return where(has_diverged, own, found) if same_layout(own, found) else found


@Program
def _measure(
    problem: Problem,
    answer: State,
    iterate: Any,
    earlier: Tree,
    limits: Limits,
    known: Any,
    *,
    exact: bool,
) -> tuple:
    level = jnp.maximum(limits.tol, ACCEPTABLE_RESIDUAL) if limits.is_lenient else limits.tol
    found, doubt = criteria(problem).measure(problem, answer, exact, level, known)
    iterate, (x, multiplier) = jax.lax.stop_gradient((iterate or answer, earlier))
    if multiplier is None:
        is_infeasible = problem.infeasible(iterate)
    else:
        is_infeasible = criteria(problem).infeasible(problem, iterate, multiplier)
    return found, doubt, (is_infeasible, problem.descent(iterate, x))


@Program
def _confirm(operands: tuple[Problem, Any], found: Certificate) -> Certificate:
    problem, doubt = operands
    return doubt.resolve(problem, found)


@Program
def _judge(
    problem: Problem,
    limits: Limits,
    run: Run,
    found: Certificate,
    evidence: tuple[Array, Any],
    estimates: tuple[Array, Array],
    latest: Tree,
) -> Run:
    error, objective, pause, guess = (
        found.error,
        found.objective,
        run.pause,
        jnp.maximum(*estimates),
    )
    passes, last = _accept(found, run, limits) if limits.is_lenient else (error <= limits.tol, None)
    # An exact zero can leave the loss's domain while the iterates are sound: that is no divergence.
    is_finite = jnp.isfinite(objective) & ~jnp.isnan(error)
    is_lower = objective + 100 * epsilon(objective) * abs(objective) < run.lowest
    progress, has_stalled = _track(run, limits, error, is_lower)

    is_infeasible, descent = evidence
    is_unbounded = descent is not None and descent[0] & ~is_infeasible & ~(is_finite & passes)
    verdicts = [
        (Status.UNBOUNDED, is_unbounded),
        (Status.DIVERGED, pause.has_diverged | (~is_finite & jnp.isnan(guess))),
        (Status.CONVERGED, is_finite & passes),
        (Status.INFEASIBLE, is_infeasible),
        (Status.STALLED, has_stalled | pause.has_stopped),
        (Status.MAX_ITER, pause.iterations >= limits.max_iter),
    ]
    status = jnp.full_like(run.status, RUNNING)
    for verdict, holds in reversed(verdicts):
        status = status if holds is False else jnp.where(holds, verdict.value, status)

    is_running = run.status == RUNNING  # A finished lane stays as it is.
    is_final = (status == Status.CONVERGED.value) | (status == Status.INFEASIBLE.value)
    is_final |= pause.has_stopped | (limits.tol == 0)
    keeps = is_running & is_finite & (is_final | problem.is_better(found, run.kept, limits.tol))
    kept = where(keeps, found.replace(gap=None), run.kept)
    if descent is not None:
        ray = kept.replace(variable=descent[1], objective=jnp.full_like(objective, -jnp.inf))
        kept = where(is_running & is_unbounded, ray, kept)
    return run.replace(
        kept=kept,
        status=jnp.where(is_running, status, run.status),
        trigger=_next_trigger(guess, error, limits.tol),
        progress=progress,
        lowest=jnp.where(is_lower, objective, run.lowest),
        last=last,
        earlier=where(is_running & (status == RUNNING), latest, run.earlier),
    )


def _track(run: Run, limits: Limits, error: Array, is_lower: Array) -> tuple[Progress, Array]:
    """The progress after this check, and whether the run has stalled."""
    steps, patience, is_patient = run.pause.iterations, run.pause.patience, ~limits.is_impatient
    factor = jnp.where(is_patient, 0.99, jnp.full_like(error, 0.5))
    is_excused = (is_lower & is_patient) | (patience == NEVER)
    error = jnp.maximum(error, 4 * epsilon(error))  # Any less is luck.
    progress = run.progress.update(error, steps, factor, is_excused)
    # A run that has come far may pause for longer.
    patience = jnp.maximum(patience, jnp.minimum(progress.at >> 3, patience) * 4)
    lull = jnp.where(is_patient & (progress.record > epsilon(error) ** 0.5), run.pause.lull, 1)
    wait = jnp.minimum(patience, jax.lax.div(jnp.int32(NEVER), lull)) * lull
    return progress, progress.is_slow(steps, wait) & (limits.tol > 0)


def _accept(found: Certificate, run: Run, limits: Limits) -> tuple[Array, Any]:
    """Whether the gap is small, and `tol` is met or would take as many steps again to meet.

    Rounding holds a float32 gap up, so one that has ceased to fall need only be under `tol`.
    Also returns the run's next `last`.
    """
    assert found.gap is not None and run.last is not None
    taken, rate = run.pause.iterations, jnp.log(run.last[1] / found.error)
    needed = (taken - run.last[0]).astype(rate.dtype) * jnp.log(found.error / limits.tol)
    is_soon = (needed < taken.astype(rate.dtype) * rate) & (taken < limits.max_iter)
    is_small, progress = found.gap <= ACCEPTABLE_GAP, run.last[2]
    if found.gap.dtype == jnp.float32:
        progress = progress.update(found.gap, taken, 0.8, False)
        is_small |= (found.gap <= limits.tol) & progress.is_slow(taken, progress.at)
    passes = is_small & (found.error <= ACCEPTABLE_RESIDUAL)
    return passes & ((found.error <= limits.tol) | ~is_soon), (taken, found.error, progress)


def _next_trigger(guess: Array, error: Array, tol: Array) -> Array:
    """The estimate at which the error should reach `tol`, if the two keep their ratio."""
    trigger = guess * jnp.minimum(tol / error, 0.7)
    # An estimate of zero that failed a check says nothing, and must not ask for one each step.
    return jnp.where(guess == 0, -1, jnp.where(jnp.isfinite(trigger), trigger, tol))


def mark_stalled(status: Array, is_lost: Any) -> Array:
    """The status of a point that is no answer after all: it was rounded, or no minimum exists."""
    return jnp.where(is_lost, Status.STALLED.value, status)
