"""Makes operators from matrices and functions, and checks their adjoints."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jadmm.operators.base import Identity, Operator, converted
from jadmm.operators.dense import Dense, Right
from jadmm.operators.differences import as_shape
from jadmm.operators.sparse import coordinates, from_sparse, is_sparse
from jadmm.utils.checks import as_float, checked, finite, is_concrete
from jadmm.utils.closure import Closure, closure
from jadmm.utils.layout import Layout, as_tree, layout_of
from jadmm.utils.pytree import Requirement, Shape, Tree, is_floating, norm, ratio, static, vdot
from jadmm.utils.spectrum import probe

DENSE_LIMIT = 2**29  # Entries: 4 GiB in float64.


class Function(Operator):
    """A linear function, computed in the precision that it was traced in."""

    function: Closure
    layout: Layout = static()
    precision: str = static()

    @property
    def in_shape(self) -> Shape:
        return self.layout.shape

    @property
    def dtype(self) -> Any:
        return jnp.dtype(self.precision)

    def apply(self, x: Array) -> Array:
        if x.shape != self.in_shape:
            raise ValueError(f"the function expects shape {self.in_shape}, got {x.shape}")
        return self.function(x.astype(self.dtype)).astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        # `vjp` transposes more than `linear_transpose` does: loops and custom derivatives too.
        return jax.vjp(self.apply, jnp.zeros(self.in_shape, y.dtype))[1](y)[0]

    def __matmul__(self, other: Any) -> Any:
        is_tree = not self.layout.is_array and jax.tree.structure(other) == self.layout.treedef
        return super().__matmul__(self.layout.pack(other) if is_tree else other)

    def requirements(self) -> list[Requirement]:
        arrays = filter(is_floating, jax.tree.leaves(self.function))
        return [finite("the data of an operator's function", array) for array in arrays]


def from_function(f: Callable[[Tree], Array], x0: Tree) -> Operator:
    """The operator of a linear JAX function; its adjoint comes from transposition.

    `x0` is an example input, an array or a pytree, or the input's shape as a tuple of integers.

    >>> print(from_function(jnp.cumsum, (3,)).T @ [1.0, 1.0, 1.0])
    [3. 2. 1.]
    """
    is_shape = type(x0) is int or (type(x0) is tuple and all(type(n) is int for n in x0))
    example = jnp.zeros(as_shape(x0)) if is_shape else as_tree("x0", x0)
    layout = layout_of(example)
    like = layout.pack(example)
    function = closure(lambda x: jnp.asarray(f(layout.unpack(x))), like)
    if not is_floating(image := jax.eval_shape(function.__call__, like)):
        raise TypeError(f"f must return real numbers, got dtype {image.dtype}")
    operator = checked(Function(function, layout, like.dtype.name))
    if is_concrete(operator):
        error = adjoint_error(operator)
        if is_concrete(error) and not error < 1e-3:
            raise ValueError("f must be linear in its argument, with no constant term")
    return operator


@converted.register(object)
def as_operator(A: Any, *, name: str = "the matrix") -> Operator:
    """Converts a matrix: a nested list, NumPy, pandas, JAX, or a SciPy or JAX sparse matrix.

    An operator passes through. Sparse input stays sparse. `name` is for error messages.

    >>> print(as_operator([[1, 2], [3, 4]]) @ [1, 1])
    [3. 7.]
    """
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return checked(from_sparse(A, name))
    array = as_float(name, A)
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix or an operator, got shape {array.shape}")
    return checked(Dense(array, name))


def to_scipy(matrix: Any) -> Any:
    """A concrete JAX sparse matrix as SciPy's. Anything else passes through."""
    if scipy.sparse.issparse(matrix) or not is_sparse(matrix) or len(matrix.shape) != 2:
        return matrix
    values, rows, columns = map(np.asarray, coordinates(matrix, "the matrix"))
    return scipy.sparse.coo_array((values, (rows, columns)), matrix.shape)


def filled_in(name: str, matrix: Any) -> Any:
    """A sparse matrix as a dense one. Anything else passes through."""
    if not is_sparse(matrix):
        return matrix
    if math.prod(matrix.shape) > DENSE_LIMIT:
        raise ValueError(
            f"{name} is used as a dense matrix, and its shape {matrix.shape} is past the limit of "
            f"{DENSE_LIMIT} entries; select rows or columns first"
        )
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix.todense()


def identity(shape: int | Shape | None = None) -> Operator:
    """x ↦ x. Only `stack` may need to be told the shape."""
    return Identity(None if shape is None else as_shape(shape))


def left(A: Any) -> Operator:
    """X ↦ A X."""
    return as_operator(A, name="A")


def right(A: Any) -> Operator:
    """X ↦ X A."""
    return Right(as_operator(A, name="A"))


def adjoint_error(operator: Operator, shape: Shape | None = None) -> Array:
    """|⟨F x, y⟩ − ⟨x, Fᵀ y⟩| for pseudo-random x and y, relative: rounding error if Fᵀ is right.

    `shape` is the input's, for an operator that takes many.

    >>> bool(adjoint_error(right([[1.0, 2.0]]), (3, 1)) < 1e-6)
    True
    """
    shape = operator.in_shape if shape is None else shape
    if shape is None:
        raise ValueError("shape is needed, since this operator takes many")
    x = probe(shape, operator.dtype)
    image = operator @ x
    y = image + probe(image.shape, image.dtype, seed=1) * jnp.max(abs(image), initial=0)
    return ratio(abs(vdot(image, y) - vdot(x, operator.T @ y)), norm(image) * norm(y))
