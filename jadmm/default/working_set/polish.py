"""Newton steps on the face that a point lies in: its zeros, ties, bounds and signs held fixed.

On a face the terms are smooth, and for ℓ1 linear, so one step is exact. A step that leaves the face
is projected back on its closure, which adds zeros or ties, and another step follows. The terms
have no groups.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.working_set.model import Point
from jadmm.default.working_set.terms import Terms, weight
from jadmm.linalg.dense import dense
from jadmm.penalties.nonconvex import Concave
from jadmm.penalties.total_variation import MAX_PASSES, weighted_prox
from jadmm.utils import loops
from jadmm.utils.control import switch
from jadmm.utils.precision import contract
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import epsilon, vdot, where


def _free_variables(terms: Terms, x: Array) -> Array:
    """For each entry, the number of the free variable that it equals; or len(x) if it is fixed."""
    free = (x != 0) | (terms.sizes.w == 0)
    if terms.box is not None:
        free &= (x > terms.box.lo) & (x < terms.box.hi)
    begins = free
    if terms.jumps is not None:
        begins &= jnp.append(True, (jnp.diff(x) != 0) | (terms.jumps.w == 0))
    return jnp.where(free, running_sum(begins.astype(jnp.int32)) - 1, len(x))


def _curvature(penalty: Concave, x: Array) -> Array:
    return jnp.where(x == 0, 0, jax.jvp(penalty.slope, (abs(x),), (jnp.ones_like(x),))[1])


def _newton(matrix: Array, terms: Terms, point: Point, damping: Array, is_curved: Array) -> Array:
    """The direction; NaN if it `is_curved` by the concave penalties, and they are too much."""
    x, size, labels = point.x, len(point.x), _free_variables(terms, point.x)
    slope = point.gradient + terms.smooth_slope(x)
    slope += terms.counts * weight(terms.sizes) * jnp.sign(x)
    if terms.ridge is not None:
        slope += 2 * terms.counts * terms.ridge * x
        damping += 2 * terms.counts * terms.ridge
    if terms.jumps is not None:
        slope -= jnp.diff(jnp.pad(weight(terms.jumps) * jnp.sign(jnp.diff(x)), 1))
    if isinstance(terms.sizes, Concave):
        damping += is_curved * terms.concavity * terms.counts * _curvature(terms.sizes, x)
    if isinstance(terms.jumps, Concave):
        link = is_curved * terms.concavity * _curvature(terms.jumps, jnp.diff(x))
        damping += jnp.pad(link, (0, 1)) + jnp.pad(link, (1, 0))
        matrix -= jnp.diag(link, 1) + jnp.diag(link, -1)

    def sum_runs(rows: Array, count: int) -> Array:
        return jnp.zeros((count, *rows.shape[1:]), x.dtype).at[labels].add(rows, mode="drop")

    def solve(count: int) -> Array:
        hessian = sum_runs(sum_runs(matrix, count).T, count) + jnp.diag(sum_runs(damping, count))
        step = dense(hessian, reuse=False).solve(sum_runs(-slope, count))
        return step.at[labels].get(mode="fill", fill_value=0)

    orders = [-(-size // 2**k) for k in (2, 1) if size >> k >= settings.LEAST_FACTOR] + [size]
    needed = jnp.max(jnp.where(labels < size, labels + 1, 0))
    branch = jnp.sum(needed > jnp.asarray(orders[:-1], jnp.int32), dtype=jnp.int32)
    return switch(branch, [functools.partial(solve, order) for order in orders])


def _first_kink(terms: Terms, x: Array, direction: Array) -> Array:
    """The longest step along `direction`, up to 1, that stays in the face."""

    def reach(gap: Array, rate: Array, applies: Array) -> Array:
        return jnp.min(jnp.where(applies & (gap * rate < 0), -gap / rate, 1), initial=1)

    found = [reach(x, direction, terms.sizes.w > 0)]
    if terms.jumps is not None:
        found.append(reach(jnp.diff(x), jnp.diff(direction), terms.jumps.w > 0))
    if terms.box is not None:
        found += [reach(x - bound, direction, x != bound) for bound in (terms.box.lo, terms.box.hi)]
    return functools.reduce(jnp.minimum, found)


def _project(terms: Terms, x: Array, move: Array) -> Array:
    """The point near x + move in which no sign differs from x's, but for zeros."""
    new = x + move
    if terms.jumps is not None:
        # Total variation less its tangent at x vanishes just on the face, and is an exact penalty.
        steep = jnp.where(terms.jumps.w > 0, 2 * jnp.sum(terms.counts * abs(move)), 0)
        signs = jnp.sign(jnp.diff(x))
        tilted = new - jnp.diff(jnp.pad(steep * signs, 1)) / terms.counts
        new = weighted_prox(tilted, steep, signs, MAX_PASSES, terms.counts)[0]
    new = jnp.where((new * x > 0) | (terms.sizes.w == 0), new, 0)
    return new if terms.box is None else terms.box.project(new)


def polish(matrix: Array, terms: Terms, point: Point, damping: Array) -> Point:
    """Returns a point that is no higher."""
    # A step may gain only one zero, and gradient steps undo those of a run that ends too soon.
    most = max(settings.NEWTON_RUN, settings.NEWTON_ENTRIES // len(matrix))

    def newton_step(carry: tuple) -> tuple:
        old, is_curved, count, _ = carry
        direction = _newton(matrix, terms, old, damping, is_curved.astype(damping.dtype))
        is_definite = jnp.all(jnp.isfinite(direction))
        direction = jnp.where(is_definite, direction, 0)
        kink = _first_kink(terms, old.x, direction) * (1 + epsilon(old.x) ** 0.5)

        def trial(carry: tuple) -> tuple:
            length = carry[1]
            x = _project(terms, old.x, length * direction)
            move = x - old.x
            change = contract(matrix, move)
            rise = vdot(move, old.gradient + change / 2)
            rise += jnp.sum(terms.values(x) - terms.values(old.x))
            shorter = jnp.maximum(jnp.minimum(length / 3, settings.KINK_REACH * kink), kink)
            lower = rise < 0
            new = where(lower, Point(x, old.gradient + change), old)
            return new, shorter, lower, lower | ~(length > kink)

        start = (old, jnp.ones_like(kink), jnp.asarray(False), jnp.asarray(False))
        new, _, lower, _ = loops.while_loop(lambda carry: ~carry[3], trial, start)
        goes_on = (lower & (kink < 1)) | (is_curved & ~is_definite)
        return new, is_curved & is_definite, count + 1, goes_on & (count + 1 < most)

    start = point, jnp.asarray(True), jnp.zeros((), jnp.int32), jnp.asarray(True)
    return loops.while_loop(lambda carry: carry[3], newton_step, start)[0]
