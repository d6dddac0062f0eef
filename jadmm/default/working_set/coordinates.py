"""Coordinate descent with momentum, for a quadratic model and entrywise terms.

    y  = x + θ(x − x⁻)
    x⁺ = y after  yⱼ ← prox of rⱼ/Hⱼⱼ at yⱼ − ∇ⱼq(y)/Hⱼⱼ  for each j in turn

θ is Nesterov's, and restarts when the objective rises, after O'Donoghue and Candès, "Adaptive
restart for accelerated gradient schemes". Each sweep takes another order: in a fixed one, columns
with a factor in common need a hundred times as many, and momentum does not help them. A concave
penalty is replaced by its majorant at y.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.working_set.model import Goal, Model, Point, Residuals, no_residuals
from jadmm.default.working_set.terms import weight
from jadmm.operators.columns import Columns
from jadmm.operators.dense import Dense
from jadmm.utils import loops
from jadmm.utils.loops import read, write
from jadmm.utils.pytree import positive, sums, vdot

# Stepping by a large prime, modulo any count, visits each entry once.
PRIMES = (
    *(275604541, 553105253, 160481183, 838041647, 393342743, 694847539, 982451653),
    *(198491317, 452930477, 756065179, 314606891, 613651369, 899809363),
)


class _OnGram:
    """Keeps H d, for the move d from the model's centre."""

    def __init__(self, gram: Dense) -> None:
        self.matrix, self.count = gram.array, jnp.int32(len(gram.array))
        self.zero = jnp.zeros_like(gram.array[0])

    def entry(self, product: Array, j: Array) -> Array:
        return read(product, j)

    def added(self, product: Array, j: Array, change: Array) -> Array:
        return loops.cond(
            change != 0, lambda old: old + change * read(self.matrix, j), lambda old: old, product
        )

    def growth(self, old: Array, new: Array, move: Array) -> Array:
        """That of ½ dᵀH d."""
        return vdot(move, old + new) / 2


class _OnColumns:
    """The same for H = Xᵀ W X with X = A − 1 meanᵀ. Keeps W A d, its sum, and meanᵀ d."""

    def __init__(self, columns: Columns, weight: Array) -> None:
        self.columns, self.weight, self.count = columns, weight, columns.used
        self.zero: Any = jnp.zeros_like(weight), None
        if columns.mean is not None:
            self.totals, self.total = columns.dots(weight), jnp.sum(weight)
            self.zero = jnp.zeros_like(weight), (0 * self.total, 0 * self.total)

    def entry(self, product: Any, j: Array) -> Array:
        found = self.columns.dot(j, product[0])
        if product[1] is None:
            return found
        (total, shift), mean = product[1], read(self.columns.mean, j)
        return found - shift * read(self.totals, j) - mean * (total - shift * self.total)

    def added(self, product: Any, j: Array, change: Array) -> Any:
        image = self.columns.added(product[0], j, change, self.weight)
        if product[1] is None:
            return image, None
        (total, shift), mean = product[1], read(self.columns.mean, j)
        return image, (total + change * read(self.totals, j), shift + change * mean)

    def growth(self, old: Any, new: Any, move: Array) -> Array:
        before, after = (a if b is None else a - b[1] * self.weight for a, b in (old, new))
        return vdot(after - before, (after + before) / positive(self.weight)) / 2


class Sweeps(NamedTuple):
    """The last two iterates, each with its product; and the sweeps since a restart."""

    now: tuple[Array, Any]
    before: tuple[Array, Any]
    age: Array
    progress: Residuals


def _sweep(model: Model, hessian: Any, gradient: Array, old: Sweeps) -> Sweeps:
    terms, step, count = model.terms, 1 / model.metric, jnp.maximum(hessian.count, 1)
    momentum = jnp.maximum(old.age - settings.PLAIN_SWEEPS, 0) / (old.age + 3)
    y, product = jax.tree.map(lambda a, b: a + momentum * (a - b), old.now, old.before)
    slope, kink = gradient + terms.smooth_slope(y), weight(terms.sizes)
    target, threshold = y - step * slope, step * kink
    stride = jnp.asarray(PRIMES, jnp.int32)[old.progress.steps % len(PRIMES)] % count

    # Each entry is read from y and written to x. With one array for both, XLA would copy it.
    def update(_: Array, carry: tuple) -> tuple:
        x, product, j = carry
        new = read(target, j) - read(step, j) * hessian.entry(product, j)
        new -= jnp.clip(new, -read(threshold, j), read(threshold, j))
        if terms.ridge is not None:
            new /= 1 + 2 * read(step, j) * read(terms.ridge, j)
        if terms.box is not None:
            new = jnp.clip(new, read(terms.box.lo, j), read(terms.box.hi, j))
        product = hessian.added(product, j, new - read(y, j))
        return write(x, j, new), product, j + jnp.where(j + stride < count, stride, stride - count)

    x, product, _ = loops.fori_loop(0, hessian.count, update, (y, product, stride))
    last, move = old.now[0], x - old.now[0]
    if terms.ridge is not None:
        slope += terms.ridge * (x + last)
    rise, residual = sums(
        move * slope + kink * (abs(x) - abs(last)), ((x - y) / step) ** 2 / model.curvature
    )
    age = jnp.where(rise + hessian.growth(old.now[1], product, move) > 0, 0, old.age + 1)
    return Sweeps((x, product), old.now, age, old.progress.update(jnp.sqrt(residual)))


def sweep(model: Model, point: Point, goal: Goal) -> tuple[Array, Residuals]:
    """As `descend`, for a CPU. The Hessian is `Dense`, or of `Columns`."""
    given = model.hessian
    hessian = _OnGram(given) if type(given) is Dense else _OnColumns(given.operator, given.weight)
    start = point.x, hessian.zero
    end = loops.while_loop(
        lambda now: goal.goes_on(now.progress),
        lambda now: _sweep(model, hessian, point.gradient, now),
        Sweeps(start, start, jnp.zeros((), point.x.dtype), no_residuals(point.x)),
    )
    return end.now[0], end.progress
