"""Generated designs, and the regressions on them that several studies share."""

import itertools

import numpy as np

from experiments.benchmarks.regression import Regression


def standardized(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=0)) / X.std(axis=0)


def factor_columns(rng: np.random.Generator, n: int, p: int, loading: float) -> np.ndarray:
    """Standardised Gaussian columns with a factor in common."""
    own = rng.standard_normal((n, p))
    return standardized(own + loading * rng.standard_normal((n, 1)))


def chained_columns(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Standardised Gaussian columns, each with a correlation of 0.9 to the one before."""
    columns = rng.standard_normal((n, p)).T.copy()
    for previous, column in itertools.pairwise(columns):
        column *= 0.436
        column += 0.9 * previous
    return standardized(np.ascontiguousarray(columns.T))


def factor_data(seed: int, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Factor columns, and centred noisy targets from the first 20."""
    rng = np.random.default_rng(seed)
    X = factor_columns(rng, n, p, 0.5)
    signal = X[:, :20] @ rng.standard_normal(20)
    y = signal + rng.standard_normal(n)
    return X, y - y.mean()


def fused_correlated(seed: int, n: int, p: int, penalty: str = "l1") -> Regression:
    """Fused regression on chained unit columns; the truth has 12 runs of 30 equal entries."""
    rng = np.random.default_rng(seed)
    X, x = chained_columns(rng, n, p) / np.sqrt(n), np.zeros(p)
    starts = rng.choice(p - 30, 12)
    for first, level in zip(starts, rng.standard_normal(12), strict=True):
        x[first : first + 30] = level
    y = X @ x + 0.3 * rng.standard_normal(n)
    return Regression(X, y, "least_squares", penalty, 0.1, fusion=0.5, reduction="sum")
