"""Checks JAX's default device against the CPU: each answer, its time, and whether it repeats.

The data is float32, and the reference is the CPU's solve of the same problem. If JAX sees no
accelerator, the CPU runs an accelerator's forms in its place. Of a batch, the table has the worst
lane, and a layer's gradient must agree too.
"""

import contextlib
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import jadmm
from experiments import routes
from experiments.batch_jobs import JOBS, Answer, Job
from experiments.benchmarks.harness import installed, timed
from experiments.context import Context
from jadmm.utils import compat
from jadmm.utils.platforms import accelerator_forms

PARTS = (*routes.ROUTES, *routes.ALGORITHMS, *JOBS, *routes.LARGE)
HEADER = (
    "problem",
    "status",
    "CPU's status",
    "relative difference of the objectives",
    "repeats exactly",
    "first call (s)",
    "warm (s)",
    "CPU, warm (s)",
)
AGREEMENT = 1e-2  # A hundred times float32's default tolerance, as in the robustness study.


class Outcome(NamedTuple):
    """One call. A batch has an objective for each lane, and the status of one that failed."""

    status: jadmm.Status
    objective: np.ndarray
    x: Any
    seconds: float
    gradient_error: float = 0.0


def _solves(name: str) -> list[Outcome]:
    problem, solver = routes.posed(name, np.float32)
    solve = timed(lambda: jadmm.solve(problem, solver, key=jax.random.key(0)))
    return [
        Outcome(jadmm.Status(int(found.status)), np.asarray(found.objective, float), found.x, time)
        for found, time in (solve(), solve())
    ]


def _batches(job: Job) -> list[Outcome]:
    def outcome(answer: Answer, seconds: float) -> Outcome:
        statuses = {jadmm.Status(int(status)) for status in np.asarray(answer.status)}
        status = max(statuses - {jadmm.Status.CONVERGED}, default=jadmm.Status.CONVERGED)
        error = 0.0 if answer.gradient is None else job.gradient_error(answer)
        return Outcome(status, 1 + job.lane_gaps(answer), answer.x, seconds, error)

    with compat.enable_x64(False):
        data, program = jax.device_put(job.data), timed(jax.jit(lambda d: job.program(d, None)))
        return [outcome(*program(data)) for _ in range(2)]


def _twice(name: str, job: Job | None, device: Any) -> list[Outcome]:
    with jax.default_device(device), warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        return _solves(name) if job is None else _batches(job)


def run(context: Context) -> None:
    device, cpu, rows, wrong = jax.devices()[0], jax.devices("cpu")[0], [], []
    if device == cpu:
        print("JAX sees no accelerator. Comparing its forms, run on the CPU, with the CPU's own.")
    else:
        print(f"Comparing {device.device_kind} with the CPU.")
    for name in ["signal"] if context.quick else filter(context.wants, PARTS):
        if name in JOBS and not installed([JOBS[name]]):
            continue
        job = JOBS[name](context.seed, context.size) if name in JOBS else None
        with accelerator_forms() if device == cpu else contextlib.nullcontext():
            found, again = _twice(name, job, device)
        reference = _twice(name, job, cpu)[1]
        difference = float(np.max(abs(found.objective / reference.objective - 1)))
        repeats = all(map(np.array_equal, *(jax.tree.leaves(o.x) for o in (found, again))))
        verdicts = found.status, reference.status, difference, "yes" if repeats else "no"
        rows.append([name, *verdicts, found.seconds, again.seconds, reference.seconds])
        agrees = (
            found.status == jadmm.Status.CONVERGED
            and difference <= AGREEMENT
            and found.gradient_error <= reference.gradient_error + AGREEMENT
        )
        if reference.status == jadmm.Status.CONVERGED and not agrees:
            wrong.append(name)
    context.table("accelerator", HEADER, rows)
    print(f"These differ from the CPU: {', '.join(wrong)}." if wrong else "All agree with the CPU.")
