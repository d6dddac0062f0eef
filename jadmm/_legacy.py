"""Where the classes that released pickles name now live. Importing it makes those names resolve.

The default's methods for composite problems are private and may go. So a stored default solver
loads as today's, and the private state of a stored solution is dropped; it then warm-starts.
"""

import collections
import importlib
import sys
import types
from typing import Any

import jax

from jadmm.default import default_solver
from jadmm.state import Solver
from jadmm.utils.exporting import serializable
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


def _moved(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}.{name}" for name in names}


def _gone(solvers: str, states: str = "") -> dict[str, Any]:
    return dict.fromkeys(solvers.split(), Default) | dict.fromkeys(states.split(), Dropped)


def _keep_for_exports(module: str, name: str) -> None:
    """`jax.export` finds the nodes of a stored function's results by name, so each needs one."""
    if name in _TUPLES:
        make: Any = collections.namedtuple
        serializable(make(name, _TUPLES[name], module=module))
        return
    kind = type(name, (types.SimpleNamespace,), {"__module__": module})
    jax.tree_util.register_pytree_node(
        kind, lambda node: (node.parts, node.meta), lambda meta, parts: kind(meta=meta, parts=parts)
    )
    serializable(kind)


_TUPLES = {
    "Fit": "x value gradient",
    "Outcome": "fit decade damping stride failed",
    "Slacks": "y p q s t",
}
# For each released module: its classes that have gone, and the new home of each that has moved.
# No module of today's `default` may take one of these names.
_CLASSES: dict[str, dict[str, Any]] = {
    # 0.1.0.
    "algorithms.annealing": {"Annealing": Default},
    "algorithms.gist": {"Memory": "algorithms.gist.GISTState"},
    "algorithms.inexact": {"Memory": "algorithms.inexact.InexactState"},
    "algorithms.ladmap": {"Alternating": "default.splitting.alternating.Alternating"},
    "algorithms.metric": {"Memory": "algorithms.metric.MetricState"},
    "algorithms.multistart": {"MultiStart": Default, "Rescue": Default, "Search": Dropped},
    "algorithms.newton": {},
    "algorithms.newton.dual": {"DualNewton": Default, "Memory": Dropped},
    "algorithms.newton.multipliers": {"NewtonMultipliers": Default, "Memory": Dropped},
    "algorithms.newton.successive": {"Successive": Default, "Memory": Dropped},
    "algorithms.primal_dual": {"PrimalDual": Default, "Memory": Dropped},
    "algorithms.projected": _moved("default.splitting.projected", "Projected", "Whitening", "Axis"),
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
    # 0.2.0.
    "default.alternating": _moved("default.splitting.alternating", "Alternating"),
    "default.annealing": _gone("Annealing"),
    "default.blocks": _moved("default.splitting.blocks", "Continued", "Secant"),
    "default.consensus": _moved("default.splitting.consensus", "Consensus", "ConsensusState"),
    "default.multistart": _gone("MultiStart Rescue", "Search"),
    "default.newton.dual": _gone("DualNewton", "DualNewtonState"),
    "default.newton.interior": _gone("InteriorPoint", "InteriorState Slacks"),
    "default.newton.multipliers": _gone("NewtonMultipliers", "MultipliersState"),
    "default.newton.samples": _gone("Undecided", "Runs"),
    "default.newton.successive": _gone("Successive", "SuccessiveState"),
    "default.primal_dual": _gone("PrimalDual WatchedDenoising", "PrimalDualState"),
    "default.projected": _moved("default.splitting.projected", "Projected", "Whitening", "Axis"),
    "default.proximal": _gone("Proximal"),
    "default.regression": {},
    "default.regression.memory": _gone("", "SearchState WorkingSetsState"),
    "default.regression.planning": _gone("", "Plan"),
    "default.regression.solver": _gone("WorkingSets", "SearchState WorkingSetsState"),
    "default.regression.subproblem": _gone("", "Fit Outcome"),
    "default.regression.task": _gone("", "Fit Outcome"),
    "default.sample_dual": _gone("SampleDual", "SampleDualState"),
    "default.switching": _gone("Switch Watched", "Part Progress"),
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
        if _old.startswith("default."):
            _keep_for_exports(_module.__name__, _name)
