"""A matrix for each part of x, side by side, is one matrix: the form that regressions need."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jadmm.operators.base import Operator, Scaled, Sum
from jadmm.operators.conversion import as_operator
from jadmm.operators.dense import Dense
from jadmm.operators.partition import OnPart
from jadmm.operators.sparse import Sparse, stored_entries
from jadmm.utils.checks import is_concrete
from jadmm.utils.pytree import cast

DENSE_SHARE = 0.2  # With more of its entries stored, a matrix is faster dense.


def joined(operator: Operator, dtype: Any) -> Operator:
    """Σ Xᵢ @ partᵢ as [X₁ X₂ …], if every part is a vector that occurs once; else the operator."""
    terms = _summands(operator)
    if not all(isinstance(t, OnPart) and t.layout == terms[0].layout for t in terms):
        return operator
    terms, shapes = sorted(cast(terms, dtype), key=lambda t: t.index), terms[0].layout.shapes
    blocks = [_unscaled(term.operator) for term in terms]
    kinds = {type(matrix) for _, matrix in blocks}
    if [term.index for term in terms] != list(range(len(shapes))) or kinds - {Dense, Sparse}:
        return operator
    if tuple(matrix.in_shape for _, matrix in blocks) != shapes:
        return operator
    if kinds == {Dense}:
        arrays = [m.array if factor is None else factor * m.array for factor, m in blocks]
        return Dense(jnp.concatenate(arrays, axis=1), "X")
    if not is_concrete(blocks):  # Only the host can join sparse matrices.
        return operator
    stored = [(1 if factor is None else float(factor)) * _as_csr(m) for factor, m in blocks]
    whole = scipy.sparse.hstack(stored, format="csr")
    is_dense = Dense in kinds and whole.nnz > DENSE_SHARE * math.prod(whole.shape)
    return as_operator(whole.toarray() if is_dense else whole, name="X")


def _summands(operator: Operator) -> list[Any]:
    if isinstance(operator, Scaled):
        return [term * operator.factor for term in _summands(operator.operator)]
    terms = operator.terms if isinstance(operator, Sum) else None
    return [operator] if terms is None else [own for term in terms for own in _summands(term)]


def _unscaled(operator: Operator) -> tuple[Any, Any]:
    if not isinstance(operator, Scaled):
        return None, operator
    factor, matrix = _unscaled(operator.operator)
    return operator.factor if factor is None else factor * operator.factor, matrix


def _as_csr(matrix: Any) -> Any:
    if isinstance(matrix, Dense):
        return scipy.sparse.csr_array(np.asarray(matrix.array))
    return stored_entries(matrix)
