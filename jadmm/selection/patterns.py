"""A solution's pattern: the rows that its terms hold at a kink or a bound, and their ties."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.implicit.composite import finite_value
from jadmm.implicit.face import Rows, rows_at
from jadmm.models.graphical import FusedStack, Standardized
from jadmm.operators.base import Identity, Scaled
from jadmm.operators.differences import Difference, Stencils
from jadmm.operators.partition import on_leaf
from jadmm.optimality.scales import units
from jadmm.optimality.subgradients import certificate_step
from jadmm.optimality.zeros_and_ties import components
from jadmm.penalties.algebra import core
from jadmm.penalties.base import Penalty, Term
from jadmm.penalties.entrywise import Magnitude
from jadmm.penalties.groups import L21, Segments
from jadmm.penalties.ranked import L0Ball, L1Ball
from jadmm.penalties.sets import Box, Constraint
from jadmm.problems import Composite, Problem
from jadmm.selection.fitting import Fitter
from jadmm.solution import Solution, Status
from jadmm.solving.request import has_functions
from jadmm.solving.run import solve_concrete
from jadmm.solving.starting import as_start
from jadmm.utils import compat
from jadmm.utils.checks import is_concrete
from jadmm.utils.programs import Program, is_eager
from jadmm.utils.pytree import Tree, cast, positive
from jadmm.utils.shapes import shape_of

BALLS = L1Ball, L0Ball
SHARP = 1e-10


class Ties(Constraint):
    """The arrays whose entries are equal within each class, and zero in one of them.

    Attributes:
        first: For each entry, the flat index of the first in its class.
    """

    first: Array
    is_zero: Array

    semismooth = True

    @property
    def leads(self) -> Array:
        """Which of the flattened entries stand for a class that is not zero."""
        index = jnp.arange(self.first.size, dtype=jnp.int32)
        return (self.first.ravel() == index) & ~self.is_zero.ravel()

    def sums(self, values: Array) -> Array:
        """The sum over each class, at its first entry."""
        return jax.ops.segment_sum(values.ravel(), self.first.ravel(), values.size)

    def contains(self, x: Array) -> Array:
        return jnp.all(x == jnp.where(self.is_zero, 0, x.ravel()[self.first]))

    def project(self, v: Array) -> Array:
        base = v.ravel()[self.first]  # So that a level class is left exactly as it is.
        rise = self.sums(v - base) / positive(self.sums(jnp.ones_like(v)))
        return jnp.where(self.is_zero, 0, base + rise[self.first])


def gives_zeros(penalty: Penalty) -> bool:
    """Whether any row that it holds is held at zero."""
    is_size = isinstance(core(penalty), (Magnitude, L21, Segments, *BALLS))
    return is_size and penalty.least_at() is None


def is_linked(term: Term, x: Any) -> bool:
    """Whether each row of its operator is an entry of x, or the difference of two."""
    return jax.eval_shape(term.operator.links, x) is not None


def picks(term: Term) -> bool:
    """Whether each row of its operator is an entry of x."""
    return isinstance(term.operator, Identity) or term.operator.selects


def has_knots(term: Term) -> bool:
    """Whether it zeroes differences of the second order or higher."""
    operator = on_leaf(term.operator)[1]
    operator = operator.operator if isinstance(operator, Scaled) else operator
    is_higher = isinstance(operator, Difference) and operator.order > 1
    return gives_zeros(term.penalty) and (is_higher or isinstance(operator, Stencils))


def held_rows(problem: Composite, variable: Array, multiplier: tuple[Array, ...]) -> list[Rows]:
    """Each term's rows.

    A long trend's knots are smaller than a solve's tolerance, and than float32's rounding of x.
    So where Python may steer, they are read from a further solve to near float64's rounding.
    """
    point = jax.lax.stop_gradient(problem), variable, multiplier
    if not (problem.convex and any(map(has_knots, problem.terms)) and is_eager(point)):
        return _held_rows(*point)
    if has_functions(problem) or jax.default_backend() not in ("cpu", "gpu"):
        return _held_rows(*point)
    with compat.enable_x64(True):
        wide = cast(point, np.float64)
        request = Fitter(tol=SHARP).request(wide[0], as_start(*wide))
        solution, variable = solve_concrete(request)
        if np.asarray(solution.status) <= Status.STALLED:
            wide = wide[0], variable, solution.multiplier
        return cast(_held_rows(*wide), problem.dtype)


@Program
def _held_rows(problem: Composite, variable: Array, multiplier: tuple[Array, ...]) -> list[Rows]:
    """Where x has exact zeros and ties it decides, and elsewhere λ does too."""
    x, found = problem.penalized(variable), []
    for i, term in enumerate(problem.terms):
        penalty, image = term.penalty, term.operator.apply(x)
        is_exact = isinstance(on_leaf(term.operator)[1], Identity) or (
            penalty.entrywise and is_linked(term, x) and not problem.has_long_tail
        )
        if is_exact and gives_zeros(penalty):
            # A zero under a weight of zero is chance.
            is_flat = rows_at(penalty, image, 0 * image, jnp.ones((), x.dtype)).is_held
            is_flat |= isinstance(core(penalty), BALLS)
            found.append(Rows(image, image, is_flat & (image == 0)))
            continue
        step = certificate_step(term, units(problem, variable).steps[i])
        if has_knots(term):
            # Near a knot λ is all but on its bound. A row is one if its share of the objective
            # outweighs the share of that bound that λ has to spare.
            worth = 10 * abs(finite_value(problem, variable))
            step = jnp.fmin(step, positive(worth / jnp.max(multiplier[i] ** 2, initial=0)))
        rows = rows_at(penalty, image, multiplier[i], step)
        is_held = rows.is_held & (rows.z == 0) if gives_zeros(penalty) else rows.is_held
        found.append(rows.replace(is_held=is_held))
    return found


def ties_of(x: Array, held: Iterable[tuple[Term, Rows]]) -> Ties:
    """The classes that the held rows of linked terms make."""
    is_zero, edges = jnp.zeros(x.size + 1, bool).at[-1].set(True), []
    for term, rows in held:
        head, tail = term.operator.links(x)  # type: ignore[misc]
        head = jnp.where(rows.is_held, head, tail).ravel()
        if picks(term):
            is_zero = is_zero.at[head].set(True)
        else:
            edges.append(jnp.stack([head, tail.ravel()]))
    first = jnp.arange(x.size + 1, dtype=jnp.int32)
    if edges:
        first = components(*jnp.concatenate(edges, axis=1), x.size + 1)  # type: ignore[call-arg]
        is_zero = jnp.zeros_like(is_zero).at[first].max(is_zero)[first]
    return Ties(first[:-1].reshape(x.shape), is_zero[:-1].reshape(x.shape))


def pinned(term: Term, rows: Rows) -> Term:
    """The constraint that keeps a term's held rows where they are, and frees the others."""
    lo, hi = (jnp.where(rows.is_held, rows.z, end) for end in (-jnp.inf, jnp.inf))
    return Term(Box(lo, hi), term.operator)


def graph_ties(problem: Standardized, precision: Array) -> Ties:
    """The graphical lasso's zeros, and its ties between neighbours in a stack."""
    penalty: Any = problem.stacks[0].block.penalty
    first = jnp.arange(precision.size, dtype=jnp.int32).reshape(precision.shape)
    if isinstance(penalty, FusedStack):
        is_tied = (precision[1:] == precision[:-1]) & (penalty.fusion[None] > 0)
        first = jax.lax.cummax(jnp.where(jnp.pad(is_tied, ((1, 0), (0, 0), (0, 0))), 0, first))
    return Ties(first, (precision == 0) & jnp.broadcast_to(penalty.w > 0, precision.shape))


def point_of(problem: Problem, solution: Any) -> tuple[Tree, tuple[Array, ...]]:
    """The solvers' variable and the multipliers. It raises unless they can be this problem's."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"solution must be a Solution, got {type(solution).__name__}; pass what solve "
            "returned, or the `solution` of a selection or a cross-validation"
        )
    if np.ndim(solution.status):
        raise ValueError("solution is a batch; vmap this call as you did the solve")
    if is_concrete(solution.status) and (status := Status(int(solution.status))) > Status.STALLED:
        raise ValueError(f"solution ended with {status}, and so is no fit to analyse")
    if (solution.intercept is None) == _has_intercept(problem):
        raise ValueError("solution does not fit the problem: only one of them has an intercept")
    try:
        variable = _pack(problem, solution.x, solution.intercept)
    except (TypeError, ValueError) as error:
        raise ValueError(f"solution does not fit the problem: {error}") from error
    multiplier = cast(tuple(solution.multiplier), problem.dtype)
    if isinstance(problem, Composite):
        shapes = [image.shape for image in shape_of(Composite.split, problem, problem.like)]
        if [dual.shape for dual in multiplier] != shapes:
            raise ValueError("solution does not fit the problem: it solves one with other terms")
    return jax.lax.stop_gradient((variable, multiplier))


def _has_intercept(problem: Problem) -> bool:
    return isinstance(problem, Composite) and problem.loss.has_intercept


@Program
def _pack(problem: Problem, x: Tree, intercept: Array | None) -> Tree:
    return problem.pack(x, intercept)
