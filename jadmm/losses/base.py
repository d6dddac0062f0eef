"""The loss contract."""

from typing import ClassVar

import jax
from jax import Array

from jadmm.operators import Operator
from jadmm.operators.base import Identity
from jadmm.operators.gram import Gram
from jadmm.penalties.base import Term
from jadmm.utils.pytree import Pytree, Tree


class Loss(Pytree):
    """The data-fitting part of a composite problem. A subclass defines `zeros` and `value`.

    Solvers work on one array, the *variable*. It is x itself, unless x is a pytree or there is
    an intercept: then it is a flat vector, x first. Every method here takes the variable.

    Attributes:
        smooth: False if there is no gradient; solvers then use `as_term`.
        convex: False if the loss may be nonconvex.
        quadratic: True if the Hessian is constant.
    """

    smooth: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False

    def zeros(self) -> Array:
        """A variable of zeros, which fixes the problem's shape and dtype."""
        raise NotImplementedError

    def value(self, x: Array) -> Array:
        """The loss at the variable x."""
        raise NotImplementedError

    def start(self) -> Array:
        """The variable that a solve starts from by default."""
        return self.zeros()

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """The loss and its gradient; a subgradient if it is not smooth."""
        return jax.value_and_grad(self.value)(x)

    def grad(self, x: Array) -> Array:
        """The gradient; a subgradient if the loss is not smooth."""
        return self.value_and_grad(x)[1]

    def hessian(self, x: Array) -> Gram:
        """The Hessian at x, or a positive semidefinite stand-in where one is at hand."""
        raise NotImplementedError

    def curvature(self) -> Gram:
        """A constant matrix above every Hessian; the Hessian at `start` if none is known."""
        return self.hessian(self.start())

    def lipschitz(self) -> Array:
        """The largest eigenvalue of `curvature`, estimated from above."""
        raise NotImplementedError

    def as_term(self) -> Term:
        """The loss as r(F x), for solvers that split it off."""
        raise NotImplementedError

    def coefficients(self) -> Operator:
        """The map from the variable to the array that penalties see."""
        return Identity()

    def pack(self, x: Tree, intercept: Array | None = None) -> Array:
        """The variable for a user's x and intercept; a missing intercept is zero."""
        return x

    def unpack(self, variable: Array) -> tuple[Tree, Array | None]:
        """The user's x and the intercept, which is None if there is none."""
        return variable, None
