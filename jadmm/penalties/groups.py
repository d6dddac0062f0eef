"""Sums of Euclidean norms: over listed groups, or along an axis."""

import functools
from collections.abc import Iterable, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.linalg.iterative import conjugate_gradients
from jadmm.operators.base import Identity, along_rows
from jadmm.operators.selection import Select
from jadmm.penalties.base import Penalty, Term, check_broadcast, follows_input
from jadmm.utils import loops
from jadmm.utils.checks import as_float, as_indices, at_least, checked, is_concrete
from jadmm.utils.padding import namespace
from jadmm.utils.pytree import Requirement, Shape, epsilon, norm, static


def root(squares: Array) -> Array:
    """√, with slope zero at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _shrinkage(squares: Array, threshold: Array) -> Array:
    """The factor max(1 − threshold/norm, 0), with finite derivatives at a zero norm."""
    vanishes = (squares <= threshold**2) & (threshold > 0)
    return jnp.where(vanishes, 0, 1 - threshold / jnp.sqrt(jnp.where(squares == 0, 1, squares)))


class L21(Penalty):
    w: Array
    axis: int | tuple[int, ...] = static()

    smooth_off_zero = has_kink = semismooth = True

    def squares(self, x: Array) -> Array:
        self.lifted(x.shape)  # Checks the axis and the weights.
        if isinstance(self.axis, int) and 0 < x.shape[self.axis] <= 4:
            # Over a few image planes, sums of slices fuse with their neighbours; reductions do not.
            return jnp.asarray(sum(plane**2 for plane in jnp.unstack(x, axis=self.axis)))
        return jnp.sum(x * x, self.axis)

    @follows_input
    def value(self, x: Array) -> Array:
        norms = root(self.squares(x))
        return jnp.sum(jnp.broadcast_to(self.w, norms.shape) * norms)

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        squares = self.squares(v)
        factor = _shrinkage(squares, jnp.broadcast_to(step * self.w, squares.shape))
        return jnp.expand_dims(factor, self.axis) * v + 0

    def lifted(self, shape: Shape) -> Term:
        axes = np.atleast_1d(self.axis)
        if np.any((axes >= len(shape)) | (axes < -len(shape))):
            raise ValueError(f"axis {self.axis} is out of range for shape {shape}")
        check_broadcast(self.w, tuple(np.delete(shape, axes).tolist()))
        return Term(self, Identity())

    def requirements(self) -> list[Requirement]:
        return [at_least("the weight w", self.w, 0)]


class Segments(Penalty):
    """Σ w_g ‖x[labels == g]‖: groups that partition the first axis."""

    w: Array
    labels: Array

    smooth_off_zero = has_kink = semismooth = True

    def squares(self, x: Array) -> Array:
        rows = (x * x).reshape(len(x), -1).sum(axis=1)
        return jax.ops.segment_sum(rows, self.labels, len(self.w))

    def norms(self, x: Array) -> Array:
        """The norm of each group."""
        return root(self.squares(x))

    def value(self, x: Array) -> Array:
        return jnp.sum(self.w * self.norms(x))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return along_rows(_shrinkage(self.squares(v), self.w * step)[self.labels], v) * v + 0

    def requirements(self) -> list[Requirement]:
        return [at_least("the weight w", self.w, 0)]


class GroupL2(Penalty):
    """Σ w_g ‖x[group g]‖.

    Attributes:
        members: The groups' indices, joined.
        labels: The group of each member.
        extent: One more than the largest index.
        overlap: The most groups that share one index.
    """

    w: Array
    members: Array
    labels: Array
    count: int = static()
    extent: int = static()
    overlap: int = static()

    def lifted(self, shape: Shape) -> Term:
        if not shape or self.extent > shape[0]:
            raise ValueError(f"groups hold the index {self.extent - 1}, past the end of {shape}")
        xp = namespace(self.w)
        if self.overlap > 1:  # Each group gets its own copy of its entries.
            w = jax.device_put(xp.broadcast_to(self.w, (self.count,)))
            return Term(Segments(w, self.labels), Select(self.members, shape[0]))
        # Entries in no group form one more, with weight zero.
        w = xp.pad(xp.broadcast_to(self.w, (self.count,)), (0, 1))
        labels: Any = np.full(shape[0], self.count, np.int32)
        if namespace(self.members, self.labels) is np:
            labels[np.asarray(self.members)] = self.labels
        else:
            labels = jnp.asarray(labels).at[self.members].set(self.labels)
        return Term(Segments(*jax.device_put((w, labels))), Identity())

    @follows_input
    def value(self, x: Array) -> Array:
        term = self.lifted(x.shape)
        return term.penalty.value(term.operator.apply(x))

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        term = self.lifted(v.shape)
        if self.overlap == 1:
            return term.penalty.prox(v, step)
        return _overlapping_prox(self.overlap, term, v, jnp.asarray(step, v.dtype))

    def requirements(self) -> list[Requirement]:
        return [at_least("the weight w", self.w, 0)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _overlapping_prox(overlap: int, term: Any, v: Array, step: Array) -> Array:
    """The map has no closed form: this runs accelerated projected gradient on its dual."""
    copies = term.operator

    def ascend(dual: Array) -> tuple[Array, Array]:
        point = dual + copies.apply(v - copies.adjoint(dual)) / overlap
        shrunk = term.penalty.prox(point, step)
        return point - shrunk, shrunk

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        dual, ahead, age, _, count = carry
        new, _ = ascend(ahead)
        age = jnp.where(jnp.sum((ahead - new) * (new - dual)) > 0, 0, age + 1)
        return new, new + age / (age + 3) * (new - dual), age, norm(new - ahead), count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[3] > 4 * epsilon(v) * norm(v)) & (carry[4] < 20_000)

    zeros, zero = jnp.zeros_like(copies.apply(v)), jnp.zeros((), v.dtype)
    dual = loops.while_loop(unfinished, iterate, (zeros, zeros, zero, zero + jnp.inf, zero))[0]
    in_zero_group = copies.adjoint((ascend(dual)[1] == 0).astype(v.dtype)) > 0
    return jnp.where(in_zero_group, 0, v - copies.adjoint(dual))


@_overlapping_prox.defjvp
def _overlapping_jvp(overlap: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiates x + step·∇r(x) = v, which holds off the groups that vanish."""
    term, v, step = primals
    x = _overlapping_prox(overlap, term, v, step)
    vanished = term.penalty.norms(term.operator.apply(x))[term.penalty.labels] == 0
    flags = jnp.zeros(len(x), bool).at[term.operator.indices].max(vanished)
    pinned = along_rows(flags, x)

    def condition(x: Array, w: Array, v: Array, step: Array) -> Array:
        slope = jax.grad(term.replace(penalty=term.penalty.replace(w=w)).value)
        return jnp.where(pinned, x, x + step * slope(jnp.where(pinned, 0, x)) - v)

    def solve(apply: Any, rhs: Array) -> Array:
        return conjugate_gradients(apply, lambda r: r, rhs, 8 * epsilon(v), 10 * v.size)

    data = term.penalty.w, v, step
    _, push = jax.jvp(functools.partial(condition, x), data, (tangents[0].penalty.w, *tangents[1:]))
    _, curvature = jax.linearize(lambda x: condition(x, *data), x)
    return x, -jax.lax.custom_linear_solve(curvature, push, solve, symmetric=True)


def group_l2(w: ArrayLike, groups: Iterable[Any]) -> Penalty:
    """Σ w_g ‖x[g]‖₂ over lists of indices g, which may overlap; `w` is one number or one a group.

    Indices run along the first axis. Entries in no group are not penalised.

    With overlap, the zeros are unions of groups. Solvers give each group a copy of its entries, and
    a direct call of `prox` iterates to working precision. Overlapping groups are not differentiable
    as the penalty of a `block`.

    Args:
        w: The weight: a number, or one for each group.
        groups: Lists of indices.

    Returns:
        The penalty.

    >>> print(group_l2(1.0, [[0, 1], [2]]).prox([3.0, 4.0, 0.5], 1.0))
    [2.4 3.2 0. ]
    """
    if not (is_table := isinstance(groups, np.ndarray | Array) and groups.ndim == 2):
        groups = (
            [list(g) if isinstance(g, Set) else g for g in groups] if np.iterable(groups) else []
        )
    if not is_concrete(groups):
        raise TypeError("groups are part of a problem's structure, and cannot be traced")
    lists = as_indices("groups", groups) if is_table else [as_indices("groups", g) for g in groups]
    if any(group.ndim != 1 for group in lists) or not sum(map(len, lists)):
        raise ValueError("groups must be a nonempty list of lists of indices")
    members: Any = np.concatenate(lists)
    if members.min() < 0:
        raise ValueError("groups must hold indices of at least 0")
    w = as_float("w", w)
    if w.shape not in ((), (len(lists),)):
        raise ValueError(f"w must be a number or one for each of {len(lists)} groups: {w.shape}")
    labels: Any = np.repeat(np.arange(len(lists), dtype=np.int32), [len(group) for group in lists])
    overlap = int(np.unique(members, return_counts=True)[1].max())
    extent = int(members.max()) + 1
    members, labels = jax.device_put((members, labels))
    return checked(GroupL2(w, members, labels, len(lists), extent, overlap))


def l21(w: ArrayLike, axis: int | tuple[int, ...] = 0) -> Penalty:
    """The sum of w times the Euclidean norms taken along `axis`: by default, of the columns.

    Args:
        w: The weight: a number, or one for each norm.
        axis: The axis, or the axes, that each norm runs over.

    Returns:
        The penalty.

    >>> print(l21(1.0).value([[3.0, 0.0], [4.0, 1.0]]))
    6.0
    """
    axes = np.asarray(axis)
    if axes.dtype.kind not in "iu" or axes.ndim > 1:
        raise ValueError(f"axis must be an integer or a tuple of integers, got {axis!r}")
    return checked(L21(as_float("w", w), tuple(axes.tolist()) if axes.ndim else int(axes)))
