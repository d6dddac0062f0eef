"""What is solved. The `optimality` package says whether a point solves it."""

from jadmm.problems.assembly import composite
from jadmm.problems.base import Problem
from jadmm.problems.composite import Composite

__all__ = ["Composite", "Problem", "composite"]
