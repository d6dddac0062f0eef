"""Convex penalties that add up a function of each entry's size."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.penalties.base import Penalty, follows_input
from jadmm.utils.checks import as_float, at_least, checked
from jadmm.utils.pytree import Requirement


class Magnitude(Penalty):
    """Σ φ(|x_i|) for an increasing φ with weight `w`. A subclass works on sizes t >= 0 alone."""

    w: Array

    entrywise = smooth_off_zero = True

    def profile(self, t: Array) -> Array:
        """φ(t)."""
        raise NotImplementedError

    def shrink(self, t: Array, step: Any) -> Array:
        """The minimiser of step·φ(u) + ½(u − t)² over u >= 0."""
        raise NotImplementedError

    @follows_input
    def value(self, x: Array) -> Array:
        return jnp.sum(self.profile(abs(x)))

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        size = self.shrink(abs(v), step)
        return jnp.where(v < 0, 0 - size, size)  # 0 − size, so that a zero is never −0.

    def requirements(self) -> list[Requirement]:
        return [at_least("the weight w", self.w, 0)]


def soft(t: Array, threshold: Array) -> Array:
    """max(t − threshold, 0). At t = threshold = 0 it is t, so that a zero weight is inert."""
    return jnp.where(t <= threshold, jnp.where(threshold > 0, 0, t), t - threshold)


class L1(Magnitude):
    has_kink = True

    def profile(self, t: Array) -> Array:
        return self.w * t

    def shrink(self, t: Array, step: Any) -> Array:
        return soft(t, step * self.w)


class SquaredL2(Magnitude):
    def profile(self, t: Array) -> Array:
        return self.w * t * t

    def shrink(self, t: Array, step: Any) -> Array:
        return t / (1 + 2 * step * self.w)


def l1(w: ArrayLike) -> Penalty:
    """Σ w |x|, the lasso penalty. As with every weight, `w` is a number or one for each entry.

    Args:
        w: The weight: a number, or one for each entry.

    Returns:
        The penalty.

    >>> print(l1([1, 0, 2]).value([1, -2, 3]), l1([1, 0, 2]).prox([1, -2, 3], 1.0))
    7.0 [ 0. -2.  1.]
    """
    return checked(L1(as_float("w", w)))


def squared_l2(w: ArrayLike) -> Penalty:
    """Σ w x², the ridge penalty, with no factor ½.

    Args:
        w: The weight: a number, or one for each entry.

    Returns:
        The penalty.

    >>> print(squared_l2(0.5).value([3.0, 4.0]))
    12.5
    """
    return checked(SquaredL2(as_float("w", w)))
