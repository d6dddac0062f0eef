"""The second half of a step: measures the new point, moves a search on, and plans the next set."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression import planning, search
from jadmm.default.regression.ladder import has_runs, rungs
from jadmm.default.regression.memory import SearchState, WorkingSetsState, is_searching, of_leg
from jadmm.default.regression.reduction import gram_rounding
from jadmm.default.regression.task import Fit, Outcome
from jadmm.default.regression.terms import terms_of, weight
from jadmm.default.switching import NEVER
from jadmm.operators.dense import Dense
from jadmm.optimality.scales import floor_share
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon, where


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
    is_hopeless = has_one_form[old.plan.level // 2] & (found.decade > settings.MODEL_STEPS)
    has_tried = found.failed & ((found.decade == 0) | is_hopeless)
    failure = settings.PATIENCE if _has_cheap_fallback(problem.loss) else settings.FAILURE
    waited = jnp.where(moves, 0, memory.waited + 1)
    waited = jnp.where(old.is_fresh, 0, jnp.where(has_tried, memory.waited + failure, waited))
    gives_up = (waited >= settings.PATIENCE) & ~is_searching(state)
    memory = memory.replace(
        record=where(moves | old.is_fresh, (state.dual_residual, objective), memory.record),
        waited=waited,
        gave_up_at=jnp.minimum(memory.gave_up_at, jnp.where(gives_up, state.count, NEVER)),
    )
    return state.replace(memory=memory)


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


def _planned(problem: Composite, state: State) -> State:
    """Measures the state's point, moves a search on if it is due to, and plans the next step."""

    def measured(state: State) -> tuple[State, Array]:
        scaled, leg = of_leg(problem, state)
        found = planning.measure(scaled, state, state.memory.last.fit.gradient, leg.concavity)
        return state.replace(
            multiplier=found.multiplier, dual_residual=found.residual
        ), found.scores

    def searched(carry: tuple) -> tuple:
        state, scores = measured(carry[0])
        found, leg = state.memory.search, of_leg(problem, state)[1]
        is_near = state.dual_residual < settings.DESCENT_RESIDUAL
        ends = found.goes_on & (found.age > 0) & (is_near | (found.age >= leg.steps))
        return when(ends, functools.partial(_next_leg, problem), state), scores, ends

    explores = jnp.asarray(False)
    if state.memory.search is None:
        state, scores = measured(state)
    else:
        state, scores, _ = loops.while_loop(lambda c: c[2], searched, (state, state.x, ~explores))
        explores = (state.memory.search.age == 0) & (of_leg(problem, state)[1].beta > 0)
    memory, last, units = state.memory, state.memory.last, state.units
    residual = jnp.maximum(state.dual_residual, memory.goal)
    residual *= units.size(last.fit.gradient) + units.floor
    size = units.size(units.curvature * state.x) + units.floor / floor_share(state.x)
    size *= gram_rounding(problem.loss, units.curvature) / floor_share(size)
    refines, zero = residual < size, jnp.zeros_like(residual)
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


def _has_cheap_fallback(loss: Any) -> bool:
    """Whether Newton's method on all of x would factor only a small matrix."""
    rows, size = loss.design.shape
    return (min(rows, size) if isinstance(loss.design, Dense) else size) <= settings.CHEAP_ORDER
