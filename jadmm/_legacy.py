"""Where the classes that released pickles name now live. Importing it makes those names resolve.

The default's methods for composite problems are private and may go. So a stored default solver
loads as today's, and the private state of a stored solution is dropped; it then warm-starts.
"""

import importlib
import sys
import types
from typing import Any

from jadmm.default import default_solver
from jadmm.state import Solver
from jadmm.utils.pytree import Pytree, cast


class Dropped(Pytree):
    """Loads any pickled object as an empty one."""

    def __setstate__(self, fields: Any) -> None:
        pass


def _delegated(name: str) -> Any:
    def method(self: Any, problem: Any, *args: Any, **options: Any) -> Any:
        return getattr(cast(default_solver(problem), problem.dtype), name)(
            problem, *args, **options
        )

    return method


class Default(Dropped, Solver):
    """Today's default solver, for whichever problem it is given."""

    has_free_beta = False
    init, prepare, step, with_point = map(_delegated, ("init", "prepare", "step", "with_point"))
    budget, pace, is_exact = map(_delegated, ("budget", "pace", "is_exact"))


# For each module of 0.1.0: its classes that have gone, and the new home of each that has moved.
_CLASSES: dict[str, dict[str, Any]] = {
    "algorithms.annealing": {"Annealing": Default},
    "algorithms.gist": {"Memory": "algorithms.gist.GISTState"},
    "algorithms.inexact": {"Memory": "algorithms.inexact.InexactState"},
    "algorithms.ladmap": {"Alternating": "default.alternating.Alternating"},
    "algorithms.metric": {"Memory": "algorithms.metric.MetricState"},
    "algorithms.multistart": {"MultiStart": Default, "Rescue": Default, "Search": Dropped},
    "algorithms.newton": {},
    "algorithms.newton.dual": {"DualNewton": Default, "Memory": Dropped},
    "algorithms.newton.multipliers": {"NewtonMultipliers": Default, "Memory": Dropped},
    "algorithms.newton.successive": {"Successive": Default, "Memory": Dropped},
    "algorithms.primal_dual": {"PrimalDual": Default, "Memory": Dropped},
    "algorithms.projected": {
        n: f"default.projected.{n}" for n in ("Projected", "Whitening", "Axis")
    },
    "algorithms.rough": {"RoughGIST": Default},
    "algorithms.stochastic.sadmm": {"Plain": "algorithms.stochastic.sadmm.SADMMState"},
    "algorithms.stochastic.step": {
        "Memory": "algorithms.stochastic.base.StochasticState",
        "Pace": "algorithms.stochastic.base.Pace",
        "StochasticADMM": "algorithms.stochastic.saga.SAGA",
    },
    "algorithms.sweeps": {"Memory": "algorithms.sweeps.SweepState"},
    "algorithms.switching": {"Switch": Default, "Part": Dropped},
    "algorithms.working_set": {"WorkingSet": Default, "Memory": Dropped},
    "operators.conversion": {"Function": "operators.functions.Function"},
    "problems.block_units": {"Units": "optimality.block_scales.Units"},
    "problems.optimality": {"Units": "optimality.scales.Units"},
    "wrappers.potential": {"Search": "wrappers.potential.LineSearchState"},
}

for _old, _classes in _CLASSES.items():
    try:
        _module = importlib.import_module(f"jadmm.{_old}")
    except ModuleNotFoundError:
        _module = sys.modules[f"jadmm.{_old}"] = types.ModuleType(f"jadmm.{_old}")
    for _name, _new in _classes.items():
        if isinstance(_new, str):
            _home, _, _new = _new.rpartition(".")
            _new = getattr(importlib.import_module(f"jadmm.{_home}"), _new)
        setattr(_module, _name, _new)
