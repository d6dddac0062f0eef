"""A problem's terms in one form, entry by entry, so that a subset of the entries has it too."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity
from jadmm.operators.differences import Difference
from jadmm.operators.partition import on_leaf
from jadmm.penalties.base import Term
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
    """The field of `Terms` that each term fills, or None if the terms do not have that form.

    Terms on different parts of x share a field if their penalties are of one kind.
    """
    found = [_role(term) for term in problem.terms]
    pairs = list(zip(found, problem.terms, strict=True))
    places = {(role, _span(problem, term)) for role, term in pairs}
    kinds = {(role, type(term.penalty)) for role, term in pairs}
    if "" in found or len(places) < len(found) or len(kinds) > len(set(found)):
        return None
    others = jax.tree.leaves([term.penalty for role, term in pairs if role != "jumps"])
    is_uniform = "groups" not in found and not any(map(jnp.ndim, others))
    return found if is_uniform or "jumps" not in found else None  # A run has one weight.


def _role(term: Term) -> str:
    penalty, (part, operator) = term.penalty, on_leaf(term.operator)
    is_sparse = type(penalty) is L1 or (isinstance(penalty, Concave) and not penalty.has_cusp)
    if part is not None and len(part.layout.shapes[part.index]) != 1:
        return ""
    if is_sparse and isinstance(operator, Difference) and operator.order == 1:
        return "jumps"
    others = {Segments: "groups", SquaredL2: "ridge", Box: "box"}
    role = "sizes" if is_sparse else others.get(type(penalty), "")
    return role if isinstance(operator, Identity) else ""


def _span(problem: Composite, term: Term) -> tuple[int, int]:
    """Where the entries that a term sees begin and end."""
    if (part := on_leaf(term.operator)[0]) is not None:
        return part.span.start, part.span.stop
    return 0, problem.like.shape[0] - problem.loss.has_intercept


def edges(problem: Composite) -> list[int]:
    """The entries at which a term or the intercept begins or ends, and so a run must begin."""
    size, spans = problem.like.size, [_span(problem, term) for term in problem.terms]
    return sorted({0, size - problem.loss.has_intercept}.union(*spans) - {size})


def has_runs(problem: Composite) -> bool:
    return "jumps" in (roles(problem) or ())


def spread(problem: Composite, role: str, values: Sequence[Any], fill: Any = 0) -> Any:
    """Of a value for each term, those of one role, each at its own entries and `fill` elsewhere.

    None if no term has the role.
    """
    less, found = role == "jumps", None
    for term, value in zip(problem.terms, values, strict=True):
        if _role(term) == role:
            start, stop = _span(problem, term)
            value = jnp.broadcast_to(value, (stop - less - start,))
            if found is None:
                found = jnp.pad(value, (start, problem.like.size - stop), constant_values=fill)
            else:
                found = found.at[start : stop - less].set(value)
    return found


def terms_of(problem: Composite, concavity: Any) -> Terms:
    """The terms on the whole variable. Entries that none sees have zero weights and no bounds."""
    ones, fills = jnp.ones_like(problem.like), {"w": 0, "lo": -jnp.inf, "hi": jnp.inf}

    def merged(role: str) -> Any:
        own: list[Any] = [term.penalty for term in problem.terms if _role(term) == role]

        def field(path: tuple, _: Any) -> Array:
            values = [getattr(term.penalty, path[0].name, None) for term in problem.terms]
            return spread(problem, role, values, fills.get(path[0].name, 3))  # A valid a or θ.

        return jax.tree.map_with_path(field, own[0]) if own else None

    sizes, ridge = merged("sizes") or L1(0 * ones), merged("ridge")
    groups = _merged_groups(problem)
    return Terms(sizes, merged("jumps"), groups, ridge and ridge.w, merged("box"), ones, concavity)


def _merged_groups(problem: Composite) -> Groups | None:
    """An entry outside them is a group of its own."""
    weights, firsts = [None] * len(problem.terms), [None] * len(problem.terms)
    for i, term in enumerate(problem.terms):
        if isinstance(given := term.penalty, Segments):
            own = _groups(given.w[given.labels], given.labels, len(given.w))
            weights[i], firsts[i] = own.w, own.first + _span(problem, term)[0]  # type: ignore[call-overload]
    if (first := spread(problem, "groups", firsts, -1)) is None:
        return None
    first = jnp.where(first < 0, jnp.arange(len(first), dtype=jnp.int32), first)
    return Groups(spread(problem, "groups", weights), first)
