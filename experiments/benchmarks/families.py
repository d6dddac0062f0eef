"""Multinomial, Cox and SLOPE fits. With `variant`, each poses other data at another size."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import jadmm
from experiments.benchmarks import designs
from experiments.benchmarks.harness import Case, Contender, timed
from experiments.benchmarks.race import ladder
from experiments.context import Context
from jadmm import losses, penalties

SHARE = 0.1  # Of the zeroing weight.


def _data(context: Context, variant: bool, *shapes: tuple[int, int]) -> tuple[Any, np.ndarray, Any]:
    """A generator, a design, and a function that draws scores of unit variance from few columns."""
    rng, (n, p) = (
        np.random.default_rng(int(variant)),
        (40, 30) if context.quick else shapes[variant],
    )
    X = designs.factor_columns(rng, n, p, 1.0)

    def scores() -> np.ndarray:
        t = X[:, rng.choice(p, 15, replace=False)] @ rng.normal(size=15)
        return t / t.std()

    return rng, X, scores


def _adelie(X: np.ndarray, glm: Callable[[Any], Any], weight: float) -> list[Contender]:
    """From zero, and by the short path that its screening is made for."""
    columns = np.asfortranarray(X)

    def contender(name: str, path: Any) -> Contender:
        @timed
        def run(tol: float) -> np.ndarray:
            os.environ.setdefault("OMP_PROC_BIND", "FALSE")
            import adelie

            options = {"intercept": False, "early_exit": False, "progress_bar": False}
            options |= {"lmda_path": path, "penalty": np.ones(X.shape[1]), "irls_tol": tol}
            return adelie.grpnet(columns, glm(adelie.glm), tol=tol, **options).betas[-1].toarray()

        return Contender(name, run, ladder(2, 16), warm_up=True, needs="adelie")

    paths = {"adelie": [weight], "adelie, by a path": np.geomspace(weight / SHARE, weight, 10)}
    return [contender(*pair) for pair in paths.items()]


def multinomial(context: Context, variant: bool = False) -> Case:
    """Five classes, with features selected for all at once."""
    rng, X, scores = _data(context, variant, (1000, 2000), (600, 3500))
    t = 2 * np.column_stack([scores() for _ in range(5)])
    labels = np.argmax(t + rng.gumbel(size=t.shape), axis=1)
    rows = np.eye(5)[labels]
    weight = SHARE * np.linalg.norm(X.T @ (rows - 1 / 5), axis=1).max() / len(X)

    def objective(x: np.ndarray) -> float:
        x = x.reshape(-1, 5)
        fit = -np.sum(rows * special.log_softmax(X @ x, axis=1)) / len(X)
        return fit + weight * np.linalg.norm(x, axis=1).sum()

    return Case(
        name="multinomial, {} x {}".format(*X.shape),
        build=lambda: jadmm.composite(losses.multinomial(X, labels), penalties.l21(weight, axis=1)),
        objective=objective,
        gap=1e-6,
        target=0.5,
        peers=_adelie(X, lambda glm: glm.multinomial(rows), weight / 5),  # Its loss is a fifth.
    )


def cox(context: Context, variant: bool = False) -> Case:
    """A third of the times are censored."""
    rng, X, scores = _data(context, variant, (500, 5000), (900, 3000))
    time, event = rng.exponential(np.exp(-1.5 * scores())), 1.0 * (rng.random(len(X)) < 2 / 3)
    at_risk, columns = 1.0 * (time[None] >= time[:, None]), np.asfortranarray(X)
    weight = SHARE * abs(X.T @ (event - (event / at_risk.sum(axis=1)) @ at_risk)).max() / len(X)

    def objective(x: np.ndarray) -> float:
        t = X @ x.ravel()
        return np.mean(event * (np.log(at_risk @ np.exp(t)) - t)) + weight * abs(x).sum()

    @timed
    def skglm(tol: float) -> np.ndarray:
        from skglm import datafits, penalties, solvers

        y, solver = (
            np.c_[time, event],
            solvers.ProxNewton(tol=tol * weight, fit_intercept=False, max_iter=200),
        )
        return solver.solve(columns, y, datafits.Cox(), penalties.L1(weight))[0]

    def family(glm: Any) -> Any:
        return glm.cox(0 * time, time, event, tie_method="breslow")

    return Case(
        name="cox, {} x {}".format(*X.shape),
        build=lambda: jadmm.composite(losses.cox(X, time, event), penalties.l1(weight)),
        objective=objective,
        gap=1e-6,
        target=0.5,
        peers=[*_adelie(X, family, weight), Contender("skglm", skglm, ladder(0, 8), True, "skglm")],
    )


def slope(context: Context, variant: bool = False) -> Case:
    """Least squares, with the weights of Benjamini and Hochberg at a level of 0.1."""
    rng, X, scores = _data(context, variant, (500, 5000), (900, 3000))
    (n, p), y, columns = X.shape, 2 * scores() + rng.normal(size=len(X)), np.asfortranarray(X)
    w = stats.norm.isf(0.1 * np.arange(1, p + 1) / (2 * p))
    w *= SHARE * np.max(np.cumsum(np.sort(abs(X.T @ y))[::-1]) / np.cumsum(w)) / n

    @timed
    def skglm(tol: float) -> np.ndarray:
        from skglm import datafits, penalties, solvers

        solver = solvers.FISTA(max_iter=20_000, tol=tol, opt_strategy="fixpoint")
        return solver.solve(columns, y, datafits.Quadratic(), penalties.SLOPE(w))[0]

    return Case(
        name=f"slope, {n} x {p}",
        build=lambda: jadmm.composite(losses.least_squares(X, y), penalties.slope(w)),
        objective=lambda x: np.mean((X @ x - y) ** 2) / 2 + w @ np.sort(abs(x))[::-1],
        gap=1e-6,
        target=0.5,
        peers=[Contender("skglm", skglm, ladder(3, 12)[::2], True, "skglm")],
    )
