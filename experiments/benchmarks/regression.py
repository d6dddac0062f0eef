"""A penalised regression as plain data, with its NumPy objective and its jadmm form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

import jadmm
from jadmm import losses, operators, penalties

GROUP = 5  # The number of neighbouring columns in a group.
MCP_A, SCAD_A, CAP = 3.0, 3.7, 0.1

# Each of a prediction t and a target y. Poisson's is shifted so that its least value is zero.
LOSSES = {
    "least_squares": lambda t, y: (t - y) ** 2 / 2,
    "logistic": lambda t, y: np.logaddexp(0, -y * t),
    "huber": lambda t, y: special.huber(1.0, t - y),
    "poisson": lambda t, y: np.exp(t) - y * t - y + special.xlogy(y, y),
    "squared_hinge": lambda t, y: np.maximum(1 - y * t, 0) ** 2,
    "hinge": lambda t, y: np.maximum(1 - y * t, 0),
}
SLOPES = {
    "least_squares": lambda t, y: t - y,
    "logistic": lambda t, y: -y * special.expit(-y * t),
    "huber": lambda t, y: np.clip(t - y, -1, 1),
    "poisson": lambda t, y: np.exp(t) - y,
    "squared_hinge": lambda t, y: -2 * y * np.maximum(1 - y * t, 0),
    "hinge": lambda t, y: -y * (y * t < 1),
}


def _mcp(w: Any, t: np.ndarray) -> np.ndarray:
    return (MCP_A**2 * w**2 - np.maximum(MCP_A * w - t, 0) ** 2) / (2 * MCP_A)


def _scad(w: Any, t: np.ndarray) -> np.ndarray:
    bent = (SCAD_A + 1) * w**2 / 2 - np.maximum(SCAD_A * w - t, 0) ** 2 / (2 * SCAD_A - 2)
    return np.where(t <= w, w * t, bent)


def _group_norms(t: np.ndarray) -> np.ndarray:
    return np.linalg.norm(t.reshape(*t.shape[:-1], -1, GROUP), axis=-1)


# Each of a weight w and magnitudes t.
PENALTIES = {
    "l1": lambda w, t: w * t,
    "squared_l2": lambda w, t: w * t**2,
    "elastic_net": lambda w, t: w * (t + t**2 / 2),
    "groups": lambda w, t: w * _group_norms(t),
    "mcp": _mcp,
    "scad": _scad,
    "capped_l1": lambda w, t: w * np.minimum(t, CAP),
}


@dataclass(frozen=True, eq=False)
class Regression:
    """A loss of X x plus a penalty. A point is x, then any intercept; a path has a row a weight.

    Attributes:
        loss: A key of `LOSSES`. Labels are −1 and 1.
        penalty: A key of `PENALTIES`.
        weight: A number, or a descending array for a path.
        fusion: The weight of the same penalty on differences of x.
        edges: The pairs whose differences are taken; by default, neighbours.
    """

    X: Any
    y: np.ndarray
    loss: str
    penalty: str
    weight: Any
    fusion: float = 0.0
    edges: np.ndarray | None = None
    intercept: bool = False
    reduction: str = "mean"

    @property
    def is_path(self) -> bool:
        return np.ndim(self.weight) > 0

    @property
    def is_convex(self) -> bool:
        return self.penalty not in ("mcp", "scad", "capped_l1")

    @property
    def row_weight(self) -> float:
        return 1 / len(self.y) if self.reduction == "mean" else 1.0

    def predict(self, point: np.ndarray) -> np.ndarray:
        t = (self.X @ point[..., : self.X.shape[1]].T).T
        return t + point[..., -1:] if self.intercept else t

    def objective(self, point: np.ndarray) -> Any:
        x, penalty = point[..., : self.X.shape[1]], PENALTIES[self.penalty]
        value = self.row_weight * LOSSES[self.loss](self.predict(point), self.y).sum(axis=-1)
        value += penalty(np.asarray(self.weight)[..., None], abs(x)).sum(axis=-1)
        if self.fusion:
            pairs = x[..., self.edges] if self.edges is not None else None
            jumps = np.diff(x) if pairs is None else pairs[..., 0] - pairs[..., 1]
            value += penalty(self.fusion, abs(jumps)).sum(axis=-1)
        return value

    def zeroing_weight(self) -> float:
        """The least weight at which x = 0 is stationary, were there no fusion."""
        slopes = SLOPES[self.loss](np.zeros(len(self.y)), self.y)
        if self.intercept:  # Exact, except for Huber's loss and the hinges.
            slopes = slopes - slopes.mean()
        pull = self.row_weight * abs(self.X.T @ slopes)
        return float(np.max(_group_norms(pull) if self.penalty == "groups" else pull))

    def pose(self) -> Callable[..., Any]:
        """Builds the jadmm problem, and returns the function of `tol` that solves it."""
        options = {"intercept": self.intercept, "reduction": self.reduction}
        loss = getattr(losses, self.loss)(self.X, self.y, **options)

        def build(weight: Any) -> jadmm.Problem:
            terms, p = self._penalties(weight), self.X.shape[1]
            if self.fusion:
                chain = self.edges is None
                jumps = operators.difference(p) if chain else operators.graph(self.edges, p)
                terms += [penalty @ jumps for penalty in self._penalties(self.fusion)]
            return jadmm.composite(loss, *terms)

        if self.is_path:
            return lambda tol: jadmm.path(build, self.weight, tol=tol)
        problem = build(self.weight)
        return lambda tol: jadmm.solve(problem, tol=tol)

    def point(self, solution: Any) -> np.ndarray:
        """The point of a jadmm `Solution` or `Path`."""
        x = np.asarray(solution.x)
        if not self.intercept:
            return x
        return np.concatenate([x, np.asarray(solution.intercept)[..., None]], axis=-1)

    def _penalties(self, w: Any) -> list[Any]:
        if self.penalty == "elastic_net":
            return [penalties.l1(w), penalties.squared_l2(w / 2)]
        if self.penalty == "groups":
            return [penalties.group_l2(w, np.arange(self.X.shape[1]).reshape(-1, GROUP))]
        shape = {"mcp": [MCP_A], "scad": [SCAD_A], "capped_l1": [CAP]}.get(self.penalty, [])
        return [getattr(penalties, self.penalty)(w, *shape)]
