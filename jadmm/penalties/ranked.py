"""Penalties and sets that depend on the order of the entries' sizes."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.operators.base import Identity
from jadmm.penalties.base import Penalty, Term, follows_input
from jadmm.penalties.entrywise import L1, l1, soft
from jadmm.penalties.sets import Constraint, as_radius, rounding
from jadmm.utils import loops
from jadmm.utils.checks import as_float, at_least, checked
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import Requirement, Shape, positive


def descending(values: Array) -> Array:
    """The nearest descending sequence that is not negative.

    Each pass pools all adjacent violators at once. A run that ends at or below zero is left, since
    only a positive run could raise it.
    """
    fixed, size = jax.lax.stop_gradient(values), len(values)

    def means(values: Array, begins: Array) -> Array:
        runs = running_sum(jnp.pad(begins, (1, 0)).astype(jnp.int32))
        pairs = jnp.stack([values, jnp.ones_like(values)], axis=1)
        sums = jax.ops.segment_sum(pairs, runs, size, indices_are_sorted=True)
        return (sums[:, 0] / positive(sums[:, 1]))[runs]

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        levels = means(fixed, carry[0])
        violates = carry[0] & (levels[1:] > levels[:-1]) & (levels[1:] > 0)
        return carry[0] & ~violates, jnp.any(violates)

    start = fixed[1:] <= fixed[:-1], jnp.asarray(True)
    levels = means(values, loops.while_loop(lambda carry: carry[1], pool, start)[0])
    return jnp.where(levels <= 0, 0, levels)


def _order(sizes: Array) -> Array:
    """The indices of a vector's entries, from the largest down."""
    index = jnp.arange(len(sizes), dtype=jnp.int32)
    return jax.lax.sort((-jax.lax.stop_gradient(sizes), index), num_keys=1)[1]


def _signed(sizes: Array, v: Array) -> Array:
    return jnp.where(v < 0, 0 - sizes, sizes)


class Slope(Penalty):
    """Σ wᵢ|x|₍ᵢ₎."""

    w: Array

    has_kink = semismooth = True

    @follows_input
    def value(self, x: Array) -> Array:
        self.lifted(x.shape)
        sizes = abs(x).ravel()
        return jnp.sum(self.w * sizes[_order(sizes)])

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        self.lifted(v.shape)
        sizes = abs(v).ravel()
        order = _order(sizes)
        shrunk = descending(sizes[order] - step * self.w)
        sizes = jnp.zeros_like(sizes).at[order].set(shrunk, unique_indices=True)
        return _signed(sizes.reshape(v.shape), v)

    def lifted(self, shape: Shape) -> Term:
        if self.w.size != (size := jax.ShapeDtypeStruct(shape, float).size):
            raise ValueError(f"w must have one weight for each of {size} entries: {self.w.shape}")
        return Term(self, Identity())

    def requirements(self) -> list[Requirement]:
        falls = self.w[1:] <= self.w[:-1]
        return [at_least("the weight w", self.w, 0), (falls, "w must be in descending order")]


def water_level(sizes: Array, radius: Array) -> Array:
    """The θ ≥ 0 with Σ max(sizes − θ, 0) = radius, or zero if the sum is less already."""
    fixed = jax.lax.stop_gradient((sizes, radius))

    def level(sizes: Array, radius: Array, above: Array) -> Array:
        total, count = jnp.sum(jnp.where(above, sizes, 0)), jnp.sum(above, dtype=sizes.dtype)
        return (total - radius) / count

    def narrow(carry: tuple[Array, Array]) -> tuple[Array, Array]:  # Michelot's method.
        above = carry[0] & ((fixed[0] > level(*fixed, carry[0])) | (fixed[0] == jnp.max(fixed[0])))
        return above, jnp.any(above != carry[0])

    start = jnp.ones(sizes.shape, bool), jnp.asarray(True)
    found = level(sizes, radius, loops.while_loop(lambda carry: carry[1], narrow, start)[0])
    return jnp.where(found <= 0, 0, found)


class L1Ball(Constraint):
    r: Array

    semismooth = True

    def contains(self, x: Array) -> Array:
        return jnp.sum(abs(x)) <= self.r * (1 + rounding(x))

    def project(self, v: Array) -> Array:
        sizes = soft(abs(v), water_level(abs(v), self.r))
        total = jnp.sum(sizes)  # A large v leaves its own rounding in this.
        return _signed(sizes * jax.lax.stop_gradient(jnp.minimum(self.r / positive(total), 1)), v)

    def requirements(self) -> list[Requirement]:
        return [at_least("the radius r", self.r, 0)]


class L0Ball(Constraint):
    k: Array

    convex = False
    has_cusp = True

    def contains(self, x: Array) -> Array:
        return jnp.sum(x != 0, dtype=x.dtype) <= self.k

    def _kept(self, v: Array) -> Array:
        leading = jnp.arange(v.size, dtype=v.dtype) < self.k
        return jnp.zeros(v.size, bool).at[_order(abs(v).ravel())].set(leading).reshape(v.shape)

    def project(self, v: Array) -> Array:
        return jnp.where(self._kept(v), v, 0)

    def majorant(self, z: Array) -> tuple[Penalty, Array]:
        pinned = jnp.asarray(jnp.finfo(z.dtype).max ** 0.5, z.dtype)
        return L1(jnp.where(self._kept(z), 0, pinned)), jnp.zeros_like(z)

    def requirements(self) -> list[Requirement]:
        return [((self.k >= 0) & (self.k % 1 == 0), "k must be a whole number of at least 0")]


def slope(w: ArrayLike) -> Penalty:
    """The sorted ℓ1 norm Σ wᵢ|x|₍ᵢ₎, in which the largest entry meets the largest weight.

    See Bogdan, van den Berg, Sabatti, Su and Candès, "SLOPE: adaptive variable selection via convex
    optimization".
    <https://arxiv.org/abs/1407.3824>

    Args:
        w: One weight for each entry of x, in descending order. A single number gives `l1`.

    Returns:
        The penalty. Its map gives exact zeros, and exact ties of magnitudes.

    >>> print(slope([2.0, 1.0]).prox([-4.0, 3.5], 1.0))
    [-2.25  2.25]
    """
    w = as_float("w", w)
    if w.ndim > 1:
        raise ValueError(f"w must be a vector, got shape {w.shape}")
    return checked(Slope(w)) if w.ndim else l1(w)


def l1_ball(r: ArrayLike) -> Penalty:
    """The constraint Σ|x| <= r.

    Args:
        r: The radius.

    Returns:
        The constraint.

    >>> print(l1_ball(2.0).prox([3.0, -2.0, 0.5], 1.0))
    [ 1.5 -0.5  0. ]
    """
    return checked(L1Ball(as_radius(r)))


def l0_ball(k: ArrayLike) -> Penalty:
    """The constraint that at most k entries are nonzero. It is not convex.

    Args:
        k: The number of entries.

    Returns:
        The constraint. Its projection keeps the k largest, and the first of equal ones.

    >>> print(l0_ball(1).prox([1.0, -3.0, 2.0], 1.0))
    [ 0. -3.  0.]
    """
    return checked(L0Ball(as_radius(k, "k")))
