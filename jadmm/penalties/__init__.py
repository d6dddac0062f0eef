"""Penalties and constraints. Each has `value(x)` and `prox(v, step)`; `penalty @ F` is r(F x)."""

from jadmm.penalties import pairs  # noqa: F401
from jadmm.penalties.algebra import shifted
from jadmm.penalties.barriers import kl_divergence, log_det
from jadmm.penalties.base import Penalty
from jadmm.penalties.denoisers import denoiser
from jadmm.penalties.entrywise import l1, squared_l2
from jadmm.penalties.groups import group_l2, l21
from jadmm.penalties.matrices import nuclear, nuclear_ball, psd, spectral
from jadmm.penalties.nonconvex import capped_l1, l0, l_half, log_sum, mcp, scad
from jadmm.penalties.norms import grouped
from jadmm.penalties.ranked import l0_ball, l1_ball, slope
from jadmm.penalties.sets import box, l2_ball, nonnegative, simplex

__all__ = [
    "Penalty",
    "box",
    "capped_l1",
    "denoiser",
    "group_l2",
    "grouped",
    "kl_divergence",
    "l0",
    "l0_ball",
    "l1",
    "l1_ball",
    "l2_ball",
    "l21",
    "l_half",
    "log_det",
    "log_sum",
    "mcp",
    "nonnegative",
    "nuclear",
    "nuclear_ball",
    "psd",
    "scad",
    "shifted",
    "simplex",
    "slope",
    "spectral",
    "squared_l2",
]
