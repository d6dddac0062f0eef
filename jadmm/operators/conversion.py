"""Makes operators from matrices and functions, and checks their adjoints."""

import math
from typing import Any

import jax.numpy as jnp
import scipy.sparse
from jax import Array

from jadmm.operators.base import Identity, Operator, converted
from jadmm.operators.dense import Dense, Right
from jadmm.operators.differences import as_shape
from jadmm.operators.host import host_operator, is_host_operator
from jadmm.operators.pairs import ComplexMatrix, on_pairs
from jadmm.operators.sparse import as_csr, from_sparse, is_sparse
from jadmm.utils.checks import as_number, checked
from jadmm.utils.inputs import from_frame
from jadmm.utils.pytree import Shape, norm, ratio, vdot
from jadmm.utils.spectrum import probe
from jadmm.utils.types import Data

DENSE_LIMIT = 2**29  # Entries: 4 GiB in float64.


@converted.register(object)
def as_operator(A: Data | Operator, *, name: str = "the matrix") -> Operator:
    """Converts a real or complex matrix. A sparse one stays so, and an operator passes through.

    Each new `LinearOperator` compiles anew. To the left of `@`, a pandas frame needs this call.

    A frame is converted column by column, and stays sparse if most are pandas's sparse columns with
    a fill of 0. Repeated entries of a sparse matrix add up, to 1 for booleans. In a JAX sparse
    matrix, negative indices count from the end and any out of range are padding, as in `todense`. A
    `LinearOperator` that gives complex numbers is complex, whatever dtype it states.

    Args:
        A: A nested list; a NumPy, pandas, polars or JAX array; a SciPy, pandas or JAX sparse
            matrix; or a SciPy or PyLops `LinearOperator`, which runs on the host by a callback.
        name: What error messages call it.

    Returns:
        The operator.

    >>> print(as_operator([[1, 2], [3, 4]]) @ [1, 1])
    [3. 7.]
    """
    if isinstance(A, Operator):
        return A
    if is_host_operator(A):
        return host_operator(A, name)
    A = from_frame(name, A)
    array: Any = A if is_sparse(A) else as_number(name, A)
    if array.dtype.kind == "c":
        array = to_scipy(array)
        return ComplexMatrix(*(as_operator(part, name=name) for part in (array.real, array.imag)))  # type: ignore[arg-type]
    if is_sparse(A):
        return checked(from_sparse(A, name))
    if array.ndim != 2:
        hint = "; use [None] for one row, or [:, None] for one column" if array.ndim == 1 else ""
        raise ValueError(f"{name} must be a matrix or an operator, got shape {array.shape}{hint}")
    return checked(Dense(array, name))


def to_scipy(matrix: Any) -> Any:
    """A concrete JAX sparse matrix as SciPy's. Anything else passes through."""
    if scipy.sparse.issparse(matrix) or not is_sparse(matrix) or len(matrix.shape) != 2:
        return matrix
    return as_csr(matrix, "the matrix")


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
    """x ↦ x. Only `stack` may need to be told the shape.

    Args:
        shape: The input's shape, if it is to be fixed.

    Returns:
        The operator.

    >>> print(identity() @ [1.0, 2.0])
    [1. 2.]
    """
    return Identity(None if shape is None else as_shape(shape))


def left(A: Data | Operator) -> Operator:
    """X ↦ A X.

    Args:
        A: A dense or sparse matrix.

    Returns:
        The operator.

    >>> print(left([[1.0, 2.0]]) @ [[3.0], [4.0]])
    [[11.]]
    """
    return as_operator(A, name="A")


def right(A: Data | Operator) -> Operator:
    """X ↦ X A.

    Args:
        A: A real dense or sparse matrix.

    Returns:
        The operator.

    >>> print(right([[3.0], [4.0]]) @ [[1.0, 2.0]])
    [[11.]]
    """
    factor = as_operator(A, name="A")
    if factor.is_complex:
        raise TypeError(
            "right takes a real A; for a complex one use from_function(lambda X: X @ A, X0)"
        )
    return Right(factor)


def adjoint_error(operator: Operator, shape: Shape | None = None) -> Array:
    """|⟨F x, y⟩ − ⟨x, Fᵀ y⟩| for pseudo-random x and y, relative: rounding error if Fᵀ is right.

    Args:
        operator: F.
        shape: The input's shape, for an operator that takes many.

    Returns:
        The relative error.

    >>> bool(adjoint_error(right([[1.0, 2.0]]), (3, 1)) < 1e-6)
    True
    """
    shape = operator.in_shape if shape is None else as_shape(shape)
    if shape is None:
        raise ValueError("shape is needed, since this operator takes many")
    if operator.is_complex:
        return adjoint_error(on_pairs(operator), (*shape, 2))
    x = probe(shape, operator.dtype)
    image = operator @ x
    y = image + probe(image.shape, image.dtype, seed=1) * jnp.max(abs(image), initial=0)
    return ratio(abs(vdot(image, y) - vdot(x, operator.T @ y)), norm(image) * norm(y))
