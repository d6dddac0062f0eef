"""Figures 1 and 2 of Qiao, Zhang, Lu and Su, "Adaptive linearized alternating direction method of
multipliers for non-convex compositely regularized optimization problems".

The paper plots against time; these plot against steps, where a line search counts as one.

Settings that the paper leaves open, and departures from it:

- Our choices are δ = L, the caps, Figure 1's γ = 1e-4, θ = 0.1 and row scaling, Figure 2's
  estimated L, and G: the graphical lasso's graph at 0.1, on the first split's correlations.
- Runs do not stop early. The search accepts any β at Lemma 3's bound.
- w8a joins its two files, as the paper's 64,700 rows imply. Classes may be numbered otherwise than
  in the paper.
"""

import functools
import warnings
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.stats
from scipy.sparse.linalg import norm as sparse_norm

import jadmm
from experiments.context import Context
from jadmm import losses, operators, penalties

PARTS = ("figure1", "figure2", "converged")
TEXT_SETS = ("classic", "hitech", "la1")
CAPS = (0.1, 1.0)  # The paper states no θ.
GRAPH_SETS = ("20news", "a9a", "mushrooms", "w8a")
STEPS = 1000  # The paper's limit.
EVERY = 10  # Steps between records.


def load(context: Context, name: str) -> tuple[Any, np.ndarray]:
    """X and labels ±1, with the first half of the classes positive."""
    if context.quick:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((100, 6)).cumsum(axis=1)
        return X, np.sign(X[:, 2] + rng.logistic(size=100))
    parts = [context.load(part) for part in (("w8a", "w8a_test") if name == "w8a" else (name,))]
    X = scipy.sparse.vstack([part["X"] for part in parts], format="csr")
    y = np.concatenate([part["y"] for part in parts])
    classes = np.unique(y)
    return X, np.where(y < classes[len(classes) // 2], 1.0, -1.0)


def _iterate(state: jadmm.State) -> jax.Array:
    return state.x


def methods(lipschitz: float) -> dict[str, jadmm.Solver]:
    """With unit rows the paper's bound on L is 0.25; `lipschitz` is the true constant."""
    ada = functools.partial(jadmm.ada_ladmm, lipschitz=0.25)
    monotone = functools.partial(jadmm.gist, rule="last", window=1, factor=1.1)
    return {
        "AdaLADMM, last, 0.1": ada(0.1),
        **{f"AdaLADMM, constant, {b:g}": ada(b, rule="constant") for b in (0.1, 1.0, 10.0, 100.0)},
        "LADMM": jadmm.ladmm("bound", lipschitz=0.25),
        "GIST, last, 0.1": monotone(0.1),
        "GIST, fixed at 0.25": monotone(0.25),
        # Not in the paper: the same ratio of the first β to L, with the true L.
        "AdaLADMM, last, true L": ada(0.4 * lipschitz, lipschitz=lipschitz),
        "GIST, last, true L": monotone(0.4 * lipschitz),
        "GIST, Barzilai-Borwein": jadmm.gist(0.1),
    }


def figure1(context: Context) -> None:
    """Capped-ℓ1 logistic regression on documents of unit norm, with γ = 1e-4 and θ = 0.1."""
    names, steps = (("generated",), 20) if context.quick else (TEXT_SETS, STEPS)
    figure, axes = plt.subplots(1, len(names), figsize=(12, 3.6), squeeze=False)
    finals: dict[str, list[Any]] = {}
    for axis, name in zip(axes[0], names, strict=True):
        X, y = load(context, name)
        lengths = sparse_norm(scipy.sparse.csr_array(X), axis=1)
        X = scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ X
        problem = jadmm.composite(losses.logistic(X, y), penalties.capped_l1(1e-4, 0.1))
        lipschitz = float(jax.jit(lambda loss: loss.lipschitz())(problem.loss))
        finals.setdefault("(true L)", []).append(lipschitz)
        for label, solver in list(methods(lipschitz).items())[: 1 if context.quick else None]:
            history = jadmm.trace(problem, solver, steps, every=EVERY).history
            style = "--" if label.startswith("GIST") else "-"
            axis.plot(history.iterations, history.objective, style, label=label)
            finals.setdefault(label, []).append(history.objective[-1])
        axis.set(title=name, xlabel="step")
    axes[0, 0].set_ylabel("objective")
    axes[0, -1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    header = f"objective after {steps} steps", *names
    context.table("qiao2017_figure1", header, [(label, *row) for label, row in finals.items()])
    context.figure("qiao2017_figure1", figure)


def folds(count: int) -> list[np.ndarray]:
    """Five random fifths of the rows, each a mask."""
    order = np.random.default_rng(0).permutation(count)
    return [np.isin(np.arange(count), part) for part in np.array_split(order, 5)[::-1]]


def graph_penalties(X: Any) -> tuple[dict[str, Any], int]:
    """ℓ1 and capped ℓ1 on F = [G; I], for the graphical lasso's graph G; and G's edge count."""
    edges = jadmm.models.feature_graph(X, 0.1)
    F = operators.stack(operators.graph(edges, X.shape[1]), operators.identity())
    capped = {f"capped ℓ1, θ = {cap:g}": penalties.capped_l1(1e-5, cap) @ F for cap in CAPS}
    return {"ℓ1": penalties.l1(1e-5) @ F} | capped, len(edges)


def row_losses(X: Any, y: np.ndarray, x: Any) -> np.ndarray:
    """The logistic loss of each row, along the last axis."""
    return np.logaddexp(0, -y * (X @ np.asarray(x).T).T)


def figure2(context: Context) -> None:
    """Test loss with ℓ1 and capped ℓ1, along the paper's method."""
    names, steps = (("generated",), 20) if context.quick else (GRAPH_SETS, STEPS)
    figure, axes = plt.subplots(1, len(names), figsize=(12, 3), squeeze=False, layout="tight")
    rows = []
    for axis, name in zip(axes[0], names, strict=True):
        X, y = load(context, name)
        test = folds(len(y))[0]
        (terms, edges), loss = graph_penalties(X[~test]), losses.logistic(X[~test], y[~test])
        for label, term in terms.items():
            problem = jadmm.composite(loss, term)
            run = jadmm.trace(problem, jadmm.ada_ladmm(0.1), steps, every=EVERY, record=_iterate)
            curve = row_losses(X[test], y[test], run.history.recorded).mean(axis=-1)
            axis.plot(run.history.iterations, curve, label=label)
            rows.append([name, edges, label, run.objective, curve[-1]])
        axis.set(title=name, xlabel="step")
    axes[0, 0].set_ylabel("test loss")
    axes[0, 0].legend(frameon=False)
    header = ["data", "edges", "penalty", f"objective at step {steps}", "test loss"]
    context.table("qiao2017_figure2", header, rows)
    context.figure("qiao2017_figure2", figure)


def converged(context: Context) -> None:
    """Figure 2's problems by the default solver, with each fifth of the rows held out in turn.

    The graph, which reads no labels, stays that of the first split.
    """
    # The quick run names the paper's method, which compiles in a fraction of the time.
    options = {"solver": jadmm.ada_ladmm(0.1), "max_iter": 20} if context.quick else {}
    rows = []
    for name in ("generated",) if context.quick else GRAPH_SETS:
        X, y = load(context, name)
        tests, scores = folds(len(y)), {}
        for label, term in graph_penalties(X[~tests[0]])[0].items():
            scores[label], fits = np.zeros(len(y)), []
            for test in tests:
                loss = losses.logistic(X, y, sample_weight=~test / np.mean(~test))
                with warnings.catch_warnings():  # The table counts them.
                    warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
                    fits.append(jadmm.solve(jadmm.composite(loss, term), **options))
                scores[label][test] = row_losses(X[test], y[test], fits[-1].x)
            excess = scores[label] - scores["ℓ1"]
            wins = sum(excess[test].mean() < 0 for test in tests)
            versus = f"{scores[label].mean():.5f}", excess.mean(), scipy.stats.sem(excess), wins
            largest = max(abs(np.asarray(fit.x)).max() for fit in fits)
            failed = sum(not fit.converged for fit in fits)
            rows.append([name, label, fits[0].objective, *versus, largest, failed])
    header = ["data", "penalty", "objective, first split", "test loss", "over ℓ1", "standard error"]
    header += ["splits won", "largest coefficient", "unconverged"]
    context.table("qiao2017_converged", header, rows)


def run(context: Context) -> None:
    for part in (figure1, figure2, converged):
        if context.wants(part.__name__):
            part(context)
