"""Batches, layers and a closed loop under `jit`, in float32, beside libraries and plain ADMM.

Each solver is timed at the loosest setting that brings 99% of the batch within 1e-4, and a layer's
time includes its gradient. `--seed` and `--size` draw neighbours of the jobs. Naming a solver in
`--only` leaves out the peers that are not named.
"""

import bisect
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jadmm
from experiments.batch_jobs import JOBS, Answer, Job, layer
from experiments.benchmarks import harness
from experiments.benchmarks.batch_peers import LIBRARIES, MOST_STEPS, PLAIN, Peer
from experiments.context import Context
from jadmm.utils import compat

SOLVERS = ("jadmm", "plain", *sorted({peer.name for row in LIBRARIES.values() for peer in row}))
PARTS = (*JOBS, *SOLVERS)
GAP = 1e-4
DEFAULT_TOL = 1e-4
OFF = 100  # A converged lane is off if its gap is this many times `tol`, as in `robustness`.
BETAS = tuple(10 ** (k / 2) for k in range(-5, 5))
LIMIT = 1.0  # Seconds. A peer that falls short after this long is tried no further.
QUICK_SIZE = 0.25
# Whose time is divided by jadmm's, and the ratio that is aimed at.
TARGETS = {
    "unmixing": ("plain", 0.3),
    "sparse_codes": ("plain", 0.8),
    "bootstrap": ("library", 1.5),
    "program_layer": ("library", 4),
    "signal_layer": ("library", 0.5),
    "control": ("library", 2),
}
SUMMARY = (
    *("job", "jadmm (s)", "compiles (s)", "fastest library", "its time (s)", "ratio"),
    *("plain (s)", "ratio to plain", "target"),
)
DETAILS = (
    *("job", "solver", "setting", "time (s)", "compiles (s)", "gap", "gradient's error"),
    "temporary memory (MB)",
)
CHECKS = (
    *("job", "tol", "time (s)", "share converged", "converged but off", "worst gap of those"),
    *("gap", "gradient's error"),
)


class Entry(NamedTuple):
    """A solver that is ready to run, and what its compilation took, if it has one."""

    contender: harness.Contender
    compiles: float | str = ""
    megabytes: float | str = ""


def _prepare(job: Job, peer: Peer) -> Entry:
    if not peer.is_traced:
        run = harness.timed(lambda setting: peer.run(job.data, setting))
        return Entry(harness.Contender(peer.name, run, peer.settings, warm_up=True))
    data, began = jax.device_put(job.data), time.perf_counter()
    program = jax.jit(peer.run).lower(data, np.float32(0)).compile()
    seconds, memory = time.perf_counter() - began, program.memory_analysis().temp_size_in_bytes
    run = harness.timed(lambda setting: program(data, np.float32(setting)))
    return Entry(harness.Contender(peer.name, run, peer.settings, True), seconds, memory / 1e6)


def _plain(job: Job, solve: Callable[..., Answer]) -> Peer:
    """The loop at the β that reaches the gap first, with just enough steps."""
    data, program = jax.device_put(job.data), jax.jit(solve)
    counts = [count for count in harness.step_counts(1) if count <= MOST_STEPS]

    def gap(beta: float, steps: int) -> float:
        return job.gap(program(data, beta, steps))

    betas, most = list(BETAS), 16
    while True:
        gaps = {beta: gap(beta, most) for beta in betas}
        betas = sorted(betas, key=gaps.get)[: max(3, len(betas) - 2)]
        if gaps[betas[0]] <= GAP or 2 * most > MOST_STEPS:
            break
        most *= 2
    counts = [count for count in counts if count < most] + [most]

    def fewest(beta: float) -> int:
        reaches = lambda steps: gap(beta, steps) <= GAP  # noqa: E731
        return counts[bisect.bisect_left(counts, True, hi=len(counts) - 1, key=reaches)]

    steps, beta = min(((fewest(b), b) for b in betas if gaps[b] <= GAP), default=(most, betas[0]))

    def run(data: dict, _: Any) -> Answer:
        if job.exact.gradient is None:
            return solve(data, beta, steps)
        return layer(lambda inputs: solve(inputs, beta, steps), data)  # By unrolling.

    return Peer("plain", run, is_traced=True, settings=[steps])


def _entries(context: Context, name: str, job: Job) -> list[Entry]:
    named = set(context.only) & set(SOLVERS) or set(SOLVERS)
    entries = [_prepare(job, Peer("jadmm", job.program, is_traced=True))]
    if name in PLAIN and "plain" in named:
        entries.append(_prepare(job, _plain(job, PLAIN[name])))
    for peer in harness.installed(peer for peer in LIBRARIES[name] if peer.name in named):
        try:
            entries.append(_prepare(job, peer))
        except (AttributeError, ImportError, TypeError) as error:
            print(f"Skipping {peer.name}, which does not run on this JAX: {error}")
    return entries


def _gradient_error(job: Job, answer: Answer) -> float | str:
    return "" if answer.gradient is None else job.gradient_error(answer)


def _check(job: Job, own: harness.Contender, tol: float) -> list[Any]:
    answers, times = zip(*(own.run(tol) for _ in range(3)), strict=True)
    answer = answers[0]
    converged = np.asarray(answer.status) == jadmm.Status.CONVERGED
    gaps = job.lane_gaps(answer)[converged]
    statuses = converged.mean(), int(np.sum(gaps > OFF * tol)), gaps.max(initial=0)
    return [tol, np.median(times), *statuses, job.gap(answer), _gradient_error(job, answer)]


def _summary(name: str, own: Entry, results: list[harness.Result]) -> list[Any]:
    mine, *others = results
    plain = next((result for result in others if result.name == "plain"), None)
    best = next(iter(harness.ranked(result for result in others if result is not plain)), None)
    return [
        *(mine.text, own.compiles, best.name if best else ""),
        *(
            cell
            for r in (best, plain)
            for cell in (r.text if r else "", harness.ratio_text(r, mine))
        ),
        "{1} against {0}".format(*TARGETS[name]),
    ]


def _measure(context: Context, name: str, job: Job) -> tuple[list, list, list]:
    entries = _entries(context, name, job)
    contenders = [entry.contender for entry in entries]
    limits = [harness.SHORT_LIMIT] + [LIMIT] * len(entries[1:])
    results = [harness.search(c, job.gap, GAP, s) for c, s in zip(contenders, limits, strict=True)]
    if not context.quick:
        harness.repeat(contenders, results, budget=3.0)
    details = []
    for entry, result in zip(entries, results, strict=True):
        gap, error = min(gap for _, gap in result.curve), ""
        if result.seconds is not None:
            answer = entry.contender.run(result.setting)[0]
            gap, error = job.gap(answer), _gradient_error(job, answer)
        setting = "" if result.setting is None else result.setting
        cells = setting, result.text, entry.compiles, gap, error, entry.megabytes
        details.append([name, result.name, *cells])
    tolerances = sorted({results[0].setting or DEFAULT_TOL, DEFAULT_TOL}, reverse=True)
    checks = [[name, *_check(job, contenders[0], tol)] for tol in tolerances]
    return [[name, *_summary(name, entries[0], results)]], details, checks


def run(context: Context) -> None:
    names = [name for name in JOBS if name in context.only] or list(JOBS)
    size = context.size * (QUICK_SIZE if context.quick else 1)
    tables: tuple[list, ...] = [], [], []
    # A GPU's products are otherwise in TensorFloat-32, in which some peers never reach the gap.
    precision = None if jax.default_backend() == "cpu" else "highest"
    with compat.enable_x64(False), jax.default_matmul_precision(precision):
        for name in names:
            if harness.installed([JOBS[name]]):
                found = _measure(context, name, JOBS[name](context.seed, size))
                for table, rows in zip(tables, found, strict=True):
                    table += rows
    context.table("batches_solvers", DETAILS, tables[1])
    context.table("batches_checks", CHECKS, tables[2])
    context.table("batches", SUMMARY, tables[0])
