"""How often the solvers are right, and whether they are ever wrong while claiming otherwise."""

import collections
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jadmm
from experiments import local_minima, random_problems, random_signals, weak_directions
from experiments.context import Context
from experiments.random_problems import (
    BLOCKS,
    LARGE,
    REGRESSIONS,
    STRUCTURES,
    UNPENALISED,
    Instance,
)

TOLERANCES = {"float64": 1e-6, "float32": 1e-4}
PEER_TOLERANCE = 1e-4  # The loosest default that SCS and OSQP have, on their own or under cvxpy.
FIRST_SEED = 1_152_000  # The solver was developed on smaller seeds.
HEADER = (
    "solver",
    "problems",
    "solved",
    "wrongly called solved",
    "solved at the numerical rank of X",
    "largest gap / tol of the solved",
    "the rest",
)


class Run(NamedTuple):
    """A way to solve: the data's dtype, and a function of the problem."""

    dtype: str
    solve: Callable[[jadmm.Problem], jadmm.Solution]


DEFAULT = {
    "float64": Run("float64", jadmm.solve),
    "float32, eager": Run("float32", jadmm.solve),
    "float32, under jit": Run("float32", jax.jit(jadmm.solve)),
    'float32, under jit with precision="float64"': Run(
        "float32", jax.jit(lambda problem: jadmm.solve(problem, precision="float64"))
    ),
}


def _named(*names: str) -> dict[str, Run]:
    def run(solver: jadmm.Solver) -> Run:
        key = jax.random.key(0) if solver.stochastic else None
        return Run("float64", lambda problem: jadmm.solve(problem, solver, key=key))

    return {name: run(getattr(jadmm, name)()) for name in names}


class Family(NamedTuple):
    """`count` problems that `draw` makes from the structures, and the ways to solve each."""

    count: int
    structures: list[Any]
    runs: dict[str, Run] = DEFAULT
    draw: Callable[..., Any] = random_problems.instance


def families() -> dict[str, Family]:
    """The first seven test the default solver, and the others the papers' methods."""
    smooth, kinked = [STRUCTURES[k] for k in (0, 1, 7)], [STRUCTURES[k] for k in (10, 11)]
    methods = "admm", "ladmm", "ada_ladmm", "svrg_admm", "asvrg_admm", "saga_admm"
    return {
        "convex": Family(2048, STRUCTURES),
        "unpenalised": Family(512, UNPENALISED),
        "large": Family(72, LARGE),
        "regressions": Family(96, REGRESSIONS),
        "signals": Family(192, random_signals.STRUCTURES, draw=random_signals.instance),
        "separable": Family(192, BLOCKS, draw=random_problems.in_blocks),
        "weak_directions": Family(192, weak_directions.STRUCTURES, draw=weak_directions.instance),
        "smooth_methods": Family(60, smooth, _named(*methods)),
        "nonsmooth_methods": Family(40, kinked, _named("admm", "la_admm")),
        "block_methods": Family(60, BLOCKS[:3], _named("ladmpsap"), random_problems.in_blocks),
    }


PARTS = (*families(), "peers", "nonconvex", "nonconvex_large")


def instances(family: Family, first_seed: int) -> Iterator[Any]:
    """The problems, structure by structure."""
    for first in range(len(family.structures)):
        jax.clear_caches()  # `jit` keeps every program, and a process can hold only so many.
        for seed in range(first, family.count, len(family.structures)):
            yield family.draw(first_seed + seed, family.structures)


def _gap(value: float, optimum: float) -> float:
    return 0.0 if value == optimum else (value - optimum) / abs(optimum) if optimum else np.inf


def _is_rank_by_rounding(case: Any, value: float, dtype: str) -> bool:
    """Whether `value` is optimal once the singular values of X under one rounding count as zero."""
    if not isinstance(case, Instance):
        return False
    U, s, Vt = np.linalg.svd(case.X.toarray() if scipy.sparse.issparse(case.X) else case.X, False)
    truncated = (U * np.where(s > np.finfo(dtype).eps * s[0], s, 0)) @ Vt
    return _gap(value, dataclasses.replace(case, X=truncated).optimum()) <= 100 * TOLERANCES[dtype]


def judged(case: Any, runs: dict[str, Run], peers: bool) -> dict[str, tuple[str, float]]:
    """For each solver, its status, "wrong" or "rank"; and its gap in tolerances."""
    found = {}
    for name, (dtype, solve) in runs.items():
        solution = solve(case.problem(np.dtype(dtype)))
        found[name] = str(jadmm.Status(int(solution.status))), case.value(solution)
    if peers:
        is_qp = case.loss not in ("logistic", "poisson") and "groups" not in case.terms
        for peer in ("SCS", "OSQP")[: 1 + is_qp]:
            value, optimal = random_problems.reference(case, peer, rescale=False)
            found[peer] = "CONVERGED" if optimal else "other", value
    # Clarabel itself fails on a few, so the optimum is the least value that float64 gave.
    exact = [name for name in found if name not in runs or runs[name].dtype == "float64"]
    optimum = min([case.optimum(), *(found[name][1] for name in exact)])
    for name, (status, value) in found.items():
        dtype = runs[name].dtype if name in runs else None
        gap = _gap(value, optimum) / (TOLERANCES[dtype] if dtype else PEER_TOLERANCE)
        if status == "CONVERGED" and gap > 100:
            status = "rank" if dtype and _is_rank_by_rounding(case, value, dtype) else "wrong"
            if dtype and status == "wrong":
                print(f"{name} is wrong by {gap:.0f} tolerances on {case.note}")
        found[name] = status, gap
    return found


def convex(family: Family, first_seed: int, peers: bool = False) -> list[list[Any]]:
    """For each solver, a row under `HEADER`."""
    found: dict[str, list[tuple[str, float]]] = collections.defaultdict(list)
    for case in instances(family, first_seed):
        for name, result in judged(case, family.runs, peers).items():
            found[name].append(result)
    rows = []
    for name, results in found.items():
        tally = collections.Counter(status for status, _ in results)
        counts = [tally.pop(status, 0) for status in ("CONVERGED", "wrong", "rank")]
        largest = max((gap for status, gap in results if status == "CONVERGED"), default=0)
        rest = ", ".join(f"{count} {status}" for status, count in tally.most_common())
        rows.append([name, len(results), *counts, f"{largest:.2g}", rest])
    return rows


def run(context: Context) -> None:
    chosen = {"convex": Family(16, STRUCTURES[1:5:3])} if context.quick else families()
    chosen["peers"] = chosen["convex"]._replace(count=min(chosen["convex"].count, 512), runs={})
    first_seed = FIRST_SEED * (1 + context.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, family in chosen.items():
            if context.wants(name):
                rows = convex(family, first_seed, name == "peers")
                context.table(f"robustness_{name}", HEADER, rows)
        if context.wants("nonconvex"):
            context.table("robustness_nonconvex", local_minima.HEADER, local_minima.small(context))
        if context.wants("nonconvex_large") and not context.quick:
            header = local_minima.LARGE_HEADER
            context.table("robustness_nonconvex_large", header, local_minima.large())
