"""Quadratic losses with no design matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jadmm.losses.base import Loss
from jadmm.losses.linear import linear_model
from jadmm.losses.pointwise import Squared
from jadmm.operators import as_operator
from jadmm.operators.base import Identity
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.gram import Gram
from jadmm.operators.sparse import is_sparse
from jadmm.utils.checks import as_float, checked, finite, is_concrete
from jadmm.utils.pytree import Requirement, cast, epsilon, static, vdot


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


def squared_distance(y: Any, *, sample_weight: Any = None) -> Loss:
    """½ Σ (x − y)², for denoising an array of any shape; optionally with a weight for each entry.

    >>> print(squared_distance([3.0, 4.0]).value(jnp.zeros(2)))
    12.5
    """
    return linear_model(Squared(), Identity(), y, sample_weight, False, "sum")


def _symmetric_part(Q: Any) -> Any:
    if scipy.sparse.issparse(Q):
        Q = Q if Q.dtype.kind == "f" else Q.astype(float)  # Small integers would overflow.
    elif hasattr(Q, "to_bcoo"):
        Q = Q.to_bcoo()
    return (Q + Q.T) * 0.5


def quadratic(Q: Any, c: Any, *, convex: bool | None = None) -> Loss:
    """½ xᵀ Q x + cᵀ x.

    Args:
        Q: A square matrix, dense or sparse, or a symmetric operator.
        c: The linear term, shaped as x.
        convex: Whether Q is positive semidefinite. By default a concrete dense Q of up to 2048
            rows is tested, and any other is taken to be.

    >>> print(quadratic([[2.0]], [-1.0]).value(jnp.ones(1)))
    0.0
    """
    c = as_float("c", c)
    if is_sparse(Q) and len(Q.shape) == 2 and Q.shape[0] == Q.shape[1]:
        Q = _symmetric_part(Q)
    operator = as_operator(Q, name="Q")
    if isinstance(operator, Matrix) and c.ndim == 2 and c.shape[1] == 1:
        c = c[:, 0]
    shape = getattr(operator, "shape", None)
    if isinstance(shape, tuple) and len(shape) == 2 and c.shape[:1] * 2 != shape:
        raise ValueError(f"Q must be square and match c, got shapes {shape} and {c.shape}")
    if isinstance(operator, Matrix):
        c = c.astype(operator.dtype)
    if isinstance(operator, Dense):
        array = operator.array
        operator = operator.replace(array=(array + array.T) / 2)
        if convex is None and is_concrete(array) and len(array) <= 2048:
            values = np.linalg.eigvalsh((np.asarray(array) + np.asarray(array).T) / 2)
            convex = bool(values[0] >= -len(array) * epsilon(array) * abs(values).max())
    operator = cast(operator, c.dtype)
    if jax.eval_shape(operator.apply, c).shape != c.shape:
        raise ValueError(f"Q must map c's shape {c.shape} to itself")
    zero = jnp.zeros((), c.dtype)
    gram = Gram(Identity(), operator)
    return checked(Quadratic(gram, jnp.zeros_like(c), zero, c, convex is not False))
