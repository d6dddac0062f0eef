"""A small problem for each engine of the default solver, with an oracle for it.

Each is a function of a weight, a design and targets, so that the hard cases vary only numbers and
share its programs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import jadmm
from jadmm import losses, operators, penalties
from tests import hard_cases, oracles
from tests.hard_cases import coefficients
from tests.marks import full

WAYS = {"eager": jadmm.solve, "traced": jax.jit(jadmm.solve)}


@dataclasses.dataclass(frozen=True, eq=False)
class Engine:
    """A problem that reaches one engine.

    Attributes:
        build: The problem, from the weight, X and y.
        model: Its objective and then its constraints in cvxpy, from x and the same three.
        steps: More than the engine needs, and fewer than a fallback would take to rescue it.
        scales: Which of X and y give a rescaled solution when they and the weight are rescaled.
        has_zeros: Whether a term makes entries of x exactly zero.
    """

    build: Callable[..., jadmm.Problem]
    model: Callable[..., list]
    weight: float
    X: Any
    y: np.ndarray
    steps: int
    scales: str = "Xy"
    has_zeros: bool = True

    def problem(self, weight=1.0, X=1.0, y=1.0, dtype=np.float64):
        """The problem with its numbers multiplied by these factors."""
        design = None if self.X is None else (self.X * X).astype(dtype)
        return self.build(self.weight * weight, design, (self.y * y).astype(dtype))

    def solve(self, problem, way="eager", *, tol=None, max_iter=2000, **options):
        """Passes every option, so that no choice of them compiles another program."""
        if tol is None:
            tol = 1e-6 if problem.dtype == np.float64 else 1e-4
        return WAYS[way](problem, tol=tol, max_iter=max_iter, **options)

    def _posed(self):
        shape = self.y.shape if self.X is None else (self.X.shape[1], *self.y.shape[1:])
        x = cp.Variable(shape)
        return x, *self.model(x, self.weight, self.X, self.y)

    @functools.cached_property
    def optimum(self):
        """Clarabel's objective and x."""
        x, objective, *constraints = self._posed()
        return oracles.clarabel(objective, constraints, tol=1e-9), x.value

    def assert_optimal(self, point, accuracy=1e-5):
        x, objective, *constraints = self._posed()
        x.value = np.asarray(point, float)
        assert objective.value == pytest.approx(self.optimum[0], rel=accuracy)
        assert all(np.max(c.violation()) < 10 * accuracy for c in constraints)

    def assert_solved(self, solution, units=1.0):
        assert solution.converged
        assert solution.iterations <= self.steps
        self.assert_optimal(coefficients(solution) / units)


@dataclasses.dataclass(frozen=True, eq=False)
class Search(Engine):
    """Least squares with a concave penalty on x, and maybe its differences. `model` has ℓ1."""

    penalty: str = "scad"
    is_fused: bool = False

    def assert_optimal(self, point, accuracy=1e-5):
        """It is stationary, and well below the ℓ1 fit that the outer loop begins with."""
        point, phi = np.asarray(point, float), oracles.profile(self.penalty, self.weight)
        maps = [oracles.difference_matrix(len(point), k) for k in range(1 + self.is_fused)]

        def value(x):
            return np.mean((self.X @ x - self.y) ** 2) / 2 + sum(
                phi(abs(F @ x)).sum() for F in maps
            )

        gradient = oracles.least_squares_gradient(self.X, self.y, point)
        assert oracles.stationarity(gradient, point, [(phi, F) for F in maps]) < 10 * accuracy
        assert value(point) < 0.95 * value(self.optimum[1])


def _normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def _regression(rows, columns, truth=(1.0,) * 10 + (0.0,) * 10 + (-1.0,) * 10):
    X = _normal(rows, columns)
    X[:, 1:] += 0.5 * X[:, :-1]
    return X, X[:, : len(truth)] @ truth + 0.3 * _normal(rows, seed=1)


def _misfit(x, X, y):
    return cp.sum_squares(X @ x - y) / (2 * len(y))


def _sparse_fit(w, X, y, penalty=penalties.l1):
    return jadmm.composite(losses.least_squares(X, y), penalty(w))


def _lasso(x, w, X, y):
    return [_misfit(x, X, y) + w * cp.norm1(x)]


def _fused_fit(w, X, y, penalty=penalties.l1):
    chain = penalty(w) @ operators.difference(X.shape[1])
    return jadmm.composite(losses.least_squares(X, y), penalty(w), chain)


def _fused_lasso(x, w, X, y):
    return [_misfit(x, X, y) + w * cp.norm1(x) + w * cp.norm1(cp.diff(x))]


def _documents():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((200, 2100), density=0.02, random_state=rng, format="csr")
    return X, np.sign(X[:, :200] @ np.tile([1.0, -1], 100) + 0.1 * _normal(200))


def _program():
    """Nearly linear and degenerate, with dependent rows, which is slow for ADMM."""
    rng, shape = np.random.default_rng(3), (30, 60)
    A = rng.normal(size=shape) * (rng.random(shape) < 0.2) * 10 ** rng.uniform(-1, 1, shape)
    A = np.r_[A, A[:2] + A[2:4]]
    b, c = A @ (rng.random(60) * (np.arange(60) < 25)), rng.random(60)
    P = np.diag(1e-3 * (np.arange(60) % 10 == 0))

    def build(w, A, b):
        loss = losses.quadratic(P.astype(b.dtype), w * c.astype(b.dtype))
        return jadmm.composite(loss, penalties.box(b, b) @ A, penalties.nonnegative())

    def model(x, w, A, b):
        return [np.diag(P) @ x**2 / 2 + w * c @ x, A @ x == b, x >= 0]

    return build, model, 1.0, A, b


def _variation(x):
    D = np.diff(np.eye(x.shape[0]), axis=0, append=np.eye(x.shape[0])[-1:])
    slopes = cp.vstack([cp.vec(D @ x, order="C"), cp.vec(x @ D.T, order="C")])
    return cp.sum(cp.norm(slopes, axis=0))


WORKING_SETS = {
    "lasso": Engine(_sparse_fit, _lasso, 0.1, *_regression(100, 600), steps=10),
    "sparse_logistic": Engine(
        lambda w, X, y: jadmm.composite(losses.logistic(X, y), penalties.l1(w)),
        lambda x, w, X, y: [cp.sum(cp.logistic(-cp.multiply(y, X @ x))) / 200 + w * cp.norm1(x)],
        0.003,
        *_documents(),
        steps=12,
        scales="X",
    ),
    "groups": Engine(
        functools.partial(
            _sparse_fit, penalty=lambda w: penalties.group_l2(w, np.arange(600).reshape(-1, 5))
        ),
        lambda x, w, X, y: [
            _misfit(x, X, y) + w * cp.sum(cp.norm(cp.reshape(x, (-1, 5), "C"), axis=1))
        ],
        0.3,
        *_regression(100, 600),
        steps=10,
    ),
    "long_fused": Engine(_fused_fit, _fused_lasso, 0.05, *_regression(330, 400), steps=10),
}
DIAGONALIZED = {
    "tiny": Engine(hard_cases.lasso, _lasso, 0.1, *oracles.base(), steps=10),
    "columns": Engine(
        _sparse_fit,
        lambda x, w, X, y: [_misfit(x, X, y) + w * cp.sum(cp.abs(x))],
        0.1,
        _normal(30, 8),
        _normal(30, 8)[:, :4] @ _normal(4, 12, seed=1) * np.geomspace(0.1, 10, 12),
        steps=10,
    ),
}
NEWTON = {
    "tall_fused": Engine(_fused_fit, _fused_lasso, 0.05, *_regression(120, 70), steps=40),
    "short_fused": Engine(_fused_fit, _fused_lasso, 0.05, *_regression(30, 100), steps=60),
}
INTERIOR_POINT = {
    "trend": Engine(
        lambda w, _, y: jadmm.composite(
            losses.squared_distance(y), penalties.l1(w) @ operators.difference(400, 2)
        ),
        lambda x, w, _, y: [cp.sum_squares(x - y) / 2 + w * cp.norm1(cp.diff(x, 2))],
        10.0,
        None,
        np.sin(np.linspace(0, 9, 400)) + 0.2 * _normal(400),
        steps=40,
        scales="y",
        has_zeros=False,
    ),
    "program": Engine(*_program(), steps=100, scales="y", has_zeros=False),
}
SPLITTING = {
    "nuclear": Engine(
        lambda w, X, y: jadmm.composite(
            losses.least_squares(X, y), penalties.nuclear(w), penalties.l1(w)
        ),
        lambda x, w, X, y: [_misfit(x, X, y) + w * cp.normNuc(x) + w * cp.sum(cp.abs(x))],
        0.1,
        _normal(30, 6),
        _normal(30, 6)[:, :3] @ _normal(3, 4, seed=1) + 0.1 * _normal(30, 4, seed=2),
        steps=100,
    ),
    "picture": Engine(
        lambda w, _, y: jadmm.composite(
            losses.squared_distance(y), penalties.l21(w) @ operators.gradient(y.shape)
        ),
        lambda x, w, _, y: [cp.sum_squares(x - y) / 2 + w * _variation(x)],
        0.05,
        None,
        np.kron(np.eye(3), np.ones((7, 7))) + 0.2 * _normal(21, 21),
        steps=100,
        scales="y",
        has_zeros=False,
    ),
    "blocks": Engine(hard_cases.blocks, _lasso, 0.1, *oracles.base(), steps=100),
}
OUTER_LOOP = {
    "fused_scad": Search(
        functools.partial(_fused_fit, penalty=penalties.scad),
        _fused_lasso,
        0.2,
        *_regression(40, 12, (1.0, 1, 1, 0, 0, 0, -2, -2)),
        steps=40,
        scales="y",
        is_fused=True,
    ),
    "mcp": Search(
        functools.partial(_sparse_fit, penalty=penalties.mcp),
        _lasso,
        0.2,
        *_regression(100, 600, (2.0, 0, 0, -1, 0, 0, 1.5, 0, 0, 1)),
        steps=20,
        scales="y",
        penalty="mcp",
    ),
}
ENGINES = WORKING_SETS | DIAGONALIZED | NEWTON | INTERIOR_POINT | SPLITTING | OUTER_LOOP
ONE_OF_EACH = ("lasso", "tiny", "tall_fused", "trend", "nuclear", "fused_scad")


def each(names=ENGINES, *, eager=ENGINES, traced=ONE_OF_EACH):
    """Runs a test on these engines in both ways. Those not listed for a way wait for a full run."""
    cases = [
        pytest.param(ENGINES[name], way, id=f"{name}-{way}", marks=() if name in quick else full)
        for way, quick in (("eager", eager), ("traced", traced))
        for name in names
    ]
    return pytest.mark.parametrize(("engine", "way"), cases)
