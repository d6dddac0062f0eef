"""SAG-ADMM and SAGA-ADMM: the stochastic step, with a table of each sample's last gradient.

Zeng, Wang, Bai and Shen, "An accelerated stochastic ADMM for nonconvex and nonsmooth finite-sum
optimization", take SAG-ADMM as a baseline. SAGA's table is filled at the start point, and SAG's
starts at zero.
"""

from typing import Any

from jadmm.algorithms.stochastic.estimators import Tabulated
from jadmm.algorithms.stochastic.step import StochasticADMM, build
from jadmm.state import Solver


def saga_admm(
    beta: Any = None,
    *,
    step_size: Any = None,
    batch_size: int | None = None,
    equilibrate: bool | None = None,
) -> Solver:
    """SAGA-ADMM, for a smooth loss. See `sadmm` for the arguments.

    Its table holds one number a sample for a linear model, and a whole gradient a sample for
    `losses.per_sample`.
    """
    shared = beta, step_size, batch_size, equilibrate
    return build(StochasticADMM, "saga_admm", Tabulated(biased=False), *shared)


def sag_admm(
    beta: Any = None,
    *,
    step_size: Any = None,
    batch_size: int | None = None,
    equilibrate: bool | None = None,
) -> Solver:
    """SAG-ADMM: as `saga_admm`, but it steps along the table's sum, which lags and is biased."""
    shared = beta, step_size, batch_size, equilibrate
    return build(StochasticADMM, "sag_admm", Tabulated(biased=True), *shared)
