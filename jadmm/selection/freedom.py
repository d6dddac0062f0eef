"""Degrees of freedom: the trace of the fitted values' derivative in y.

Under polyhedral terms that is the rank of X on the solution's zeros and ties. See Tibshirani and
Taylor, "Degrees of freedom in lasso problems". Under any others it is tr(M⁻¹ H), where H is the
loss's Hessian and M the objective's. An offset of X v moves x by −M⁻¹ H v, whatever the loss.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from jadmm.default.newton.kinks import is_piecewise_linear
from jadmm.implicit import Derivative, Optimum, with_derivatives
from jadmm.implicit.face import Rows
from jadmm.implicit.options import as_derivative
from jadmm.losses.linear import LinearModel
from jadmm.models.graphical import Standardized
from jadmm.operators.base import Identity
from jadmm.operators.dense import Matrix
from jadmm.optimality.scales import units
from jadmm.penalties.base import Penalty
from jadmm.problems import Composite, Problem
from jadmm.selection import patterns
from jadmm.selection.folds import linear_loss, with_loss
from jadmm.solution import Solution
from jadmm.solving.request import in_present_mode
from jadmm.utils import loops
from jadmm.utils.checks import is_concrete
from jadmm.utils.programs import Program
from jadmm.utils.pytree import epsilon, positive, ratio, vdot

EXACT_TRACE = 512  # The most linear solves that an exact trace may take.
PROBES, BATCH = 64, 16
ROUGH = 1e-3
RANKED_COLUMNS, RANKED_ENTRIES = 128, 2**22  # The largest matrix whose rank is computed.


def degrees_of_freedom(
    problem: Problem, solution: Solution, *, key: PRNGKey | None = None
) -> Array:
    """The trace of the fitted values' derivative in y, the intercept included.

    Under ℓ1 terms and bounds it counts the free values that the zeros and ties leave. Under any
    other it differentiates the solution: exactly with up to 512 rows or nonzero coefficients, and
    otherwise along 64 random directions, with a standard error of at most about √(df/32).
    It composes with `jit` and `vmap`.

    Of several losses, the first holds y and the others count as penalties. Repeated columns count
    once, up to 128 free values and 32,768 rows.

    A long trend's knots can be smaller than `tol`, or than float32's rounding of x. An eager call
    reads them from one further solve in float64. A traced call reads the solution as it is, so
    build such a problem in float64 and give it a small `tol`. The same holds for `refit`.

    Args:
        problem: A convex composite problem whose loss has a design or a signal. Or a graphical
            lasso, for which it counts the edges and the diagonal.
        solution: From `solve`.
        key: The random key of an estimate; by default a fixed one.

    Returns:
        A number; NaN if a traced solve had invalid input, or the fit has no derivative.

    >>> from jadmm import composite, losses, operators, penalties, solve
    >>> loss = losses.squared_distance([0.0, 0.1, 5.0, 5.2])
    >>> problem = composite(loss, penalties.l1(0.5) @ operators.difference(4))
    >>> print(degrees_of_freedom(problem, solve(problem)))
    2.0
    """
    check_problem("degrees_of_freedom", problem)
    if not problem.convex:
        raise ValueError(
            "degrees_of_freedom needs a convex problem, since a nonconvex fit jumps as y moves; "
            "`select` counts the free coefficients of such a fit"
        )
    problem = in_present_mode(problem)
    return freedom(problem, *patterns.point_of(problem, solution), key)


def check_problem(name: str, problem: Any) -> None:
    """Raises unless the problem has fitted values and an objective."""
    if not isinstance(problem, Problem):
        raise TypeError(f"{name} needs a problem, got {type(problem).__name__}")
    if isinstance(problem, Standardized):
        return
    linear_loss(problem, f"{name} needs the graphical lasso, or")
    if not all(term.penalty.has_value for term in problem.terms):  # type: ignore[attr-defined]
        raise ValueError(f"{name} needs an objective, which a problem with a denoiser lacks")


def freedom(problem: Any, variable: Any, multiplier: tuple, key: PRNGKey | None = None) -> Array:
    """`degrees_of_freedom`, for which a nonconvex term only keeps its zeros."""
    if isinstance(problem, Standardized):
        return _count_graph(problem, variable[0])
    problem = jax.lax.stop_gradient(problem)
    held = patterns.held_rows(problem, variable, multiplier)
    if _is_countable(problem):
        return _count(problem, variable, held)
    return _trace(problem, variable, multiplier, held, jax.random.key(0) if key is None else key)


def _is_flat(penalty: Penalty) -> bool:
    """Whether all that it does to a fit's freedom is to hold some rows."""
    return is_piecewise_linear(penalty) or (not penalty.convex and patterns.gives_zeros(penalty))


def _is_countable(problem: Composite) -> bool:
    loss: Any = problem.loss
    if not isinstance(loss, LinearModel) or not all(_is_flat(t.penalty) for t in problem.terms):
        return False
    if _is_trend(problem):  # The data do not show how many knots lie in a gap.
        weight = loss.weight
        return not weight.ndim or (is_concrete(weight) and bool(np.all(np.asarray(weight) > 0)))
    x = jax.eval_shape(problem.penalized, problem.like)
    is_linked = all(patterns.is_linked(term, x) for term in problem.terms)
    return is_linked and isinstance(loss.design, Identity | Matrix)


def _is_trend(problem: Composite) -> bool:
    """Whether it is a signal with one term of higher differences, whose rows are independent."""
    is_signal = isinstance(problem.loss.design_operator, Identity)
    return is_signal and len(problem.terms) == 1 and patterns.has_knots(problem.terms[0])


def _as_number(count: Array, variable: Array) -> Array:
    return jnp.where(jnp.all(jnp.isfinite(variable)), count.astype(variable.dtype), jnp.nan)


@Program
def _count_graph(problem: Standardized, precision: Array) -> Array:
    leads = patterns.graph_ties(problem, precision).leads.reshape(precision.shape)
    return _as_number(jnp.sum(jnp.triu(leads)), precision)


@Program
def _count(problem: Any, variable: Array, rows: list[Rows]) -> Array:
    loss = problem.loss
    if _is_trend(problem):
        return _as_number(variable.size - jnp.sum(rows[0].is_held), variable)
    ties = patterns.ties_of(problem.penalized(variable), zip(problem.terms, rows, strict=True))
    index = jnp.arange(variable.size, dtype=jnp.int32).reshape(variable.shape)
    ties = patterns.Ties(  # Each intercept is a class of its own.
        problem.with_penalized(index, ties.first), problem.with_penalized(index < 0, ties.is_zero)
    )
    is_seen = jnp.broadcast_to(loss.weight > 0, loss.y.shape).astype(variable.dtype)
    leads = ties.leads & (ties.sums(loss.design.gram_diagonal(is_seen, variable)) > 0)
    count = jnp.sum(leads, dtype=jnp.int32)
    if isinstance(loss.design, Identity):
        return _as_number(count, variable)

    def in_general_position() -> Array:
        free, entries = count, jnp.sum(is_seen > 0, dtype=jnp.int32)
        if loss.pointwise.couples_rows:  # A shift of all the classes' scores changes nothing.
            shifts = jnp.sum(jnp.all(leads.reshape(variable.shape), axis=1), dtype=jnp.int32)
            free, entries = count - shifts, entries - entries // loss.y.shape[1]
        return jnp.minimum(free, entries)

    width = min(variable.size, RANKED_COLUMNS)
    if width * loss.y.size > RANKED_ENTRIES:
        return _as_number(in_general_position(), variable)
    found = loops.cond(
        count <= width, lambda: _rank(loss, ties, leads, is_seen, width), in_general_position
    )
    return _as_number(found, variable)


def _rank(loss: Any, ties: patterns.Ties, leads: Array, is_seen: Array, width: int) -> Array:
    """That of X on these classes. Repeated columns, or a full set of dummies, count once."""

    def column(lead: Array) -> Array:
        image = loss.design.apply((ties.first == lead).astype(is_seen.dtype))
        if loss.pointwise.couples_rows:
            image -= jnp.mean(image, axis=1, keepdims=True)
        return (is_seen * image).ravel()

    columns = jax.vmap(column)(jnp.flatnonzero(leads, size=width, fill_value=-1).astype(jnp.int32))
    columns /= positive(jnp.linalg.norm(columns, axis=1, keepdims=True))
    values = jnp.linalg.svd(columns.T, compute_uv=False)
    return jnp.sum(values > 64 * epsilon(values) * values[0], dtype=jnp.int32)


@Program
def _trace(
    problem: Any, variable: Array, multiplier: tuple, held: list[Rows], key: PRNGKey
) -> Array:
    """Σ ⟨r, −dx⟩ over offsets d: d = X r for each free unit vector r, or r = Xᵀ d for rows."""
    terms, zeros = [], []
    for term, own in zip(problem.terms, held, strict=True):
        if patterns.gives_zeros(term.penalty) and patterns.picks(term):
            zeros.append((term, own))
        is_pinned = _is_flat(term.penalty) and (patterns.has_knots(term) or not term.penalty.convex)
        terms.append(patterns.pinned(term, own) if is_pinned else term)
    is_zero = patterns.ties_of(problem.penalized(variable), zeros).is_zero
    is_free = problem.with_penalized(jnp.ones(variable.shape, bool), ~is_zero)
    problem, loss = problem.replace(terms=tuple(terms)), linear_loss(problem)
    optimum = Optimum(variable, multiplier, jnp.sum(variable))
    scales, zero = units(problem, variable), jnp.zeros_like(loss.y)

    # On a picture, a solve to rounding would take minutes and add nothing to an estimate.
    options = as_derivative(Derivative(ROUGH) if problem.has_long_tail else None, problem.dtype)

    def fitted(offset: Array) -> Array:
        if loss.pointwise.of_residual:
            moved = loss.replace(y=loss.y - offset)
        else:
            moved = loss.replace(offset=offset if loss.offset is None else loss.offset + offset)
        return with_derivatives(with_loss(problem, moved), optimum, scales, options).variable

    response = jax.linearize(fitted, zero)[1]
    # Scaling each row by its curvature makes the map symmetric, and so an estimate steadier.
    bends = loss.weight
    if loss.smooth and loss.has_diagonal_hessian:
        bends = loss.bends(loss.design.apply(variable))
    root = jnp.sqrt(jnp.broadcast_to(bends, zero.shape))
    free, rows = (jnp.sum(flags, dtype=jnp.int32) for flags in (is_free, root > 0))
    is_exact, by_rows = jnp.minimum(free, rows) <= EXACT_TRACE, rows < free
    places = [
        jnp.flatnonzero(flags, size=EXACT_TRACE, fill_value=-1) for flags in (is_free, root > 0)
    ]

    def probe(k: Array) -> Array:
        entry, row = (
            jax.nn.one_hot(place[k], like.size, dtype=like.dtype).reshape(like.shape)
            for place, like in zip(places, (variable, zero), strict=True)
        )
        signs = jax.random.rademacher(jax.random.fold_in(key, k), zero.shape, zero.dtype)
        row, in_rows = jnp.where(is_exact, row, signs / PROBES**0.5), by_rows | ~is_exact
        offset = jnp.where(root > 0, ratio(row, positive(root)), 0)
        offset = jnp.where(in_rows, offset, loss.design.apply(entry))
        return -vdot(jnp.where(in_rows, loss.design.adjoint(root * row), entry), response(offset))

    def add(batch: Array, total: Array) -> Array:
        return total + jnp.sum(jax.vmap(probe)(BATCH * batch + jnp.arange(BATCH, dtype=jnp.int32)))

    batches = -(-jnp.where(is_exact, jnp.minimum(free, rows), PROBES) // BATCH)
    total = loops.fori_loop(jnp.int32(0), batches, add, jnp.zeros((), variable.dtype))
    return _as_number(total, variable)
