"""Differences along a chain, over a grid and over the edges of a graph."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.operators.base import Basis, Operator, Scaled, along_rows, check_leading, unlinked
from jadmm.operators.sparse import take
from jadmm.utils.checks import as_float, as_indices, as_size, checked, finite, in_range
from jadmm.utils.inputs import as_times
from jadmm.utils.padding import namespace
from jadmm.utils.pytree import Requirement, Shape, static
from jadmm.utils.types import Data


def flat_index(like: Array) -> Array:
    """The position of each entry in the flattened array."""
    return jnp.arange(like.size, dtype=jnp.int32).reshape(like.shape)


def _pad(y: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(y, [(before, after) if a == axis else (0, 0) for a in range(y.ndim)])


class Difference(Operator):
    """Differences of one order along the first axis."""

    size: int = static()
    order: int = static()

    @property
    def in_shape(self) -> Shape:
        return (self.size,)

    def apply(self, x: Array) -> Array:
        check_leading(f"difference({self.size})", x, self.in_shape)
        return jnp.diff(x, self.order, axis=0)

    def adjoint(self, y: Array) -> Array:
        check_leading(f"difference({self.size}).T", y, (self.size - self.order,))
        padded = _pad(y, 0, self.order, self.order)
        return (-1) ** self.order * jnp.diff(padded, self.order, axis=0)

    def norm_bound(self) -> Array:
        return jnp.asarray(2.0**self.order)

    def bandwidth(self, like: Array) -> int:
        return self.order * (like.size // self.size)

    def basis(self, like: Array) -> Basis | None:
        return "dct" if self.order == 1 else None

    def links(self, like: Array) -> tuple[Array, Array] | None:
        index = flat_index(like)
        return (index[1:], index[:-1]) if self.order == 1 else None

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, self.output(like).shape)
        shifted = (
            math.comb(self.order, k) ** 2 * _pad(weight, 0, k, self.order - k)
            for k in range(self.order + 1)
        )
        return jnp.asarray(sum(shifted))


class Stencils(Operator):
    """A banded matrix on the first axis, whose row i holds `rows[i]` from column i on."""

    rows: Array

    @property
    def in_shape(self) -> Shape:
        return (sum(self.rows.shape) - 1,)

    def apply(self, x: Array) -> Array:
        check_leading(f"difference({self.in_shape[0]})", x, self.in_shape)
        count, width = self.rows.shape
        parts = (along_rows(self.rows[:, k], x) * x[k : k + count] for k in range(width))
        return jnp.asarray(sum(parts))

    def adjoint(self, y: Array) -> Array:
        check_leading(f"difference({self.in_shape[0]}).T", y, self.rows.shape[:1])
        last = self.rows.shape[1] - 1
        parts = (_pad(along_rows(self.rows[:, k], y) * y, 0, k, last - k) for k in range(last + 1))
        return jnp.asarray(sum(parts))

    def bandwidth(self, like: Array) -> int:
        return (self.rows.shape[1] - 1) * (like.size // like.shape[0])

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return Stencils(self.rows**2).adjoint(jnp.broadcast_to(weight, self.output(like).shape))

    def requirements(self) -> list[Requirement]:
        return [(abs(self.rows) < np.inf, "points must be finite, and each above the last")]


def stencils(operator: Operator) -> Any:
    """The `rows` of differences as `Stencils`, or one row for all; None for another operator."""
    if isinstance(operator, Scaled) and (rows := stencils(operator.operator)) is not None:
        return operator.factor * jnp.asarray(rows, operator.factor.dtype)
    if isinstance(operator, Difference) and operator.size > operator.order:
        return np.diff(np.eye(operator.order + 1), operator.order, axis=0)
    return operator.rows if isinstance(operator, Stencils) and len(operator.rows) else None


class Gradient(Operator):
    """Forward differences along each axis of a grid, stacked on a new first axis."""

    shape: Shape = static()
    periodic: bool = static()

    @property
    def in_shape(self) -> Shape:
        return self.shape

    def _following(self, x: Array, axis: int) -> Array:
        """The next entry along an axis; at a border that does not wrap, the entry itself."""
        end = 0 if self.periodic else x.shape[axis] - 1
        parts = [jax.lax.slice_in_dim(x, i, j, axis=axis) for i, j in ((1, None), (end, end + 1))]
        return jnp.concatenate(parts, axis)

    def _spread(self, y: Array, axis: int) -> tuple[Array, Array]:
        """Each difference along an axis, at the entry it starts from and the one it ends at."""
        if self.periodic:
            return y, jnp.roll(y, 1, axis)
        inner = jax.lax.slice_in_dim(y, 0, -1, axis=axis)
        return _pad(inner, axis, 0, 1), _pad(inner, axis, 1, 0)

    def apply(self, x: Array) -> Array:
        check_leading(f"gradient({self.shape})", x, self.shape)
        return jnp.stack([self._following(x, axis) - x for axis in range(len(self.shape))])

    def adjoint(self, y: Array) -> Array:
        check_leading(f"gradient({self.shape}).T", y, (len(self.shape), *self.shape))
        spread = (self._spread(y[axis], axis) for axis in range(len(self.shape)))
        return jnp.asarray(sum(end - start for start, end in spread))

    def norm_bound(self) -> Array:
        return jnp.asarray(2.0 * math.sqrt(len(self.shape)))

    def bandwidth(self, like: Array) -> int | None:
        return None if self.periodic else like.size // self.shape[0]

    def basis(self, like: Array) -> Basis:
        return "fft" if self.periodic else "dct"

    def links(self, like: Array) -> tuple[Array, Array]:
        index = flat_index(like)
        following = jnp.stack([self._following(index, axis) for axis in range(len(self.shape))])
        return following, jnp.broadcast_to(index, following.shape)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, (len(self.shape), *like.shape))
        spread = (self._spread(weight[a], a) for a, size in enumerate(self.shape) if size > 1)
        return sum((start + end for start, end in spread), jnp.zeros_like(weight[0]))


class Graph(Operator):
    """weight · (x[i] − x[j]) for each edge (i, j)."""

    edges: Array
    weights: Array
    size: int = static()

    @property
    def in_shape(self) -> Shape:
        return (self.size,)

    def _collect(self, heads: Array, tails: Array) -> Array:
        total = jnp.zeros((self.size, *heads.shape[1:]), heads.dtype)
        for ends, values in zip(self.edges.T, (heads, tails), strict=True):
            total = total.at[ends].add(
                values, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return total

    def apply(self, x: Array) -> Array:
        check_leading(f"a graph of {self.size} nodes", x, self.in_shape)
        return along_rows(self.weights, x) * (take(x, self.edges[:, 0]) - take(x, self.edges[:, 1]))

    def adjoint(self, y: Array) -> Array:
        check_leading("the transpose of a graph", y, self.edges.shape[:1])
        flow = along_rows(self.weights, y) * y
        return self._collect(flow, -flow)

    def links(self, like: Array) -> tuple[Array, Array] | None:
        index = flat_index(like)
        ends = index[self.edges[:, 0]], index[self.edges[:, 1]]
        return unlinked(ends, along_rows(self.weights, index) == 0)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        weight = jnp.broadcast_to(weight, self.output(like).shape)
        squares = jnp.where(self.edges[:, 0] == self.edges[:, 1], 0, self.weights**2)
        load = along_rows(squares, weight) * weight
        return self._collect(load, load)

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        load = jnp.broadcast_to(weight, self.output(like).shape)
        load = (along_rows(self.weights, load) ** 2 * load).ravel()
        i, j = (flat_index(like)[end].ravel() for end in self.edges.T)
        entries = jnp.concatenate([i, j, i, j]), jnp.concatenate([i, j, j, i])
        laplacian = jnp.zeros((like.size, like.size), like.dtype)
        return laplacian.at[entries].add(jnp.concatenate([load, load, -load, -load]))

    def requirements(self) -> list[Requirement]:
        return [in_range("edges", self.edges, self.size), finite("weights", self.weights)]


def difference(p: int, order: int = 1, *, points: Data | None = None) -> Operator:
    """Differences of neighbouring entries, taken `order` times; p entries give p − order.

    With ℓ1, order 1 gives piecewise constant fits and order 2 piecewise linear ones. A matrix is
    differenced along its first axis.

    Args:
        p: The number of entries.
        order: How many times to take differences.
        points: Rising positions t, if the entries are not one apart. Then D⁽¹⁾ is as before, and
            D⁽ᵏ⁺¹⁾ = D⁽¹⁾ diag(k/(tᵢ₊ₖ − tᵢ)) D⁽ᵏ⁾, as in Tibshirani, "Adaptive piecewise polynomial
            estimation via trend filtering". Dates and durations count in units of their mean gap.

    Returns:
        The operator.

    >>> print(difference(4) @ [1.0, 4.0, 9.0, 16.0])
    [3. 5. 7.]
    >>> print(difference(3, 2, points=[0, 1, 3]) @ [0.0, 1.0, 9.0])
    [3.]
    """
    order = as_size("order", order)
    even = Difference(as_size("p", p, order), order)
    if points is None:
        return even
    # The gaps are taken before any rounding, which would merge nearby timestamps.
    if (times := as_times("points", points)) is not None:
        ticks = (times - times[:1]).astype(float)
        points = ticks * (len(ticks) - 1) / (ticks[-1] or 1)
    given, xp = as_float("points", points), namespace(points)
    t = xp.asarray(points, float if xp is np else given.dtype)
    if t.shape != (p,):
        raise ValueError(f"points must have shape {(p,)}, got {t.shape}")
    one = xp.where(xp.diff(t) > 0, xp.ones_like(t[1:]), np.nan)
    rows = xp.stack([-one, one], axis=1)
    with np.errstate(all="ignore"):
        for k in range(1, order):
            rows = rows * (k / (t[k:] - t[:-k]))[:, None]
            rows = xp.pad(rows[1:], ((0, 0), (1, 0))) - xp.pad(rows[:-1], ((0, 0), (0, 1)))
    uneven = checked(Stencils(as_float("points", rows)))
    return even if order == 1 else uneven


def gradient(shape: Shape, *, periodic: bool = False) -> Operator:
    """Forward differences on a grid, with the directions on axis 0 of the result.

    Differences past the border are zero, or wrap around if `periodic`. Trailing axes of the input,
    such as colour, are left alone. `l21(w) @ gradient(shape)` is isotropic total variation.

    Args:
        shape: The grid's shape.
        periodic: Whether the grid wraps around.

    Returns:
        The operator.

    >>> (gradient((3, 4)) @ np.ones((3, 4))).shape
    (2, 3, 4)
    """
    shape = as_shape(shape)
    if not shape:
        raise ValueError("shape must have at least one axis")
    return Gradient(shape, bool(periodic))


def graph(edges: Data, p: int, *, weights: Data | None = None) -> Operator:
    """x[i] − x[j] for each row (i, j) of `edges`, times the edge's weight if given.

    Args:
        edges: Pairs of nodes, counted from zero.
        p: The number of nodes.
        weights: A number, or one for each edge.

    Returns:
        The operator.

    >>> print(graph([(0, 1), (0, 2)], 3, weights=[1.0, 2.0]) @ [5.0, 3.0, 1.0])
    [2. 8.]
    """
    edges = as_indices("edges", edges)
    edges = edges.reshape(0, 2) if edges.size == 0 else edges
    if edges.ndim != 2 or edges.shape[1] != 2:
        raise ValueError(f"edges must have shape (count, 2), got {edges.shape}")
    weights = as_float("weights", 1.0 if weights is None else weights)
    if weights.shape not in ((), edges.shape[:1]):
        raise ValueError(f"weights must have shape {edges.shape[:1]}, got {weights.shape}")
    return checked(Graph(jax.device_put(edges), weights, as_size("p", p)))


def as_shape(shape: Any) -> Shape:
    """Converts an integer or a sequence of integers to a shape."""
    return tuple(as_size("shape", n) for n in (shape if np.iterable(shape) else (shape,)))
