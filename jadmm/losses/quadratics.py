"""Quadratic losses with no design matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array

from jadmm.losses.arguments import linear_model
from jadmm.losses.base import Loss
from jadmm.losses.pointwise import Squared
from jadmm.operators import as_operator
from jadmm.operators.base import Identity, Operator
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.gram import Gram
from jadmm.operators.sparse import is_sparse
from jadmm.utils.checks import as_float, checked, finite, is_concrete
from jadmm.utils.inputs import as_numpy, is_frame
from jadmm.utils.padding import namespace
from jadmm.utils.pytree import Requirement, cast, epsilon, static, vdot
from jadmm.utils.shapes import shape_of
from jadmm.utils.types import Data


class Quadratic(Loss):
    """level + ⟨slope, d⟩ + ½⟨d, H d⟩ with d = x − anchor; also the local model of any loss."""

    gram: Gram
    anchor: Array
    level: Array
    slope: Array
    is_convex: bool = static(default=True)
    intercept: bool = static(default=False)

    quadratic = True
    bounded = True
    convex = property(lambda self: self.is_convex)  # type: ignore[assignment]

    @property
    def has_intercept(self) -> bool:
        return self.intercept

    def start(self) -> Array:
        return jnp.zeros_like(self.anchor)

    def value(self, x: Array) -> Array:
        return self.value_and_grad(x)[0]

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        step = x - self.anchor
        change = self.gram.apply(step)
        return self.level + vdot(step, self.slope + change / 2), self.slope + change

    def hessian(self, x: Array) -> Gram:
        return self.gram

    def requirements(self) -> list[Requirement]:
        return [finite("c", self.slope)]


def squared_distance(y: Data, *, sample_weight: Data | None = None) -> Loss:
    """½ Σ (x − y)², for denoising an array of any shape; optionally with a weight for each entry.

    Args:
        y: The data, real or complex. An entry that a masked array hides has weight zero.
        sample_weight: A nonnegative weight for each entry, or for each row.

    Returns:
        The loss.

    >>> print(squared_distance([3.0, 4.0]).value(jnp.zeros(2)))
    12.5
    """
    return linear_model(Squared(), Identity(), y, sample_weight, False, "sum")


def _symmetric_part(Q: Any) -> Any:
    if scipy.sparse.issparse(Q):
        Q = Q.tocsr() if Q.dtype == bool else Q
        Q = Q if Q.dtype.kind == "f" else Q.astype(float)  # Small integers would overflow.
    elif hasattr(Q, "to_bcoo"):
        Q = Q.to_bcoo()
    return (Q + Q.T) * 0.5


def _is_semidefinite(matrix: np.ndarray) -> bool:
    if scipy.linalg.get_lapack_funcs("potrf", (matrix,))(matrix.T)[1] == 0:
        return True  # A Cholesky factor exists, and takes a tenth of the eigenvalues' time.
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] >= -len(matrix) * epsilon(matrix) * abs(values).max())


def quadratic(Q: Data | Operator, c: Data, *, convex: bool | None = None) -> Loss:
    """½ xᵀ Q x + cᵀ x.

    Args:
        Q: A whole square matrix, dense or sparse, of which only the symmetric part counts; or a
            symmetric operator.
        c: The linear term, shaped as x.
        convex: Whether Q is positive semidefinite. By default a concrete dense Q of up to 2048
            rows is tested, and any other is taken to be.

    Returns:
        The loss.

    >>> print(quadratic([[2.0]], [-1.0]).value(jnp.ones(1)))
    0.0
    """
    Q, c = as_numpy("Q", Q) if is_frame(Q) else Q, as_float("c", c)
    if is_sparse(Q) and np.shape(Q) == 2 * np.shape(Q)[:1]:  # type: ignore[arg-type]
        Q = _symmetric_part(Q)
    operator = as_operator(Q, name="Q")
    if isinstance(operator, Matrix) and c.ndim == 2 and c.shape[1] == 1:
        c = c[:, 0]
    shape = getattr(operator, "shape", None)
    if isinstance(shape, tuple) and len(shape) == 2 and c.shape[:1] * 2 != shape:
        raise ValueError(f"Q must be square and match c, got shapes {shape} and {c.shape}")
    if isinstance(operator, Matrix):
        c = cast(c, operator.dtype)
    if isinstance(operator, Dense):
        array = namespace(operator.array).asarray(operator.array)
        array = (array + array.T) / 2
        operator = operator.replace(array=jax.device_put(array))
        if convex is None and is_concrete(array) and len(array) <= 2048:
            convex = _is_semidefinite(np.asarray(array))
    operator = cast(operator, c.dtype)
    if shape_of(type(operator).apply, operator, c).shape != c.shape:
        raise ValueError(f"Q must map c's shape {c.shape} to itself")
    zero, origin = jax.device_put((np.zeros((), c.dtype), np.zeros(c.shape, c.dtype)))
    gram = Gram(Identity(), operator)
    return checked(Quadratic(gram, origin, zero, c, convex is not False))
