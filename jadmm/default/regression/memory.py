"""What the working sets keep from step to step."""

import jax.numpy as jnp
from jax import Array

from jadmm.default.regression import search
from jadmm.default.regression.planning import Plan
from jadmm.default.regression.task import Fit, Outcome
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.pytree import Pytree, Tree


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


def is_searching(state: State) -> Array:
    return jnp.asarray(False) if state.memory.search is None else state.memory.search.goes_on


def of_leg(problem: Composite, state: State) -> tuple[Composite, search.Leg]:
    """The problem that the present leg of a search solves."""
    if (found := state.memory.search) is None:
        return problem, search.Leg()
    leg = search.leg_at(problem, found.leg)
    return search.scaled(problem, found.top**leg.power), leg
