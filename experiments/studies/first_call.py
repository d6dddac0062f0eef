"""What a new process waits for: cold and warm times, beside cvxpy and JADMM_BASELINE's checkout.

`sizes` finds where a cold jadmm overtakes cvxpy, and `control` times warm starts beside OSQP.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jadmm
from experiments.benchmarks import baseline, control, first_jobs
from experiments.benchmarks.harness import timed
from experiments.context import Context

JOBS = (
    "fused_lasso",
    "fused_scad",
    "fused_scad_sweep",
    "graph_logistic",
    "total_variation",
    "robust_pca",
    "ten_sizes",
    "cross_validation",
    "traced_lasso",
    "program_layer",
    "coding_layer",
)
PARTS = (*JOBS, "cvxpy", "sizes", "control")
HEADER = ("job", "cold (s)", "cached (s)", "warm (s)", "baseline cold (s)", "its warm", "cvxpy (s)")
SHAPES = ((100, 200), (200, 400), (400, 800))
OWN = Path(jadmm.__file__).parents[1]


def _fresh(checkout: Path, job: str, *shape: int, runs: int = 1, **settings: str) -> list[float]:
    """The median cold and warm seconds, in processes with no JAX setting but these."""
    bare = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, first_jobs.__file__, job, *map(str, shape)]
    environment = {**bare, **settings, "PYTHONPATH": str(checkout)}
    outputs = [subprocess.check_output(command, env=environment).split() for _ in range(runs)]
    return [statistics.median(map(float, column)) for column in zip(*outputs, strict=True)]


def _cached(job: str) -> float:
    """The first call of a second process, with JAX's persistent cache."""
    with tempfile.TemporaryDirectory() as folder:
        settings: Any = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        return [_fresh(OWN, job, **settings) for _ in range(2)][1][0]


def _cvxpy(job: str, *shape: int) -> float | str:
    from experiments.benchmarks import first_peers

    build = getattr(first_peers, job, None)
    return "" if build is None else timed(build(*shape))()[1]


def _job(context: Context, job: str) -> list[Any]:
    (cold, warm), other = _fresh(OWN, job, runs=3), baseline.folder()
    before = _fresh(other, job, runs=3) if other else ["", ""]
    return [job, cold, _cached(job), warm, *before, _cvxpy(job) if context.wants("cvxpy") else ""]


def _control(steps: int) -> list[list[Any]]:
    plant, rows = control.plant(), []
    for name, rebuilds in [("built at each step", True), ("matrices kept", False)]:
        solvers = (make(plant, 1e-6, rebuilds) for make in (control.with_jadmm, control.with_osqp))
        (own, path), (peer, other) = (control.closed_loop(plant, each, steps) for each in solvers)
        rows.append([name, 1e3 * own, 1e3 * peer, abs(path - other).max()])
    return rows


def run(context: Context) -> None:
    if not context.quick and (jobs := list(filter(context.wants, JOBS))):
        context.table("first_call", HEADER, [_job(context, job) for job in jobs])
    if context.wants("sizes"):
        rows = [
            ["{} x {}".format(*shape), *_fresh(OWN, JOBS[0], *shape), _cvxpy(JOBS[0], *shape)]
            for shape in ([(20, 8)] if context.quick else SHAPES)
        ]
        context.table("first_call_sizes", ("X", "cold (s)", "warm (s)", "cvxpy (s)"), rows)
    if context.wants("control"):
        header = ("problem", "jadmm (ms)", "OSQP (ms)", "largest difference of the states")
        context.table("first_call_control", header, _control(3 if context.quick else 200))
