"""The linear operator contract, and the operators that its algebra produces."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils.checks import as_float, checked, finite
from jadmm.utils.pytree import Pytree, Requirement, Shape


class Operator(Pytree):
    """A linear map from arrays to arrays.

    A subclass defines `apply` and `norm_bound`, and either `adjoint` or `in_shape`. The other
    methods describe structure that solvers exploit; their defaults claim none. Those that take
    `like` read only its shape and dtype, which are the input's.
    """

    __array_ufunc__ = None  # Makes `numpy_scalar * operator` defer to `__rmul__`.

    def apply(self, x: Array) -> Array:
        """Returns F x."""
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        """Returns Fᵀ y; by default by transposing `apply`."""
        if self.in_shape is None:
            raise NotImplementedError(f"{type(self).__name__} must define adjoint or in_shape")
        return jax.linear_transpose(self.apply, jax.ShapeDtypeStruct(self.in_shape, y.dtype))(y)[0]

    def norm_bound(self) -> Array:
        """An upper bound on the spectral norm."""
        raise NotImplementedError

    @property
    def in_shape(self) -> Shape | None:
        """The input's shape, or None if the operator takes many."""
        return None

    def bandwidth(self, like: Array) -> int | None:
        """The half-bandwidth of Fᵀ W F on the flattened input, for any diagonal W."""
        return None

    def basis(self, like: Array) -> Literal["any", "dct", "fft"] | None:
        """The transform, over all axes of the input, that diagonalises Fᵀ F."""
        return None

    def links(self, like: Array) -> tuple[Array, Array] | None:
        """Index arrays (i, j), shaped as the output, if each entry is a multiple of x[i] - x[j].

        Indices count along the flattened input, and `like.size` stands for the constant zero.
        Solvers use them to turn zeros of F x into exact zeros and exact ties of x.
        """
        return None

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        """The diagonal of Fᵀ diag(weight) F, shaped as the input; an estimate by default."""
        scale = jnp.mean(weight) * self.norm_bound() ** 2
        return jnp.full(like.shape, scale, like.dtype)

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        """Fᵀ diag(weight) F as a dense matrix on the flattened input."""
        units = jnp.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)
        columns = jax.vmap(lambda unit: self.adjoint(weight * self.apply(unit)))(units)
        return columns.reshape(like.size, like.size)

    def matrix(self, like: Array) -> Array:
        """F as a dense matrix from the flattened input to the flattened output."""
        out = jax.eval_shape(self.apply, like)
        units = jnp.eye(math.prod(out.shape), dtype=out.dtype).reshape(-1, *out.shape)
        return jax.vmap(self.adjoint)(units).reshape(-1, like.size)

    @property
    def T(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return compose(self, other)
        return self.apply(as_float("the operand of @", other))

    def __mul__(self, factor: Any) -> "Operator":
        return checked(Scaled(as_float("the factor of an operator", factor), self))

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return -1.0 * self


class Identity(Operator):
    """x ↦ x, for any shape."""

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def norm_bound(self) -> Array:
        return jnp.asarray(1.0)

    def bandwidth(self, like: Array) -> int:
        return 0

    def basis(self, like: Array) -> Literal["any"]:
        return "any"

    def links(self, like: Array) -> tuple[Array, Array]:
        index = jnp.arange(like.size, dtype=jnp.int32).reshape(like.shape)
        return index, jnp.full_like(index, like.size)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return jnp.broadcast_to(weight, like.shape)


class Adjoint(Operator):
    """Fᵀ."""

    operator: Operator

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply(y)

    def norm_bound(self) -> Array:
        return self.operator.norm_bound()

    @property
    def T(self) -> Operator:
        return self.operator


class Scaled(Operator):
    """c F for a number c."""

    factor: Array
    operator: Operator

    def apply(self, x: Array) -> Array:
        return self.factor * self.operator.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.factor * self.operator.adjoint(y)

    def norm_bound(self) -> Array:
        return abs(self.factor) * self.operator.norm_bound()

    def requirements(self) -> list[Requirement]:
        return [finite("the factor of an operator", self.factor)]


class Composed(Operator):
    """x ↦ outer(inner(x))."""

    outer: Operator
    inner: Operator

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def norm_bound(self) -> Array:
        return self.outer.norm_bound() * self.inner.norm_bound()


def compose(outer: Operator, inner: Operator) -> Operator:
    """outer ∘ inner, with identities dropped."""
    if isinstance(outer, Identity):
        return inner
    return outer if isinstance(inner, Identity) else Composed(outer, inner)
