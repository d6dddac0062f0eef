"""The loss contract."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators import Operator
from jadmm.operators.base import Identity
from jadmm.operators.gram import Gram
from jadmm.penalties.base import Term
from jadmm.utils.checks import as_float
from jadmm.utils.pytree import Pytree, Tree, epsilon, vdot
from jadmm.utils.shapes import shape_of
from jadmm.utils.spectrum import largest_eigenvalue


class Loss(Pytree):
    """The data-fitting part of a composite problem. A subclass defines `start` and `value`.

    Solvers work on one array, the *variable*. It is x itself, with one more row if there is an
    intercept, or a flat vector if x is a pytree. The methods here take the variable.

    Attributes:
        smooth: False if there is no gradient; solvers then split off `as_term`.
        convex: False if the loss may be nonconvex.
        quadratic: True if the Hessian is constant.
        bounded: True if `curvature` lies above every Hessian.
        is_nonnegative: True if the loss is known never to be negative.
        is_complex: True if x is complex. The variable then has a last axis of two.
        has_intercept: True if the variable's last row is not penalised.
        design_operator: X, for the built-in losses of a linear model; else None.

    >>> class LogCosh(Loss):
    ...     y: jax.Array
    ...     def start(self):
    ...         return jnp.zeros_like(self.y)
    ...     def value(self, x):
    ...         return jnp.sum(jnp.log(jnp.cosh(x - self.y)))
    >>> print(LogCosh(jnp.ones(2)).grad(jnp.ones(2)))
    [0. 0.]
    """

    smooth: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    bounded: ClassVar[bool] = False
    is_nonnegative: ClassVar[bool] = False
    is_complex: ClassVar[bool] = False
    design_operator: ClassVar[Any] = None
    __array_ufunc__ = None

    @property
    def has_intercept(self) -> bool:
        return False

    def start(self) -> Array:
        """The variable that a solve starts from by default; it fixes the shape and dtype."""
        raise NotImplementedError

    def value(self, x: Array) -> Array:
        """The loss at the variable x."""
        raise NotImplementedError

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """The loss and its gradient; a subgradient if it is not smooth."""
        return jax.value_and_grad(self.value)(x)

    def grad(self, x: Array) -> Array:
        """The gradient; a subgradient if the loss is not smooth."""
        return self.value_and_grad(x)[1]

    def hessian(self, x: Array) -> Gram:
        """The Hessian at x, or a positive semidefinite stand-in where one is at hand."""
        return Gram(Identity(), HessianProduct(self, x))

    def curvature(self) -> Gram:
        """A constant matrix above every Hessian if `bounded`; else the Hessian at the start."""
        return self.hessian(self.start())

    def lipschitz(self) -> Array:
        """The largest eigenvalue of `curvature`, estimated from above."""
        return largest_eigenvalue(self.curvature().apply, self.start())

    def as_term(self) -> Term:
        """The loss as r(F x), for solvers that split it off."""
        raise NotImplementedError(f"{type(self).__name__} has no proximal map")

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        """The variable for a user's x and intercept; a missing intercept is zero."""
        return conform("x", x, shape_of(type(self).start, self))

    def unpack(self, variable: Array) -> tuple[Tree, Array | None]:
        """The user's x and the intercept, which is None if there is none."""
        return variable, None

    def __add__(self, other: Any) -> Any:
        raise TypeError("losses are not added with +; write composite(loss, other, *terms)")

    def __mul__(self, factor: Any) -> Any:
        raise TypeError(
            'scale a loss by its sample_weight with reduction="sum", or scale the terms'
        )

    __radd__, __rmul__ = __add__, __mul__


class HessianProduct(Operator):
    """v ↦ ∇²f(x) v, by automatic differentiation."""

    loss: Loss
    x: Array

    def apply(self, x: Array) -> Array:
        return jax.jvp(self.loss.grad, (self.x,), (x,))[1]

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


def conform(name: str, value: Any, like: Any) -> Array:
    """Converts an array-like to the dtype of `like`, and raises unless it has its shape."""
    array = as_float(name, value)
    if array.shape != like.shape:
        raise ValueError(f"{name} must have shape {like.shape}, got {array.shape}")
    return jnp.asarray(array, like.dtype)


def remainder(
    x: Array, value: Array, gradient: Array, step: Array, after: Array
) -> tuple[Array, Array]:
    """f(x + step) − f(x) − ⟨∇f(x), step⟩, with `after` for the first term, and its rounding error.

    A step is safe if that is within the quadratic term of the model that chose it.
    """
    noise = 16 * epsilon(x) * (abs(value) + vdot(abs(gradient), abs(x)))
    return after - value - vdot(gradient, step), noise
