"""The fit with no shrinkage, on the zeros and ties that a penalised fit found."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array

from jadmm.implicit.face import Rows
from jadmm.losses.linear import SampleLosses
from jadmm.losses.several import NoLoss
from jadmm.models.graphical import Standardized
from jadmm.operators.base import Identity
from jadmm.penalties.algebra import core
from jadmm.penalties.base import Penalty, Term
from jadmm.penalties.entrywise import SquaredL2
from jadmm.penalties.sets import Box
from jadmm.problems import Composite, Problem
from jadmm.problems.stacks import stack
from jadmm.selection import patterns
from jadmm.solution import Solution, Status
from jadmm.solving import solve
from jadmm.solving.request import default_tolerance, in_present_mode
from jadmm.solving.starting import warm_start
from jadmm.utils.checks import is_concrete
from jadmm.utils.programs import Program


def refit(
    problem: Problem,
    solution: Solution,
    *,
    tol: Numeric | None = None,
    max_iter: Numeric | None = None,
) -> Solution:
    """Minimises the loss alone, on the solution's zeros and ties and within the constraints.

    After a lasso that is least squares on the support, after total variation the mean of each
    segment, and after trend filtering a regression spline on the knots. It composes with `jit`,
    `vmap` and `grad`, for which the zeros and ties are fixed.

    A ridge or an ℓ1 ball counts as shrinkage, and is dropped. A nuclear norm and SLOPE are refused.

    Args:
        problem: A composite problem whose penalties are of entries or of groups, convex or not.
            Or a graphical lasso, for the maximum likelihood on its graph.
        solution: From `solve`.
        tol: As for `solve`, and so is `max_iter`.

    Returns:
        A `Solution`, whose objective is the loss. It warns as `solve` does.

    >>> from jadmm import composite, losses, operators, penalties
    >>> loss = losses.squared_distance([0.0, 1.0, 5.0, 6.0])
    >>> problem = composite(loss, penalties.l1(1.5) @ operators.difference(4))
    >>> print(refit(problem, solve(problem)).x.round(3))
    [0.5 0.5 5.5 5.5]
    """
    _check(problem)
    problem = in_present_mode(problem)
    variable, multiplier = patterns.point_of(problem, solution)
    if isinstance(problem, Composite):
        problem = _freed(problem, variable, patterns.held_rows(problem, variable, multiplier))
    else:
        problem = _freed_graph(problem, variable[0])
    if not is_concrete(solution.status):  # What is no fit has no pattern, and is invalid input.
        tol = default_tolerance(problem.dtype) if tol is None else tol
        tol = jnp.where(solution.status > Status.STALLED.value, jnp.nan, tol)
    start = jax.lax.stop_gradient(warm_start(solution).replace(multiplier=None))
    return solve(problem, tol=tol, max_iter=max_iter, init=start)


def _check(problem: Any) -> None:
    if isinstance(problem, Standardized):
        return
    if not isinstance(problem, Composite):
        raise TypeError(
            f"refit needs a composite problem or a graphical lasso, got {type(problem).__name__}"
        )
    if isinstance(problem.loss, NoLoss):
        raise ValueError("refit needs a problem with a loss, which it minimises")
    for i, term in enumerate(problem.terms):
        inner = core(term.penalty)
        has_rows = (inner.entrywise and inner.has_value) or patterns.gives_zeros(inner)
        if not (has_rows or _stays(term.penalty)):
            raise ValueError(
                f"refit keeps zeros and ties of entries or groups, but terms[{i}] is a "
                f"{type(inner).__name__} penalty, which has another structure"
            )


def _stays(penalty: Penalty) -> bool:
    """Whether it is a constraint or a loss, and so not there to shrink."""
    is_kept = penalty.constraint or penalty.has_domain or isinstance(penalty, SampleLosses)
    return is_kept and not isinstance(core(penalty), patterns.BALLS)


@Program
def _freed(problem: Composite, variable: Array, held: list[Rows]) -> Composite:
    """The problem with constraints in place of the terms that shrink."""
    x, terms, linked = problem.penalized(variable), [], []
    for term, rows in zip(problem.terms, held, strict=True):
        if _stays(term.penalty):
            terms.append(term)
        elif isinstance(core(term.penalty), SquaredL2):
            continue
        elif patterns.gives_zeros(term.penalty) and patterns.is_linked(term, x):
            linked.append((term, rows))
        else:
            terms.append(patterns.pinned(term, rows))
    ties = patterns.ties_of(x, linked)
    if not all(patterns.picks(term) for term, _ in linked):
        terms.append(Term(ties, Identity()))
    elif linked:  # Zeros alone join any bounds in one box, which working sets take.
        lo, hi = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
        for term in [t for t in terms if isinstance(t.operator, Identity)]:
            if type(term.penalty) is Box:
                lo, hi = term.penalty.prox(lo), term.penalty.prox(hi)
                terms.remove(term)
        terms.append(Term(Box(*(jnp.where(ties.is_zero, 0, end) for end in (lo, hi))), Identity()))
    return problem.replace(terms=tuple(terms))


@Program
def _freed_graph(problem: Standardized, precision: Array) -> Standardized:
    sparse, likelihood = problem.stacks
    block = sparse.block.replace(penalty=patterns.graph_ties(problem, precision))
    return problem.replace(stacks=(stack([block], sparse.members, None), likelihood))
