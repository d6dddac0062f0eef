"""The linear operator contract, and the operators that its algebra produces."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils.checks import as_float, as_number, checked, finite
from jadmm.utils.layout import Layout
from jadmm.utils.pytree import Pytree, Requirement, Shape, cast, is_floating, static
from jadmm.utils.spectrum import largest_eigenvalue, probe

Basis = Literal["any", "dct", "fft"]


class Operator(Pytree):
    """A linear map from arrays to arrays.

    A subclass defines `apply` and `in_shape`; one that takes many shapes defines `adjoint` and
    `norm_bound` in place of `in_shape`. The other methods describe structure that solvers
    exploit, and by default claim none. They read only the shape and dtype of `like`, an input.

    >>> import jax.numpy as jnp
    >>> class RunningSum(Operator):
    ...     in_shape = (3,)
    ...     def apply(self, x):
    ...         return jnp.cumsum(x)
    >>> print(RunningSum().T @ jnp.ones(3))
    [3. 2. 1.]
    """

    selects: ClassVar[bool] = False  # True if each entry of the output is an entry of x, or zero.

    is_orthogonal: ClassVar[bool] = False  # True if it is square, with FᵀF = I.
    is_complex: ClassVar[bool] = False  # True if it gives complex numbers, and takes them too.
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
        """An upper bound on the spectral norm; by default a Lanczos estimate plus a margin."""
        if self.is_orthogonal:
            return jnp.asarray(1.0)
        if self.in_shape is None:
            raise NotImplementedError(f"{type(self).__name__} must define norm_bound or in_shape")
        if self.is_complex:

            def square(pair: Array) -> Array:
                image = self.adjoint(self.apply(jax.lax.complex(*pair)))
                return jnp.stack([image.real, image.imag])

            return jnp.sqrt(largest_eigenvalue(square, jnp.zeros((2, *self.in_shape), self.dtype)))
        like = jnp.zeros(self.in_shape, self.dtype)
        return jnp.sqrt(largest_eigenvalue(lambda x: self.adjoint(self.apply(x)), like))

    @property
    def dtype(self) -> Any:
        """The dtype of the operator's numbers; JAX's default float if it has none."""
        return jnp.result_type(float, *filter(is_floating, jax.tree.leaves(self)))

    def output(self, like: Array) -> Any:
        """The shape and dtype of F x."""
        return jax.eval_shape(self.apply, like)

    @property
    def in_shape(self) -> Shape | None:
        """The input's shape, or None if the operator takes many."""
        return None

    def bandwidth(self, like: Array) -> int | None:
        """The half-bandwidth of Fᵀ W F on the flattened input, for any diagonal W."""
        return None

    def basis(self, like: Array) -> Basis | None:
        """The transform, over all axes of the input, that diagonalises Fᵀ F."""
        return "any" if self.is_orthogonal else None

    def links(self, like: Array) -> tuple[Array, Array] | None:
        """Index arrays (i, j), shaped as the output, if each entry is a multiple of x[i] - x[j].

        Indices count along the flattened input, and `like.size` stands for the constant zero.
        Solvers use them to turn zeros of F x into exact zeros and exact ties of x.
        """
        return None

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        """The diagonal of Fᵀ diag(weight) F, shaped as the input and linear in `weight`.

        The default is exact for small inputs, and otherwise estimates the diagonal's mean.
        """
        if self.is_orthogonal and (like.size > 256 or not jnp.ndim(weight)):
            return jnp.full(like.shape, jnp.mean(weight), like.dtype)
        if like.size <= 256:
            squares = jax.vmap(self.apply)(unit_vectors(like)) ** 2
            weight = jnp.broadcast_to(weight, squares.shape[1:])
            return jnp.tensordot(squares, weight, weight.ndim).reshape(like.shape)
        noise = probe(like.shape, like.dtype)
        mean = jnp.sum(weight * self.apply(noise) ** 2) / jnp.sum(noise**2)
        return jnp.full(like.shape, mean)

    def row_norms(self, weight: Array) -> Array:
        """The diagonal of F diag(weight) Fᵀ, for a weight shaped as the input."""
        rows = jnp.zeros_like(self.output(weight))
        return jax.vjp(lambda rows: self.gram_diagonal(rows, weight), rows)[1](weight)[0]

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        """Fᵀ diag(weight) F as a dense matrix on the flattened input."""
        return tabulate(lambda x: self.adjoint(weight * self.apply(x)), like)

    def matrix(self, like: Array) -> Array:
        """F as a dense matrix from the flattened input to the flattened output."""
        return tabulate(self.adjoint, self.output(like))

    @property
    def _parts_layout(self) -> Layout | None:
        """That of the pytree that it takes, if it is made from `parts`."""
        return None

    def _is_apart(self, other: "Operator") -> bool:
        """Whether the two are known to read no entry in common."""
        return False

    def _followed_by(self, outer: "Operator") -> "Operator":
        """outer ∘ self."""
        return Composed(outer, self)

    @property
    def T(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return compose(self, other)
        if hasattr(other, "prox"):  # A penalty, which explains the order.
            return NotImplemented
        if self._parts_layout is not None and not hasattr(other, "shape"):
            other = self._parts_layout.checked("the operand of @", other)
        x = as_number("the operand of @", other)
        operator = cast(self, jnp.finfo(x.dtype).dtype)
        if self.is_complex:
            return operator.apply(to_complex(x))
        return by_parts(operator.apply, x) if jnp.iscomplexobj(x) else operator.apply(x)

    def __rmatmul__(self, matrix: Any) -> "Operator":
        return compose(converted(matrix, name="the matrix left of @"), self)

    def __mul__(self, factor: Any) -> "Operator":
        factor = as_float("the factor of an operator", factor)
        if factor.ndim:
            raise ValueError(f"an operator is scaled by a number, got shape {factor.shape}")
        return checked(Scaled(factor, self))

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return -1.0 * self

    def __add__(self, other: Any) -> "Operator":
        if type(other) is int and other == 0:  # Where Python's `sum` starts.
            return self
        return add(self, converted(other, name="the matrix that is added to an operator"))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + -converted(other, name="the matrix that is taken from an operator")

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other


class Identity(Operator):
    """x ↦ x."""

    shape: Shape | None = static(default=None)

    @property
    def in_shape(self) -> Shape | None:
        return self.shape

    def apply(self, x: Array) -> Array:
        if self.shape is not None:
            check_leading("identity", x, self.shape)
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def norm_bound(self) -> Array:
        return jnp.asarray(1.0)

    def bandwidth(self, like: Array) -> int:
        return 0

    def basis(self, like: Array) -> Basis:
        return "any"

    def links(self, like: Array) -> tuple[Array, Array]:
        index = jnp.arange(like.size, dtype=jnp.int32).reshape(like.shape)
        return index, jnp.full_like(index, like.size)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return jnp.broadcast_to(weight, like.shape)

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        return jnp.diag(self.gram_diagonal(weight, like).ravel())


class Adjoint(Operator):
    """Fᵀ."""

    operator: Operator

    is_orthogonal = property(lambda self: self.operator.is_orthogonal)  # type: ignore[assignment]
    is_complex = property(lambda self: self.operator.is_complex)  # type: ignore[assignment]

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply(y)

    def norm_bound(self) -> Array:
        return self.operator.norm_bound()

    @property
    def in_shape(self) -> Shape | None:
        shape = self.operator.in_shape
        if shape is None:
            return None
        return self.operator.output(jnp.zeros(shape, self.dtype)).shape

    @property
    def T(self) -> Operator:
        return self.operator


class Scaled(Operator):
    """c F for a number c."""

    factor: Array
    operator: Operator

    is_complex = property(lambda self: self.operator.is_complex)  # type: ignore[assignment]
    _parts_layout = property(lambda self: self.operator._parts_layout)

    def _times(self, x: Array) -> Array:
        return (self.factor.astype(x.dtype) if self.is_complex else self.factor) * x

    def apply(self, x: Array) -> Array:
        return self._times(self.operator.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self._times(self.operator.adjoint(y))

    def norm_bound(self) -> Array:
        return abs(self.factor) * self.operator.norm_bound()

    def requirements(self) -> list[Requirement]:
        return [finite("the factor of an operator", self.factor)]

    @property
    def in_shape(self) -> Shape | None:
        return self.operator.in_shape

    def bandwidth(self, like: Array) -> int | None:
        return self.operator.bandwidth(like)

    def basis(self, like: Array) -> Basis | None:
        return self.operator.basis(like)

    def links(self, like: Array) -> tuple[Array, Array] | None:
        return unlinked(self.operator.links(like), self.factor == 0)

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return self.operator.gram_diagonal(self.factor**2 * weight, like)

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        return self.operator.gram_matrix(self.factor**2 * weight, like)


class Composed(Operator):
    """x ↦ outer(inner(x))."""

    outer: Operator
    inner: Operator

    is_complex = property(lambda self: self.inner.is_complex)  # type: ignore[assignment]
    _parts_layout = property(lambda self: self.inner._parts_layout)

    @property
    def is_orthogonal(self) -> bool:  # type: ignore[override]
        return self.outer.is_orthogonal and self.inner.is_orthogonal

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def norm_bound(self) -> Array:
        if self.inner.in_shape is None:
            return self.outer.norm_bound() * self.inner.norm_bound()
        return super().norm_bound()

    @property
    def in_shape(self) -> Shape | None:
        return self.inner.in_shape

    def links(self, like: Array) -> tuple[Array, Array] | None:
        if not self.outer.selects:
            return None
        links = self.inner.links(like)
        picked = self.outer.links(self.inner.output(like))
        if links is None or picked is None:
            return None
        first, second = (jnp.append(i, like.size)[picked[0]] for i in links)
        return first, second

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        if not (isinstance(self.inner, Sum) and self.inner.is_direct):
            return super().gram_diagonal(weight, like)
        each = tuple(compose(self.outer, term) for term in self.inner.terms)
        return Sum(each).gram_diagonal(weight, like)


class Sum(Operator):
    """x ↦ Σ Fᵢ x."""

    terms: tuple[Operator, ...]

    is_complex = property(lambda self: self.terms[0].is_complex)  # type: ignore[assignment]

    @property
    def is_direct(self) -> bool:
        """Whether no two terms read the same entry."""
        return all(a._is_apart(b) for a, b in itertools.combinations(self.terms, 2))

    @property
    def in_shape(self) -> Shape | None:
        return max((t.in_shape for t in self.terms), key=lambda s: -1 if s is None else len(s))

    @property
    def _parts_layout(self) -> Layout | None:
        return next(filter(None, (term._parts_layout for term in self.terms)), None)

    def apply(self, x: Array) -> Array:
        return _total("outputs", [term.apply(x) for term in self.terms])

    def adjoint(self, y: Array) -> Array:
        return _total("inputs", [term.adjoint(y) for term in self.terms])

    def norm_bound(self) -> Array:
        power = 2 if self.is_direct else 1
        return jnp.asarray(sum(term.norm_bound() ** power for term in self.terms)) ** (1 / power)

    def links(self, like: Array) -> tuple[Array, Array] | None:
        """Those of a difference of two selections."""
        found: list[Any] = [term.links(like) for term in self.terms]
        if len(found) != 2 or any(links is None for links in found):
            return None
        (head, first), (tail, second) = found
        cancels = self.apply(jnp.ones(like.shape, like.dtype)) == 0
        return unlinked((head, tail), ~cancels | (first != like.size) | (second != like.size))

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        if not self.is_direct:
            return super().gram_diagonal(weight, like)
        return _total("inputs", [term.gram_diagonal(weight, like) for term in self.terms])


def _total(side: str, arrays: list[Array]) -> Array:
    """A sum that does not broadcast."""
    if len(shapes := {array.shape for array in arrays}) > 1:
        raise ValueError(f"added operators must have {side} of one shape, got {sorted(shapes)}")
    return functools.reduce(jnp.add, arrays)


class Complexified(Operator):
    """A real operator, applied to the real and to the imaginary part."""

    operator: Operator

    is_complex = True
    is_orthogonal = property(lambda self: self.operator.is_orthogonal)  # type: ignore[assignment]

    @property
    def in_shape(self) -> Shape | None:
        return self.operator.in_shape

    def apply(self, x: Array) -> Array:
        return by_parts(self.operator.apply, x)

    def adjoint(self, y: Array) -> Array:
        return by_parts(self.operator.adjoint, y)

    def norm_bound(self) -> Array:
        return self.operator.norm_bound()


def to_complex(x: Array) -> Array:
    """x in the complex dtype of its precision."""
    return x if jnp.iscomplexobj(x) else jax.lax.complex(x, jnp.zeros_like(x))


def by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    """A real linear function of a complex array."""
    return jax.lax.complex(function(jnp.real(x)), function(jnp.imag(x)))


@functools.singledispatch
def converted(matrix: Any, *, name: str) -> Operator:
    """A matrix as an operator. `conversion`, which builds on this module, registers the rule."""
    raise NotImplementedError


def compose(outer: Operator, inner: Operator) -> Operator:
    """outer ∘ inner, with identities dropped."""
    if isinstance(outer, Identity):
        return inner
    if isinstance(inner, Identity):
        return outer
    if outer.is_complex or inner.is_complex:
        outer, inner = (F if F.is_complex else Complexified(F) for F in (outer, inner))
    return inner._followed_by(outer)


def add(left: Operator, right: Operator) -> Operator:
    """left + right. Raises if their shapes are known to differ."""
    terms = [t for F in (left, right) for t in (F.terms if isinstance(F, Sum) else (F,))]
    if any(term.is_complex for term in terms):
        terms = [F if F.is_complex else Complexified(F) for F in terms]
    total = Sum(tuple(terms))
    if total.in_shape is not None and not any(term.in_shape is None for term in terms):
        dtype = np.result_type(total.dtype, np.complex64) if total.is_complex else total.dtype
        cast(total, total.dtype).output(jax.ShapeDtypeStruct(total.in_shape, dtype))  # type: ignore[arg-type]
    return total


def unit_vectors(like: Array) -> Array:
    """The unit vectors of arrays shaped as `like`, stacked on a new first axis."""
    return jnp.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)


def tabulate(function: Callable[[Array], Array], like: Array) -> Array:
    """The matrix whose rows are a linear function's values at the unit vectors."""
    # In batches, which bounds the memory that the function's intermediate values take.
    rows = jax.lax.map(function, unit_vectors(like), batch_size=min(like.size, 64))
    # Otherwise a factor's column-major layout can reach an FFT, which XLA's CPU runtime refuses.
    return jax.lax.optimization_barrier(rows.ravel()).reshape(like.size, -1)


def unlinked(links: tuple[Array, Array] | None, void: Array) -> tuple[Array, Array] | None:
    """Drops the links of entries that are zero whatever x is."""
    return None if links is None else (jnp.where(void, links[1], links[0]), links[1])


def check_leading(name: str, x: Array, shape: Shape) -> None:
    """Raises unless the first axes of x have this shape."""
    if x.shape[: len(shape)] != shape:
        raise ValueError(f"{name} expects an array of shape {shape}, got {x.shape}")


def along_rows(values: Array, like: Array) -> Array:
    """Adds trailing axes to `values`, so that it broadcasts along the first axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
