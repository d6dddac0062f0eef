"""Derivatives of a solution from its optimality conditions, whatever solver found it."""

from jadmm.implicit.conditions import Optimum
from jadmm.implicit.rule import with_derivatives

__all__ = ["Optimum", "with_derivatives"]
