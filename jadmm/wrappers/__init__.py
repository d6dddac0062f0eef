"""Wrappers: each takes a solver first and returns another. At most one may steer β."""

from jadmm.wrappers.acceleration import anderson
from jadmm.wrappers.averaging import average
from jadmm.wrappers.balancing import residual_balancing, spectral
from jadmm.wrappers.base import BetaRule, Wrapper, steerable
from jadmm.wrappers.growth import adaptive_penalty, geometric, scheduled
from jadmm.wrappers.potential import line_search
from jadmm.wrappers.staging import restarts, stages

__all__ = [
    "BetaRule",
    "Wrapper",
    "adaptive_penalty",
    "anderson",
    "average",
    "geometric",
    "line_search",
    "residual_balancing",
    "restarts",
    "scheduled",
    "spectral",
    "stages",
    "steerable",
]
