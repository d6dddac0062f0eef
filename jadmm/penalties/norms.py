"""A penalty of the norms of groups of entries."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.operators.base import Identity, along_rows
from jadmm.penalties.algebra import Derived
from jadmm.penalties.base import Penalty, Term, check_broadcast, follows_input
from jadmm.penalties.entrywise import L1
from jadmm.penalties.groups import L21, GroupL2, Segments, group_l2, root
from jadmm.utils.pytree import Shape, positive, static


class OfNorms(Derived):
    """penalty(the groups' norms), for a penalty that grows with each of its entries' sizes.

    Attributes:
        labels: The group of each row, or `count` for none. Without them, groups are the last axis.
    """

    labels: Array | None
    count: int = static(default=0)

    entrywise = False
    has_kink = property(lambda self: self.penalty.has_kink)  # type: ignore[assignment]
    semismooth = property(lambda self: self.penalty.entrywise or self.penalty.semismooth)

    def _norms(self, x: Array) -> Array:
        if self.labels is None:
            return root(jnp.sum(x * x, axis=-1))
        return Segments(jnp.ones(self.count, x.dtype), self.labels).norms(x)

    def _spread(self, values: Array, x: Array, fill: int) -> Array:
        if self.labels is None:
            return values[..., None]
        return along_rows(jnp.pad(values, (0, 1), constant_values=fill)[self.labels], x)

    @follows_input
    def value(self, x: Array) -> Array:
        return self.penalty.value(self._norms(x))

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        norms = self._norms(v)
        return self._spread(self.penalty.prox(norms, step) / positive(norms), v, 1) * v + 0

    def majorant(self, z: Array) -> tuple[Penalty, Array] | None:
        if self.convex:
            return self, jnp.zeros_like(z)
        norms = self._norms(z)
        found: Any = self.penalty.majorant(norms)
        if found is None or type(found[0]) is not L1:
            return None
        slope = self._spread(found[1] / positive(norms), z, 0) * z
        if self.labels is None:
            return L21(found[0].w, -1), slope
        return Segments(
            jnp.pad(jnp.broadcast_to(found[0].w, norms.shape), (0, 1)), self.labels
        ), slope


class Grouped(Derived):
    """The same before the shape is known. `groups` has weights of one."""

    groups: GroupL2

    entrywise = semismooth = False

    def lifted(self, shape: Shape) -> Term:
        term: Any = self.groups.lifted(shape)
        return term.replace(penalty=OfNorms(self.penalty, term.penalty.labels, self.groups.count))

    @follows_input
    def value(self, x: Array) -> Array:
        return self.lifted(x.shape).value(x)

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        term = self.lifted(v.shape)
        if not isinstance(term.operator, Identity):
            raise ValueError(
                "overlapping groups have no proximal map; use them in a composite problem"
            )
        return term.penalty.prox(v, step)


def grouped(penalty: Penalty, groups: Iterable[Any]) -> Penalty:
    """Σ φ(‖x[g]‖₂) over the groups g, where `penalty` is Σ φ(|·|): group SCAD, group MCP and so on.

    If the groups overlap, it has no `prox` to call directly.

    Args:
        penalty: An entrywise penalty of magnitudes. Its parameters are numbers, or one a group.
        groups: Lists of indices on the first axis, which may overlap. Other entries are free.

    Returns:
        The penalty.

    >>> from jadmm.penalties import mcp
    >>> print(grouped(mcp(1.0), [[0, 1], [2]]).prox([3.0, 4.0, 0.5], 1.0))
    [3. 4. 0.]
    """
    if not isinstance(penalty, Penalty) or not (penalty.entrywise and penalty.smooth_off_zero):
        raise TypeError(f"grouped takes a penalty of magnitudes, such as scad(w), got {penalty!r}")
    if type(penalty) is L1:
        return group_l2(penalty.w, groups)
    plain: Any = group_l2(1.0, groups)
    check_broadcast(penalty, (plain.count,))
    return Grouped(penalty, plain)
