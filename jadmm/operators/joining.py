"""A matrix for each part of x, side by side, is one matrix: the form that regressions need."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jadmm.operators.base import Operator, Scaled, Sum
from jadmm.operators.dense import Dense
from jadmm.operators.partition import OnPart
from jadmm.operators.sparse import Sparse, from_sparse, stored_entries
from jadmm.utils.checks import is_concrete
from jadmm.utils.pytree import cast


def joined(operator: Operator, dtype: Any) -> Operator:
    """Σ Xᵢ @ partᵢ as [X₁ X₂ …], if every part is a vector that occurs once; else the operator."""
    terms: Any = operator.terms if isinstance(operator, Sum) else (operator,)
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
    # The host joins sparse matrices. Stored among them, large dense ones would be far slower.
    count = {kind: sum(_count(m) for _, m in blocks if type(m) is kind) for kind in (Dense, Sparse)}
    if not is_concrete(blocks) or count[Dense] > count[Sparse]:
        return operator
    stored = [(1 if factor is None else float(factor)) * _as_csr(m) for factor, m in blocks]
    return from_sparse(scipy.sparse.hstack(stored, format="csr"), "X")


def _unscaled(operator: Operator) -> tuple[Any, Any]:
    is_scaled = isinstance(operator, Scaled)
    return (operator.factor, operator.operator) if is_scaled else (None, operator)  # type: ignore[attr-defined]


def _count(matrix: Any) -> int:
    return matrix.array.size if isinstance(matrix, Dense) else matrix.by_row.values.size


def _as_csr(matrix: Any) -> Any:
    if isinstance(matrix, Dense):
        return scipy.sparse.csr_array(np.asarray(matrix.array))
    return stored_entries(matrix)
