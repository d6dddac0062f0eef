"""Working sets as a `Solver`. A step reduces the problem, solves that, and plans the next."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression import planning, search
from jadmm.default.regression.ladder import Level, has_runs, has_subsets, rungs, stored
from jadmm.default.regression.model import Goal, predicted
from jadmm.default.regression.planning import Plan
from jadmm.default.regression.reduction import Reduction, prepare, reduce
from jadmm.default.regression.subproblem import (
    Fit,
    Outcome,
    Task,
    first_hessian,
    fit_at,
    moved,
    solve_on,
)
from jadmm.default.regression.terms import roles, terms_of, weight
from jadmm.default.switching import NEVER
from jadmm.losses.start_values import start_values
from jadmm.operators.dense import Dense
from jadmm.operators.sparse import Sparse
from jadmm.optimality.scales import floor_share
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.control import switch, when
from jadmm.utils.pytree import Pytree, Tree, epsilon, positive, where


class SearchState(Pytree):
    """Where a nonconvex search stands.

    Attributes:
        goes_on: Whether x is still on its way through the schedule.
        leg: Its place in the schedule, and `age` the steps taken there.
        top: About the factor on the weights at which x would be zero.
        best: The lowest point so far, with its `multiplier` and its objective, `lowest`.
    """

    goes_on: Array
    leg: Array
    age: Array
    top: Array
    best: Fit
    multiplier: Tree
    lowest: Array


class WorkingSetsState(Pytree):
    """What one step hands to the next.

    Attributes:
        goal: The solver's.
        is_fresh: Whether the terms are new.
        is_planned: Whether `plan` is for these terms and this x.
        last: The last small solve, whose `fit` is at x.
        passes: The number of full gradients taken, or expected.
        record: The least residual and objective that counted as progress.
        waited: The steps since then.
    """

    goal: Array
    is_fresh: Array
    is_planned: Array
    last: Outcome
    plan: Plan
    passes: Array
    record: tuple[Array, Array]
    waited: Array
    gave_up_at: Array
    search: SearchState | None


def applies(problem: Composite) -> bool:
    """Whether the loss is smooth in a stored matrix, and the terms leave many zeros or ties."""
    matrix, found = stored(problem.loss.design_operator), roles(problem)
    is_stored = type(matrix) is Dense or (type(matrix) is Sparse and matrix.by_column.ordered)
    if not is_stored or not problem.loss.smooth or problem.like.ndim > 1 or not found:
        return False
    is_convex = all(term.penalty.convex for term in problem.terms)
    return found != ["ridge"] and (is_convex or "groups" not in found)


def has_cheap_fallback(loss: Any) -> bool:
    """Whether Newton's method on all of x would factor only a small matrix."""
    rows, size = loss.design.shape
    return (min(rows, size) if isinstance(loss.design, Dense) else size) <= settings.CHEAP_ORDER


class WorkingSets(Solver):
    """A step solves the problem on one set.

    Attributes:
        goal: A residual below which a step need not go, unless it starts there.
        prepared: The Gram matrix of all columns, if it is bound to a problem that has no other set.
    """

    goal: Any
    prepared: Any = None

    has_free_beta = False

    def bind(self, problem: Any) -> Solver:
        level = rungs(problem)[0].cheap
        if self.prepared is None and level.is_whole and level.is_exact(problem.loss):
            return self.replace(prepared=prepare(problem.loss, level))
        return self

    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        if x0 is not None:
            return super().init(problem, x0, key)
        state, (value, gradient, _) = problem.initial_state(), start_values(problem.loss)
        return self._started(problem, state, Fit(state.x, value, gradient))

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        return self._started(problem, state, moved(problem.loss, state.x))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        fit, no = moved(problem.loss, x), jnp.asarray(False)
        last = state.memory.last._replace(fit=fit, failed=no)
        memory = state.memory.replace(last=last, is_planned=no)
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def _started(self, problem: Any, state: State, fit: Fit) -> State:
        zero, count, no = jnp.zeros_like(fit.value), 0 * state.count, jnp.asarray(False)
        last, found = Outcome(fit, zero, zero + settings.DAMPING[1], count + NEVER, no), None
        place, ranking = count + planning.first_place(problem), jnp.zeros(len(fit.x), jnp.float32)
        plan = Plan(place, ranking, count, zero, no, no)
        if not all(term.penalty.convex for term in problem.terms):
            found = SearchState(no, count, count, zero + 1, fit, state.multiplier, zero)
        progress = (zero, zero), count, count + NEVER
        memory = WorkingSetsState(zero + self.goal, ~no, no, last, plan, count, *progress, found)
        return state.replace(memory=memory)

    def step(self, problem: Composite, state: State) -> State:
        # A traced program holds every branch. So it takes only each second capacity, and the
        # robust form wherever the cheap one would save it nothing but compilation.
        ladder = rungs(problem)
        ladder = [ladder[k + (len(ladder) - k) % 2] for k in range(len(ladder) - 1)] + ladder[-1:]
        serves = [r.robust if level.has_gram else level for r in ladder for level in r[:2]]
        kept = sorted(set(serves))
        branches = jnp.asarray([kept.index(level) for level in serves], jnp.int32)

        def attempt(state: State) -> Outcome:
            stages = [functools.partial(solved, problem, state, k, self.prepared) for k in kept]
            return switch(branches[state.memory.plan.level], stages)

        return steps(problem, state, attempt, lambda new: new.count == state.count)

    def is_searching(self, state: State) -> Array:
        return is_searching(state)

    def gave_up_at(self, state: State) -> Array:
        return state.memory.gave_up_at

    def answer(self, problem: Composite, state: State) -> State:
        if (found := state.memory.search) is None:
            return state
        best = state.replace(x=found.best.x, multiplier=found.multiplier)
        return where(self.is_searching(state) & (found.lowest < jnp.inf), best, state)

    def is_exact(self, problem: Any) -> bool:
        return True

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=500, check_every=250)


def steps(problem: Composite, state: State, attempt: Any, goes_on: Any) -> State:
    """Solves and plans in turn. A state that is not planned is first planned, in the same loop."""

    def stage(state: State) -> State:
        found = when(state.memory.is_planned, lambda _: attempt(state), state.memory.last)
        return finished(problem, state, found)

    return loops.while_loop(lambda state: ~state.memory.is_planned | goes_on(state), stage, state)


def solved(problem: Composite, state: State, level: Level, prepared: Any) -> Outcome:
    """Solves the planned small problem. The outcome's fit is on all of x."""
    plan, loss = state.memory.plan, problem.loss
    small = reduce(problem, level, plan.ranking, plan.wanted, prepared)
    task, hessian = posed(problem, state, small, level), first_hessian(loss, small.prepared, level)
    found = solve_on(task, small.loss_on(loss), hessian, level)[0]
    return found._replace(fit=lifted(loss, small, found.fit))


def posed(problem: Composite, state: State, small: Reduction, level: Level) -> Task:
    """The terms, the start and the goal on the set."""
    memory, (scaled, leg), beta = state.memory, _of_leg(problem, state), None
    fit, plan, units, loss = memory.last.fit, memory.plan, state.units, problem.loss
    if memory.search is not None and has_runs(problem):
        beta = jnp.where(memory.search.age == 0, leg.beta, 0)
    goal = jnp.where(is_searching(state), settings.DESCENT_RESIDUAL, memory.goal)
    goal = settings.GOAL_MARGIN * jnp.minimum(goal, state.dual_residual / 2)
    noise = 8 * epsilon(goal) * units.floor / floor_share(goal)
    enough = jnp.maximum(noise, goal * (units.size(fit.gradient) + units.floor))
    if level.is_whole and level.is_exact(loss):
        # Gradients from the Gram matrix err by ε‖XᵀX‖‖x‖. Near that level, go back to X.
        fit = when(plan.refines, lambda fit: moved(loss, fit.x), fit)
    is_tall = level.capacity <= loss.design_operator.shape[0]
    terms, shares = small.terms_on(terms_of(scaled, leg.concavity)), settings.SET_FORCING
    if terms.entrywise and level.has_gram and not level.polishes:
        shares = settings.GRAM_FORCING
    elif has_subsets(problem) and not level.has_gram:
        shares = settings.SPARSE_FORCING
    share = jnp.asarray(shares, enough.dtype)[plan.is_complete.astype(jnp.int32)]
    return Task(
        terms,
        memory.last._replace(fit=Fit(small.pick(fit.x), fit.value, small.pull(fit.gradient))),
        positive(small.pull(units.curvature)),
        jnp.int32(settings.ROUNDS if is_tall else settings.FEW_ROUNDS),
        Goal(enough, share, plan.decade),
        beta,
    )


def lifted(loss: Any, small: Reduction, fit: Fit) -> Fit:
    """A small solve's end, on all of x and with the full gradient."""
    if small.index is None:
        return fit
    x = small.expand(fit.x, loss.design.shape[1])
    return fit_at(loss, x, predicted(loss, small.design, fit.x))


def finished(problem: Composite, state: State, found: Outcome) -> State:
    """Moves to a small solve's end, and plans the next."""
    old, counts = state.memory, state.memory.is_planned
    if planning.first_place(problem):
        # Slow steps on all entries leave many short runs, which a working set would inherit.
        is_undone = (found.decade > 0) & (old.last.decade == 0) & jnp.all(state.x == 0)
        found = found._replace(fit=where(is_undone, old.last.fit, found.fit))
        counts &= ~is_undone
    # Other weights may be better conditioned, so the memory of slow steps fades.
    decade = jnp.maximum(found.decade, old.last.decade)
    memory = old.replace(
        is_fresh=jnp.asarray(False),
        is_planned=jnp.asarray(True),
        last=found._replace(decade=jnp.where(old.is_fresh, settings.FADING * decade, decade)),
        passes=old.passes + 1,
        search=old.search and _aged(problem, old.search, found.fit, old.is_fresh),
    )
    count = state.count + counts.astype(jnp.int32)
    state = _planned(problem, state.replace(x=found.fit.x, count=count, memory=memory))
    return _watched(problem, state, old, found)


def _watched(problem: Composite, state: State, old: WorkingSetsState, found: Outcome) -> State:
    """Gives up after too many steps without progress, or failures of a robust form."""
    memory, objective = state.memory, found.fit.value + problem.penalty(state.x)
    lower = objective < memory.record[1] - settings.HEADWAY * abs(objective)
    moves = lower | (state.dual_residual < memory.record[0] / 2) | is_searching(state)
    has_one_form = jnp.asarray([rung.cheap == rung.robust for rung in rungs(problem)])
    has_tried = found.failed & ((found.decade == 0) | has_one_form[old.plan.level // 2])
    has_tried &= (found.decade == 0) | (found.decade > settings.MODEL_STEPS)
    failure = settings.PATIENCE if has_cheap_fallback(problem.loss) else settings.FAILURE
    waited = jnp.where(moves, 0, memory.waited + 1)
    waited = jnp.where(old.is_fresh, 0, jnp.where(has_tried, memory.waited + failure, waited))
    gives_up = (waited >= settings.PATIENCE) & ~is_searching(state)
    memory = memory.replace(
        record=where(moves | old.is_fresh, (state.dual_residual, objective), memory.record),
        waited=waited,
        gave_up_at=jnp.minimum(memory.gave_up_at, jnp.where(gives_up, state.count, NEVER)),
    )
    return state.replace(memory=memory)


def is_searching(state: State) -> Array:
    return jnp.asarray(False) if state.memory.search is None else state.memory.search.goes_on


def _aged(problem: Composite, old: SearchState, fit: Fit, is_fresh: Array) -> SearchState:
    """The search after a step. A solve from any point but zero only descends from it."""
    is_cold, count = jnp.all(fit.x == 0), 0 * old.age
    leg = jnp.where(is_cold, count, len(search.schedule(problem)) - 1)
    unknown = jnp.full_like(old.lowest, jnp.inf)
    new = SearchState(is_cold, leg, count, _top(problem, fit), fit, old.multiplier, unknown)
    return where(is_fresh, new, old.replace(age=old.age + 1))


def _top(problem: Composite, origin: Fit) -> Array:
    terms = terms_of(problem, 1.0)
    holds = weight(terms.sizes) + (0 if terms.jumps is None else jnp.mean(weight(terms.jumps)))
    return jnp.clip(jnp.max(jnp.where(holds > 0, abs(origin.gradient) / holds, 0)), 2, 1000)


def _of_leg(problem: Composite, state: State) -> tuple[Composite, search.Leg]:
    """The problem that the present leg of a search solves."""
    if (found := state.memory.search) is None:
        return problem, search.Leg()
    leg = search.leg_at(problem, found.leg)
    return search.scaled(problem, found.top**leg.power), leg


def _planned(problem: Composite, state: State) -> State:
    """Measures the state's point, moves a search on if it is due to, and plans the next step."""

    def measured(state: State) -> tuple[State, Array]:
        scaled, leg = _of_leg(problem, state)
        found = planning.measure(scaled, state, state.memory.last.fit.gradient, leg.concavity)
        return state.replace(
            multiplier=found.multiplier, dual_residual=found.residual
        ), found.scores

    def searched(carry: tuple) -> tuple:
        state, scores = measured(carry[0])
        found, leg = state.memory.search, _of_leg(problem, state)[1]
        is_near = state.dual_residual < settings.DESCENT_RESIDUAL
        ends = found.goes_on & (found.age > 0) & (is_near | (found.age >= leg.steps))
        return when(ends, functools.partial(_next_leg, problem), state), scores, ends

    explores = jnp.asarray(False)
    if state.memory.search is None:
        state, scores = measured(state)
    else:
        state, scores, _ = loops.while_loop(lambda c: c[2], searched, (state, state.x, ~explores))
        explores = (state.memory.search.age == 0) & (_of_leg(problem, state)[1].beta > 0)
    memory, last, units = state.memory, state.memory.last, state.units
    residual = jnp.maximum(state.dual_residual, memory.goal)
    residual *= units.size(last.fit.gradient) + units.floor
    size = units.size(units.curvature * state.x) + units.floor / floor_share(state.x)
    refines, zero = residual < epsilon(residual) ** 0.75 * size, jnp.zeros_like(residual)
    plan = planning.next_plan(problem, scores, last.decade, memory.passes, explores, refines)
    memory = memory.replace(plan=plan)
    return state.replace(z=problem.split(state.x), primal_residual=zero, memory=memory)


def _next_leg(problem: Composite, state: State) -> State:
    found, last = state.memory.search, state.memory.last
    objective = last.fit.value + problem.penalty(state.x)
    # Only a clear gain counts, so that rounding does not pick between equal minima.
    lower = objective + 100 * epsilon(objective) ** 0.75 * abs(objective) < found.lowest
    candidate = found.replace(best=last.fit, multiplier=state.multiplier, lowest=objective)
    found = where(lower & search.leg_at(problem, found.leg).competes, candidate, found)
    index, final = found.leg + 1, len(search.schedule(problem)) - 1
    if has_runs(problem) and len(state.x) > settings.RUN_ORDER:
        order = planning.exploring_size(jnp.sum(jnp.diff(found.best.x) != 0))
        is_costly = (search.leg_at(problem, index).beta > 0) & (order > settings.RUN_ORDER)
        index = jnp.where(is_costly, final, index)
    leg = search.leg_at(problem, index)
    fit = where(leg.from_best, found.best, last.fit)
    found = found.replace(goes_on=index < final, leg=index, age=0 * found.age)
    memory = state.memory.replace(last=last._replace(fit=fit), search=found)
    return state.replace(x=fit.x, memory=memory)
