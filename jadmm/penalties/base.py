"""The penalty contract, and the term r(F x) that `penalty @ operator` makes."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.operators import Operator, as_operator
from jadmm.operators.base import Identity, compose
from jadmm.operators.pairs import from_pairs, to_pairs
from jadmm.utils.checks import as_float, as_number, at_least, is_concrete, require
from jadmm.utils.pytree import Pytree, Shape, Tree, cast

Method = TypeVar("Method", bound=Callable[..., Any])


class Penalty(Pytree):
    """A function with a proximal map. A subclass defines `value` and `prox`.

    Attributes:
        convex: False for a nonconvex penalty, which solvers then treat with more care.
        entrywise: True for a sum over entries; `prox` then takes a step for each entry too.
        constraint: True for the indicator of a set; `prox` is then the projection.
        smooth_off_zero: True if the gradient of `value` holds at every nonzero entry.
        has_kink: True for a sum of norms, whose map gives exact zeros.
        has_cusp: True if the slope at zero is infinite.
        has_domain: True if the value is infinite off a set, though it is no constraint.
        has_value: False if there is only a map, and so no objective.
        semismooth: True if the derivative of `prox` is cheap enough for Newton's method, as
            that of any entrywise penalty is.

    >>> class PositivePart(Penalty):
    ...     w: float
    ...     entrywise = True
    ...     def value(self, x):
    ...         return self.w * jnp.sum(jnp.maximum(x, 0))
    ...     def prox(self, v, step):
    ...         return v - jnp.clip(v, 0, step * self.w)
    >>> print(PositivePart(1.0).prox(jnp.array([-1.0, 3.0]), 1.0))
    [-1.  2.]
    """

    convex: ClassVar[bool] = True
    entrywise: ClassVar[bool] = False
    constraint: ClassVar[bool] = False
    smooth_off_zero: ClassVar[bool] = False
    has_kink: ClassVar[bool] = False
    has_cusp: ClassVar[bool] = False
    has_domain: ClassVar[bool] = False
    has_value: ClassVar[bool] = True
    semismooth: ClassVar[bool] = False

    __array_ufunc__ = None

    def value(self, x: Array) -> Array:
        """The penalty at x."""
        raise NotImplementedError

    def prox(self, v: Array, step: ArrayLike) -> Array:
        """The minimiser of step·value(x) + ½‖x − v‖²."""
        raise NotImplementedError

    def init_memory(self, like: Array) -> Tree:
        """What `warm_prox` carries from call to call, such as a subspace; nothing by default."""
        return None

    def warm_prox(self, v: Array, step: ArrayLike, memory: Tree) -> tuple[Array, Tree]:
        """`prox` for a sequence of nearby inputs; returns the result and the new memory."""
        return self.prox(v, step), memory

    def majorant(self, z: Array) -> "tuple[Penalty, Array] | None":
        """A convex c and an array s with value(u) <= c(u) − ⟨s, u⟩ + const, equal at u = z.

        None if no such bound is known. The default solver minimises a sequence of them.
        """
        return (self, jnp.zeros_like(z)) if self.convex else None

    def least_at(self) -> Array | None:
        """Where the penalty is least, and has any kink, if that is not at zero."""
        return None

    def lifted(self, shape: Shape) -> "Term":
        """This penalty as r(F x) with a cheap `prox` for r; raises if `shape` does not fit."""
        return Term(self, Identity())

    def __matmul__(self, operator: Any) -> "Term":
        return Term(self, as_operator(operator))

    def __rmatmul__(self, operator: Any) -> Any:
        raise TypeError("the penalty comes first: write penalty @ operator")

    def __mul__(self, factor: Any) -> "Penalty":
        factor = as_float("the factor of a penalty", factor)
        if factor.ndim:
            raise ValueError(
                f"a penalty is scaled by a number, got shape {factor.shape}; use its w"
            )
        require(
            at_least(
                "the factor of a penalty", np.asarray(factor) if is_concrete(factor) else factor, 0
            )
        )
        return scaled(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Any:
        raise TypeError("terms are not added with +; pass each to composite(loss, *terms)")

    __radd__ = __add__


class Term(Pytree):
    """r(F x): a penalty of a linear function of x."""

    penalty: Penalty
    operator: Operator

    __array_ufunc__ = None

    def value(self, x: Array) -> Array:
        """The term at x."""
        return self.penalty.value(self.operator @ x)

    def __matmul__(self, operator: Any) -> "Term":
        return Term(self.penalty, compose(self.operator, as_operator(operator)))

    def __mul__(self, factor: Any) -> "Term":
        return Term(self.penalty * factor, self.operator)

    __rmul__ = __mul__
    __add__ = __radd__ = Penalty.__add__


@functools.singledispatch
def scaled(penalty: Any, factor: Array) -> Penalty:
    """factor·penalty. `algebra`, which builds on this module, registers the rule."""
    raise NotImplementedError


@functools.singledispatch
def paired(penalty: Any, shape: Shape) -> Penalty:
    """The penalty of a complex array of this shape, as one of its pairs. `pairs` has the rule."""
    raise NotImplementedError


def is_at_kink(penalty: Penalty, z: Array) -> Array:
    """Which entries of z are where the penalty is least."""
    least = penalty.least_at()
    return z == (0 if least is None else jnp.broadcast_to(least, z.shape))


def follows_input(method: Method) -> Method:
    """Lets a method take any array-like, and computes in its dtype whatever the weights have."""

    @functools.wraps(method)
    def wrapped(self: Penalty, x: Any, *args: Any, **kwargs: Any) -> Any:
        x = as_number("the argument of a penalty", x)
        if jnp.iscomplexobj(x):
            on_pairs = paired(cast(self, x.real.dtype), x.shape)
            found = getattr(on_pairs, method.__name__)(to_pairs(x), *args, **kwargs)
            return from_pairs(found) if found.ndim else found
        self, args, kwargs = cast((self, args, kwargs), x.dtype)
        if self.entrywise:
            check_broadcast(self, x.shape)
            self = jax.tree.map(lambda a: jnp.broadcast_to(a, x.shape) if np.ndim(a) else a, self)
        return method(self, x, *args, **kwargs)

    return wrapped  # type: ignore[return-value]


def check_broadcast(parameters: Tree, shape: Shape) -> None:
    """Raises unless each of a penalty's parameters broadcasts to `shape`."""
    for path, leaf in jax.tree.leaves_with_path(parameters):
        sizes = np.shape(leaf)
        pairs = zip(sizes[::-1], shape[::-1], strict=False)
        if len(sizes) > len(shape) or any(size not in (1, other) for size, other in pairs):
            name = jax.tree_util.keystr(path, simple=True) or "w"
            raise ValueError(f"{name} has shape {sizes}, which does not broadcast to {shape}")
