"""`optimality`: how far any point, from any solver, is from solving a problem."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jadmm.default.outer import convexify
from jadmm.losses import squared_distance
from jadmm.operators.intercept import Leading
from jadmm.optimality import duality
from jadmm.penalties.base import Term
from jadmm.problems import Composite, Problem
from jadmm.problems.base import Packed
from jadmm.solution import Solution
from jadmm.solving.request import make_request
from jadmm.solving.run import fulfil
from jadmm.state import State
from jadmm.utils.checks import finite, require
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Pytree, epsilon, same_layout
from jadmm.utils.types import Data


class Optimality(Pytree):
    """What `optimality` found.

    Attributes:
        objective: The objective at the point. Constraints count as met.
        primal_residual: The relative residual that `solve` compares with `tol`.
        dual_residual: Likewise.
        duality_gap: An upper bound on the objective less the optimum, or None if the problem
            offers none.
    """

    objective: Array
    primal_residual: Array
    dual_residual: Array
    duality_gap: Array | None


def optimality(
    problem: Problem, solution: Solution | ArrayTree | Data, *, intercept: Data | None = None
) -> Optimality:
    """Measures the KKT residuals of a point and, where the problem has one, its duality gap.

    A convex composite problem has a gap if its loss is quadratic and strictly convex, or if it
    has a ridge or norm penalty on x itself. The gap is looser than the residuals are: it is of
    first order in them, where the true gap is often of second.

    Args:
        problem: The problem.
        solution: A `Solution`; or, for a composite problem, a bare x from anywhere, for which the
            best multipliers are found.
        intercept: The intercept that goes with a bare x.

    Returns:
        An `Optimality`.

    >>> from jadmm import composite, losses, penalties
    >>> problem = composite(losses.squared_distance([3.0, 0.5]), penalties.l1(1.0))
    >>> print(optimality(problem, [1.0, 0.0]).duality_gap.round(6))
    0.5
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from composite or separable, got {type(problem)}")
    if isinstance(problem, Composite) and not all(t.penalty.has_value for t in problem.terms):
        raise ValueError("a denoiser has no optimality conditions; read the solution's residuals")
    if isinstance(solution, Solution):
        x, intercept, multiplier = solution.x, solution.intercept, solution.multiplier
    elif isinstance(problem, Composite):
        x, multiplier = solution, None
    else:
        raise TypeError("a separable problem needs a Solution, for its multipliers")
    variable = problem.pack(x, intercept)
    require(*(finite("the point", leaf) for leaf in jax.tree.leaves(variable)))
    return _measure(problem, variable, multiplier)


@Program
def _measure(problem: Problem, variable: Any, multiplier: Any) -> Optimality:
    state = problem.initial_state(Packed(variable))
    if multiplier is None:
        assert isinstance(problem, Composite)
        multiplier = _best_multipliers(problem, state)
    elif not same_layout(multiplier, state.multiplier):
        raise ValueError("the solution's multipliers do not fit the problem; pass solution.x")
    found = problem.certify(state.replace(multiplier=multiplier), exact=True, tol=jnp.inf)
    gap = None
    if isinstance(problem, Composite):
        bound = duality.lower_bound(problem, variable, multiplier, state.units)
        gap = None if bound is None else jnp.maximum(found.objective - bound, 0)
    return Optimality(found.objective, found.primal_residual, found.dual_residual, gap)


def _best_multipliers(problem: Composite, state: State) -> tuple[Array, ...]:
    """Those of a proximal gradient step from x, which at a solution are the solution's own."""
    terms, slopes = convexify(problem, state.z)
    if problem.loss.has_intercept:
        terms = tuple(Term(term.penalty, Leading(term.operator)) for term in terms)
    curvature, gradient = state.units.curvature, problem.smooth(state.x)[1] - problem.pull(slopes)
    loss = squared_distance(state.x - gradient / curvature, sample_weight=curvature)
    step = Composite(loss, (*terms, *problem.splits[len(terms) :]))
    found = fulfil(make_request(step, None, epsilon(curvature) ** 0.65, None, None, None, None))
    return jax.tree.map(jnp.subtract, found.multiplier, slopes)
