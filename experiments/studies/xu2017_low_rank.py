"""Xu, Liu, Lin and Yang: LA-ADMM against other rules for β, on two low-rank problems.

Settings that the paper leaves open, and departures from it:

- scikit-image's horse (66 × 80) stands in for "shape", and ‖·‖₂,₁ is over columns.
- The LADMAP rule has ρ₀ = 1.9 and ε₂ = 1e-5, and residual balancing is ours.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jadmm
from experiments import low_rank_data
from experiments.context import Context
from jadmm import models, wrappers

PARTS = ("regression", "representation")


def run(context: Context) -> None:
    rng = np.random.default_rng(0)
    if context.wants("regression"):
        rows, columns, outputs, rank = (40, 8, 5, 2) if context.quick else (1000, 100, 50, 20)
        A = rng.standard_normal((rows, columns))
        truth = low_rank_data.truncated(rng.standard_normal((columns, outputs)), rank)
        C = A @ truth + 0.01 * rng.standard_normal((rows, outputs))
        problem = models.robust_regression(A, C, rows / 10)
        _compare(context, "regression", problem, 1.0, 100, 1e-3, length=2, count=10, factor=10)
    if context.wants("representation"):
        from skimage.data import horse

        thinning = 32 if context.quick else 5
        problem = models.low_rank_representation(horse()[::thinning, ::thinning], 0.1)
        # The paper's objective is ten times this one, and so are its multiplier and its β.
        _compare(context, "representation", problem, 10.0, 1000, 1e-2, length=20, count=2, factor=2)


def _first_block(state: jadmm.State) -> Any:
    return state.x[0]


def _compare(
    context: Context, name: str, problem: Any, scale: float, steps: int, beta: float, **stages: int
) -> None:
    """Every method starts from zero and is judged with the error block eliminated."""
    import matplotlib.pyplot as plt

    def objective(W: Any) -> float:
        error = -problem.residual((W, jnp.zeros_like(problem.b[0])))[0]
        return scale * float(problem.objective((W, error)))

    def curve(solver: jadmm.Solver | None) -> np.ndarray:
        found = jadmm.trace(problem, solver, steps, every=steps // 50, record=_first_block)
        return np.array([objective(W) for W in np.asarray(found.history.recorded)])

    def growing(beta: float, factor: float) -> jadmm.Solver:
        return wrappers.adaptive_penalty(jadmm.ladmap(beta / scale), factor, threshold=1e-5)

    fixed = {10.0**k: curve(growing(10.0**k, 1.0)) for k in range(-3, 4)}
    best, *_, worst = sorted(fixed, key=lambda beta: fixed[beta][-1])
    start = jadmm.ladmap(beta / scale)
    staged = wrappers.stages(start, **stages)
    curves = {
        f"best fixed β = {best:g}": fixed[best],
        f"worst fixed β = {worst:g}": fixed[worst],
        f"fixed at the others' first β = {beta:g}": fixed[beta],
        "LADMAP rule": curve(growing(beta, 1.9)),
        "LA-ADMM": curve(wrappers.restarts(staged)),
        "LA-ADMM, β never reset": curve(wrappers.restarts(staged, reset_beta=False)),
    }
    if not context.quick:
        curves["residual balancing"] = curve(wrappers.residual_balancing(start, every=1))
        curves["default solver"] = curve(None)
    least = min(values.min() for values in curves.values())
    header = ["method", *(f"objective after {steps * k // 50}" for k in (5, 25, 50))]
    rows = [[key, *(f"{v:.6g}" for v in values[[4, 24, 49]])] for key, values in curves.items()]
    context.table(f"xu2017_{name}", header, rows)

    figure, axis = plt.subplots(figsize=(6, 4))
    for label, values in curves.items():
        gaps = np.maximum(values / least - 1, 1e-8)
        axis.semilogy(np.arange(1, 51) * (steps // 50), gaps, label=label)
    axis.set(xlabel="steps", ylabel="relative gap to the least value seen", title=name)
    axis.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    context.figure(f"xu2017_{name}", figure)
