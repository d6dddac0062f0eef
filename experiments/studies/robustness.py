"""How often the default solver is right, and whether it is ever wrong while claiming otherwise."""

import collections
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import jadmm
from experiments import local_minima, random_problems
from experiments.context import Context
from experiments.random_problems import LARGE, STRUCTURES, UNPENALISED, Instance

PARTS = ("convex", "peers", "large", "unpenalised", "nonconvex", "nonconvex_large")
TOLERANCES = {"float64": 1e-6, "float32": 1e-4}
PEER_TOLERANCE = 1e-4  # The loosest default that SCS and OSQP have, on their own or under cvxpy.
FIRST_SEED = 32_000  # The solver was developed on smaller seeds.
FAMILIES = {"convex": (1024, STRUCTURES), "large": (72, LARGE), "unpenalised": (256, UNPENALISED)}
QUICK = {"convex": (24, STRUCTURES[1:8:3])}
CONVEX_HEADER = (
    "solver",
    "problems",
    "solved",
    "wrongly called solved",
    "solved at the numerical rank of X",
    "largest gap / tol of the solved",
    "the rest",
)


def _instances(count: int, structures: list[Any]) -> Iterator[Instance]:
    for first in range(len(structures)):
        jax.clear_caches()  # A process can hold only so many compiled programs.
        for seed in range(first, count, len(structures)):
            yield random_problems.instance(FIRST_SEED + seed, structures)


def _optimum(case: Instance) -> float:
    return random_problems.reference(case, tol_gap_abs=1e-12, tol_gap_rel=1e-10, tol_feas=1e-10)[0]


def _gap(value: float, optimum: float) -> float:
    return 0.0 if value == optimum else (value - optimum) / abs(optimum) if optimum else np.inf


def _is_rank_by_rounding(case: Instance, value: float, dtype: str) -> bool:
    """Whether `value` is optimal once the singular values of X under one rounding count as zero."""
    U, s, Vt = np.linalg.svd(case.X.toarray() if scipy.sparse.issparse(case.X) else case.X, False)
    truncated = (U * np.where(s > np.finfo(dtype).eps * s[0], s, 0)) @ Vt
    return _gap(value, _optimum(dataclasses.replace(case, X=truncated))) <= 100 * TOLERANCES[dtype]


def convex(count: int, structures: list[Any], peers: bool = False) -> list[list[Any]]:
    """For each solver, a row under `CONVEX_HEADER`."""
    found: dict[str, list[tuple[str, float]]] = collections.defaultdict(list)
    for case in _instances(count, structures):
        runs = {}
        for dtype in TOLERANCES:
            solution = jadmm.solve(case.problem(np.dtype(dtype)))
            value = case.objective(solution.x, solution.intercept)
            runs[dtype] = str(jadmm.Status(int(solution.status))), value
        is_qp = case.loss not in ("logistic", "poisson") and "groups" not in case.terms
        for peer in ("SCS", "OSQP")[: 1 + is_qp] if peers else ():
            value, optimal = random_problems.reference(case, peer, rescale=False)
            runs[peer] = "CONVERGED" if optimal else "other", value
        # Clarabel itself fails on a few, so the optimum is the least value that any solver found.
        optimum = min(_optimum(case), *(value for _, value in runs.values()))
        for name, (status, value) in runs.items():
            gap = _gap(value, optimum) / TOLERANCES.get(name, PEER_TOLERANCE)
            if status == "CONVERGED" and gap > 100:
                is_ours = name in TOLERANCES
                status = "rank" if is_ours and _is_rank_by_rounding(case, value, name) else "wrong"
                if is_ours and status == "wrong":
                    print(f"{name} is wrong by {gap:.0f} tolerances on {case.note}")
            found[name].append((status, gap))
    rows = []
    for name, results in found.items():
        tally = collections.Counter(status for status, _ in results)
        counts = [tally.pop(status, 0) for status in ("CONVERGED", "wrong", "rank")]
        largest = max((gap for status, gap in results if status == "CONVERGED"), default=0)
        rest = ", ".join(f"{count} {status}" for status, count in tally.most_common())
        rows.append([name, len(results), *counts, f"{largest:.2g}", rest])
    return rows


def run(context: Context) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, family in (QUICK if context.quick else FAMILIES).items():
            peers = name == "convex" and context.wants("peers")
            if peers or context.wants(name):
                context.table(f"robustness_{name}", CONVEX_HEADER, convex(*family, peers))
        if context.wants("nonconvex"):
            context.table("robustness_nonconvex", local_minima.HEADER, local_minima.small(context))
        if context.wants("nonconvex_large") and not context.quick:
            header = local_minima.LARGE_HEADER
            context.table("robustness_nonconvex_large", header, local_minima.large())
