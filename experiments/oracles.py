"""Exact solutions of small problems, and their derivatives, in NumPy and SciPy alone."""

import numpy as np
import scipy.linalg
import scipy.optimize


def _projection_multiplier(rows: np.ndarray, bounds: np.ndarray, point: np.ndarray) -> np.ndarray:
    """For min ½‖u − point‖² with rows·u ≤ bounds: Lawson and Hanson's reduction to `nnls`."""
    excess = rows @ point - bounds
    matrix, last = np.vstack([rows.T, excess]), np.append(np.zeros_like(point), 1)
    weights = scipy.optimize.nnls(matrix, last, maxiter=30 * len(rows))[0]
    return weights / (1 - excess @ weights)


def lasso(X: np.ndarray, y: np.ndarray, weight: float) -> np.ndarray:
    """Minimises ½‖Xx − y‖² + weight·‖x‖₁, whose residual is a projection of y."""
    length = np.linalg.norm(y)
    both = _projection_multiplier(np.vstack([X.T, -X.T]), weight / length, y / length)
    return length * np.subtract(*np.split(both, 2))


def total_variation(Y: np.ndarray, weight: float) -> np.ndarray:
    """Denoises each row, as a lasso in its jumps."""
    stairs = np.tri(Y.shape[1], Y.shape[1] - 1, -1)
    means = Y.mean(1, keepdims=True)
    jumps = np.array([lasso(stairs - stairs.mean(0), y, weight) for y in Y - means])
    x = np.cumsum(np.pad(jumps, ((0, 0), (1, 0))), 1)
    return x - x.mean(1, keepdims=True) + means


def total_variation_gradient(x: np.ndarray, push: np.ndarray) -> dict[str, np.ndarray]:
    """The gradient of Σ push·x in the noisy rows and the weight, from means over x's runs."""
    signs = np.sign(np.diff(x))
    runs = np.cumsum(np.pad(signs != 0, ((0, 0), (1, 0)), constant_values=True)) - 1
    means = (np.bincount(runs, push.ravel()) / np.bincount(runs))[runs].reshape(x.shape)
    return {"Y": means, "weight": -np.sum(signs * np.diff(means))}


class Program:
    """min ½xᵀQx + qᵀx with Gx ≤ h, for a positive definite Q, and any q and h."""

    def __init__(self, Q: np.ndarray, G: np.ndarray) -> None:
        self.Q, self.G = Q, G
        self.root = np.linalg.inv(np.linalg.cholesky(Q))
        self.rows = G @ self.root.T

    def solve(self, q: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and its multiplier."""
        free = -self.root @ q
        multiplier = _projection_multiplier(self.rows, h, free)
        return (free - multiplier @ self.rows) @ self.root, multiplier

    def gradient(self, x: np.ndarray, multiplier: np.ndarray, push: np.ndarray) -> dict:
        """The gradient of push·x in Q, q, G and h, from the KKT system on the active rows."""
        active, dual = multiplier > 0, np.zeros_like(multiplier)
        rows = self.G[active]
        system = np.block([[self.Q, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        found = scipy.linalg.solve(system, -np.pad(push, (0, len(rows))))
        primal, dual[active] = np.split(found, [len(x)])
        return {
            "Q": (np.outer(primal, x) + np.outer(x, primal)) / 2,
            "q": primal,
            "G": np.outer(dual, x) + np.outer(multiplier, primal),
            "h": -dual,
        }
