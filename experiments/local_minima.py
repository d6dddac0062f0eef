"""How low the default solver ends on nonconvex fused regression, judged in NumPy."""

import collections
import itertools
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jadmm
from experiments.benchmarks.composite import fused_data, fused_problem
from experiments.context import Context
from jadmm import losses, operators, penalties, wrappers

HEADER = (
    "penalty",
    "X",
    "problems",
    "stationary",
    "wrongly called so",
    "global minimum",
    "no worse than ADMM",
)
LARGE_HEADER = ("X", "ADMM's β", "problems", "lower", "equal", "higher", "range of the excess (%)")

# Each penalty, with its φ(t) as pieces (start, constant, slope, half of the curvature) in t >= 0.
NONCONVEX = {
    "scad": (
        penalties.scad,
        lambda w, a=3.7: [
            (0, 0, w, 0),
            (w, -w * w / (2 * a - 2), a * w / (a - 1), -1 / (2 * a - 2)),
            (a * w, (a + 1) * w * w / 2, 0, 0),
        ],
    ),
    "mcp": (
        penalties.mcp,
        lambda w, a=3.0: [(0, 0, w, -1 / (2 * a)), (a * w, a * w * w / 2, 0, 0)],
    ),
    "capped_l1": (
        lambda w: penalties.capped_l1(w, 0.5),
        lambda w: [(0, 0, w, 0), (0.5, w / 2, 0, 0)],
    ),
    "l0": (penalties.l0, lambda w: [(0, w, 0, 0)]),
}


def _piece(pieces: list[tuple], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """φ(|z|) and its derivative in z."""
    table = np.array(pieces, float)
    _, constant, slope, half = table[np.searchsorted(table[:, 0], abs(z), "right") - 1].T
    value = np.where(z == 0, 0, constant + slope * abs(z) + half * z * z)
    return value, np.sign(z) * slope + 2 * half * z


def stationarity(
    X: np.ndarray, y: np.ndarray, F: np.ndarray, pieces: list[tuple], x: np.ndarray
) -> float:
    """The least norm of a subgradient at x, relative to the gradient at zero."""
    z = F @ x
    residual = X.T @ (X @ x - y) + F.T @ _piece(pieces, z)[1]
    if np.any(z == 0):
        reach, A = pieces[0][2] or np.inf, F[z == 0].T
        residual = residual + A @ scipy.optimize.lsq_linear(A, -residual, (-reach, reach), "bvls").x
    return float(np.linalg.norm(residual) / np.linalg.norm(X.T @ y))


def global_minimum(X: np.ndarray, y: np.ndarray, F: np.ndarray, pieces: list[tuple]) -> float:
    """Tries every assignment of the entries of F x to zero or to a signed piece of φ."""
    options = [None, *itertools.product((1, -1) if pieces[0][2] else (1,), pieces)]
    (m, p), patterns = F.shape, list(itertools.product(options, repeat=len(F)))
    zero = np.array([[choice is None for choice in pattern] for pattern in patterns])
    slope = np.array([[c[0] * c[1][2] if c else 0 for c in pattern] for pattern in patterns])
    half = np.array([[c[1][3] if c else 0 for c in pattern] for pattern in patterns])
    system = np.zeros((len(patterns), p + m, p + m))
    system[:, :p, :p] = X.T @ X + np.einsum("ki,bk,kj->bij", F, 2 * half, F)
    system[:, p:, :p] = zero[:, :, None] * F
    system[:, :p, p:] = system[:, p:, :p].swapaxes(1, 2)
    system[:, p:, p:] = np.eye(m) * np.where(zero, -1e-14, 1)[:, None]
    sides = np.concatenate([X.T @ y - slope @ F, np.zeros_like(half)], axis=1)
    x = np.linalg.solve(system, sides[..., None])[:, :p, 0]
    z = np.where(zero, 0, x @ F.T)
    values = np.sum((x @ X.T - y) ** 2, axis=1) / 2 + _piece(pieces, z.ravel())[0].reshape(
        z.shape
    ).sum(axis=1)
    return float(values.min())


def small(context: Context) -> list[list[Any]]:
    """By penalty and size: how often the result is stationary, global, and no worse than ADMM."""
    rows, count = [], 4 if context.quick else 50
    names = ["mcp"] if context.quick else NONCONVEX
    for name, (n, p) in itertools.product(names, [(6, 3)] if context.quick else [(6, 3), (30, 60)]):
        jax.clear_caches()
        make, pieces_of = NONCONVEX[name]
        F, tally = np.vstack([np.eye(p), np.diff(np.eye(p), axis=0)]), collections.Counter[str]()
        for seed in range(count):
            rng = np.random.default_rng(seed)
            X = rng.standard_normal((n, p)) + rng.uniform(0, 2) * rng.standard_normal((n, 1))
            X /= np.linalg.norm(X, axis=0)
            truth = np.repeat(rng.uniform(-3, 3, p) * (rng.random(p) < 0.5), -(-p // 10))[:p]
            y, w = X @ truth + 0.3 * rng.standard_normal(n), 10 ** rng.uniform(-1.5, 0)
            loss = losses.least_squares(X, y, reduction="sum")
            problem = jadmm.composite(loss, make(w), make(w) @ operators.difference(p))
            solution, pieces = jadmm.solve(problem), pieces_of(w)
            x = np.asarray(solution.x)
            value = _objective(X, y, pieces, x)
            stationary = stationarity(X, y, F, pieces, x) < 1e-4
            tally["stationary" if stationary else "wrong"] += bool(solution.converged)
            tally["global"] += p == 3 and value <= global_minimum(X, y, F, pieces) + 1e-7 * value
            for beta in (1.0, 5.0):
                plain = jadmm.solve(problem, jadmm.admm(beta), max_iter=5000)
                tally["no worse"] += bool(value <= plain.objective + 1e-7 * value)
        share = tally["global"] if p == 3 else ""
        rows.append(
            [
                name,
                f"{n} x {p}",
                count,
                tally["stationary"],
                tally["wrong"],
                share,
                f"{tally['no worse']} of {2 * count}",
            ]
        )
    return rows


def _short_runs(seed: int, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Mildly correlated columns, and runs of five coefficients of which a third are nonzero."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X += rng.uniform(0, 0.03) * np.cumsum(X, axis=1)
    X /= np.linalg.norm(X, axis=0)
    truth = np.repeat(rng.uniform(-3, 3, p // 5) * (rng.random(p // 5) < 1 / 3), 5)
    return X, X @ truth + 0.2 * rng.standard_normal(n)


def large() -> list[list[Any]]:
    """The default against ADMM from zero, where it has no time for many starts."""
    plain = {
        "1": (jadmm.admm(1.0), 600),
        "0.25 to 8": (wrappers.geometric(jadmm.admm(0.25), 2.0, max_beta=8.0, every=10), 120),
        "0.1 to 10": (wrappers.geometric(jadmm.admm(0.1), 1.5, max_beta=10.0, every=10), 140),
    }
    rows = []
    for data, shape, w in [(fused_data, (720, 2560), 0.5), (_short_runs, (400, 800), 0.25)]:
        jax.clear_caches()
        excess = collections.defaultdict(list)
        for name, seed in itertools.product(("scad", "mcp", "capped_l1"), range(2000, 2010)):
            (X, y), (make, pieces) = data(seed, *shape), NONCONVEX[name]
            problem = fused_problem(X, y, w, w, make)
            ours = _objective(X, y, pieces(w), jadmm.solve(problem).x)
            for beta, (solver, steps) in plain.items():
                x = jadmm.solve(problem, solver, max_iter=steps).x
                excess[beta].append(100 * (ours / _objective(X, y, pieces(w), x) - 1))
        for beta, found in excess.items():
            signs = np.sign(np.round(found, 4))
            counts = [int(np.sum(signs == sign)) for sign in (-1, 0, 1)]
            span = f"{min(found):.2f} to {max(found):.2f}"
            rows.append(["{} x {}".format(*shape), beta, len(found), *counts, span])
    return rows


def _objective(X: np.ndarray, y: np.ndarray, pieces: list[tuple], point: Any) -> float:
    x = np.asarray(point)
    return np.sum((X @ x - y) ** 2) / 2 + _piece(pieces, np.r_[x, np.diff(x)])[0].sum()
