"""The convex jobs of the first-call study in cvxpy, with its own choice of solver.

Each returns a function that builds and solves the model, since a user waits for both.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks import first_jobs as jobs


def _minimum(objective: Any) -> float:
    return cp.Problem(cp.Minimize(objective)).solve()


def _fused(X: np.ndarray, y: np.ndarray) -> float:
    x = cp.Variable(X.shape[1])
    return _minimum(cp.sum_squares(X @ x - y) / (2 * len(y)) + 0.05 * cp.norm1(x) + 0.5 * cp.tv(x))


def fused_lasso(*shape: int) -> Callable[[], Any]:
    X, y = jobs.regression(*shape)
    return lambda: _fused(X, y)


def graph_logistic() -> Callable[[], Any]:
    (X, y), (heads, tails) = jobs.regression(), jobs.edges().T

    def job() -> float:
        x = cp.Variable(X.shape[1])
        fit = cp.mean(cp.logistic(-cp.multiply(np.sign(y), X @ x)))
        return _minimum(fit + 0.01 * cp.norm1(x) + 0.005 * cp.norm1(x[heads] - x[tails]))

    return job


def total_variation() -> Callable[[], Any]:
    y = jobs.picture()

    def job() -> float:
        x = cp.Variable(y.shape)
        return _minimum(cp.sum_squares(x - y) / 2 + 0.1 * cp.tv(x))

    return job


def robust_pca() -> Callable[[], Any]:
    M = jobs.corrupted()

    def job() -> float:
        L = cp.Variable(M.shape)
        return _minimum(cp.normNuc(L) + cp.sum(cp.abs(M - L)) / np.sqrt(max(M.shape)))

    return job


def ten_sizes() -> Callable[[], Any]:
    X, y = jobs.regression(jobs.ROWS + 9)
    return lambda: [_fused(X[:rows], y[:rows]) for rows in range(jobs.ROWS, jobs.ROWS + 10)]
