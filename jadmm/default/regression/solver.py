"""Working sets as a `Solver`. A step reduces the problem, solves that, and plans the next."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression import planning, search
from jadmm.default.regression.planning import Plan
from jadmm.default.regression.reduction import Level, Reduction, has_runs, levels, reduce, stored
from jadmm.default.regression.subproblem import (
    Fit,
    Outcome,
    Task,
    fit_at,
    moved,
    predicted,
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
        chosen: The entries that were in its set.
        damping: The share of the typical curvature that is added to the loss's.
        anchor: The point and the damping of the Gram matrix, unless the loss is quadratic.
        passes: The number of full gradients taken, or expected.
        record: The least residual and objective that counted as progress.
        waited: The steps since then.
    """

    goal: Array
    is_fresh: Array
    is_planned: Array
    last: Outcome
    chosen: Array
    plan: Plan
    damping: Array
    anchor: tuple[Array, Array] | None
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
    """`goal` is a residual below which a step need not go, unless it starts there."""

    goal: Any

    has_free_beta = False

    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        if x0 is not None:
            return super().init(problem, x0, key)
        state, (value, gradient, _) = problem.initial_state(), start_values(problem.loss)
        return self._started(problem, state, Fit(state.x, value, gradient))

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        return self._started(problem, state, moved(None, state.x, None, problem.loss))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        fit, no = moved(None, x, None, problem.loss), jnp.asarray(False)
        last = state.memory.last._replace(fit=fit, failed=no)
        memory = state.memory.replace(last=last, is_planned=no)
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def _started(self, problem: Any, state: State, fit: Fit) -> State:
        zero, count, no = jnp.zeros_like(fit.value), 0 * state.count, jnp.asarray(False)
        last, found = Outcome(fit, zero, ~no, zero + 1, no), None
        plan = Plan(
            count - 1,
            jnp.zeros(len(fit.x), jnp.float32),
            count,
            zero,
            zero,
            no,
            jnp.stack([count, count]),
        )
        if not all(term.penalty.convex for term in problem.terms):
            found = SearchState(no, count, count, zero + 1, fit, state.multiplier, zero)
        chosen, damping = jnp.zeros(len(fit.x), bool), zero + settings.DAMPING
        anchor = None if problem.loss.quadratic else (fit.x, damping)
        progress = (zero, zero), count, count + NEVER
        memory = WorkingSetsState(
            zero + self.goal, ~no, no, last, chosen, plan, damping, anchor, count, *progress, found
        )
        return state.replace(memory=memory)

    def reduced(self, problem: Composite, state: State, level: Level) -> Reduction:
        """The first stage of a step. It changes only with the plan's version."""
        plan = state.memory.plan
        return reduce(problem, level, plan.ranking, plan.wanted, state.memory.anchor)

    def posed(self, problem: Composite, state: State, small: Reduction, level: Level) -> Task:
        """The second stage. The third is `solve_on`."""
        memory, (posed, leg), beta = state.memory, _posed(problem, state), None
        fit, plan, units, loss = memory.last.fit, memory.plan, state.units, problem.loss
        if memory.search is not None and has_runs(problem):
            beta = jnp.where(memory.search.age == 0, leg.beta, 0)
        goal = jnp.where(self.is_searching(state), settings.DESCENT_RESIDUAL, memory.goal)
        goal = settings.GOAL_MARGIN * jnp.minimum(goal, state.dual_residual / 2)
        noise = 8 * epsilon(goal) * units.floor / floor_share(goal)
        enough = jnp.maximum(noise, goal * (units.size(fit.gradient) + units.floor))
        if loss.quadratic and level.is_whole and level.has_gram:
            # Gradients from the Gram matrix err by ε‖XᵀX‖‖x‖. Near that level, go back to X.
            fit = when(plan.refines, lambda fit: moved(None, fit.x, None, loss), fit)
        is_tall = level.capacity <= loss.design_operator.shape[0]
        return Task(
            small.terms_on(terms_of(posed, leg.concavity)),
            Fit(small.pick(fit.x), fit.value, small.pull(fit.gradient)),
            positive(small.pull(units.curvature)),
            jnp.int32(settings.ROUNDS if is_tall else settings.FEW_ROUNDS),
            enough,
            plan.share,
            plan.decade,
            memory.damping,
            beta,
        )

    def finished(self, problem: Composite, state: State, found: Outcome, chosen: Array) -> State:
        """The last stage, after `lifted`. A state that is not planned is only planned."""
        counts = state.memory.is_planned
        if has_runs(problem) and problem.convex:
            # Slow steps on all entries leave many short runs, which a working set would inherit.
            last, decade = state.memory.last, state.memory.plan.decade
            is_first = (last.decade == 0) & jnp.all(state.x == 0) & jnp.all(chosen)
            is_undone = (found.decade > 0) & (decade != settings.DECADE) & is_first
            found, counts = (
                found._replace(fit=where(is_undone, last.fit, found.fit)),
                counts & ~is_undone,
            )
        old, x, is_fresh = state.memory, found.fit.x, state.memory.is_fresh
        damping = jnp.where(found.length == 1, old.damping / 10, 4 * old.damping / found.length)
        # Other weights may be better conditioned, so the memory of slow steps fades.
        decade = jnp.maximum(found.decade, old.last.decade) * jnp.where(
            is_fresh, settings.FADING, 1
        ).astype(x.dtype)
        memory = old.replace(
            is_fresh=jnp.asarray(False),
            is_planned=jnp.asarray(True),
            last=found._replace(decade=decade),
            chosen=chosen,
            damping=jnp.clip(damping, settings.DAMPING / 100, 1),
            passes=old.passes + 1,
            search=old.search and _aged(problem, old.search, found.fit, is_fresh),
        )
        count = state.count + counts.astype(jnp.int32)
        state = _planned(problem, state.replace(x=x, count=count, memory=memory))

        memory, objective = state.memory, found.fit.value + problem.penalty(x)
        lower = objective < memory.record[1] - settings.HEADWAY * abs(objective)
        moves = lower | (state.dual_residual < memory.record[0] / 2) | self.is_searching(state)
        has_tried = found.failed & ((found.decade == 0) | (old.plan.decade == settings.DECADE))
        failure = settings.PATIENCE if has_cheap_fallback(problem.loss) else settings.FAILURE
        waited = jnp.where(moves, 0, memory.waited + 1)
        waited = jnp.where(is_fresh, 0, jnp.where(has_tried, memory.waited + failure, waited))
        gives_up = (waited >= settings.PATIENCE) & ~self.is_searching(state)
        memory = memory.replace(
            record=where(moves | is_fresh, (state.dual_residual, objective), memory.record),
            waited=waited,
            gave_up_at=jnp.minimum(memory.gave_up_at, jnp.where(gives_up, state.count, NEVER)),
        )
        return state.replace(memory=memory)

    def step(self, problem: Composite, state: State) -> State:
        # A loop, so that the program holds the stages once though a first step plans twice.
        stages = functools.partial(self._stages, problem)
        return loops.while_loop(lambda new: new.count == state.count, stages, state)

    def _stages(self, problem: Composite, state: State) -> State:
        def at(level: Level) -> tuple[Outcome, Array]:
            small = self.reduced(problem, state, level)
            task = self.posed(problem, state, small, level)
            found = solve_on(task, small.hessian, small.loss_on(problem.loss, level), level)
            fit, chosen = lifted(problem.loss, small, found.fit, level)
            return found._replace(fit=fit), chosen

        # A traced program holds every branch. So it takes only each second capacity, and the
        # robust form wherever the cheap one would save it nothing but compilation.
        pairs = levels(problem)
        pairs = [pairs[k + (len(pairs) - 2 - k) % 2] for k in range(len(pairs) - 1)] + pairs[-1:]
        serves = [pair[1] if level.has_gram else level for pair in pairs for level in pair]
        kept = sorted(set(serves))
        branch = jnp.asarray([kept.index(level) + 1 for level in serves], jnp.int32)
        branch = jnp.where(state.memory.is_planned, branch[state.memory.plan.level], 0)
        stages: list[Any] = [functools.partial(at, level) for level in kept]
        last = state.memory.last, state.memory.chosen
        found = switch(branch, [lambda: last, *stages])
        return self.finished(problem, state, *where(state.memory.is_planned, found, last))

    def is_searching(self, state: State) -> Array:
        return jnp.asarray(False) if state.memory.search is None else state.memory.search.goes_on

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


def lifted(loss: Any, small: Reduction, fit: Fit, level: Level) -> tuple[Fit, Array]:
    """The fourth stage: a small solve's end with the full gradient, and the entries in its set."""
    size = loss.design.shape[1]
    chosen = jnp.ones(size, bool)
    if not level.is_whole:
        chosen = jnp.zeros(size, bool).at[small.index].set(small.counts > 0)
    elif level.has_gram or not loss.quadratic:
        return fit, chosen
    prediction = predicted(loss, small.design or loss.design, fit.x)
    return fit_at(loss, small.expand(fit.x, size), prediction), chosen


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


def _posed(problem: Composite, state: State) -> tuple[Composite, search.Leg]:
    """The problem that the present leg of a search solves."""
    if (found := state.memory.search) is None:
        return problem, search.Leg()
    leg = search.leg_at(problem, found.leg)
    return search.scaled(problem, found.top**leg.power), leg


def _planned(problem: Composite, state: State) -> State:
    """Measures the state's point, moves a search on if it is due to, and plans the next step."""

    def measured(state: State) -> tuple[State, Array]:
        posed, leg = _posed(problem, state)
        found = planning.measure(posed, state, state.memory.last.fit.gradient, leg.concavity)
        return state.replace(
            multiplier=found.multiplier, dual_residual=found.residual
        ), found.scores

    def searched(carry: tuple) -> tuple:
        state, scores = measured(carry[0])
        found, leg = state.memory.search, _posed(problem, state)[1]
        is_near = state.dual_residual < settings.DESCENT_RESIDUAL
        ends = found.goes_on & (found.age > 0) & (is_near | (found.age >= leg.steps))
        return when(ends, functools.partial(_next_leg, problem), state), scores, ends

    explores = jnp.asarray(False)
    if state.memory.search is None:
        state, scores = measured(state)
    else:
        state, scores, _ = loops.while_loop(lambda c: c[2], searched, (state, state.x, ~explores))
        explores = (state.memory.search.age == 0) & (_posed(problem, state)[1].beta > 0)
    memory, last, units = state.memory, state.memory.last, state.units
    plan, is_new = planning.replanned(
        problem, memory.plan, scores, memory.chosen, last.decade, memory.passes, explores
    )
    residual = jnp.maximum(state.dual_residual, memory.goal)
    residual *= units.size(last.fit.gradient) + units.floor
    size = units.size(units.curvature * state.x) + units.floor / floor_share(state.x)
    plan = plan.replace(
        refines=residual < epsilon(residual) ** 0.75 * size,
        version=plan.version + jnp.stack([is_new, is_new | last.stale]).astype(jnp.int32),
    )
    memory = memory.replace(
        last=last._replace(stale=jnp.asarray(False)),
        plan=plan,
        anchor=memory.anchor
        and where(is_new | last.stale, (state.x, memory.damping), memory.anchor),
    )
    zero = jnp.zeros_like(residual)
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
    stale = last.stale | (leg.from_best & (not problem.loss.quadratic))
    found = found.replace(goes_on=index < final, leg=index, age=0 * found.age)
    memory = state.memory.replace(last=last._replace(fit=fit, stale=stale), search=found)
    return state.replace(x=fit.x, memory=memory)
