"""Convex penalties with a logarithm, which keep their argument positive."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.operators.base import Identity
from jadmm.penalties.base import Penalty, Term, follows_input
from jadmm.penalties.matrices import check_matrix, eigen_map
from jadmm.utils.checks import as_float, at_least, checked
from jadmm.utils.pytree import Requirement, Shape, positive


def _positive_root(v: Array, product: Array) -> Array:
    """The root u ≥ 0 of u² − v·u = product, in a form that does not cancel."""
    larger = (abs(v) + jnp.sqrt(positive(v * v + 4 * product))) / 2
    return jnp.where((v == 0) & (product == 0), 0, jnp.where(v >= 0, larger, product / larger))


class KullbackLeibler(Penalty):
    """Σ x − y log x."""

    y: Array

    entrywise = has_domain = True

    @follows_input
    def value(self, x: Array) -> Array:
        is_inside = (x > 0) | ((x == 0) & (self.y == 0))
        return jnp.sum(jnp.where(is_inside, x - self.y * jnp.log(jnp.where(x > 0, x, 1)), jnp.inf))

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        return _positive_root(v - step, self.y * step)

    def least_at(self) -> Array:
        return self.y

    def requirements(self) -> list[Requirement]:
        return [at_least("y", self.y, 0)]


class Barrier(Penalty):
    """−Σ log x."""

    entrywise = True

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return _positive_root(v, jnp.asarray(step, v.dtype))


class LogDet(Penalty):
    """−log det x."""

    has_domain = True

    @follows_input
    def value(self, x: Array) -> Array:
        self.lifted(x.shape)
        volume = 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(x))))
        return jnp.where(jnp.isnan(volume), jnp.inf, -volume)

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        self.lifted(v.shape)
        return eigen_map(Barrier(), v, jnp.asarray(step, v.dtype))

    def lifted(self, shape: Shape) -> Term:
        check_matrix(shape, square=True)
        return Term(self, Identity())


def kl_divergence(y: ArrayLike) -> Penalty:
    """Σ x − y log x for x >= 0: the negative log-likelihood of Poisson counts y with means x.

    That is the Kullback-Leibler divergence of x from y, less a constant.

    Args:
        y: The counts, which broadcast to the argument.

    Returns:
        The penalty.

    >>> print(kl_divergence([2.0, 0.0]).prox([2.0, 0.5], 1.0))
    [2. 0.]
    """
    return checked(KullbackLeibler(as_float("y", y)))


def log_det() -> Penalty:
    """−log det x, for a symmetric positive definite matrix x.

    Returns:
        The penalty. Its map gives such a matrix, and its value is that of x's symmetric part.

    >>> print(log_det().prox([[0.0]], 4.0))
    [[2.]]
    """
    return LogDet()
