"""Runs a request from Python: a start, then steps and checks in turn, each a program of its own.

So Ctrl-C is heard at every check, a fallback compiles only if it is reached, and a first call
traces one program while the last compiles.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jadmm import driver
from jadmm.default import stepper_for
from jadmm.driver import Run
from jadmm.optimality.certificate import certify
from jadmm.problems import Composite
from jadmm.solution import Solution
from jadmm.solving import effort, progress, running
from jadmm.solving.request import Request
from jadmm.state import Solver, State
from jadmm.utils.programs import Program


class Start(NamedTuple):
    """What a solve begins with.

    Attributes:
        bound: The solver bound to the problem, if that adds to it.
    """

    run: Run
    bound: Solver | None
    max_iter: Array
    signature: Array


class Verdict(NamedTuple):
    """What a check found. Each result of a program is a copy, so the state is left out.

    Attributes:
        handed_over: Whether the solver is past its opening.
        progress: The steps taken, the least error so far, and the solver's patience.
        is_deferred: Whether all this is void, since the point needs the whole certificate.
    """

    run: Run
    solution: Solution
    handed_over: Any
    progress: tuple
    is_deferred: Any


def solve(request: Request, show: bool, is_hasty: bool = False) -> tuple[Solution, Any]:
    """The steps of `running.solve_traced`, for a request whose numbers have been checked.

    Also returns the solution as the solvers' variable. If it `is_hasty`, it returns a run that is
    still going once the error has not halved for as long as the solver's patience.
    """
    problem, bare = request.problem, request.replace(init=None, key=None)
    once, looped = effort.for_one_pass(problem), effort.for_steps(request)
    has_sets = request.solver is None and request.stop is None
    if is_resumed := isinstance(request.init, Solution):
        start = _begin(request, effort=(warm := effort.for_sweep(problem)))
        if np.asarray(start.run.state.count) == 0:  # New numbers, and so one solve of many.
            once, looped = warm, lambda steps: warm
    stepper = stepper_for(problem, looped(0)) if has_sets else None
    if not is_resumed:
        if _begin.is_new(request, effort=once):
            start = _begin.ahead(request, effort=once)
            if stepper is None:
                _steps.ahead(bare, start.bound, start.run, effort=looped(0), opens=True)
            else:
                stepper.ahead(problem, start.bound, start.run.state, start.run.trigger)
            _check.ahead(bare, start.run, np.False_, effort=once, defers=True)
        start = _begin(request, effort=once)
    request, run, opens, halved = bare, start.run, True, (0, np.inf)
    with progress.watching(show) as display:
        while True:
            done, stopped = int(np.asarray(run.iterations)), np.False_
            is_due = is_resumed or np.asarray(run.status) != driver.RUNNING
            if not is_due and (stepper is None or not opens):
                state, iterations, stopped = _steps(
                    request, start.bound, run, effort=looped(done), opens=opens
                )
                run = run.replace(state=state, iterations=iterations)
            elif not is_due and stepper is not None:
                most = int(np.asarray(start.max_iter)) - done
                watch = functools.partial(_show, display, run) if show else None
                limits = run.trigger, most, watch
                state, taken = stepper.advance(problem, start.bound, run.state, *limits)
                run = run.replace(state=state, iterations=np.int32(done + taken))
            verdict, is_resumed = _check(request, run, stopped, effort=once, defers=True), False
            if np.asarray(verdict.is_deferred):
                verdict = _check(request, run, stopped, effort=once, defers=False)
            run = verdict.run.replace(state=run.state)
            display(run)
            is_slow = False
            if is_hasty:
                done, error, patience = (np.asarray(a).item() for a in verdict.progress)
                halved = (done, error) if error < halved[1] / 2 else halved
                is_slow = done - halved[0] >= max(patience, halved[0])
            if is_slow or np.asarray(run.status) != driver.RUNNING:
                found = verdict.solution.replace(state=run.state, signature=start.signature)
                return found, run.kept.variable
            opens = opens and not np.asarray(verdict.handed_over)


def _show(display: Any, run: Run, taken: int, state: Any) -> None:
    estimates = {name: getattr(state, name) for name in ("primal_residual", "dual_residual")}
    display(run.replace(iterations=run.iterations + taken, kept=run.kept.replace(**estimates)))


@Program
def _begin(request: Request) -> Start:
    run, (solver, limits) = running.start(request, validate=False), request.resolved()
    bound = solver.bind(request.problem)
    is_bound = len(jax.tree.leaves(bound)) > len(jax.tree.leaves(solver))
    return Start(run, bound if is_bound else None, limits.max_iter, request.signature())


@Program
def _steps(
    request: Request, bound: Solver | None, run: Run, *, opens: bool
) -> tuple[State, Array, Array]:
    solver, limits = request.resolved()
    solver = solver if bound is None else bound
    if opens and (opening := solver.opening()) is not None:
        solver = opening[0]
    run, stopped = driver.take_steps(request.problem, solver, limits, run)
    return run.state, run.iterations, stopped


@Program
def _check(request: Request, run: Run, stopped: Array, *, defers: bool) -> Verdict:
    (solver, limits), problem, found = request.resolved(), request.problem, None
    if defers and type(problem) is Composite and not limits.is_lenient:
        answer, is_exact = solver.answer(problem, run.state), solver.is_exact(problem)
        found = certify(problem, answer, is_exact, limits.tol, defers=True)
    is_deferred = found is not None and (found.dual_residual == np.inf) & (
        found.primal_residual <= limits.tol
    )
    run = driver.check(problem, solver, limits, run, stopped, found)
    handed_over = solver.opening() is not None and run.state.count >= solver.handovers(run.state)[0]
    solution = running.conclude(request, run).replace(state=None, signature=None)
    progress = run.iterations, run.progress[0], solver.pace(request.problem, run.state).patience
    return Verdict(run.replace(state=None), solution, handed_over, progress, is_deferred)
