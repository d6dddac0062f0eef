"""Tables 2 to 6 and Figures 2 to 5 of Xiu, Liu, Li and Kong, "Alternating direction method of
multipliers for nonconvex fused regression problems".

Settings that the paper leaves open, and departures from it:

- The paper gives no μ. Here it doubles every 10 steps, from 0.25 to 8.
- Figures 3 and 4 use σ = 0.1, and x is constant within each of 80 runs.
- Algorithm 1 stops on the paper's rule, so its status is `STALLED`. The fused lasso is solved to
  tolerance.
- Colon is put on a log scale, with centred unit columns and centred labels.
- The cross-validation has 5 folds, τ₁ from 0.02 to 1 and τ₂ from 0.5 to 8. Logistic noise mostly
  selects the largest τ₂, so a wider grid might do better.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jadmm
from experiments.context import Context
from jadmm import losses, operators, penalties, stopping, wrappers

PARTS = ("gaussian", "logistic", "tuned", "convergence", "colon")
# The noise levels, the numbers of the two tables, and the figure with its level.
NOISES = {
    "gaussian": ((0.001, 0.01, 0.1, 1.0), (2, 3), (2, 1.0)),
    "logistic": ((0.001, 0.01, 0.1, 1.0, 10.0), (4, 5), (5, 10.0)),
}
RULE_TOL = 1e-3
GRIDS = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0), (0.5, 1.0, 2.0, 4.0, 8.0)  # Of τ₁ and τ₂, for `tuned`.
DRAWS = 10


class Sample(NamedTuple):
    X: np.ndarray
    truth: np.ndarray
    noise: np.ndarray

    @property
    def y(self) -> np.ndarray:
        return self.X @ self.truth + self.noise


def sample(context: Context, kind: str, sigma: float, seed: int = 0) -> Sample:
    """Unit columns, and 80 equal runs of coefficients of which 10 are uniform on [−3, 3]."""
    n, p = (45, 160) if context.quick else (720, 2560)
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    truth, active = np.zeros((80, p // 80)), rng.choice(80, 10, replace=False)
    truth[active] = rng.uniform(-3, 3, (10, 1))
    noise = rng.standard_normal(n) if kind == "gaussian" else rng.logistic(size=n)
    return Sample(X / np.linalg.norm(X, axis=0), truth.ravel(), sigma * noise)


def fused(penalty: Callable[..., Any], X: np.ndarray, y: np.ndarray) -> Callable[..., Any]:
    """The problem as a function of τ₁ and τ₂."""
    loss, differences = losses.least_squares(X, y, reduction="sum"), operators.difference(len(X.T))
    return lambda one, two: jadmm.composite(loss, penalty(one), penalty(two) @ differences)


def algorithm_1(first: float = 0.25, last: float = 8.0) -> jadmm.Solver:
    """The paper grows μ from a small value by a constant ratio, and gives neither number."""
    return wrappers.geometric(jadmm.admm(first), 2.0, max_beta=last, every=10)


def fits(X: np.ndarray, y: np.ndarray, weights: Any, by_default: bool = False) -> dict[str, Any]:
    """The fused lasso's optimum, and SCAD by the paper's method and maybe by the default one."""
    lasso, scad = (fused(penalty, X, y)(*weights) for penalty in (penalties.l1, penalties.scad))
    rule = stopping.relative_step(RULE_TOL)
    with warnings.catch_warnings():  # The tables show each status.
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        found = {
            "fused lasso": jadmm.solve(lasso, None if by_default else jadmm.gist()),
            "SCAD, Algorithm 1": jadmm.solve(scad, algorithm_1(), stop=rule, max_iter=5000),
        }
        return found | ({"SCAD, default solver": jadmm.solve(scad)} if by_default else {})


def outcome(solution: jadmm.Solution) -> tuple[Any, ...]:
    return solution.objective, solution.iterations, jadmm.Status(int(solution.status))


def recovery(context: Context, kind: str) -> None:
    sigmas, tables, (number, shown) = NOISES[kind]
    rows, ratios = [], []
    for sigma in sigmas:
        data = sample(context, kind, sigma)
        ratios.append((sigma, 10 * np.log10(data.truth.var() / data.noise.var())))
        found, active = fits(data.X, data.y, (0.5, 0.5)), data.truth != 0
        for name, solution in found.items():
            error = abs(np.asarray(solution.x) - data.truth)
            on, off = ((np.sum(e < 0.1), e.max()) for e in (error[active], error[~active]))
            relative = np.linalg.norm(error) / np.linalg.norm(data.truth)
            rows.append((sigma, name, *on, *off, relative, *outcome(solution)))
        if sigma == shown:
            figure, axes = plt.subplots(len(found), figsize=(8, 4.5), sharex=True, layout="tight")
            for axis, (name, solution) in zip(axes, found.items(), strict=True):
                axis.plot(solution.x, color="C3", linewidth=0.8, label="estimate")
                axis.plot(data.truth, color="k", linewidth=1, label="truth")
                axis.set_title(f"{name}; {kind} noise, σ = {sigma:g}", loc="left")
            axes[0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95), frameon=False)
            axes[-1].set_xlabel("coefficient")
            context.figure(f"xiu2019_figure{number}", figure)
    counts = f"within 0.1, of {active.sum()} in G", f"under 0.1, of {(~active).sum()} off G"
    errors = counts[0], "largest error in G", counts[1], "largest off G", "relative error"
    header = "σ", "method", *errors, "objective", "steps", "status"
    context.table(f"xiu2019_table{tables[0]}", header, rows)
    context.table(f"xiu2019_table{tables[1]}", ("σ", "SNR (dB)"), ratios)


def tuned(context: Context) -> None:
    """σ = 1, with each penalty's weights chosen by 5-fold cross-validation in each draw."""
    kinds, draws, grids, solver = tuple(NOISES), DRAWS, GRIDS, None
    choices = {"fused lasso": penalties.l1, "SCAD": penalties.scad}
    if context.quick:  # SCAD and the default solver take long to compile.
        kinds, draws, grids, solver = kinds[:1], 1, ((0.5,), (1.0, 2.0)), jadmm.gist()
        del choices["SCAD"]
    rows, errors = [], {}
    for kind, seed, (name, penalty) in itertools.product(kinds, range(draws), choices.items()):
        data = sample(context, kind, 1.0, seed)
        build = fused(penalty, data.X, data.y)
        found = jadmm.cross_validate(build, *grids, solver=solver, max_bytes=0)
        error = np.linalg.norm(found.solution.x - data.truth) / np.linalg.norm(data.truth)
        errors.setdefault(kind, {}).setdefault(name, []).append(error)
        failed = np.count_nonzero(found.status) + (not found.solution.converged)
        rows.append((kind, seed, name, *found.weights, error, failed))
    header = "noise", "seed", "method", "τ₁", "τ₂", "relative error", "unconverged"
    context.table("xiu2019_tuned_draws", header, rows)
    rows = []
    for kind, by_name in errors.items():
        least = np.min(list(by_name.values()), axis=0)
        for name, own in by_name.items():
            rows.append((kind, name, np.mean(own), min(own), max(own), np.sum(own == least)))
    header = "noise", "method", "mean relative error", "least", "most", f"best in, of {draws} draws"
    context.table("xiu2019_tuned", header, rows)


def _observe(state: jadmm.State) -> tuple[Any, ...]:
    return state.x, jnp.linalg.norm(state.z[0]), jnp.linalg.norm(state.z[1])


def convergence(context: Context) -> None:
    """Where the paper's rule fires, with a moderate μ (Figure 3) and a large one (Figure 4)."""
    data, rows = sample(context, "gaussian", 0.1), []
    problem = fused(penalties.scad, data.X, data.y)(0.5, 0.5)
    for number, mu in ((3, (0.25, 8.0)), (4, (100.0, 100.0))):
        history = jadmm.trace(problem, algorithm_1(*mu), 400, record=_observe).history
        x, alpha, gamma = map(np.asarray, history.recorded)
        sizes = np.linalg.norm(x, axis=1)
        moves = np.linalg.norm(np.diff(x, axis=0, prepend=0), axis=1) / np.maximum(sizes, 1)
        fired = np.flatnonzero(moves < RULE_TOL)[:1]
        residual, objective = np.asarray(history.dual_residual), np.asarray(history.objective)
        label = f"{mu[0]:g} to {mu[1]:g}" if mu[0] < mu[1] else f"{mu[0]:g}"
        for step, note in [*((k, "the rule fires") for k in fired), (len(x) - 1, "the end")]:
            rows.append((label, note, step + 1, objective[step], residual[step]))

        figure, axes = plt.subplots(3, figsize=(6, 4.5), sharex=True, layout="tight")
        for axis, name, norms in zip(axes, "αβγ", (alpha, sizes, gamma), strict=True):
            axis.plot(history.iterations, norms)
            axis.set_ylabel(f"‖{name}‖")
            for step in fired:
                axis.axvline(step + 1, color="C3", linestyle="--")
        axes[0].set_title(f"μ = {label}; a dashed line marks where the paper's rule stops")
        axes[-1].set_xlabel("step")
        context.figure(f"xiu2019_figure{number}", figure)
    context.table("xiu2019_stopping", ("μ", "at", "step", "objective", "dual residual"), rows)


def colon(context: Context) -> None:
    if context.quick:
        data = sample(context, "gaussian", 0.1)
        X, y = data.X, np.sign(data.y)
    else:
        arrays = context.load("colon")
        X, y = np.log10(arrays["X"]), arrays["y"]
        X = (X - X.mean(0)) / (X.std(0) * np.sqrt(len(X)))
    rows = []
    for name, solution in fits(X, y - y.mean(), (0.1, 0.01), not context.quick).items():
        x = np.asarray(solution.x)
        rows.append(
            (name, np.sum(abs(x) > 0.01), np.sum(abs(np.diff(x)) > 0.01), *outcome(solution))
        )
    header = "method", "coefficients over 0.01", "jumps over 0.01", "objective", "steps", "status"
    context.table("xiu2019_table6", header, rows)


def run(context: Context) -> None:
    for kind in filter(context.wants, NOISES):
        recovery(context, kind)
    if context.wants("tuned"):
        tuned(context)
    if context.wants("convergence"):
        convergence(context)
    if context.wants("colon"):
        colon(context)
