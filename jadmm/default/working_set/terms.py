"""A problem's terms in one form, entry by entry, so that a subset of the entries has it too."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity
from jadmm.operators.differences import Difference
from jadmm.penalties.entrywise import L1, Magnitude, SquaredL2, soft
from jadmm.penalties.groups import Segments
from jadmm.penalties.nonconvex import Concave
from jadmm.penalties.sets import Box
from jadmm.penalties.total_variation import weighted_prox
from jadmm.problems import Composite
from jadmm.utils.pytree import Pytree


class Groups(Pytree):
    """Σ w‖x_g‖. Each entry holds its group's weight, and the position of its first entry."""

    w: Array
    first: Array

    def total(self, values: Array) -> Array:
        """For each entry, the sum over its group."""
        return jnp.zeros_like(values).at[self.first].add(values)[self.first]

    def norms(self, x: Array) -> Array:
        return jnp.sqrt(self.total(x * x))


def _groups(w: Array, labels: Array, count: int) -> Groups:
    position = jnp.arange(len(labels), dtype=jnp.int32)
    return Groups(w, jnp.full(count, len(labels), jnp.int32).at[labels].min(position)[labels])


class Terms(Pytree):
    """Σ counts·(sizes(x) + ridge·x²) + jumps(diff x) + groups(x), for x in a box.

    Attributes:
        counts: The number of the problem's entries that each entry stands for.
        concavity: 1; or 0 to replace each concave penalty by the ℓ1 with its slope at zero.
    """

    sizes: Magnitude
    jumps: Magnitude | None
    groups: Groups | None
    ridge: Array | None
    box: Box | None
    counts: Array
    concavity: Any

    def at(self, index: Array, counts: Array) -> "Terms":
        """The terms on these entries, in rising order; or on the runs that begin at them."""
        sizes, ridge, box = jax.tree.map(lambda a: a[index], (self.sizes, self.ridge, self.box))
        jumps, groups = jax.tree.map(lambda a: a[index[1:] - 1], self.jumps), self.groups
        if groups is not None:
            groups = _groups(groups.w[index], groups.first[index], len(groups.first))
        return Terms(sizes, jumps, groups, ridge, box, counts, self.concavity)

    @property
    def is_entrywise(self) -> bool:
        return self.jumps is None and self.groups is None

    def _profile(self, penalty: Magnitude, x: Array) -> Array:
        if penalty.convex:
            return penalty.w * abs(x)
        return jnp.where(self.concavity == 0, weight(penalty) * abs(x), penalty.profile(abs(x)))

    def values(self, x: Array) -> Array:
        """Each entry's share of the value."""
        found = self._profile(self.sizes, x)
        found = self.counts * (found if self.ridge is None else found + self.ridge * x * x)
        if self.jumps is not None:
            found += jnp.pad(self._profile(self.jumps, jnp.diff(x)), (0, 1))
        if self.groups is not None:
            is_first = self.groups.first == jnp.arange(len(x), dtype=jnp.int32)
            found += jnp.where(is_first, self.groups.w * self.groups.norms(x), 0)
        return found

    def smooth_slope(self, x: Array) -> Array:
        """The gradient of what `prox` leaves out: each concave penalty less its ℓ1."""
        slope = jnp.zeros_like(x)
        if isinstance(self.sizes, Concave):
            slope -= self.counts * self.sizes.majorant(x)[1]
        if isinstance(self.jumps, Concave):
            slope += jnp.diff(jnp.pad(self.jumps.majorant(jnp.diff(x))[1], 1))
        return self.concavity * slope

    def prox(self, v: Array, step: Array, signs: Any, passes: Any) -> tuple[Array, Any]:
        """The proximal map of the convex majorant, and the signs of its jumps.

        `step` is constant in each group, and inversely proportional to `counts` along a chain.
        """
        each = step * self.counts
        if self.jumps is not None:
            each = each[0]  # Equal but for rounding, which would break ties.
            v, _, signs = weighted_prox(v, weight(self.jumps), signs, passes, 1 / step)
        size = soft(abs(v), each * weight(self.sizes))
        if self.groups is not None:
            norms = self.groups.norms(size)
            size *= soft(norms, step * self.groups.w) / jnp.where(norms == 0, 1, norms)
        if self.ridge is not None:
            size /= 1 + 2 * each * self.ridge
        x = jnp.where(v < 0, 0 - size, size)
        return x if self.box is None else self.box.project(x), signs

    def metric(self, diagonal: Array) -> Array:
        """The inverse step nearest to a Hessian's diagonal, among those that `prox` takes."""
        if self.jumps is not None:
            return self.counts * jnp.mean(diagonal / self.counts)
        if self.groups is not None:
            return self.groups.total(diagonal) / self.groups.total(jnp.ones_like(diagonal))
        return diagonal


def weight(penalty: Any) -> Array:
    """The slope at zero."""
    return penalty.initial_slope() if isinstance(penalty, Concave) else penalty.w


def roles(problem: Composite) -> list[str] | None:
    """The field of `Terms` that each term fills, or None if the terms do not have that form."""
    found = []
    for term in problem.terms:
        penalty, operator = term.penalty, term.operator
        is_sparse = type(penalty) is L1 or (isinstance(penalty, Concave) and not penalty.has_cusp)
        if is_sparse and isinstance(operator, Difference) and operator.order == 1:
            found.append("jumps")
        elif isinstance(operator, Identity):
            others = {Segments: "groups", SquaredL2: "ridge", Box: "box"}
            found.append("sizes" if is_sparse else others.get(type(penalty), ""))
        else:
            return None
    return found if "" not in found and len(set(found)) == len(found) else None


def has_runs(problem: Composite) -> bool:
    return "jumps" in (roles(problem) or ())


def terms_of(problem: Composite, concavity: Any) -> Terms:
    """The terms on the whole variable, whose intercept has weights of zero and no bounds."""
    given: dict[str, Any] = {
        role: term.penalty for role, term in zip(roles(problem) or (), problem.terms, strict=True)
    }
    extra, ones = int(problem.loss.has_intercept), jnp.ones_like(problem.like)
    size = len(ones) - extra

    def spread(values: Array, fill: Any, length: int = size) -> Array:
        return jnp.pad(jnp.broadcast_to(values, (length,)), (0, extra), constant_values=fill)

    def magnitude(penalty: Any, length: int) -> Any:
        shape = jax.tree.map(lambda leaf: spread(leaf, 3, length), penalty)  # Any valid a or θ.
        return shape.replace(w=spread(penalty.w, 0, length))

    sizes = magnitude(given["sizes"], size) if "sizes" in given else L1(0 * ones)
    jumps = magnitude(given["jumps"], size - 1) if "jumps" in given else None
    ridge = spread(given["ridge"].w, 0) if "ridge" in given else None
    groups, box = given.get("groups"), given.get("box")
    if groups is not None:
        labels, count = groups.labels, len(groups.w)
        groups = _groups(spread(groups.w[labels], 0), spread(labels, count), count + 1)
    if box is not None:
        box = Box(spread(box.lo, -jnp.inf), spread(box.hi, jnp.inf))
    return Terms(sizes, jumps, groups, ridge, box, ones, concavity)
