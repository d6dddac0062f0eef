"""Linear operators. Each has `op @ x`, `op.T` and `op.norm_bound()`; they scale and compose."""

from jadmm.operators.base import Operator
from jadmm.operators.conversion import (
    adjoint_error,
    as_operator,
    from_function,
    identity,
    left,
    right,
)
from jadmm.operators.differences import difference, gradient, graph
from jadmm.operators.filters import convolution
from jadmm.operators.selection import mask, select
from jadmm.operators.stacking import stack

__all__ = [
    "Operator",
    "adjoint_error",
    "as_operator",
    "convolution",
    "difference",
    "from_function",
    "gradient",
    "graph",
    "identity",
    "left",
    "mask",
    "right",
    "select",
    "stack",
]
