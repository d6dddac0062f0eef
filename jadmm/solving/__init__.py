"""The entry points, and what lies between their arguments and the driver."""

from jadmm.solving.audit import Optimality, optimality
from jadmm.solving.entry import solve, trace

__all__ = ["Optimality", "optimality", "solve", "trace"]
