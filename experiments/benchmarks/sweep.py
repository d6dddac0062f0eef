"""100 weight pairs on colon, against SCS warm-started along the same grid."""

import time
from typing import Any

import numpy as np
import scipy.sparse as sp

import jadmm
from experiments.benchmarks.composite import colon_data, fused_objective, fused_problem
from experiments.benchmarks.harness import LIMIT, Case, Contender
from experiments.context import Context

# The grid of Xiu, Liu, Li and Kong's Table 7.
WEIGHTS = (1000, 100, 10, 2, 1, 0.5, 0.2, 0.1, 0.01, 0.001)


def _scs_loop(X: np.ndarray, y: np.ndarray, pairs: np.ndarray) -> Contender:
    """Only the costs change along the grid, so one SCS workspace keeps its factor and iterate."""
    (n, p), eye = X.shape, sp.eye_array
    stacked = sp.vstack([eye(p), eye(p - 1, p, k=1) - eye(p - 1, p)])
    bounds = -eye(2 * p - 1)
    # The variables are x, the residual, and bounds on |x| and |Dx|.
    A = sp.block_array([[X, -eye(n), None], [stacked, None, bounds], [-stacked, None, bounds]])
    P = sp.block_diag([sp.csc_array((p, p)), eye(n), sp.csc_array(bounds.shape)])
    b = np.r_[y, np.zeros(4 * p - 2)]

    def cost(pair: np.ndarray) -> np.ndarray:
        return np.r_[np.zeros(p + n), np.repeat(pair, (p, p - 1))]

    def run(tol: float) -> tuple[np.ndarray, float]:
        import scs

        began, found = time.perf_counter(), np.zeros((len(pairs), p))
        data = {"P": sp.csc_matrix(P), "A": sp.csc_matrix(A), "b": b, "c": cost(pairs[0])}
        solver = scs.SCS(
            data,
            {"z": n, "l": 4 * p - 2},
            eps_abs=tol,
            eps_rel=tol,
            verbose=False,
            time_limit_secs=LIMIT,
        )
        for index, pair in enumerate(pairs):
            solver.update(c=cost(pair))
            found[index] = solver.solve()["x"][:p]
            if time.perf_counter() - began > 2 * LIMIT:
                break
        return found, time.perf_counter() - began

    return Contender("SCS, warm-started", run, [1e-6, 1e-8, 1e-10, 1e-12])


def sweep(context: Context, variant: bool = False) -> Case:
    X, y = colon_data(context, variant)
    # Each row of the grid runs the other way, so that neighbours follow one another.
    pairs = np.array([(a, b) for i, a in enumerate(WEIGHTS) for b in WEIGHTS[:: (-1) ** i]], float)

    def solve(base: Any, tol: float) -> Any:
        def build(pair: Any) -> jadmm.Problem:
            sparsity, fusion = (jadmm.penalties.l1(w) for w in pair)
            return jadmm.composite(base.loss, sparsity, fusion @ base.terms[1].operator)

        return jadmm.path(build, pairs, tol=tol)

    return Case(
        "sweep, on gasoline" if variant else "sweep",
        build=lambda: fused_problem(X, y, 1.0, 1.0),
        objective=lambda xs: np.array(
            [fused_objective(X, y, *w, x) for w, x in zip(pairs, xs, strict=True)]
        ),
        gap=1e-6,
        target=10,
        peers=[_scs_loop(X, y, pairs)],
        solve=solve,
        work=lambda path: (5 * int(np.sum(path.iterations)) * X.nbytes, 0),
    )
