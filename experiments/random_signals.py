"""Seeded long signals under ℓ1 on their differences, posed for jadmm, for cvxpy and in NumPy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

import jadmm
from jadmm import losses, operators, penalties

LENGTH = 2000
# The loss, the order of the differences, and whether the points have weights, some of them zero.
STRUCTURES = [
    ("squared", 1, False),
    ("squared", 2, False),
    ("squared", 3, False),
    ("squared", 1, True),
    ("squared", 2, True),
    ("absolute", 2, False),
]


@dataclass(frozen=True)
class Signal:
    """One problem. `spread` is the scale of y."""

    loss: str
    order: int
    y: np.ndarray
    weights: np.ndarray | None
    weight: float
    spread: float
    note: str

    def problem(self, dtype: Any = np.float64) -> jadmm.Problem:
        y = self.y.astype(dtype)
        loss = losses.squared_distance(y, sample_weight=self.weights)
        if self.loss == "absolute":
            loss = losses.absolute(operators.identity(LENGTH), y, reduction="sum")
        term = penalties.l1(self.weight) @ operators.difference(LENGTH, self.order)
        return jadmm.composite(loss, term)

    def objective(self, x: np.ndarray) -> float:
        """If x is float32, each difference is less what the rounding of x could add to it."""
        rounding = 2**self.order * np.spacing(abs(x).max()) / 2 * (x.dtype == np.float32)
        x = np.asarray(x, float)
        bends, errors = abs(np.diff(x, self.order)), abs(x - self.y)
        misfit = errors if self.loss == "absolute" else errors**2 / 2
        fit = np.sum(misfit if self.weights is None else self.weights * misfit)
        return float(fit + self.weight * np.maximum(bends - rounding, 0).sum())

    def value(self, solution: jadmm.Solution) -> float:
        return self.objective(np.asarray(solution.x))

    def optimum(self) -> float:
        """Clarabel's, on the centred and rescaled signal."""
        import cvxpy as cp

        level, x = self.y.mean(), cp.Variable(LENGTH)
        errors, weight = x - (self.y - level) / self.spread, self.weight
        if self.loss == "absolute":
            fit = cp.norm1(errors)
        else:
            weights = 1 if self.weights is None else self.weights
            fit, weight = cp.sum(cp.multiply(weights, errors**2)) / 2, weight / self.spread
        stencil = [(-1.0) ** k * math.comb(self.order, k) for k in range(self.order + 1)]
        shape = LENGTH - self.order, LENGTH
        matrix = scipy.sparse.diags(stencil, range(self.order + 1), shape)
        try:
            cp.Problem(cp.Minimize(fit + weight * cp.norm1(matrix @ x))).solve("CLARABEL")
        except cp.SolverError:
            return np.inf
        return np.inf if x.value is None else self.objective(level + self.spread * x.value)


def instance(seed: int, structures: list[Any] = STRUCTURES) -> Signal:
    """The problem with this seed. Its numbers are exact in float32, so both dtypes pose it."""
    rng = np.random.default_rng(seed)
    loss, order, is_weighted = structures[seed % len(structures)]
    shapes = {
        "walk": np.cumsum(rng.standard_normal(LENGTH)),
        "steps": np.repeat(rng.standard_normal(20), LENGTH // 20),
        "chirp": np.sin(4 / (np.linspace(0, 1, LENGTH) + 0.15)),
    }
    kind, spread = rng.choice(list(shapes)), 2.0 ** rng.integers(-20, 21)
    y = shapes[kind] / shapes[kind].std() + 10 ** rng.uniform(-2, 0) * rng.standard_normal(LENGTH)
    y = np.float32(spread * (y + rng.normal(0, 10))).astype(float)
    weights = np.float32(rng.lognormal(size=LENGTH) * (rng.random(LENGTH) < 0.8)).astype(float)

    # Past the largest useful weight the fit is one polynomial.
    t = np.linspace(-1, 1, LENGTH)
    pulls = y - np.polyval(np.polyfit(t, y, order - 1), t)
    pulls = np.sign(pulls) if loss == "absolute" else pulls
    for _ in range(order):
        pulls = np.cumsum(pulls)
    share = rng.uniform(-2 - 2 * order, 0.3)
    weight = float(np.float32(abs(pulls).max() * 10**share))
    note = f"{loss} {kind}, order {order}{', weighted' * is_weighted}, weight 1e{share:.1f}"
    return Signal(loss, order, y, weights if is_weighted else None, weight, spread, note)
