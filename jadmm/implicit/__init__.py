"""Derivatives of a solution from its optimality conditions, whatever solver found it."""

from jadmm.implicit.composite import units_of
from jadmm.implicit.conditions import Optimum
from jadmm.implicit.options import EXACT, Derivative, as_derivative
from jadmm.implicit.rule import with_derivatives

__all__ = ["EXACT", "Derivative", "Optimum", "as_derivative", "units_of", "with_derivatives"]
