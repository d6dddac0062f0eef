"""Nonconvex penalties, with proximal maps that are exact at every step size.

For a long step the scalar problem is itself nonconvex, and the textbook thresholds no longer give
its minimiser. Each map then compares the local minima.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.penalties.base import Penalty, follows_input
from jadmm.penalties.entrywise import L1, Magnitude, soft
from jadmm.utils.checks import above, as_float, checked
from jadmm.utils.pytree import Requirement


class Concave(Magnitude):
    """A penalty whose φ is concave, and so lies below each of its tangents."""

    convex = False

    def slope(self, t: Array) -> Array:
        """φ′(t), from the right."""
        raise NotImplementedError

    def initial_slope(self) -> Array:
        """φ′(0), shaped as the parameters."""
        return self.w

    def long_step(self) -> Array:
        """About the step from which the proximal map jumps over the whole bend of φ."""
        raise NotImplementedError

    def majorant(self, z: Array) -> tuple[Penalty, Array]:
        # The ℓ1 weight does not depend on z, so it stays uniform and the exact fused map applies.
        return L1(self.initial_slope()), self._excess_slope(z)

    @follows_input
    def _excess_slope(self, z: Array) -> Array:
        return jnp.sign(z) * (self.initial_slope() - self.slope(abs(z)))

    def better(self, small: Array, large: Array, t: Array, step: Any) -> Array:
        """Whichever of two candidates has the lower proximal objective; `small` on a tie."""
        gain = step * (self.profile(small) - self.profile(large))
        return jnp.where(gain > (large - small) * ((large + small) / 2 - t), large, small)


class Cusp(Concave):
    """A concave penalty with an infinite slope at zero."""

    has_cusp = True

    def long_step(self) -> Array:
        return jnp.full_like(self.w, jnp.inf)  # Its map jumps at every step, so none is special.

    def majorant(self, z: Array) -> tuple[Penalty, Array]:
        return L1(self._tangent_weights(z)), jnp.zeros_like(z)

    @follows_input
    def _tangent_weights(self, z: Array) -> Array:
        pinned = jnp.where(self.w > 0, jnp.finfo(z.dtype).max ** 0.5, 0)  # Finite, as 0·∞ is NaN.
        return jnp.where(z == 0, pinned, self.slope(jnp.where(z == 0, 1, abs(z))))


class L0(Cusp):
    def profile(self, t: Array) -> Array:
        return self.w * jax.lax.stop_gradient(jnp.sign(t))

    def slope(self, t: Array) -> Array:
        return jnp.zeros_like(t)

    def shrink(self, t: Array, step: Any) -> Array:
        return jnp.where(t * t <= 2 * step * self.w, 0, t)


class LHalf(Cusp):
    def profile(self, t: Array) -> Array:
        return jnp.where(t == 0, 0, self.w * jnp.sqrt(jnp.where(t == 0, 1, t)))

    def slope(self, t: Array) -> Array:
        return self.w / (2 * jnp.sqrt(t))

    def shrink(self, t: Array, step: Any) -> Array:
        weight = step * self.w
        zero = t <= 1.5 * weight ** (2 / 3)
        angle = jnp.arccos(jnp.where(zero, 0, weight) / 4 * (jnp.where(zero, 3, t) / 3) ** -1.5)
        return jnp.where(zero, 0, 2 / 3 * t * (1 + jnp.cos(2 / 3 * (jnp.pi - angle))))


class SCAD(Concave):
    a: Array

    def profile(self, t: Array) -> Array:
        t = jnp.minimum(t, self.a * self.w)
        return self.w * t - jnp.maximum(t - self.w, 0) ** 2 / (2 * (self.a - 1))

    def slope(self, t: Array) -> Array:
        return jnp.clip((self.a * self.w - t) / (self.a - 1), 0, self.w)

    def long_step(self) -> Array:
        return self.a - 1

    def shrink(self, t: Array, step: Any) -> Array:
        w, a, short = self.w, self.a, step < self.a - 1
        linear = soft(t, step * w)
        bent = ((a - 1) * t - step * a * w) / jnp.where(short, a - 1 - step, 1)
        continuous = jnp.where(t >= a * w, t, jnp.where(linear <= w, linear, bent))
        jumping = self.better(jnp.minimum(linear, w), jnp.maximum(t, a * w), t, step)
        return jnp.where(short, continuous, jumping)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("SCAD's a", self.a, 2)]


class MCP(Concave):
    a: Array

    def profile(self, t: Array) -> Array:
        t = jnp.minimum(t, self.a * self.w)
        return self.w * t - t * t / (2 * self.a)

    def slope(self, t: Array) -> Array:
        return jnp.maximum(self.w - t / self.a, 0)

    def long_step(self) -> Array:
        return self.a

    def shrink(self, t: Array, step: Any) -> Array:
        w, a, short = self.w, self.a, step < self.a
        bent = soft(t, step * w) / jnp.where(short, 1 - step / a, 1)
        jumping = jnp.where(t * t <= step * a * w * w, 0, t)
        return jnp.where(short, jnp.where(t >= a * w, t, bent), jumping)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("MCP's a", self.a, 0)]


class CappedL1(Concave):
    theta: Array

    def profile(self, t: Array) -> Array:
        return self.w * jnp.minimum(t, self.theta)

    def slope(self, t: Array) -> Array:
        return jnp.where(t < self.theta, self.w, 0)

    def long_step(self) -> Array:
        return self.theta / abs(self.w)  # A weight may be −0.

    def shrink(self, t: Array, step: Any) -> Array:
        below = jnp.minimum(soft(t, step * self.w), self.theta)
        return self.better(below, jnp.maximum(t, self.theta), t, step)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("theta", self.theta, 0)]


class LogSum(Concave):
    theta: Array

    def profile(self, t: Array) -> Array:
        return self.w * jnp.log1p(t / self.theta)

    def slope(self, t: Array) -> Array:
        return self.w / (self.theta + t)

    def initial_slope(self) -> Array:
        return self.w / self.theta

    def long_step(self) -> Array:
        return self.theta**2 / abs(self.w)

    def shrink(self, t: Array, step: Any) -> Array:
        # The larger root of (u − t)(u + θ) + step·w = 0, in a form that does not cancel.
        theta, weight = self.theta, step * self.w
        discriminant = (t + theta) ** 2 - 4 * weight
        spread = jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1)) + abs(t - theta)
        root = jnp.where(t >= theta, spread / 2, 2 * (t * theta - weight) / spread)
        root = jnp.where((discriminant > 0) & (root > 0), root, 0)
        return jnp.where(t * theta > weight, root, self.better(0 * t, root, t, step))

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("theta", self.theta, 0)]


def l0(w: ArrayLike) -> Penalty:
    """w for each nonzero entry.

    Args:
        w: The weight: a number, or one for each entry.

    Returns:
        The penalty.

    >>> print(l0(0.5).prox([0.9, 1.1], 1.0))
    [0.  1.1]
    """
    return checked(L0(as_float("w", w)))


def l_half(w: ArrayLike) -> Penalty:
    """Σ w √|x|.

    Args:
        w: The weight: a number, or one for each entry.

    Returns:
        The penalty.

    >>> print(l_half(1.0).value([4.0, -9.0]))
    5.0
    """
    return checked(LHalf(as_float("w", w)))


def scad(w: ArrayLike, a: ArrayLike = 3.7) -> Penalty:
    """The smoothly clipped absolute deviation: w|x| up to w, flat from a·w, quadratic between.

    Large entries are not shrunk. Needs a > 2.

    See Fan and Li, "Variable selection via nonconcave penalized likelihood and its oracle
    properties":
    <https://doi.org/10.1198/016214501753382273>

    Args:
        w: The weight: a number, or one for each entry.
        a: The larger it is, the nearer the penalty is to ℓ1.

    Returns:
        The penalty.

    >>> print(scad(1.0).prox([0.5, 1.5, 5.0], 1.0))
    [0.  0.5 5. ]
    """
    return checked(SCAD(as_float("w", w), as_float("a", a)))


def mcp(w: ArrayLike, a: ArrayLike = 3.0) -> Penalty:
    """The minimax concave penalty: w|x| − x²/(2a) up to a·w, and flat from there.

    See Zhang, "Nearly unbiased variable selection under minimax concave penalty":
    <https://arxiv.org/abs/1002.4734>

    Args:
        w: The weight: a number, or one for each entry.
        a: Positive. The larger it is, the nearer the penalty is to ℓ1.

    Returns:
        The penalty.

    >>> print(mcp(1.0).prox([3.4, 3.5], 4.0))
    [0.  3.5]
    """
    return checked(MCP(as_float("w", w), as_float("a", a)))


def capped_l1(w: ArrayLike, theta: ArrayLike) -> Penalty:
    """Σ w min(|x|, theta).

    Args:
        w: The weight: a number, or one for each entry.
        theta: The size from which the penalty is level.

    Returns:
        The penalty.

    >>> print(capped_l1(1.0, 2.0).value([1.0, 5.0]))
    3.0
    """
    return checked(CappedL1(as_float("w", w), as_float("theta", theta)))


def log_sum(w: ArrayLike, theta: ArrayLike) -> Penalty:
    """Σ w log(1 + |x|/theta).

    Args:
        w: The weight: a number, or one for each entry.
        theta: The size below which the penalty is nearly linear.

    Returns:
        The penalty.

    >>> print(log_sum(1.0, 1.0).value([1.0]).round(4))
    0.6931
    """
    return checked(LogSum(as_float("w", w), as_float("theta", theta)))
