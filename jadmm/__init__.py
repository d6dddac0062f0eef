"""ADMM solvers for structured problems, in JAX."""

import importlib
from types import ModuleType

from jadmm import losses, operators, penalties, stopping, wrappers
from jadmm.algorithms.adaptive import ada_ladmm, la_admm, la_admm_parameters
from jadmm.algorithms.admm import admm
from jadmm.algorithms.gist import gist
from jadmm.algorithms.ladmm import ladmm
from jadmm.default import default_solver
from jadmm.problems import Problem, composite
from jadmm.solution import ConvergenceWarning, History, Solution, Status
from jadmm.solving import Optimality, optimality, solve, trace
from jadmm.state import Solver, State

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "History",
    "Optimality",
    "Problem",
    "Solution",
    "Solver",
    "State",
    "Status",
    "ada_ladmm",
    "admm",
    "composite",
    "default_solver",
    "gist",
    "la_admm",
    "la_admm_parameters",
    "ladmm",
    "losses",
    "operators",
    "optimality",
    "penalties",
    "solve",
    "stopping",
    "trace",
    "wrappers",
]
from jadmm._exports_blocks import *  # noqa: F403
from jadmm._exports_selection import *  # noqa: F403
from jadmm._exports_stochastic import *  # noqa: F403


def __getattr__(name: str) -> ModuleType:
    """Loads the modules that need an extra on first use."""
    if name in ("estimators", "plotting"):
        return importlib.import_module(f"jadmm.{name}")
    raise AttributeError(f"module 'jadmm' has no attribute {name!r}")
