"""The jobs of the first-call study. Run as a script, it times one of them in a fresh process.

It imports nothing of `experiments`, so that it runs on any checkout of jadmm.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jadmm
from jadmm import losses, models, operators, penalties

Job = Callable[[], Any]
ROWS, COLUMNS = 100, 200


def regression(rows: int = ROWS, columns: int = COLUMNS) -> tuple[np.ndarray, np.ndarray]:
    """The README's data."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    return X, X @ np.repeat([0.0, 2.0, 0.0, -1.0], columns // 4) + rng.normal(size=rows)


def edges() -> np.ndarray:
    ends = np.random.default_rng(1).permuted(np.tile(np.arange(COLUMNS), (2 * COLUMNS, 1)), axis=1)
    return ends[:, :2]


def picture() -> np.ndarray:
    rng = np.random.default_rng(0)
    blocks = np.kron(rng.random((4, 8)), np.ones((ROWS // 4, COLUMNS // 8)))
    return blocks + 0.1 * rng.normal(size=blocks.shape)


def corrupted() -> np.ndarray:
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(ROWS, 5)) @ rng.normal(size=(5, COLUMNS))
    return low_rank + 10 * rng.normal(size=low_rank.shape) * (rng.random(low_rank.shape) < 0.05)


def _fused(X: Any, y: Any, penalty: Any, weight: Any = 0.5) -> Any:
    steps = penalty(weight) @ operators.difference(X.shape[1])
    return jadmm.solve(jadmm.composite(losses.least_squares(X, y), penalty(weight / 10), steps))


def fused_lasso(rows: int = ROWS, columns: int = COLUMNS) -> Job:
    X, y = regression(rows, columns)
    return lambda: _fused(X, y, penalties.l1)


def fused_scad() -> Job:
    X, y = regression()
    return lambda: _fused(X, y, penalties.scad)


def fused_scad_sweep() -> Job:
    X, y = regression()
    return lambda: jax.vmap(lambda w: _fused(X, y, penalties.scad, w))(np.array([0.3, 0.5]))


def graph_logistic() -> Job:
    (X, y), pairs = regression(), edges()

    def job() -> Any:
        steps = penalties.l1(0.005) @ operators.graph(pairs, COLUMNS)
        return jadmm.solve(jadmm.composite(losses.logistic(X, y > 0), penalties.l1(0.01), steps))

    return job


def total_variation() -> Job:
    y = picture()

    def job() -> Any:
        steps = penalties.l21(0.1) @ operators.gradient(y.shape)
        return jadmm.solve(jadmm.composite(losses.squared_distance(y), steps))

    return job


def robust_pca() -> Job:
    M = corrupted()
    return lambda: jadmm.solve(models.robust_pca(M))


def ten_sizes() -> Job:
    X, y = regression(ROWS + 9)
    return lambda: [_fused(X[:rows], y[:rows], penalties.l1) for rows in range(ROWS, ROWS + 10)]


def genes() -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns, and far more of them than rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(70, 2400)) + 0.5 * rng.normal(size=(70, 1))
    return X, X[:, :10] @ rng.normal(size=10) + rng.normal(size=70)


def cross_validation() -> Job:
    X, y = genes()

    def job() -> Any:
        loss = losses.logistic(X, y > 0, intercept=True)

        def build(weight: Any) -> Any:
            return jadmm.composite(loss, penalties.l1(weight))

        return jadmm.cross_validate(build, 60, folds=10, ratio=0.01).solution

    return job


def traced_lasso() -> Job:
    X, y = genes()
    fit = jax.jit(
        lambda *a: jadmm.solve(jadmm.composite(losses.least_squares(*a), penalties.l1(0.2)))
    )
    return lambda: fit(X, y)


def _layer(pose: Callable[..., Any], inputs: np.ndarray, *shared: np.ndarray) -> Job:
    """`jit(grad(vmap))` in all of the data."""

    def error(inputs: Any, *shared: Any) -> tuple[Any, Any]:
        found = jax.vmap(lambda row: jadmm.solve(pose(row, *shared)))(inputs)
        return (found.x**2).sum(), found.replace(state=None)

    step = jax.jit(jax.grad(error, range(1 + len(shared)), has_aux=True))
    return lambda: jax.block_until_ready(step(inputs, *shared))[1]


def program_layer() -> Job:
    rng = np.random.default_rng(0)
    L, G = rng.normal(size=(30, 30)) / 30**0.5, rng.normal(size=(40, 30)) / 30**0.5

    def pose(q: Any, Q: Any, G: Any, h: Any) -> Any:
        return jadmm.composite(losses.quadratic(Q, q), penalties.box(-np.inf, h) @ G)

    return _layer(
        pose, rng.normal(size=(128, 30)), L @ L.T + 0.1 * np.eye(30), G, rng.uniform(0.1, 1, 40)
    )


def coding_layer() -> Job:
    rng = np.random.default_rng(0)

    def pose(y: Any, A: Any) -> Any:
        return jadmm.composite(losses.least_squares(A, y, reduction="sum"), penalties.l1(0.1))

    return _layer(pose, rng.normal(size=(128, 64)) / 8, rng.normal(size=(64, 144)) / 8)


def seconds(job: Job) -> float:
    """The wall time of one call, which must converge."""
    began = time.perf_counter()
    found = jax.block_until_ready(job())
    elapsed = time.perf_counter() - began
    for solution in found if isinstance(found, list) else [found]:
        if not np.all(np.asarray(solution.status) == jadmm.Status.CONVERGED):
            sys.exit(f"The job did not converge: {solution}")
    return elapsed


if __name__ == "__main__":
    job = globals()[sys.argv[1]](*map(int, sys.argv[2:]))
    print(seconds(job), min(seconds(job) for _ in range(3)))
