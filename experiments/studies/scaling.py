"""Time and peak memory as problems grow, in float64 and float32. Run it on a quiet machine."""

import concurrent.futures
import multiprocessing
import resource
import sys
import warnings
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jadmm
from experiments.benchmarks.composite import fused_data, fused_problem
from experiments.benchmarks.harness import timed
from experiments.context import Context
from jadmm import losses, models, operators, penalties

PARTS = ("families", "large", "sparse")


def _sparse(rng: np.random.Generator, n: int, p: int, per_row: int, dtype: str) -> tuple[Any, Any]:
    """A sparse design, and labels that depend on a few of its columns, which are common ones."""
    columns = rng.integers(0, p, (n, per_row), dtype=np.int32)
    columns[:, :3] = rng.integers(0, min(p, 100), (n, 3))
    values = rng.standard_normal(columns.size).astype(dtype)
    X = scipy.sparse.csr_array((values, columns.ravel(), np.arange(n + 1) * per_row), (n, p))
    return X, np.sign(X[:, :100] @ rng.standard_normal(min(p, 100)) + rng.standard_normal(n))


def _signal(rng: np.random.Generator, size: int, dtype: str) -> np.ndarray:
    return (np.repeat(rng.standard_normal(size // 100), 100) + rng.standard_normal(size)).astype(
        dtype
    )


def build(family: str, size: float, dtype: str) -> jadmm.Problem:
    """A problem of the family, with `size` times the numbers of its usual one."""
    rng, side = np.random.default_rng(0), size**0.5
    if family == "fused regression":
        X, y = fused_data(0, int(500 * side), 80 * int(20 * side + 0.5))
        return fused_problem(X.astype(dtype), y, 0.5, 0.5)
    if family in ("fused denoising", "trend filtering"):
        order = 1 if family == "fused denoising" else 2
        y = _signal(rng, int(size * (100_000 if order == 1 else 10_000)), dtype)
        chain = penalties.l1(3.0) @ operators.difference(len(y), order)
        return jadmm.composite(
            losses.squared_distance(y), chain, *[penalties.l1(0.1)] * (order == 1)
        )
    if family == "sparse logistic":
        X, y = _sparse(rng, int(1000 * size), int(10_000 * size), 100, dtype)
        return jadmm.composite(
            losses.logistic(X, y), penalties.l1(abs(X.T @ y).max() / (20 * len(y)))
        )
    if family == "graph logistic":
        X, y = _sparse(rng, int(20_000 * size), 100, 10, dtype)
        graph = operators.graph(rng.permuted(np.tile(np.arange(100), (300, 1)), axis=1)[:, :2], 100)
        return jadmm.composite(
            losses.logistic(X, y), penalties.l1(1e-4), penalties.l1(1e-4) @ graph
        )
    n = int(200 * side)
    if family == "total variation":
        y = (np.indices((n, n)).sum(axis=0) // 40 % 2 + 0.1 * rng.standard_normal((n, n))).astype(
            dtype
        )
        return jadmm.composite(
            losses.squared_distance(y), penalties.l21(0.1) @ operators.gradient((n, n))
        )
    M = rng.standard_normal((n, 5)) @ rng.standard_normal((5, n)) + 5.0 * (
        rng.random((n, n)) < 0.05
    )
    return models.robust_pca(M.astype(dtype), n**-0.5)


def measure(family: str, size: float, dtype: str, tol: float | None) -> list[Any]:
    """One row. It runs in a process of its own, so that the peak memory is this problem's."""
    jax.config.update("jax_enable_x64", True)
    solve = timed(lambda problem: jadmm.solve(problem, tol=tol))
    problem = build(family, size, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        first = solve(problem)[1]
        solution, seconds = solve(problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    steps, status = int(solution.iterations), jadmm.Status(int(solution.status))
    figures = [f"{value:.3g}" for value in (first, seconds, 1e3 * seconds / steps, peak / 1e9)]
    return [family, f"{size:g}", dtype, str(status), steps, *figures]


def _table(context: Context, name: str, jobs: list[tuple]) -> None:
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *job).result() for job in jobs]
    header = (
        "family",
        "size",
        "dtype",
        "status",
        "steps",
        "first call (s)",
        "solve (s)",
        "step (ms)",
        "peak (GB)",
    )
    context.table(name, header, rows)


def _products(context: Context) -> None:
    """A x and Aᵀ y together, beside SciPy."""
    rows, rng = [], np.random.default_rng(0)
    both = timed(jax.jit(lambda A, x, y: (A.apply(x), A.adjoint(y))))
    for n, p, per_row in (
        [(100, 100, 5)]
        if context.quick
        else [(20_000, 50_000, 50), (100_000, 300, 10), (2000, 10_000, 150)]
    ):
        X = _sparse(rng, n, p, per_row, "float64")[0]
        x, y = rng.standard_normal(p), rng.standard_normal(n)
        arguments = operators.as_operator(X), *jax.device_put((x, y))
        theirs = timed(lambda X, x, y: (X @ x, X.T @ y))
        times = np.median([(both(*arguments)[1], theirs(X, x, y)[1]) for _ in range(200)], axis=0)
        rows.append(
            [f"{n} x {p}", X.nnz, *(f"{1e3 * t:.2g}" for t in times), f"{times[0] / times[1]:.2f}"]
        )
    context.table(
        "scaling_sparse", ("shape", "nonzeros", "jadmm (ms)", "SciPy (ms)", "ratio"), rows
    )


def run(context: Context) -> None:
    families = [
        "fused regression",
        "fused denoising",
        "trend filtering",
        "sparse logistic",
        "graph logistic",
        "total variation",
        "robust PCA",
    ]
    if context.wants("families"):
        runs = (1, "float64"), (10, "float64"), (10, "float32")
        jobs = [(family, size, dtype, 1e-3) for family in families for size, dtype in runs]
        _table(
            context,
            "scaling",
            [("fused denoising", 0.01, "float64", None)] if context.quick else jobs,
        )
    if context.wants("large") and not context.quick:
        jobs = [(family, 100, "float64", None) for family in ("fused denoising", "sparse logistic")]
        _table(context, "scaling_large", jobs)
    if context.wants("sparse"):
        _products(context)
