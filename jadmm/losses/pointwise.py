"""The loss of one prediction t against one target y, with its derivatives in t."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils.checks import above, at_least
from jadmm.utils.pytree import Pytree, Requirement


class Pointwise(Pytree):
    """ℓ(t, y), entry by entry. A subclass defines `value`; a nonsmooth one also `prox`.

    Attributes:
        bound: The supremum of |ℓ″|, or None if it is infinite.
        binary: True if y holds the labels −1 and 1.
    """

    smooth: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    binary: ClassVar[bool] = False
    nonnegative: ClassVar[bool] = True
    bound: ClassVar[float | None] = None

    def value(self, t: Array, y: Array) -> Array:
        """ℓ(t, y)."""
        raise NotImplementedError

    def slope(self, t: Array, y: Array) -> Array:
        """ℓ′, or a subgradient."""
        return jax.jvp(lambda t: self.value(t, y), (t,), (jnp.ones_like(t),))[1]

    def bend(self, t: Array, y: Array) -> Array:
        """|ℓ″|."""
        return abs(jax.jvp(lambda t: self.slope(t, y), (t,), (jnp.ones_like(t),))[1])

    def typical_bend(self, y: Array) -> Array:
        """`bound`, or else a curvature of the size that these targets lead to."""
        if self.bound is None:
            return self.bend(jnp.zeros_like(y), y)
        return jnp.asarray(self.bound, y.dtype)

    def prox(self, t: Array, y: Array, step: Array) -> Array:
        """The minimiser of step·ℓ(u, y) + ½(u − t)²."""
        raise NotImplementedError

    def check_targets(self, y: Any) -> list[Requirement]:
        """Requirements on y beyond its being finite."""
        return [(abs(y) == 1, "y must hold two classes")] if self.binary else []


class Squared(Pointwise):
    quadratic = True
    bound = 1.0

    def value(self, t: Array, y: Array) -> Array:
        return (t - y) ** 2 / 2

    def slope(self, t: Array, y: Array) -> Array:
        return t - y

    def bend(self, t: Array, y: Array) -> Array:
        return jnp.ones((), t.dtype)


class Logistic(Pointwise):
    binary = True
    bound = 0.25

    def value(self, t: Array, y: Array) -> Array:
        return jnp.logaddexp(0, -y * t)

    def slope(self, t: Array, y: Array) -> Array:
        return -y * jax.nn.sigmoid(-y * t)

    def bend(self, t: Array, y: Array) -> Array:
        smaller = jax.nn.sigmoid(-abs(t))
        return smaller * (1 - smaller)


class Sigmoid(Pointwise):
    binary = True
    convex = False
    bound = 3**0.5 / 18

    def value(self, t: Array, y: Array) -> Array:
        return jax.nn.sigmoid(-y * t)


class SquaredHinge(Pointwise):
    binary = True
    bound = 2.0

    def value(self, t: Array, y: Array) -> Array:
        return jnp.maximum(1 - y * t, 0) ** 2


class Huber(Pointwise):
    delta: Array

    bound = 1.0

    def value(self, t: Array, y: Array) -> Array:
        inner = self.slope(t, y)
        return inner * (t - y - inner / 2)

    def slope(self, t: Array, y: Array) -> Array:
        return jnp.clip(t - y, -self.delta, self.delta)

    def requirements(self) -> list[Requirement]:
        return [above("delta", self.delta, 0)]


class Poisson(Pointwise):
    nonnegative = False

    def value(self, t: Array, y: Array) -> Array:
        return jnp.exp(t) - y * t

    def typical_bend(self, y: Array) -> Array:
        return jnp.maximum(jnp.mean(y), 1)

    def check_targets(self, y: Any) -> list[Requirement]:
        return [at_least("y, for the Poisson loss,", y, 0)]


class Hinge(Pointwise):
    binary = True
    smooth = False

    def value(self, t: Array, y: Array) -> Array:
        return jnp.maximum(1 - y * t, 0)

    def typical_bend(self, y: Array) -> Array:
        return jnp.ones((), y.dtype)

    def prox(self, t: Array, y: Array, step: Array) -> Array:
        return jnp.where(y * t >= 1, t, jnp.where(y * t <= 1 - step, t + step * y, y))


class EpsilonInsensitive(Pointwise):
    """max(|t − y| − ε, 0); the absolute error at ε = 0."""

    epsilon: Array

    smooth = False

    def value(self, t: Array, y: Array) -> Array:
        return jnp.maximum(abs(t - y) - self.epsilon, 0)

    def slope(self, t: Array, y: Array) -> Array:
        return jnp.where(abs(t - y) > self.epsilon, jnp.sign(t - y), 0)

    def typical_bend(self, y: Array) -> Array:
        size = jnp.mean(abs(y))
        return 1 / jnp.where(size > 0, size, 1)

    def prox(self, t: Array, y: Array, step: Array) -> Array:
        side, excess = jnp.sign(t - y), abs(t - y) - self.epsilon
        outside = jnp.where(excess >= step, t - step * side, y + side * self.epsilon)
        return jnp.where(excess < 0, t, outside)

    def requirements(self) -> list[Requirement]:
        return [at_least("epsilon", self.epsilon, 0)]
