"""Walks down a grid of weights with one loss, carrying the working set and its Gram matrix along.

It takes the weights in batches. One that the working sets give up on goes on by `solve`.
"""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jadmm.default import default_for, settings, sweep_levels
from jadmm.default.regression import batches
from jadmm.default.regression.batches import Family
from jadmm.default.regression.ladder import tall_level
from jadmm.default.regression.sharing import Shared
from jadmm.default.regression.solver import WorkingSets
from jadmm.default.regression.task import Fit, Outcome
from jadmm.default.switching import NEVER
from jadmm.operators.dense import Dense
from jadmm.problems import Composite, Problem
from jadmm.problems.base import Packed
from jadmm.selection.fitting import Build, Fitter, as_start
from jadmm.selection.separation import may_separate, separates
from jadmm.solution import Status
from jadmm.solving import effort
from jadmm.solving.padding import padded_problem
from jadmm.solving.progress import counted
from jadmm.solving.request import default_tolerance, make_request
from jadmm.utils.checks import is_concrete, meets_requirements
from jadmm.utils.pytree import same_layout


class Fits(NamedTuple):
    """The fields of solutions, stacked."""

    x: Any
    intercept: Any
    objective: Any
    status: Any
    iterations: Any


def family(build: Build, weights: np.ndarray, first: Problem, fit: Fitter) -> Family | None:
    """The problems at all the weights, from one call of `build`; None if `sweep` does not apply."""
    if fit.solver is not None or not isinstance(first, Composite):
        return None
    if sweep_levels(padded_problem(first)) is None:
        return None
    seen: list[Any] = []

    def varying(weight: Any) -> list[Array]:
        problem: Any = build(weight)
        if not same_layout(problem, first) or not is_concrete(problem.loss):
            return []
        leaves = jax.tree.leaves([term.penalty for term in problem.terms])
        seen.extend(leaf if is_concrete(leaf) else None for leaf in leaves)
        return [leaf for leaf in leaves if not is_concrete(leaf)]

    try:
        stacks = list(map(np.asarray, jax.vmap(varying)(weights)))
    except Exception:  # It needs a concrete weight. A fault of its own recurs when it gets one.
        return None
    if not stacks:
        return None
    leaves = [stacks.pop(0) if leaf is None else leaf for leaf in seen]
    found = Family(first, leaves, tuple(0 if leaf is None else None for leaf in seen))
    on_host = found.replace(leaves=list(map(np.asarray, leaves)))
    if all(meets_requirements(on_host.one(index).terms) for index in range(len(weights))):
        return found
    return None  # Then `build` names the weight that is out of range.


def with_gram(build: Any, weights: Any, first: Problem, fit: Fitter) -> Fitter:
    """For a traced path: the default solver with a tall loss's Gram matrix, if that is fixed."""
    if fit.solver is not None or not isinstance(first, Composite) or sweep_levels(first) is None:
        return fit
    if (level := tall_level(first)) is None:
        return fit
    try:
        loss = jax.vmap(lambda weight: build(weight).loss, out_axes=None)(weights)
    except ValueError:  # The loss depends on the weight.
        return fit
    solver: Any = default_for(first, default_tolerance(first.dtype) if fit.tol is None else fit.tol)
    sets = solver.first.replace(prepared=Shared(loss).at(level))
    return fit._replace(solver=solver.replace(first=sets))


def sweep(
    problems: Family, count: int, fit: Fitter, progress: bool = False, parent: Shared | None = None
) -> Fits:
    """Solves each in turn, from the solution of the last. `parent` is that of a fold's data."""
    walk = _Walk(problems.replace(first=padded_problem(problems.first)), count, fit, parent)
    found: list[Fits] = []
    for index in counted(range(count), progress, "path"):
        while len(found) <= index:
            found += walk.advance(index)
    return jax.tree.map(lambda *rows: np.stack(rows), *found)


class _Walk:
    """Where a sweep stands.

    Attributes:
        solutions: The last two, as the solvers' variable.
        taken: The steps spent on the present weight.
        stride: The number of weights to try next on one set.
    """

    def __init__(self, problems: Family, count: int, fit: Fitter, parent: Shared | None) -> None:
        first, self.problems, self.count, self.fit = problems.first, problems, count, fit
        request = make_request(first, None, fit.tol, fit.max_iter, None, None, fit.key)
        self.tol = first.dtype.type(
            default_tolerance(first.dtype) if fit.tol is None else request.tol
        )
        most = WorkingSets(self.tol).budget(first).max_iter
        self.most = most if fit.max_iter is None else int(request.max_iter)
        self.effort = effort.for_sweep(first)
        self.ladder: Any = sweep_levels(first)
        self.shared = Shared(first.loss, parent)
        self.state = self.cold = self._run(batches.started, first, None, self.tol, np.int32(count))
        self.solutions, self.taken = [np.asarray(self.cold.x)] * 2, 0
        is_dense = isinstance(first.loss.design_operator, Dense)
        room = settings.BATCH_ENTRIES // sum(first.loss.design_operator.shape)
        self.width = self.stride = max(min(settings.BATCH[is_dense], room), 1)

    def _run(self, program: Any, *args: Any, **static: Any) -> Any:
        return program(*args, effort=self.effort, **static)

    def advance(self, index: int) -> list[Fits]:
        """One step at this weight. Returns the fits that it completes, from this one on."""
        problem = self.problems.one(index)
        if self.taken == 0 and may_separate(problem):
            start = as_start(problem, self.solutions[1], None)
            if separates(problem, start.x, start.intercept):
                stopped = jax.device_get(self.fit.stopped(problem, start))
                return [Fits(*(getattr(stopped, name) for name in Fits._fields))]
        if not np.asarray(self.state.memory.is_planned):
            self.state = self._run(batches.finished, problem, self.state, self.state.memory.last)
        state, memory = self.state, self.state.memory
        is_lost = np.asarray(memory.gave_up_at) < NEVER or not np.isfinite(state.dual_residual)
        if is_lost or self.taken >= self.most:
            return [self._by_solve(problem, index)]
        self.taken += 1

        some = self.problems.some(np.minimum(index + np.arange(self.width), self.count - 1))
        is_searching = memory.search is not None and bool(np.asarray(memory.search.goes_on))
        count = 1 if is_searching else min(self.stride, self.count - index)
        outcomes, done = self._solved(some, count)
        found = [] if is_searching else self._certified(some, outcomes.fit, done)
        (outcomes, done), good = jax.tree.map(np.asarray, (outcomes, done)), len(found)
        self.stride = min(self.width, max(self.stride, 2 * good) if good == done else good + 1)
        if good:
            self.solutions = [*self.solutions, *outcomes.fit.x[:good]][-2:]
            self.taken = int(good < done)
            # The flags come from a state on the device, since each NumPy one would cost a transfer.
            flags = {name: getattr(self.cold.memory, name) for name in ("is_fresh", "gave_up_at")}
            state = state.replace(memory=memory.replace(**flags))
        if index + good < self.count:
            last = jax.tree.map(lambda rows: rows[min(good, done - 1)], outcomes)
            self.state = self._run(batches.finished, self.problems.one(index + good), state, last)
        return found

    def _certified(self, some: Family, fits: Fit, count: Array) -> list[Fits]:
        """Those before the first that has not converged."""
        arguments = some, self.state.replace(memory=None), fits, count, self.tol
        found = self._run(batches.certified, *arguments, defers=True)
        if np.asarray(found[2]):
            found = self._run(batches.certified, *arguments, defers=False)
        fields, good, _ = jax.tree.map(np.asarray, found)
        rows = (jax.tree.map(operator.itemgetter(k), fields) for k in range(good))
        return [
            Fits._make((*row, np.int32(0), np.int32(1 if k else self.taken)))
            for k, row in enumerate(rows)
        ]

    def _solved(self, some: Family, count: int) -> tuple[Outcome, Array]:
        """The outcomes with their full gradients, and their number."""
        state, plan = self.state, self.state.memory.plan
        level = self.ladder[np.asarray(plan.level)]
        is_partial = not np.asarray(plan.is_complete)
        if is_partial or (state.memory.search is not None and not np.any(np.asarray(state.x))):
            count = 1  # The set lacks entries, or the next weight may need a search.
        origin, before = self.cold.memory.last.fit, np.stack(self.solutions)
        arguments = some, state, self.shared.at(level, self.effort), origin, before, np.int32(count)
        return self._run(batches.solved, *arguments, level=level)

    def _by_solve(self, problem: Composite, index: int) -> Fits:
        """Leaves one weight to `solve`, from where its steps ended, and starts anew after it."""
        point, fit = (self.state.x, self.state.multiplier), self.fit
        is_sound = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.device_get(point)))
        rest = fit if fit.max_iter is None else fit._replace(max_iter=self.most - self.taken)
        found = jax.device_get(rest(problem, as_start(problem, *point) if is_sound else None))
        if found.status <= Status.STALLED:  # A failure must not spoil those after it.
            self.solutions = [np.asarray(problem.pack(found.x, found.intercept))] * 2
        start, left = Packed(self.solutions[1]), np.int32(self.count - index)
        self.state = self._run(batches.started, problem, start, self.tol, left)
        iterations, self.taken = self.taken + found.iterations, 0
        return Fits(found.x, found.intercept, found.objective, found.status, iterations)
