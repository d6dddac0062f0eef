"""The papers' nonconvex models at the default `tol`, beside the checkout in JADMM_BASELINE.

No other library fits them. The ratio is the baseline's time over jadmm's, and the excess is how
far jadmm's objective lies above the baseline's.
"""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from experiments.benchmarks import baseline, designs, saved
from experiments.benchmarks.race import Record
from experiments.benchmarks.regression import Regression
from experiments.benchmarks.warm import Warm
from experiments.context import Context
from experiments.datasets import MissingData

PARTS = ("capped_a9a", "capped_w8a", "scad_colon", "scad_correlated")
HEADER = (
    "case",
    "jadmm (s)",
    "objective",
    "baseline (s)",
    "its objective",
    "ratio",
    "excess (%)",
    "first call (s)",
)
BUDGET = 3.0  # The seconds after which a solve is not repeated.
TIMEOUT = 300.0


def _models(context: Context, part: str) -> Iterator[tuple[str, Regression]]:
    if part == "scad_correlated":
        shape = (30, 40) if context.quick else (500, 5000)
        for seed in range(context.seed, context.seed + context.draws):
            yield f"{part}_{seed}", designs.fused_correlated(seed, *shape, "scad")
        return
    data = context.load(part.partition("_")[2])
    X, y = data["X"].astype(float), data["y"].astype(float)
    if part == "scad_colon":
        X, y = designs.standardized(np.log10(X)) / np.sqrt(len(y)), y - y.mean()
        yield part, Regression(X, y, "least_squares", "scad", 0.1, fusion=0.01, reduction="sum")
    else:
        yield part, Regression(X, y, "logistic", "capped_l1", 1e-4, 1e-4, data["edges"])


def _measure(solve: Callable[[None], Any], model: Regression, budget: float) -> tuple[float, float]:
    """The median seconds of up to seven solves, and the NumPy objective."""
    point, seconds = solve(None)
    times = [seconds]
    while sum(times) < budget and len(times) < 7:
        times.append(solve(None)[1])
    return statistics.median(times), np.inf if point is None else float(model.objective(point))


def _baseline(context: Context, name: str, model: Regression, budget: float) -> tuple | None:
    if records := saved.load(context, name, model):
        return tuple(map(float, records[0].runs[0]))
    if baseline.folder() is None:
        return None
    with baseline.solver(model, TIMEOUT) as solve:
        figures = _measure(solve, model, budget)
    saved.save(context, name, model, [Record("baseline", False, {0: figures})])
    return figures


def run(context: Context) -> None:
    rows, draws, budget = [], [], 0 if context.quick else BUDGET
    if baseline.folder() is None:
        print("To time another checkout too, set JADMM_BASELINE to its folder.")
    for part in context.only or (PARTS[-1:] if context.quick else PARTS):
        try:
            for name, model in _models(context, part):
                warm, compared = Warm(model), [""] * 4
                seconds, value = _measure(warm, model, budget)
                if other := _baseline(context, name, model, budget):
                    ratio, excess = other[0] / seconds, 100 * (value / other[1] - 1)
                    compared = f"{other[0]:.3g} {other[1]:.6g} {ratio:.3g} {excess:+.3f}".split()
                    draws += [(ratio, excess)] * (part == "scad_correlated")
                row = [name, f"{seconds:.3g}", f"{value:.6g}", *compared, f"{warm.first:.2g}"]
                print(*row, sep=" | ", flush=True)
                rows.append(row)
        except MissingData as error:
            print(f"Skipping {part}. {error}")
    context.table("nonconvex_speed", HEADER, rows)
    if len(draws) > 1:
        ratio, excess = np.median(draws, axis=0)
        print(f"Over {len(draws)} draws: median ratio {ratio:.3g}, median excess {excess:+.3f}%.")
