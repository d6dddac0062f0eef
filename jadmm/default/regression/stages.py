"""The first half of a step: reduces the problem, solves that, and lifts the result."""

from typing import Any

import jax.numpy as jnp

from jadmm.default import settings
from jadmm.default.regression.ladder import Level, has_runs, has_subsets
from jadmm.default.regression.memory import is_searching, of_leg
from jadmm.default.regression.model import Goal, predicted
from jadmm.default.regression.reduction import Reduction, reduce
from jadmm.default.regression.subproblem import first_hessian, solve_on
from jadmm.default.regression.task import Fit, Outcome, Task, fit_at, moved
from jadmm.default.regression.terms import terms_of
from jadmm.optimality.scales import floor_share
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon, positive


def solved(problem: Composite, state: State, level: Level, prepared: Any) -> Outcome:
    """Solves the planned small problem. The outcome's fit is on all of x."""
    plan, loss = state.memory.plan, problem.loss
    small = reduce(problem, level, plan.ranking, plan.wanted, prepared)
    task, hessian = posed(problem, state, small, level), first_hessian(loss, small.prepared, level)
    found = solve_on(task, small.loss_on(loss), hessian, level)[0]
    return found._replace(fit=lifted(loss, small, found.fit))


def posed(problem: Composite, state: State, small: Reduction, level: Level) -> Task:
    """The terms, the start and the goal on the set."""
    memory, (scaled, leg), beta = state.memory, of_leg(problem, state), None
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
    shares = settings.GRAM_FORCING if level.sweeps else settings.SET_FORCING
    shares = settings.SPARSE_FORCING if has_subsets(problem) and not level.has_gram else shares
    share = jnp.asarray(shares, enough.dtype)[plan.is_complete.astype(jnp.int32)]
    return Task(
        small.terms_on(terms_of(scaled, leg.concavity)),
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
