"""New penalties from old: shifted, and scaled by a number."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.operators.base import Identity
from jadmm.penalties.base import Penalty, Term, check_broadcast, follows_input, scaled
from jadmm.penalties.entrywise import L1, SquaredL2
from jadmm.penalties.groups import L21, GroupL2
from jadmm.penalties.matrices import Spectral, WeightedNuclear
from jadmm.penalties.nonconvex import L0, CappedL1, LHalf, LogSum
from jadmm.penalties.ranked import Slope
from jadmm.penalties.sets import Box, rounding
from jadmm.utils.checks import as_number, at_least, checked, finite
from jadmm.utils.pytree import Requirement, Shape, Tree, cast, norm


def _inherited(name: str) -> Any:
    return property(lambda self: getattr(self.penalty, name))


class Derived(Penalty):
    """A penalty with the traits of the one that it is made from."""

    penalty: Penalty

    convex, entrywise, constraint = map(_inherited, ("convex", "entrywise", "constraint"))
    has_cusp, semismooth = map(_inherited, ("has_cusp", "semismooth"))
    has_domain, has_value = map(_inherited, ("has_domain", "has_value"))


def core(penalty: Penalty) -> Penalty:
    """The penalty that this one scales, shifts or applies to norms."""
    return core(penalty.penalty) if isinstance(penalty, Derived) else penalty


class Shifted(Derived):
    """u ↦ penalty(u − b)."""

    b: Array

    def _b(self, like: Array) -> Array:
        if jnp.iscomplexobj(self.b):
            raise TypeError("b is complex, so the penalty's argument must be too")
        return jnp.broadcast_to(self.b, like.shape)

    @follows_input
    def value(self, x: Array) -> Array:
        inner = x - self._b(x)
        if not self.constraint:
            return self.penalty.value(inner)
        # Adding b to a point of the set rounds it.
        is_inside = norm(inner - self.penalty.prox(inner, 1.0)) <= rounding(x) * norm(x)
        return jnp.where(is_inside, jnp.zeros((), x.dtype), jnp.inf)

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self._shift_back(v, self.penalty.prox(v - self._b(v), step))

    def _shift_back(self, v: Array, z: Array) -> Array:
        """b + z. An entry that the map left alone is not rounded to the digits of a far b."""
        move = z - (v - self._b(v))
        return jnp.where(move == 0, v + move, self._b(v) + z)

    def init_memory(self, like: Array) -> Tree:
        return self.penalty.init_memory(like)

    def warm_prox(self, v: Array, step: ArrayLike, memory: Tree) -> tuple[Array, Tree]:
        z, memory = self.penalty.warm_prox(v - self._b(v), step, memory)
        return self._shift_back(v, z), memory

    def least_at(self) -> Array:
        inner = self.penalty.least_at()
        return self.b if inner is None else sum(jnp.broadcast_arrays(self.b, inner))  # type: ignore[return-value]

    def majorant(self, z: Array) -> tuple[Penalty, Array] | None:
        found = self.penalty.majorant(z - self._b(z))
        return found and (Shifted(found[0], self.b), found[1])

    def lifted(self, shape: Shape) -> Term:
        check_broadcast({"b": self.b}, shape)
        if jnp.iscomplexobj(self.b):
            raise TypeError("b is complex, but the term's argument is real")
        inner = self.penalty.lifted(shape)
        if isinstance(inner.operator, Identity):
            return Term(Shifted(inner.penalty, self.b), inner.operator)
        b = inner.operator.apply(jnp.broadcast_to(self.b, shape))
        return Term(Shifted(inner.penalty, b), inner.operator)

    def requirements(self) -> list[Requirement]:
        return [finite("b", self.b)]


class Multiple(Derived):
    """factor·penalty."""

    factor: Array

    smooth_off_zero, has_kink = map(_inherited, ("smooth_off_zero", "has_kink"))

    @follows_input
    def value(self, x: Array) -> Array:
        value = self.penalty.value(x)
        return jnp.where(
            value == jnp.inf, value, self.factor * jnp.where(value == jnp.inf, 0, value)
        )

    @follows_input
    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.penalty.prox(v, self.factor * step)

    def least_at(self) -> Array | None:
        return self.penalty.least_at()

    def majorant(self, z: Array) -> tuple[Penalty, Array] | None:
        found, factor = self.penalty.majorant(z), cast(self.factor, z.dtype)
        return found and (scaled(found[0], factor), factor * found[1])

    def lifted(self, shape: Shape) -> Term:
        inner = self.penalty.lifted(shape)
        return inner.replace(penalty=Multiple(inner.penalty, self.factor))

    def requirements(self) -> list[Requirement]:
        return [at_least("the factor of a penalty", self.factor, 0)]


_PROPORTIONAL = L1, SquaredL2, L21, GroupL2, WeightedNuclear, Slope, L0, LHalf, CappedL1, LogSum


@scaled.register
def _scaled(penalty: Penalty, factor: Array) -> Penalty:
    """The factor goes into the weight where it can, so that solvers still know the penalty."""
    part: Any = penalty
    if penalty.constraint:
        return penalty
    if type(penalty) in _PROPORTIONAL:
        dtype = factor.dtype if part.w.weak_type else part.w.dtype
        return part.replace(w=factor.astype(dtype) * part.w.astype(dtype))
    if type(penalty) in (Shifted, Spectral):
        return part.replace(penalty=scaled(part.penalty, factor))
    return Multiple(penalty, factor)


def shifted(penalty: Penalty, b: ArrayLike) -> Penalty:
    """u ↦ penalty(u − b).

    So `shifted(l1(1.0), y) @ A` is ‖A x − y‖₁, and `shifted(l2_ball(r), y) @ A` is ‖A x − y‖ ≤ r.

    Args:
        penalty: Any penalty or constraint.
        b: A number, or an array that broadcasts to the argument.

    Returns:
        The penalty.

    >>> from jadmm.penalties import l1
    >>> print(shifted(l1(1.0), [2.0, 2.0]).prox([2.5, 5.0], 1.0))
    [2. 4.]
    """
    if not isinstance(penalty, Penalty):
        hint = "; write shifted(penalty, b) @ operator" if isinstance(penalty, Term) else ""
        raise TypeError(f"shifted takes a penalty, got {type(penalty).__name__}{hint}")
    found = checked(Shifted(penalty, as_number("b", b)))
    if type(penalty) is not Box or jnp.iscomplexobj(found.b):
        return found
    box = penalty if found.b.weak_type else cast(penalty, found.b.dtype)
    shape = np.broadcast_shapes(box.lo.shape, box.hi.shape, found.b.shape)
    lo, hi, b = (jnp.broadcast_to(part, shape) for part in (box.lo, box.hi, found.b))
    return Box(lo + b, hi + b)
