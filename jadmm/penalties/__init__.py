"""Penalties and constraints. Each has `value(x)` and `prox(v, step)`; `penalty @ F` is r(F x)."""

from jadmm.penalties.base import Penalty
from jadmm.penalties.entrywise import l1, squared_l2
from jadmm.penalties.groups import group_l2, l21
from jadmm.penalties.matrices import nuclear, psd, spectral
from jadmm.penalties.nonconvex import capped_l1, l0, l_half, log_sum, mcp, scad
from jadmm.penalties.sets import box, l2_ball, nonnegative, simplex

__all__ = [
    "Penalty",
    "box",
    "capped_l1",
    "group_l2",
    "l0",
    "l1",
    "l2_ball",
    "l21",
    "l_half",
    "log_sum",
    "mcp",
    "nonnegative",
    "nuclear",
    "psd",
    "scad",
    "simplex",
    "spectral",
    "squared_l2",
]
