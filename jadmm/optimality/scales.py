"""The natural scales of a composite problem, which make its residuals relative."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.losses.base import Loss
from jadmm.losses.linear import LinearModel, SampleLosses
from jadmm.losses.start_values import start_values
from jadmm.operators.base import Identity
from jadmm.operators.dense import Matrix
from jadmm.penalties.algebra import Shifted
from jadmm.penalties.base import Penalty, Term
from jadmm.penalties.entrywise import SquaredL2
from jadmm.problems import Composite
from jadmm.utils.checks import nodes
from jadmm.utils.pytree import Pytree, epsilon, ratio, sums
from jadmm.utils.spectrum import probe


class Units(Pytree):
    """The scales that make residuals independent of the units of x, y and each column.

    Attributes:
        curvature: The positive diagonal D of the loss's curvature. A gradient g is measured by
            ‖g/√D‖, and a point by ‖√D x‖.
        floor: The size below which a gradient counts as zero, in that measure. It is what
            defines relative residuals when the gradient or the solution vanishes.
        steps: For each split, the diagonal of F D⁻¹ Fᵀ (its mean unless the penalty is
            entrywise): the natural step of the proximal map.
    """

    curvature: Array
    floor: Array
    steps: tuple[Array, ...]

    def size(self, gradient: Array) -> Array:
        """‖gradient/√D‖."""
        return jnp.sqrt(jnp.sum(gradient * gradient / self.curvature))

    def dual(self, residual: Array, gradient: Array) -> Array:
        """The relative size of a stationarity residual."""
        top, bottom = map(jnp.sqrt, sums(*(g * g / self.curvature for g in (residual, gradient))))
        return ratio(top, bottom + self.floor)

    def primal(self, images: Sequence[Array], z: Sequence[Array], gradient: Array) -> Array:
        """The relative size of the differences F x − z."""
        gaps = [(u - copy) ** 2 / t for u, copy, t in zip(images, z, self.steps, strict=True)]
        sizes = [copy**2 / t for copy, t in zip(z, self.steps, strict=True)]
        force, *totals = sums(gradient**2 / self.curvature, *gaps, *sizes)
        gap, size = (sum(part, 0 * force) for part in (totals[: len(z)], totals[len(z) :]))
        return ratio(jnp.sqrt(gap), jnp.sqrt(size) + jnp.sqrt(force) + self.floor)


def floor_share(like: Array) -> float:
    """The floor, as a share of the starting gradient. Times the default tol, it is 20 or more
    roundings, so that the default can be met."""
    return epsilon(like) ** 0.25


def is_misfit(penalty: Penalty) -> bool:
    """Whether a split compares F x with data: a nonsmooth loss, however it is spelled."""
    return isinstance(penalty, SampleLosses) or penalty.least_at() is not None


def weighed_rows(penalty: Penalty, image: Array) -> Array:
    """One for each row of a fit that has any weight. The others may hold fill values."""
    if isinstance(penalty, SampleLosses):
        return jnp.broadcast_to(penalty.weight != 0, image.shape).astype(image.dtype)
    ones = jnp.ones_like(image)
    if not isinstance(penalty, Shifted) or not _has_slope(inner := penalty.penalty):
        return ones
    if not (inner.has_kink or isinstance(inner, SquaredL2)):  # Another may be least at one.
        return ones
    return (inner.prox(ones, epsilon(image) ** -4) != ones).astype(image.dtype)


def _positive(values: Array) -> Array:
    """Replaces zeros by the mean, or by one if all are zero."""
    mean = jnp.sum(values) / max(values.size, 1)
    return jnp.where(values == 0, jnp.where(mean == 0, 1, mean), values)


def natural_step(split: Term, curvature: Array) -> Array:
    is_identity = isinstance(split.operator, Identity)
    rows = 1 / curvature if is_identity else _positive(split.operator.row_norms(1 / curvature))
    return rows if split.penalty.entrywise else geometric_mean(rows)


def geometric_mean(values: Array) -> Array:
    """The geometric mean of positive values; one if there are none."""
    return jnp.exp(jnp.sum(jnp.log(values)) / max(values.size, 1))


def units(problem: Composite, x0: Array | None = None) -> Units:
    """The problem's units; `x0` sets the floor only if the default start is stationary."""
    _, gradient, diagonal = start_values(problem.loss)
    curvature = _positive(_filled_in(*jax.lax.stop_gradient((problem, abs(diagonal)))))
    found = Units(curvature, curvature, tuple(natural_step(s, curvature) for s in problem.splits))
    size = _within_a_unit_step(problem.loss, gradient, found.size(gradient))
    if any(t.penalty.constraint or t.penalty.least_at() is not None for t in problem.terms):
        found, size = _with_constraints(problem, found, size, jnp.all(diagonal == 0))
    if x0 is not None:
        size = jnp.where(size == 0, found.size(problem.loss.grad(x0)), size)
    size = jnp.where((size == 0) & jnp.any(gradient != 0), jnp.nan, size)  # It has underflowed.
    return jax.lax.stop_gradient(found.replace(floor=floor_share(gradient) * size))


def _within_a_unit_step(loss: Loss, x: Array, size: Array) -> Array:
    """Caps the starting gradient of an exponential loss, which may be any number of times those
    near its minimum, at what a unit change of each predictor gives there."""
    if not loss.smooth or loss.bounded or not isinstance((gram := loss.curvature()).weight, Array):
        return size
    total = jnp.sum(jnp.broadcast_to(gram.weight, gram.operator.output(x).shape))
    return jnp.minimum(size, jnp.sqrt(x.size * total))


def _filled_in(problem: Composite, diagonal: Array) -> Array:
    """Gives an entry that the loss does not see the scale of the columns that do.

    Another fit has a curvature of its own. Any other matrix scales its columns as the known ones.
    """
    ones, x = jnp.ones((), diagonal.dtype), problem.loss.start()
    terms = problem.splits[: len(problem.terms)]
    stored = [t for t in terms if any(isinstance(n, Matrix) for n in nodes(t.operator))]
    fits = [t.operator.gram_diagonal(bend, x) for t in stored if (bend := _bend(t, x)) is not None]
    if fits:
        diagonal = jnp.where(diagonal == 0, sum(fits), diagonal)
    for term in stored:
        squares = term.operator.gram_diagonal(ones, x)
        is_shared = (squares > 0) & (diagonal > 0)
        shared = jnp.mean(squares / diagonal, where=is_shared)
        alone = jnp.mean(squares, where=squares > 0) / _positive(jnp.mean(diagonal))
        own = squares / jnp.where(shared > 0, shared, alone)
        diagonal = jnp.where((diagonal == 0) & (squares > 0), own, diagonal)
    return diagonal


def _bend(term: Term, x: Array) -> Array | None:
    """The typical curvature of a term that compares F x with data; None for any other."""
    penalty = term.penalty
    if isinstance(penalty, SampleLosses):
        return penalty.weight * penalty.pointwise.typical_bend(penalty.y)
    if penalty.constraint or (least := penalty.least_at()) is None:
        return None
    image = term.operator.apply(x)
    least = jnp.broadcast_to(least, image.shape).astype(x.dtype)
    rise = penalty.value(image) - penalty.value(least)
    rows = weighed_rows(penalty, image)
    bend = ratio(2 * rise, jnp.sum((rows * (image - least)) ** 2))
    return rows * jnp.nan_to_num(bend, posinf=0).clip(0)


def _has_slope(penalty: Penalty) -> bool:
    """Whether its gradient is cheap, and is zero only where it does not pull."""
    return penalty.convex and not penalty.has_domain and (penalty.entrywise or penalty.semismooth)


def _with_constraints(
    problem: Composite, found: Units, size: Array, is_linear: Array
) -> tuple[Units, Array]:
    """Takes the scales that the loss lacks from the distance between its start and the terms' data.

    Returns the units, and the size of the forces in them.
    """
    x, distance, strength = problem.loss.start(), jnp.zeros_like(size), jnp.zeros_like(size)
    pairs, farthest = list(zip(problem.splits, found.steps, strict=True)), jnp.zeros_like(size)
    for split, step in pairs[: len(problem.terms)]:
        image, least = split.operator.apply(x), split.penalty.least_at()
        if split.penalty.constraint:
            least = split.penalty.prox(image, step)
        if least is None:
            continue
        apart = weighed_rows(split.penalty, image) * (jnp.broadcast_to(least, image.shape) - image)
        squares = forces = apart**2 / step
        if not split.penalty.constraint and _has_slope(split.penalty):
            # Or a slight term would hide every force.
            slope = jax.grad(split.penalty.value)(image) / floor_share(x) ** 2
            forces = jnp.fmin(squares, slope**2 * step)
            squares = jnp.where(forces == 0, 0, squares)
        distance, strength = distance + jnp.sum(squares), strength + jnp.sum(forces)
        farthest = jnp.maximum(farthest, jnp.max(abs(apart), initial=0))
    underflows = (farthest > 0) & (farthest**2 * epsilon(x) < jnp.finfo(x.dtype).tiny)
    size = jnp.where((size == 0) & underflows, jnp.nan, size)
    distance = jnp.sqrt(distance)
    if isinstance(problem.loss, LinearModel):
        return found, jnp.where(size == 0, jnp.sqrt(strength), size)
    # With no curvature, D is the ratio of the forces to that distance.
    point, pull = x + distance / math.sqrt(x.size) * probe(x.shape, x.dtype), jnp.zeros_like(x)
    soft = [split for split, _ in pairs if not split.penalty.constraint]
    # Fits stand for the loss. A heavy penalty's force would hide theirs along its null space.
    fits = [split for split in soft if is_misfit(split.penalty)]
    for split in fits or soft:
        image, least = split.operator.apply(point), split.penalty.least_at()
        if least is not None:
            image = jnp.broadcast_to(least, image.shape) * (1 + probe(image.shape, x.dtype) / 2)
        pull += split.operator.adjoint(jnp.nan_to_num(jax.grad(split.penalty.value)(image)))
    force = jnp.where(is_linear, size + jnp.nan_to_num(found.size(pull)), size)
    scale = jnp.where(is_linear & (force > 0) & (distance > 0), force / distance, 1)
    steps = tuple(step / scale for step in found.steps)
    found = found.replace(curvature=found.curvature * scale, steps=steps)
    return found, jnp.where(force == 0, distance, force / jnp.sqrt(scale))
