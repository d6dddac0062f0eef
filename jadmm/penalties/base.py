"""The penalty contract, and the term r(F x) that `penalty @ operator` makes."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jadmm.operators import Operator, as_operator
from jadmm.operators.base import Identity, compose
from jadmm.utils.pytree import Pytree, Shape, Tree


class Penalty(Pytree):
    """A function with a proximal map. A subclass defines `value` and `prox`.

    Attributes:
        convex: False for a nonconvex penalty, which solvers then treat with more care.
        entrywise: True for a sum over entries; `prox` then takes a step for each entry too.
        constraint: True for the indicator of a set; `prox` is then the projection.
    """

    convex: ClassVar[bool] = True
    entrywise: ClassVar[bool] = False
    constraint: ClassVar[bool] = False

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

    def relaxed(self) -> "Penalty":
        """A convex penalty whose solution is a good start for this one; itself by default."""
        return self

    def lifted(self, shape: Shape) -> "Term":
        """This penalty as r(F x) with a cheap `prox` for r; raises if `shape` does not fit."""
        return Term(self, Identity())

    def __matmul__(self, operator: Any) -> "Term":
        return Term(self, as_operator(operator))


class Term(Pytree):
    """r(F x): a penalty of a linear function of x."""

    penalty: Penalty
    operator: Operator

    __array_ufunc__ = None

    def value(self, x: Array) -> Array:
        """The term at x."""
        return self.penalty.value(self.operator.apply(x))

    def __matmul__(self, operator: Any) -> "Term":
        return Term(self.penalty, compose(self.operator, as_operator(operator)))
