"""Fᵀ W F: the form that every Hessian and every x-update takes."""

import jax
from jax import Array

from jadmm.operators.base import Operator
from jadmm.utils.pytree import Pytree


class Gram(Pytree):
    """The symmetric matrix Fᵀ W F, kept in factors so that its structure stays visible.

    Attributes:
        operator: F.
        weight: W. A scalar, an array shaped as F's output (a diagonal), or a symmetric operator.
    """

    operator: Operator
    weight: Array | Operator

    def apply(self, x: Array) -> Array:
        """Returns Fᵀ W F x."""
        y = self.operator.apply(x)
        weighted = self.weight.apply(y) if isinstance(self.weight, Operator) else self.weight * y
        return self.operator.adjoint(weighted)

    def diagonal(self, like: Array) -> Array:
        """The diagonal, shaped as the input; an estimate where the factors do not give it."""
        weight = self.weight
        if isinstance(weight, Operator):
            weight = weight.diagonal(jax.eval_shape(self.operator.apply, like))
        return self.operator.gram_diagonal(weight, like)

    def matrix(self, like: Array) -> Array:
        """The dense matrix on the flattened input."""
        raise NotImplementedError
