"""Penalties on the singular values or eigenvalues of a matrix.

Their maps have their own derivatives, from divided differences of the scalar map. Those of the
decompositions themselves are infinite wherever two values are equal, as at any low-rank matrix.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.linalg import singular, svd
from jadmm.operators.base import Identity
from jadmm.penalties.base import Penalty, Term, follows_input
from jadmm.penalties.entrywise import L1, l1
from jadmm.penalties.ranked import descending, water_level
from jadmm.penalties.sets import Constraint, as_radius, nonnegative, rounding
from jadmm.utils.checks import as_float, at_least, checked, is_concrete
from jadmm.utils.precision import FULL
from jadmm.utils.pytree import Requirement, Shape, Tree, cast, epsilon, norm, positive, static


def _product(*factors: Array) -> Array:
    return jnp.linalg.multi_dot(factors, precision=FULL)


def _quotients(rises: Array, runs: Array, slopes: Array, values: Array) -> Array:
    """rises/runs, and the slope in its place where the run is lost in rounding."""
    close = abs(runs) <= epsilon(values) ** (2 / 3) * jnp.max(abs(values))
    return jnp.where(close, slopes, rises / jnp.where(close, 1, runs))


def _scalar_map(primals: tuple, tangents: tuple, values: Array) -> tuple[Array, Array, Array]:
    """The mapped values, the map's slopes, and the change that its parameters' tangents make."""
    (penalty, _, step), (penalty_dot, _, step_dot) = primals[:3], tangents[:3]
    mapped, slopes = jax.jvp(lambda t: penalty.prox(t, step), (values,), (jnp.ones_like(values),))
    change = jax.jvp(lambda p, s: p.prox(values, s), (penalty, step), (penalty_dot, step_dot))[1]
    return mapped, slopes, change


@jax.custom_jvp
def singular_map(penalty: Penalty, v: Array, step: Array) -> tuple[Array, Array]:
    """Applies an entrywise penalty's map to the singular values; returns the new ones too."""
    if singular.is_thin(v):
        return _by_short_side(penalty, v, step)
    left, values, right = singular.svd(v)
    mapped = penalty.prox(values, step)
    return singular.rebuild(left, mapped, right), mapped


def _by_short_side(penalty: Penalty, v: Array, step: Array) -> tuple[Array, Array]:
    values, vectors = singular.short_side(v, lambda values: penalty.prox(values, step))
    mapped = penalty.prox(values, step)
    return singular.mapped(v, values, vectors, mapped), mapped


@singular_map.defjvp
def _singular_map_jvp(primals: tuple, tangents: tuple) -> tuple:
    is_wide = primals[1].shape[0] < primals[1].shape[1]
    v, v_dot = (a.T if is_wide else a for a in (primals[1], tangents[1]))
    left, values, right = singular.svd(v)
    mapped, slopes, change = _scalar_map(primals, tangents, values)
    f, s, mean = mapped[:, None], values[:, None], (slopes[:, None] + slopes[None]) / 2
    turned = _product(v_dot, right.T)
    inside = _product(left.T, turned)
    core = _quotients(f - f.T, s - s.T, mean, values) * (inside + inside.T) / 2
    core += _quotients(f + f.T, s + s.T, mean, values) * (inside - inside.T) / 2
    outside = (turned - _product(left, inside)) * _quotients(mapped, values, slopes, values)[None]
    x = singular.rebuild(left, mapped, right)
    x_dot = _product(_product(left, core + jnp.diag(change)) + outside, right)
    x, x_dot = (a.T if is_wide else a for a in (x, x_dot))
    return (x, mapped), (x_dot, slopes * jnp.diagonal(inside) + change)


@jax.custom_jvp
def _warm_map(penalty: Penalty, v: Array, step: Array, past: svd.Subspace) -> tuple[Array, Tree]:
    return svd.threshold(v, lambda values: penalty.prox(values, step), past)


@_warm_map.defjvp
def _warm_map_jvp(primals: tuple, tangents: tuple) -> tuple:
    x, found = _warm_map(*primals)
    x_dot = jax.jvp(singular_map, primals[:3], tangents[:3])[1][0]
    still = jnp.zeros_like(found.right), jnp.zeros_like(found.images)
    return (x, found), (x_dot, svd.Subspace(*still, np.zeros((), jax.dtypes.float0)))  # type: ignore[arg-type]


def _eigh(v: Array) -> tuple[Array, Array]:
    finite = jnp.all(jnp.isfinite(v))
    values, vectors = jnp.linalg.eigh(jnp.where(finite, v, 0))
    return jnp.where(finite, values, jnp.nan), vectors


def _symmetric(x: Array) -> Array:
    return (x + x.T) / 2


@jax.custom_jvp
def eigen_map(penalty: Penalty, v: Array, step: Array) -> Array:
    """Applies an entrywise penalty's map to the eigenvalues of v's symmetric part."""
    values, vectors = _eigh(v)
    return _symmetric(singular.rebuild(vectors, penalty.prox(values, step), vectors.T))


@eigen_map.defjvp
def _eigen_map_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = _eigh(primals[1])
    mapped, slopes, change = _scalar_map(primals, tangents, values)
    f, s, mean = mapped[:, None], values[:, None], (slopes[:, None] + slopes[None]) / 2
    inside = _product(vectors.T, _symmetric(tangents[1]), vectors)
    core = _quotients(f - f.T, s - s.T, mean, values) * inside + jnp.diag(change)
    x = _symmetric(singular.rebuild(vectors, mapped, vectors.T))
    return x, _symmetric(_product(vectors, core, vectors.T))


def check_matrix(shape: Shape, *, square: bool = False) -> None:
    if len(shape) != 2 or 0 in shape or (square and shape[0] != shape[1]):
        raise ValueError(f"the penalty needs a {'square ' * square}matrix, got shape {shape}")


class Spectral(Penalty):
    """An entrywise penalty on the singular values."""

    penalty: Penalty

    convex = property(lambda self: self.penalty.convex)  # type: ignore[assignment]

    @follows_input
    def value(self, x: Array) -> Array:
        check_matrix(x.shape)
        values = singular.singular_values(x)
        noise = max(x.shape) * epsilon(x) * values[0]  # A cusp would count rounding as rank.
        return self.penalty.value(jnp.where(values <= noise, 0, values))

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        check_matrix(v.shape)
        return singular_map(self.penalty, v, jnp.asarray(step, v.dtype))[0]

    def prox_and_value(self, v: Array, step: Array) -> tuple[Array, Array]:
        """`prox` to ten digits, and the penalty there, from one decomposition; no derivatives."""
        penalty, v, step = jax.lax.stop_gradient((self.penalty, v, step))
        has_gram = bool(svd.widths(v.shape)) and v.dtype == jnp.float64
        x, values = (_by_short_side if has_gram else singular_map)(penalty, v, step)
        return x, penalty.value(values)

    def init_memory(self, like: Array) -> Tree:
        return svd.cold_start(like)

    @follows_input
    def warm_prox(self, v: Array, step: ArrayLike, memory: Tree) -> tuple[Array, Tree]:
        if memory is None:
            return self.prox(v, step), None
        return _warm_map(self.penalty, v, jnp.asarray(step, v.dtype), memory)

    def majorant(self, z: Array) -> tuple[Penalty, Array] | None:
        if self.convex:
            return self, jnp.zeros_like(z)
        left, values, right = singular.svd(z)
        found = self.penalty.majorant(values)
        # A weight for each singular value, as a cusp needs, would not make a convex penalty.
        if found is None or any(map(np.ndim, jax.tree.leaves(found[0]))):
            return None
        return Spectral(found[0]), singular.rebuild(left, found[1], right)

    def lifted(self, shape: Shape) -> Term:
        check_matrix(shape)
        return Term(self, Identity())


class WeightedNuclear(Penalty):
    """Σ wᵢ σᵢ, with the singular values in descending order."""

    w: Array
    is_convex: bool = static()

    convex = property(lambda self: self.is_convex)  # type: ignore[assignment]

    @follows_input
    def value(self, x: Array) -> Array:
        self.lifted(x.shape)
        return jnp.sum(self.w * singular.singular_values(x))

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        self.lifted(v.shape)
        left, values, right = singular.svd(v)
        return singular.rebuild(left, descending(values - step * self.w), right)

    def lifted(self, shape: Shape) -> Term:
        check_matrix(shape)
        if self.w.shape != (min(shape),):
            raise ValueError(f"w must be a number or one for each of {min(shape)} singular values")
        return Term(self, Identity())

    def requirements(self) -> list[Requirement]:
        return [at_least("the weight w", self.w, 0)]


class NuclearBall(Constraint):
    r: Array

    def contains(self, x: Array) -> Array:
        check_matrix(x.shape)
        total = jnp.sum(singular.singular_values(jax.lax.stop_gradient(x)))
        return total <= self.r * (1 + rounding(x))

    def project(self, v: Array) -> Array:
        check_matrix(v.shape)
        level = water_level(singular.singular_values(v), self.r)
        x, values = singular_map(L1(level), v, jnp.ones((), v.dtype))
        share = jax.lax.stop_gradient(jnp.minimum(self.r / positive(jnp.sum(values)), 1))
        return share * x  # A large v leaves its own rounding in the values.

    def lifted(self, shape: Shape) -> Term:
        check_matrix(shape)
        return Term(self, Identity())

    def requirements(self) -> list[Requirement]:
        return [at_least("the radius r", self.r, 0)]


class PSD(Constraint):
    def contains(self, x: Array) -> Array:
        check_matrix(x.shape, square=True)
        slack = rounding(x) * norm(x)
        return (norm(x - x.T) <= slack) & (_eigh(jax.lax.stop_gradient(x))[0][0] >= -slack)

    def project(self, v: Array) -> Array:
        check_matrix(v.shape, square=True)
        return eigen_map(cast(nonnegative(), v.dtype), v, jnp.ones((), v.dtype))

    def lifted(self, shape: Shape) -> Term:
        check_matrix(shape, square=True)
        return Term(self, Identity())


def spectral(penalty: Any) -> Penalty:
    """An entrywise penalty, such as `scad` or `l0`, on the singular values of a matrix.

    Inside a solver, a matrix with 96 or more rows and columns is thresholded by a partial SVD.
    `prox`, and so every test of convergence, uses the full one.

    As with `nuclear` and `psd`, the map has finite derivatives at repeated and zero values.

    Args:
        penalty: An entrywise penalty whose parameters are numbers.

    Returns:
        The penalty.

    >>> from jadmm.penalties import l0
    >>> print(spectral(l0(1.0)).value([[3.0, 0.0], [0.0, 0.0]]))
    1.0
    """
    if not isinstance(penalty, Penalty) or not penalty.entrywise or penalty.constraint:
        raise TypeError(f"spectral takes an entrywise penalty such as l1 or scad, got {penalty!r}")
    if any(map(np.ndim, jax.tree.leaves(penalty))):
        raise ValueError("a penalty on singular values takes one weight w, not an array")
    return Spectral(penalty)


def nuclear(w: ArrayLike) -> Penalty:
    """w times the sum of the singular values, or a weight for each from the largest down.

    An array of weights is convex if it never rises; a traced one is not assumed to be. It takes a
    full SVD in each step, whose derivatives need distinct singular values.

    Args:
        w: A number, or one for each singular value.

    Returns:
        The penalty.

    >>> print(nuclear(1.0).prox([[3.0, 0.0], [0.0, 0.5]], 1.0))
    [[2. 0.]
     [0. 0.]]
    """
    w = as_float("w", w)
    if w.ndim == 0:
        return spectral(l1(w))
    return checked(WeightedNuclear(w, is_concrete(w) and bool(np.all(np.diff(w) <= 0))))


def nuclear_ball(r: ArrayLike) -> Penalty:
    """The constraint that the singular values of a matrix sum to at most r.

    Args:
        r: The radius.

    Returns:
        The constraint.

    >>> print(nuclear_ball(1.0).prox([[3.0, 0.0], [0.0, 0.5]], 1.0))
    [[1. 0.]
     [0. 0.]]
    """
    return checked(NuclearBall(as_radius(r)))


def psd() -> Penalty:
    """The constraint that a matrix is symmetric and positive semidefinite.

    Returns:
        The constraint.

    >>> print(psd().prox([[-1.0]], 1.0))
    [[0.]]
    """
    return PSD()
