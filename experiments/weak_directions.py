"""Seeded problems whose optimum lies far along a direction that X barely sees.

Two columns nearly repeat one another, and the targets follow their difference. A point that ignores
it has small residuals and a large gap. Each problem is spelled in one of three ways.
"""

from typing import Any

import numpy as np

import jadmm
from experiments.random_problems import Instance
from jadmm import losses, penalties

ROWS, COLUMNS = 40, 24


class Weak(Instance):
    """Its oracle works on orthonormal columns, wherever no term stands in the way."""

    def optimum(self) -> float:
        if self.terms:
            return super().optimum()
        whitened = {"X": np.linalg.qr(self.X)[0], "size": self.spread}
        return Instance(**(vars(self) | whitened)).optimum()


class LossFree(Weak):
    """The misfit is a shifted penalty."""

    def problem(self, dtype: Any = np.float64, penalty: Any = penalties.l1) -> jadmm.Problem:
        misfit = (
            penalties.l1(1 / ROWS) if self.loss == "absolute" else penalties.squared_l2(0.5 / ROWS)
        )
        fit = penalties.shifted(misfit, self.y.astype(dtype)) @ self.X.astype(dtype)
        return jadmm.composite(None, fit, *super().problem(dtype, penalty).terms)


class TwoLosses(Weak):
    """Each has half of the rows."""

    def problem(self, dtype: Any = np.float64, penalty: Any = penalties.l1) -> jadmm.Problem:
        options = {"sample_weight": np.full(ROWS // 2, 1 / ROWS, dtype), "reduction": "sum"}
        halves = zip(*(np.split(a.astype(dtype), 2) for a in (self.X, self.y)), strict=True)
        parts = (getattr(losses, self.loss)(X, y, **options) for X, y in halves)
        return jadmm.composite(*parts, *super().problem(dtype, penalty).terms)


STRUCTURES = [
    (Weak, "least_squares", ()),
    (Weak, "absolute", ()),
    (Weak, "least_squares", ("l1",)),
    (LossFree, "absolute", ()),
    (LossFree, "least_squares", ("l1",)),
    (TwoLosses, "least_squares", ()),
]


def instance(seed: int, structures: list[Any] = STRUCTURES) -> Instance:
    """The problem with this seed. Its numbers are exact in float32, so both dtypes pose it."""
    rng, (kind, loss, terms) = np.random.default_rng(seed), structures[seed % len(structures)]
    X, distance = rng.standard_normal((ROWS, COLUMNS)), 10 ** rng.uniform(-5.5, -1)
    y = X[:, 2] + X[:, 1] + 0.3 * rng.standard_normal(ROWS)
    X[:, 1] = X[:, 0] + distance * X[:, 1]
    scale, spread = 2.0 ** rng.integers(-10, 11, 2)
    X, y = (np.float32(a).astype(float) for a in (scale * X, spread * y))
    # Under this weight the far point is still the lower.
    weights = [float(np.float32(scale * spread * distance * 10 ** rng.uniform(-3, -1)))] * len(
        terms
    )
    note = f"{kind.__name__} {loss} {'+'.join(terms)}, columns {distance:.0e} apart"
    unused = np.zeros((0, COLUMNS)), np.zeros((0, 2), int)
    return kind(loss, terms, False, X, y, tuple(weights), spread / scale, spread, *unused, note)
