from jadmm.algorithms.inexact import inexact_admm
from jadmm.algorithms.stochastic.la_sadmm import la_sadmm, la_sadmm_parameters
from jadmm.algorithms.stochastic.sadmm import sadmm
from jadmm.algorithms.stochastic.saga import sag_admm, saga_admm
from jadmm.algorithms.stochastic.svrg import asvrg_admm, svrg_admm
from jadmm.optax_bridge import as_optax

__all__ = [
    "as_optax",
    "asvrg_admm",
    "inexact_admm",
    "la_sadmm",
    "la_sadmm_parameters",
    "sadmm",
    "sag_admm",
    "saga_admm",
    "svrg_admm",
]
