"""Fused regression with ℓ1 and with SCAD, on the US real interest rate from 1959 to 2009.

The quarterly series (public domain, from the Federal Reserve and the Bureau of Labor Statistics)
ships with statsmodels. The model gives each quarter a level, and penalises both the levels and
their changes. Each penalty gets the weight with the least cross-validated error.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata

import jadmm
from experiments.context import Context
from jadmm import losses, operators, penalties

PARTS = ("fit",)
FOLDS = 5
# ℓ1 charges a jump w times its size, and SCAD at most 2.35 w², so their useful weights differ.
PENALTIES = {
    "ℓ1": (penalties.l1, np.geomspace(0.005, 0.16, 11)),
    "SCAD": (penalties.scad, np.geomspace(0.025, 0.8, 11)),
}


def fit(penalty: Any, weight: float, y: np.ndarray, rows: np.ndarray) -> jadmm.Solution:
    """Fits the levels to the chosen rows. No solver is named and nothing is tuned."""
    n = len(y)
    problem = jadmm.composite(
        losses.least_squares(operators.identity(), y, sample_weight=rows),
        penalty(weight / np.sqrt(n)),
        penalty(weight) @ operators.difference(n),
    )
    return jadmm.solve(problem)


def held_out_error(penalty: Any, weight: float, y: np.ndarray) -> float:
    """The root mean square error of predicting each quarter from a fit that left it out."""
    fold, prediction = np.arange(len(y)) % FOLDS, np.zeros_like(y)
    for k in range(FOLDS):
        # A hidden quarter takes the level of the one before it, since a jump may fall either side.
        hidden = np.flatnonzero(fold == k)
        prediction[hidden] = np.asarray(fit(penalty, weight, y, fold != k).x)[abs(hidden - 1)]
    return float(np.sqrt(np.mean((prediction - y) ** 2)))


def run(context: Context) -> None:
    data = macrodata.load_pandas().data[1:]  # The first quarter has no inflation figure.
    year, y = (data.year + (data.quarter - 1) / 4).to_numpy(), data.realint.to_numpy()
    if context.quick:
        year, y = year[60:110], y[60:110]
    figure, axes = plt.subplots(2, figsize=(9, 4.8), sharex=True, sharey=True, layout="tight")
    rows = []
    for axis, colour, name in zip(axes, ("#1f6fb4", "#d1432b"), PENALTIES, strict=True):
        penalty, weights = PENALTIES[name]
        weights = weights[5:6] if context.quick else weights
        error, weight = min((held_out_error(penalty, w, y), w) for w in weights)
        solution = fit(penalty, weight, y, np.ones(len(y), bool))
        x = np.asarray(solution.x)
        jumps, zeros = np.count_nonzero(np.diff(x)), np.sum(x == 0)
        status = jadmm.Status(int(solution.status))
        rows.append((name, weight, error, jumps, zeros, abs(np.diff(x)).max(), status))

        axis.axhline(0, color="0.85", linewidth=0.8)
        axis.plot(year, y, ".", color="0.65", markersize=4)
        axis.step(year, x, where="mid", color=colour, linewidth=2)
        axis.set_title(
            f"{name}: {jumps} jumps, held-out error {error:.2f}", loc="left", color=colour
        )
        axis.set_ylabel("% a year")
        axis.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Regimes of the US real interest rate, by fused regression", fontweight="bold")
    header = "penalty", "weight", "held-out error", "jumps", "exact zeros", "largest jump", "status"
    context.table("demo", header, rows)
    context.figure("demo", figure)
