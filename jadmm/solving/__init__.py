"""The entry points, and what lies between their arguments and the driver."""

from jadmm.solving.audit import Optimality, optimality
from jadmm.solving.entry import solution_at, solve, trace

__all__ = ["Optimality", "optimality", "solution_at", "solve", "trace"]
