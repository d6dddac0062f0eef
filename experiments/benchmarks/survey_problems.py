"""The survey's regressions. A name fixes the model and the kind of design; a seed, the rest."""

import dataclasses
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from experiments.benchmarks import designs
from experiments.benchmarks.regression import GROUP, Regression

FAMILIES = {
    "lasso": ("least_squares", "l1"),
    "elastic_net": ("least_squares", "elastic_net"),
    "group_lasso": ("least_squares", "groups"),
    "fused_lasso": ("least_squares", "l1"),
    "mcp": ("least_squares", "mcp"),
    "scad": ("least_squares", "scad"),
    "logistic": ("logistic", "l1"),
    "logistic_net": ("logistic", "elastic_net"),
    "group_logistic": ("logistic", "groups"),
    "fused_logistic": ("logistic", "l1"),
    "huber": ("huber", "l1"),
    "poisson": ("poisson", "l1"),
    "squared_hinge": ("squared_hinge", "l1"),
    "svm": ("hinge", "squared_l2"),
}
# The ranges of n and of p.
SHAPES = {
    "wide": ((50, 1000), (2000, 50_000)),
    "tall": ((2000, 50_000), (50, 1000)),
    "sparse": ((1000, 50_000), (1000, 50_000)),
    "small": ((50, 400), (50, 400)),
}
ROWS = {
    f"{family}_{shape}": (family, shape)
    for family in FAMILIES
    for shape in SHAPES
    if shape != "small" or family in ("lasso", "logistic")
}
MOST_DENSE, MOST_SPARSE = 2e7, 2e6  # Stored entries.
SHARES = (0.3, 0.08, 0.02)  # Of the zeroing weight.


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def _sparse_design(rng: np.random.Generator, n: int, p: int, columns: str) -> Any:
    """Columns of unit mean square, whose frequencies fall off as those of words do."""
    count = int(min(_log_uniform(rng, 10, 100) * max(n, p / 3), MOST_SPARSE))
    frequency = rng.permutation(1 / (np.arange(p) + 20))
    i, j = rng.integers(n, size=count), rng.choice(p, count, p=frequency / frequency.sum())
    values = rng.standard_normal(count)
    if columns == "factor":  # Entries of one sign, on a scale that varies by row.
        values = abs(values) * rng.lognormal(0, 0.5, n)[i]
    elif columns == "chained":  # Half of the entries echo another in the next column.
        half = count // 2
        i[-half:], j[-half:] = i[:half], (j[:half] + 1) % p
        values[-half:] = 0.9 * values[:half] + 0.436 * values[-half:]
    X = sp.csr_matrix((values, (i, j)), shape=(n, p))
    X.data /= np.sqrt(np.bincount(X.indices, X.data**2, p) / n)[X.indices]
    return X


def _design(rng: np.random.Generator, shape: str, columns: str, quick: bool) -> Any:
    while True:
        n, p = (int(_log_uniform(rng, *limits)) for limits in SHAPES[shape])
        if shape == "sparse" or n * p <= MOST_DENSE:
            break
    n, p = (60, 50) if quick else (n, p - p % GROUP)
    if shape == "sparse":
        return _sparse_design(rng, n, p, columns)
    if columns == "chained":
        return designs.chained_columns(rng, n, p)
    return designs.factor_columns(rng, n, p, float(columns == "factor"))


def _targets(rng: np.random.Generator, X: Any, loss: str, run: int, offset: float) -> np.ndarray:
    """From a truth that is nonzero on a few runs of this many equal entries."""
    n, p = X.shape
    levels, count = np.zeros(-(-p // run)), _log_uniform(rng, 5, max(min(n / 5, p / 3, 200), 5))
    active = rng.choice(len(levels), max(round(count / run), 2), replace=False)
    levels[active] = rng.standard_normal(len(active))
    signal = X @ np.repeat(levels, run)[:p]
    signal /= signal.std() or 1
    if loss == "poisson":
        return rng.poisson(np.exp(np.clip(0.7 * signal, -3, 3) + offset)).astype(float)
    if loss in ("least_squares", "huber"):
        noise = rng.standard_t(2, n) if loss == "huber" else rng.standard_normal(n)
        return 2 * signal + offset + noise
    return np.where(3 * signal + offset + rng.logistic(size=n) > 0, 1.0, -1.0)


def draw(name: str, seed: int, quick: bool = False) -> tuple[Regression, str]:
    """The row's regression, and a description of what was drawn."""
    family, shape = ROWS[name]
    (loss, penalty), fused = FAMILIES[family], family.startswith("fused")
    # The three designs of a family get each correlation, and each strength, once.
    deal = np.random.default_rng([seed, zlib.crc32(family.encode())])
    place = list(SHAPES).index(shape) % 3
    columns = str(deal.permutation(["independent", "factor", "chained"])[place])
    share = float(deal.permutation(SHARES)[place])

    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    intercept = bool(rng.random() < 0.4) and "hinge" not in loss  # liblinear would penalise it.
    X = _design(rng, shape, columns, quick)
    run = 10 if fused else GROUP if penalty == "groups" else 1
    y = _targets(rng, X, loss, run, float(intercept))
    model = Regression(X, y, loss, penalty, 1.0, intercept=intercept)
    weight = share * model.zeroing_weight()
    if loss == "hinge":  # No ridge zeroes x. Here C times a row's squared norm is about 1 to 12.
        weight = 2 * share * X.shape[1] / len(y)
    weights = {"weight": weight / 2, "fusion": weight} if fused else {"weight": weight}
    strength = ("strong", "middling", "weak")[SHARES.index(share)]
    note = f"{X.shape[0]} x {X.shape[1]}, {columns}, {strength}{', intercept' * intercept}"
    return dataclasses.replace(model, **weights), note
