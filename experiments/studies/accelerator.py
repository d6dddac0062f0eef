"""Checks JAX's default device against the CPU: each answer, its time, and whether it repeats.

The data is float32, and the reference is the CPU's solve of the same problem. If JAX sees no
accelerator, the CPU runs an accelerator's forms in its place.
"""

import contextlib
import time
import warnings
from typing import Any

import jax
import numpy as np

import jadmm
from experiments import routes
from experiments.context import Context
from jadmm.utils.platforms import accelerator_forms

PARTS = (*routes.ROUTES, *routes.ALGORITHMS)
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


def _timed(name: str, device: Any) -> list[tuple[jadmm.Solution, float]]:
    found = []
    with jax.default_device(device), warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        problem, solver = routes.posed(name, np.float32)
        for _ in range(2):
            began = time.perf_counter()
            solution = jax.block_until_ready(jadmm.solve(problem, solver, key=jax.random.key(0)))
            found.append((solution, time.perf_counter() - began))
    return found


def run(context: Context) -> None:
    device, cpu, rows, wrong = jax.devices()[0], jax.devices("cpu")[0], [], []
    if device == cpu:
        print("JAX sees no accelerator. Comparing its forms, run on the CPU, with the CPU's own.")
    else:
        print(f"Comparing {device.device_kind} with the CPU.")
    for name in ["signal"] if context.quick else filter(context.wants, PARTS):
        with accelerator_forms() if device == cpu else contextlib.nullcontext():
            (found, first), (again, warm) = _timed(name, device)
        reference, seconds = _timed(name, cpu)[1]
        difference = abs(float(found.objective) / float(reference.objective) - 1)
        repeats = all(map(np.array_equal, *(jax.tree.leaves(s.x) for s in (found, again))))
        statuses = [jadmm.Status(int(solution.status)) for solution in (found, reference)]
        rows.append([name, *statuses, difference, "yes" if repeats else "no", first, warm, seconds])
        if reference.converged and not (found.converged and difference <= AGREEMENT):
            wrong.append(name)
    context.table("accelerator", HEADER, rows)
    print(f"These differ from the CPU: {', '.join(wrong)}." if wrong else "All agree with the CPU.")
