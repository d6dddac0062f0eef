"""Working sets as a `Solver`. A step picks a set, solves on it, and takes the full gradient.

Under a concave penalty, a start from zero follows the solution down from a large weight.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import settings
from jadmm.default.outer import Fit
from jadmm.default.search import Neighborhood
from jadmm.default.working_set import subproblem
from jadmm.default.working_set.capacities import Level, levels, reads_in_place
from jadmm.default.working_set.coordinates import sweep
from jadmm.default.working_set.descent import descend
from jadmm.default.working_set.model import Goal, predict
from jadmm.default.working_set.neighborhood import runs_about
from jadmm.default.working_set.reduction import reduce
from jadmm.default.working_set.scores import ranking, scores, trial_step
from jadmm.default.working_set.sharing import GramForm
from jadmm.default.working_set.subproblem import Outcome, Task, evaluate
from jadmm.default.working_set.terms import Terms, roles, terms_of, weight
from jadmm.losses.start_values import start_values
from jadmm.operators.dense import Dense
from jadmm.operators.intercept import Centered
from jadmm.operators.sparse import Sparse
from jadmm.optimality.scales import floor_share
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils.control import switch
from jadmm.utils.platforms import by_platform, lane_by_lane
from jadmm.utils.pytree import Pytree, Tree, epsilon, positive, static, sums, where


def applies(problem: Composite) -> bool:
    """Whether the loss is smooth in a stored matrix, and the terms leave many zeros or ties."""
    design, found = problem.loss.design_operator, roles(problem)
    matrix = design.inner if isinstance(design, Centered) else design
    is_stored = type(matrix) is Dense or (type(matrix) is Sparse and matrix.by_column.ordered)
    if not is_stored or not problem.loss.smooth or problem.like.ndim > 1 or not found:
        return False
    is_convex = all(term.penalty.convex for term in problem.terms)
    return set(found) != {"ridge"} and (is_convex or "groups" not in found)


class Homotopy(Pytree):
    """The easier problem that a nonconvex one is approached through.

    Attributes:
        factor: The weights are multiplied by this to the power `stages`, which falls to zero.
        concavity: As in `Terms`.
    """

    factor: Array
    stages: Array
    concavity: Array


class WorkingSetState(Pytree):
    """The last small solve, whose fit is at x, and the x before that."""

    last: Outcome
    before: Array
    homotopy: Homotopy | None


class WorkingSets(Solver):
    """Its memory is of the loss alone, so a state serves any weights of the penalties.

    Attributes:
        tol: A residual below which a step need not go, unless it starts there.
        takes_all: Whether the set is all of x. It then gives up as soon as its steps are slow.
    """

    tol: Any
    shared: GramForm | None = None
    takes_all: bool = static(default=False)

    has_free_beta = False

    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        if x0 is not None:
            return super().init(problem, x0, key)
        state, (value, gradient, _) = problem.initial_state(), start_values(problem.loss)
        return _with_memory(problem, state, Fit(state.x, value, gradient))

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        return _with_memory(problem, state, _fit_at(problem.loss, state.x))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        last = state.memory.last._replace(fit=_fit_at(problem.loss, x))
        memory = state.memory.replace(last=last, before=x)
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def step(self, problem: Composite, state: State) -> State:
        memory, eased, concavity = state.memory, *_ease(problem, state.memory.homotopy)
        terms = terms_of(eased, concavity)
        found = scores(eased, terms, state, memory.last.fit.gradient)
        operands = self, problem, state, terms, found
        cpu, general = (
            functools.partial(WorkingSets._solve_on_set, method=m) for m in (sweep, descend)
        )
        if terms.is_entrywise:
            last, gives_up = by_platform(*operands, cpu=lane_by_lane(cpu), accelerator=general)
        else:
            last, gives_up = general(*operands)
        is_undone = gives_up
        if self.takes_all:  # Slow steps leave many short runs, which a working set would inherit.
            gives_up, is_undone = last.was_slow, last.was_slow & jnp.all(state.x == 0)
        last = last._replace(fit=where(is_undone, memory.last.fit, last.fit))
        memory = memory.replace(last=last, before=state.x)
        new = _measure(problem, state.replace(x=last.fit.x, memory=memory))
        residual = jnp.where(gives_up, jnp.inf, new.dual_residual)
        return new.replace(dual_residual=residual, count=state.count + 1)

    def _solve_on_set(
        self, problem: Composite, state: State, terms: Terms, scores: Array, method: Any
    ) -> tuple[Outcome, Array]:
        """At the least capacity that has room. Also returns whether none has."""
        whole = [Level(len(scores), has_gram=False, is_whole=True)]
        sizes = whole if self.takes_all else levels(problem, self.shared is not None)
        inside, needed = sums(*(flag.astype(jnp.int32) for flag in (scores == jnp.inf, scores > 0)))
        room = settings.GROWTH * inside + settings.FIRST_SET
        least = jnp.minimum(jnp.minimum(needed, room), inside + inside // 3)
        capacities = np.array([level.capacity for level in sizes], np.int32)
        index = jnp.sum(capacities[:-1] < least + least // 16, dtype=jnp.int32)

        wanted, goal = jnp.minimum(needed + needed // 4, room), self._goal(problem, state)
        choice = ranking(scores), wanted, needed
        solve = functools.partial(self._solve_at, problem, state, terms, goal, method, *choice)
        found = switch(index, [functools.partial(solve, level) for level in sizes])
        if self.shared is not None:
            fit = self.shared.evaluate(problem.loss, found.fit.x, state.units, self.tol)
            found = found._replace(fit=fit)
        return found, (inside >= capacities[-1]) & (needed > capacities[-1])

    def _goal(self, problem: Composite, state: State) -> Goal:
        units, gradient = state.units, state.memory.last.fit.gradient
        rows, size = problem.loss.design_operator.shape
        tol = jnp.where(self.is_searching(state), settings.DESCENT_RESIDUAL, self.tol)
        tol = settings.GOAL_MARGIN * jnp.minimum(tol, state.dual_residual / 2)
        noise = 8 * epsilon(tol) * units.floor / floor_share(tol)
        enough = jnp.maximum(noise, tol * (units.size(gradient) + units.floor))
        on_all = settings.RUN_STEPS_PER_DIGIT * min(rows / size, 0.3)
        return Goal(enough, None, on_all if self.takes_all else settings.MODEL_STEPS)

    def _solve_at(
        self,
        problem: Composite,
        state: State,
        terms: Terms,
        goal: Goal,
        method: Any,
        ranking: Array,
        wanted: Array,
        needed: Array,
        level: Level,
    ) -> Outcome:
        """The outcome's fit is on all of x; with a shared Gram matrix, only its x is new."""
        loss: Any = problem.loss
        small = reduce(loss.design, level, terms.jumps is not None, ranking, wanted)
        shares = settings.GRAM_FORCING if level.has_gram else settings.SET_FORCING
        room: Any = level.capacity
        if reads_in_place(problem):
            shares, room = settings.SPARSE_FORCING, jnp.minimum(wanted, room)
        elif not level.has_gram:
            method = descend
        goal = goal._replace(share=jnp.asarray(shares, state.x.dtype)[jnp.int32(needed <= room)])
        last, on_set = state.memory.last, small.loss_on(loss)
        start = Fit(small.pick(state.x), last.fit.value, small.pull(last.fit.gradient))
        curvature = positive(small.pull(state.units.curvature))
        before = small.pick(state.memory.before) if problem.convex else None
        task = Task(small.terms_on(terms), last._replace(fit=start), before, curvature, goal)

        if not loss.quadratic and not level.has_gram and method is descend:
            u, was_slow = subproblem.solve_directly(task, on_set, level)
        elif not loss.quadratic or level.stride > 1:
            found, prediction = subproblem.solve_by_models(task, on_set, level, method)
            x = small.expand(found.fit.x, len(state.x))
            return found if level.is_whole else found._replace(fit=evaluate(loss, x, prediction))
        else:
            gram = None if self.shared is None else small.block(self.shared.gram)
            u, was_slow = subproblem.solve_quadratic(task, on_set, gram, level, method)
        fit = last.fit._replace(x=small.expand(u, len(state.x)))
        if self.shared is None:
            fit = evaluate(loss, fit.x, predict(loss, small.design, u))
        return last._replace(fit=fit, was_slow=was_slow)

    def neighborhood(self, problem: Composite, state: State) -> Neighborhood:
        return runs_about(problem, state, state.memory.last)

    def restart(
        self, problem: Composite, state: State, x: Any, z: Any, multiplier: Any, relaxes: Array
    ) -> State:
        new, old = self.with_point(problem, state, x, z, multiplier), state.memory.homotopy
        homotopy = old.replace(stages=0 * old.stages, concavity=1 - relaxes.astype(x.dtype))
        unknown = jnp.full_like(state.dual_residual, jnp.inf)
        return new.replace(dual_residual=unknown, memory=new.memory.replace(homotopy=homotopy))

    def is_searching(self, state: State) -> Any:
        homotopy = state.memory.homotopy
        return homotopy is not None and (homotopy.stages > 0) | (homotopy.concavity == 0)

    def is_exact(self, problem: Any) -> bool:
        return True

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=500, check_every=16, block=1)


def _fit_at(loss: Any, x: Array) -> Fit:
    return evaluate(loss, x, predict(loss, loss.design, x))


def _with_memory(problem: Composite, state: State, fit: Fit) -> State:
    zero, homotopy = jnp.zeros_like(fit.value), None
    last = Outcome(fit, zero + settings.DAMPING, 0 * state.count + 2**30, jnp.asarray(False))
    if not all(term.penalty.convex for term in problem.terms):
        terms = terms_of(problem, 1.0)
        holds = weight(terms.sizes) + (0 if terms.jumps is None else jnp.mean(weight(terms.jumps)))
        zeroing = jnp.clip(jnp.max(jnp.where(holds > 0, abs(fit.gradient) / holds, 0)), 2, 1000)
        stages = jnp.where(jnp.all(fit.x == 0), settings.CONTINUATION, zero)
        homotopy = Homotopy(zeroing ** (1 / (settings.CONTINUATION + 1)), stages, zero + 1)
    return state.replace(memory=WorkingSetState(last, fit.x, homotopy))


def _ease(problem: Composite, homotopy: Homotopy | None) -> tuple[Composite, Any]:
    """The problem with the present stage's weights, and the concavity."""
    if homotopy is None:
        return problem, 1.0
    factor, terms = homotopy.factor**homotopy.stages, list(problem.terms)
    for i, role in enumerate(roles(problem) or ()):
        if role in ("sizes", "jumps"):
            penalty: Any = terms[i].penalty
            terms[i] = terms[i].replace(penalty=penalty.replace(w=factor * penalty.w))
    return problem.replace(terms=tuple(terms)), homotopy.concavity


def _measure(problem: Composite, state: State) -> State:
    """Sets the multipliers and the residuals at a new x, and moves a homotopy on."""
    memory, homotopy = state.memory, state.memory.homotopy
    if homotopy is not None:
        homotopy = homotopy.replace(stages=jnp.maximum(homotopy.stages - 1, 0))
    eased, concavity = _ease(problem, homotopy)
    trial = trial_step(eased, state, memory.last.fit.gradient, concavity)
    residual = trial.residual
    if homotopy is not None:
        ends = (concavity == 0) & (residual < settings.DESCENT_RESIDUAL)
        homotopy = homotopy.replace(concavity=jnp.where(ends, 1, concavity))
        residual = jnp.where(ends, 1, residual)
    return state.replace(
        z=problem.split(state.x),
        multiplier=trial.multiplier,
        primal_residual=jnp.zeros_like(residual),
        dual_residual=residual,
        memory=memory.replace(homotopy=homotopy),
    )
