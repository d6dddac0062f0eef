"""The composite cases. With `variant`, each poses other data of the same kind."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

import jadmm
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Case
from experiments.context import Context
from jadmm import losses, operators, penalties
from jadmm.default.settings import SWEEPS

SPARSE_ENTRY = 10  # The bytes of a stored nonzero: a float64 and a 16-bit index.


def fused_data(seed: int, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit columns, and 80 equal runs of coefficients of which 10 are nonzero."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X /= np.linalg.norm(X, axis=0)
    levels, active = np.zeros(80), rng.choice(80, 10, replace=False)
    levels[active] = rng.uniform(-3, 3, 10)
    return X, X @ np.repeat(levels, p // 80) + 0.1 * rng.standard_normal(n)


def fused_problem(
    X: Any, y: Any, sparsity: Any, fusion: Any, penalty: Any = penalties.l1
) -> jadmm.Problem:
    chain = penalty(fusion) @ operators.difference(X.shape[1])
    return jadmm.composite(losses.least_squares(X, y, reduction="sum"), penalty(sparsity), chain)


def fused_objective(X: Any, y: Any, sparsity: float, fusion: float, x: np.ndarray) -> float:
    return np.sum((X @ x - y) ** 2) / 2 + sparsity * abs(x).sum() + fusion * abs(np.diff(x)).sum()


def _fused_case(
    name: str, data: tuple, target: float, optimum: float | None, conics: list[str]
) -> Case:
    X, y, sparsity, fusion = data

    def expression(cp: Any, x: Any) -> Any:
        return (
            cp.sum_squares(X @ x - y) / 2 + sparsity * cp.norm1(x) + fusion * cp.norm1(cp.diff(x))
        )

    # The passes over X for each step and besides: gradient steps in float32, or dual Newton steps.
    each, besides = (1, 5) if len(y) > 320 else (5, 2)
    return Case(
        name,
        build=lambda: fused_problem(*data),
        objective=lambda x: fused_objective(*data, x),
        gap=1e-6,
        target=target,
        peers=[*peers.copt_fused(*data), *(peers.conic(n, X.shape[1], expression) for n in conics)],
        optimum=optimum,
        work=lambda solution: ((each * int(solution.iterations) + besides) * X.nbytes, 0),
    )


def fused(context: Context, variant: bool = False) -> Case:
    if context.quick:
        case = _fused_case("fused", (*fused_data(0, 30, 80), 0.5, 0.5), 1.5, None, ["Clarabel"])
        return dataclasses.replace(case, peers=case.peers[-1:])
    if variant:
        return _fused_case(
            "fused, 1000 x 4000", (*fused_data(1, 1000, 4000), 0.5, 0.5), 1.5, None, []
        )
    return _fused_case("fused", (*fused_data(0, 720, 2560), 0.5, 0.5), 1.5, 241.2356543, ["SCS"])


def colon_data(context: Context, variant: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Centred unit columns and centred targets: log gene expressions, or gasoline's spectra."""
    data = context.load("gasoline" if variant else "colon")
    X, y = data["X"].astype(float), data["y"].astype(float)
    return _standardized(X if variant else np.log10(X)) / np.sqrt(len(X)), y - y.mean()


def colon(context: Context, variant: bool = False) -> Case:
    name, optimum = ("colon, on gasoline", None) if variant else ("colon", 3.512355129)
    data = *colon_data(context, variant), 0.1, 0.01
    return _fused_case(name, data, 5, optimum, ["SCS", "Clarabel", "OSQP"])


def _standardized(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=0)) / X.std(axis=0)


def _log_loss(X: Any, y: np.ndarray, x: np.ndarray) -> float:
    return np.logaddexp(0, -y * (X @ x)).mean()


def _log_loss_expression(cp: Any, X: Any, y: np.ndarray, x: Any) -> Any:
    return cp.sum(cp.logistic(-cp.multiply(y, X @ x))) / len(y)


def graph_logistic(context: Context, variant: bool = False) -> Case:
    data, weight = context.load("w8a" if variant else "a9a"), 1e-4
    X, y, edges = data["X"].astype(float), data["y"].astype(float), data["edges"]
    (heads, tails), p = edges.T, X.shape[1]

    def expression(cp: Any, x: Any) -> Any:
        return _log_loss_expression(cp, X, y, x) + weight * (
            cp.norm1(x) + cp.norm1(x[heads] - x[tails])
        )

    pairs = float(np.sum(np.diff(X.indptr).astype(float) ** 2))
    return Case(
        "graph_logistic, on w8a" if variant else "graph_logistic",
        build=lambda: jadmm.composite(
            losses.logistic(X, y),
            penalties.l1(weight),
            penalties.l1(weight) @ operators.graph(edges, p),
        ),
        objective=lambda x: (
            _log_loss(X, y, x) + weight * (abs(x).sum() + abs(x[heads] - x[tails]).sum())
        ),
        gap=1e-6,
        target=30,
        peers=[peers.conic("Clarabel", p, expression)],
        optimum=None if variant else 0.3415020830,
        # Three passes over X a step, and a read and a write of the Hessian for each pair in a row.
        work=lambda s: (int(s.iterations) * (3 * SPARSE_ENTRY * X.nnz + 8 * pairs), 0),
    )


def text_logistic(context: Context, variant: bool = False) -> Case:
    data = context.load("classic" if variant else "hitech")
    X = data["X"].astype(float)
    lengths = np.sqrt(np.asarray(X.multiply(X).sum(axis=1)).ravel())
    X = scipy.sparse.csr_matrix(scipy.sparse.diags(1 / np.maximum(lengths, 1)) @ X)
    y = np.where(data["y"] <= data["y"].max() // 2, 1.0, -1.0)
    weight = float(abs(X.T @ y).max()) / (200 * len(y))
    return Case(
        "text_logistic, on classic" if variant else "text_logistic",
        build=lambda: jadmm.composite(losses.logistic(X, y), penalties.l1(weight)),
        objective=lambda x: _log_loss(X, y, x) + weight * abs(x).sum(),
        gap=1e-6,
        target=1,
        peers=peers.sparse_logistic(X, y, weight),
        optimum=None if variant else 0.3920819903,
        # Only the passes over all of X, and none of the steps on a working set.
        work=lambda solution: (2 * int(solution.iterations) * SPARSE_ENTRY * X.nnz, 0),
    )


def pathways(context: Context, variant: bool = False) -> Case:
    data, weight = context.load("p53"), 0.03 if variant else 0.01
    X, y = _standardized(np.log(data["X"])), 2.0 * data["y"] - 1
    groups = np.split(data["group_indices"], data["group_indptr"][1:-1])
    if variant:
        X, y = X[np.arange(50) % 5 > 0], y[np.arange(50) % 5 > 0]

    def expression(cp: Any, x: Any) -> Any:
        return _log_loss_expression(cp, X, y, x) + weight * sum(cp.norm2(x[g]) for g in groups)

    return Case(
        "pathways, 40 rows at weight 0.03" if variant else "pathways",
        build=lambda: jadmm.composite(losses.logistic(X, y), penalties.group_l2(weight, groups)),
        objective=lambda x: _log_loss(X, y, x) + weight * sum(np.linalg.norm(x[g]) for g in groups),
        gap=1e-6,
        target=5,
        peers=[peers.conic(name, X.shape[1], expression) for name in ("SCS", "Clarabel")],
        optimum=None if variant else 0.06597005424,
        work=lambda solution: (
            int(solution.iterations) * (5 * X.nbytes + 80 * sum(map(len, groups))),
            0,
        ),
    )


def total_variation(context: Context, variant: bool = False) -> Case:
    import skimage.data

    clean, weight = (skimage.data.coins() if variant else skimage.data.camera()) / 255, 0.1
    y = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)

    def objective(x: np.ndarray) -> float:
        down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return np.sum((x - y) ** 2) / 2 + weight * np.hypot(down, right).sum()

    return Case(
        "total_variation, on coins" if variant else "total_variation",
        build=lambda: jadmm.composite(
            losses.squared_distance(y), penalties.l21(weight) @ operators.gradient(y.shape)
        ),
        objective=objective,
        gap=1e-4,
        target=5,
        peers=peers.denoisers(y, weight),
        optimum=None if variant else 1688.566,
        # A sweep reads y, and reads and writes x, its extrapolation and two planes of multipliers.
        work=lambda solution: (int(solution.iterations) * SWEEPS * 9 * y.nbytes, 0),
    )
