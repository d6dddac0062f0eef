"""Constraints: indicators of convex sets, whose proximal map is the projection.

Those of `optax.projections` halve the derivative on a bound, or make it NaN at zero.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.penalties.base import Penalty, follows_input
from jadmm.utils.checks import as_float, at_least, checked
from jadmm.utils.pytree import Requirement, epsilon, norm


class Constraint(Penalty):
    """Zero on a set and infinite off it. A subclass defines `contains` and `project`."""

    constraint = True

    def contains(self, x: Array) -> Array:
        """Whether x is in the set, allowing for the rounding of `project`."""
        raise NotImplementedError

    def project(self, v: Array) -> Array:
        """The nearest point of the set."""
        raise NotImplementedError

    @follows_input
    def value(self, x: Array) -> Array:
        return jnp.where(self.contains(x), jnp.zeros((), x.dtype), jnp.inf)

    @follows_input
    def prox(self, v: Array, step: ArrayLike = 1.0) -> Array:
        return self.project(v)


def rounding(x: Array) -> float:
    """A bound on the relative rounding error of a sum over x."""
    return 8 * epsilon(x) * math.sqrt(x.size)


class Box(Constraint):
    lo: Array
    hi: Array

    entrywise = True

    def contains(self, x: Array) -> Array:
        return jnp.all((x >= self.lo) & (x <= self.hi))

    def project(self, v: Array) -> Array:
        return jnp.where(v <= self.lo, self.lo, jnp.where(v >= self.hi, self.hi, v))

    def requirements(self) -> list[Requirement]:
        # Reshaped to one rank, since the user may forbid rank promotion.
        rank = max(self.lo.ndim, self.hi.ndim)
        lo, hi = (a.reshape((1,) * (rank - a.ndim) + a.shape) for a in (self.lo, self.hi))
        ordered = (lo <= hi) & (lo < math.inf) & (hi > -math.inf)
        return [(ordered, "box needs lo <= hi, with lo < inf, hi > -inf and no NaN")]


class L2Ball(Constraint):
    r: Array

    semismooth = True

    def contains(self, x: Array) -> Array:
        return norm(x) <= self.r * (1 + rounding(x))

    def project(self, v: Array) -> Array:
        squares = jnp.sum(v * v)
        inside = squares <= self.r**2
        return jnp.where(inside, v, v * self.r / jnp.sqrt(jnp.where(inside, 1, squares)))

    def requirements(self) -> list[Requirement]:
        return [at_least("the radius r", self.r, 0)]


class Simplex(Constraint):
    semismooth = True

    def contains(self, x: Array) -> Array:
        return jnp.all(x >= 0) & (abs(jnp.sum(x) - 1) <= rounding(x))

    def project(self, v: Array) -> Array:
        v = v - jnp.max(v)  # A shift changes nothing, and this one keeps large inputs accurate.
        counts = jnp.arange(1, v.size + 1, dtype=v.dtype)
        level = jnp.max((jnp.cumsum(jnp.sort(v.ravel(), descending=True)) - 1) / counts)
        x = jnp.where(v <= level, 0, v - level)
        return x / jnp.sum(x)


def nonnegative() -> Penalty:
    """The constraint x >= 0.

    Returns:
        The constraint.

    >>> print(nonnegative().prox([-1.0, 2.0], 1.0))
    [0. 2.]
    """
    return box(0.0, math.inf)


def box(lo: ArrayLike, hi: ArrayLike) -> Penalty:
    """The constraint lo <= x <= hi. Bounds may be arrays, infinite, or equal.

    Args:
        lo: The lower bound: a number, or one for each entry.
        hi: The upper bound, likewise.

    Returns:
        The constraint.

    >>> print(box(0, [1, 2]).prox([-1.0, 3.0], 1.0))
    [0. 2.]
    """
    bounds = Box(as_float("lo", lo), as_float("hi", hi))
    shapes = bounds.lo.shape, bounds.hi.shape
    try:
        jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"lo and hi must have shapes that broadcast, got {shapes}") from None
    return checked(bounds)


def l2_ball(r: ArrayLike) -> Penalty:
    """The constraint ‖x‖₂ <= r.

    Args:
        r: The radius.

    Returns:
        The constraint.

    >>> print(l2_ball(1.0).prox([3.0, 4.0], 1.0))
    [0.6 0.8]
    """
    return checked(L2Ball(as_radius(r)))


def as_radius(r: ArrayLike, name: str = "the radius r") -> Array:
    """Converts the size of a ball."""
    radius = as_float(name, r)
    if radius.ndim:
        raise ValueError(f"{name} must be a number, got shape {radius.shape}")
    return radius


def simplex() -> Penalty:
    """The constraint that x >= 0 and its entries sum to one.

    Returns:
        The constraint.

    >>> print(simplex().prox([1.0, 0.5, -1.0], 1.0))
    [0.75 0.25 0.  ]
    """
    return Simplex()
