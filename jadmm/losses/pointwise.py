"""The loss of one prediction t against one target y, with its derivatives in t."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators import Operator
from jadmm.operators.gram import Gram
from jadmm.utils.checks import above, at_least
from jadmm.utils.pytree import Pytree, Requirement, positive


class Pointwise(Pytree):
    """ℓ(t, y), entry by entry. A subclass defines `value`; a nonsmooth one also `prox`.

    Attributes:
        bound: The supremum of |ℓ″|, or None if it is infinite.
        binary: True if y holds the labels −1 and 1.
        of_residual: True if ℓ depends on t − y alone.
        couples_rows: True if the entries of a row interact, as a row's scores for the classes do.
    """

    smooth: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    binary: ClassVar[bool] = False
    of_residual: ClassVar[bool] = False
    couples_rows: ClassVar[bool] = False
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

    def hessian(self, design: Operator, t: Array, y: Array, weight: Array) -> Gram:
        """That of Σ weight·ℓ in the input of `design`."""
        return Gram(design, weight * self.bend(t, y))

    def level(self, y: Array, weight: Array, offset: Array | None) -> Array | None:
        """An intercept to start from, where zero would give the problem false units."""
        return None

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
    quadratic = of_residual = True
    bound = 1.0

    def value(self, t: Array, y: Array) -> Array:
        return (t - y) ** 2 / 2

    def slope(self, t: Array, y: Array) -> Array:
        return t - y

    def bend(self, t: Array, y: Array) -> Array:
        return jnp.ones((), t.dtype)

    def prox(self, t: Array, y: Array, step: Array) -> Array:
        return (t + step * y) / (1 + step)


class Labels(Pytree):
    """The user's labels for −1 and for 1. If y held one class, they are equal and y is all 1."""

    low: Array
    high: Array

    keeps_dtype = True  # Rounding could merge them.

    def requirements(self) -> list[Requirement]:
        return [(self.low != self.high, "y must hold two classes")]


class Binary(Pointwise):
    """A loss of the signs y. It keeps its `labels` until a problem has compared them."""

    labels: Labels | None = None

    binary = True


class Logistic(Binary):
    bound = 0.25

    def value(self, t: Array, y: Array) -> Array:
        return jnp.logaddexp(0, -y * t)

    def slope(self, t: Array, y: Array) -> Array:
        return -y * jax.nn.sigmoid(-y * t)

    def bend(self, t: Array, y: Array) -> Array:
        smaller = jax.nn.sigmoid(-abs(t))
        return smaller * (1 - smaller)


class Binomial(Logistic):
    """log(1 + exp(t)) − y t, for a proportion y."""

    binary = False

    def value(self, t: Array, y: Array) -> Array:
        return y * jnp.logaddexp(0, -t) + (1 - y) * jnp.logaddexp(0, t)

    def slope(self, t: Array, y: Array) -> Array:
        return (1 - y) * jax.nn.sigmoid(t) - y * jax.nn.sigmoid(-t)

    def level(self, y: Array, weight: Array, offset: Array | None) -> Array | None:
        return None if offset is None else -_mean(offset, weight)

    def check_targets(self, y: Any) -> list[Requirement]:
        return [
            ((y >= 0) & (y <= 1), "y, for the binomial loss, must hold proportions from 0 to 1")
        ]


class Sigmoid(Binary):
    convex = False
    bound = 3**0.5 / 18

    def value(self, t: Array, y: Array) -> Array:
        return jax.nn.sigmoid(-y * t)

    def slope(self, t: Array, y: Array) -> Array:
        return -y * jax.nn.sigmoid(t) * jax.nn.sigmoid(-t)  # 1 − sigmoid would cancel.


class SquaredHinge(Binary):
    bound = 2.0

    def value(self, t: Array, y: Array) -> Array:
        return jnp.maximum(1 - y * t, 0) ** 2


class Huber(Pointwise):
    delta: Array

    of_residual = True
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

    def level(self, y: Array, weight: Array, offset: Array | None) -> Array | None:
        if offset is None:
            return None
        return jnp.log(positive(_mean(y, weight))) - _log_mean_exp(offset, weight)

    def check_targets(self, y: Any) -> list[Requirement]:
        return [at_least("y, for the Poisson loss,", y, 0)]


class Gamma(Pointwise):
    nonnegative = False

    def value(self, t: Array, y: Array) -> Array:
        return y * jnp.exp(-t) + t

    def typical_bend(self, y: Array) -> Array:
        return jnp.ones((), y.dtype)

    def level(self, y: Array, weight: Array, offset: Array | None) -> Array:
        return _log_mean_exp(jnp.log(y) - (0 if offset is None else offset), weight)

    def check_targets(self, y: Any) -> list[Requirement]:
        return [above("y, for the gamma loss,", y, 0)]


class Hinge(Binary):
    smooth = False

    def value(self, t: Array, y: Array) -> Array:
        return jnp.maximum(1 - y * t, 0)

    def typical_bend(self, y: Array) -> Array:
        return jnp.ones((), y.dtype)

    def prox(self, t: Array, y: Array, step: Array) -> Array:
        return jnp.where(y * t >= 1, t, jnp.where(y * t <= 1 - step, t + step * y, y))


class Deviation(Pointwise):
    """A piecewise linear loss of the residual. Its units come from y's spread about its median."""

    smooth = False
    of_residual = True

    def typical_bend(self, y: Array) -> Array:
        return 1 / positive(jnp.mean(abs(y)))

    def level(self, y: Array, weight: Array, offset: Array | None) -> Array:
        y, weight = jax.lax.sort((y, weight), dimension=0)
        below = jnp.cumsum(weight, axis=0)
        middle = jnp.argmax(2 * below >= below[-1:], axis=0, keepdims=True)
        return jnp.take_along_axis(y, middle, axis=0)[0]


class Quantile(Deviation):
    """max(q·r, (q − 1)·r) for r = y − t."""

    q: Array

    def value(self, t: Array, y: Array) -> Array:
        return jnp.maximum(self.q * (y - t), (self.q - 1) * (y - t))

    def slope(self, t: Array, y: Array) -> Array:
        return jnp.where(t == y, 0, jnp.where(t < y, -self.q, 1 - self.q))

    def prox(self, t: Array, y: Array, step: Array) -> Array:
        raised, lowered = t + step * self.q, t - step * (1 - self.q)
        return jnp.where(raised <= y, raised, jnp.where(lowered >= y, lowered, y))

    def requirements(self) -> list[Requirement]:
        return [((self.q > 0) & (self.q < 1), "q must be between 0 and 1")]


class EpsilonInsensitive(Deviation):
    """max(|t − y| − ε, 0); the absolute error at ε = 0."""

    epsilon: Array

    def value(self, t: Array, y: Array) -> Array:
        return jnp.maximum(abs(t - y) - self.epsilon, 0)

    def slope(self, t: Array, y: Array) -> Array:
        return jnp.where(abs(t - y) > self.epsilon, jnp.sign(t - y), 0)

    def prox(self, t: Array, y: Array, step: Array) -> Array:
        side, excess = jnp.sign(t - y), abs(t - y) - self.epsilon
        outside = jnp.where(excess >= step, t - step * side, y + side * self.epsilon)
        return jnp.where(excess < 0, t, outside)

    def requirements(self) -> list[Requirement]:
        return [at_least("epsilon", self.epsilon, 0)]


def _mean(values: Array, weight: Array) -> Array:
    return jnp.sum(weight * values, axis=0) / jnp.sum(weight, axis=0)


def _log_mean_exp(values: Array, weight: Array) -> Array:
    return jax.nn.logsumexp(values, axis=0, b=weight / jnp.sum(weight, axis=0, keepdims=True))
