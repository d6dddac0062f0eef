"""Times the stochastic step, and a stochastic solve of a million samples."""

import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jadmm
from experiments import graph_guided
from experiments.benchmarks import bare_svrg
from experiments.benchmarks.harness import TOLERANCES, Contender, repeat, search, timed
from jadmm import losses

PARTS = ("overhead", "samples", "million")
WEIGHT = 1e-4
GAP = 1e-4


def run(context):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        if context.wants("overhead"):
            overhead(context)
        if context.wants("samples"):
            samples(context, *graph_guided.synthetic(2000 if context.quick else 200_000, 20))
        if context.wants("million"):
            million(context, *graph_guided.synthetic(2000 if context.quick else 10**6, 20))


def _medians(functions, rounds):
    """The median seconds of each function, in interleaved runs after one that compiles."""
    times = [[timed(function)()[1] for function in functions] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


@jax.jit
def _steps(problem, solver, state, steps):
    return jax.lax.fori_loop(0, steps, lambda _, state: solver.step(problem, state), state).x


def overhead(context):
    """SVRG-ADMM's step on a9a, against the same arithmetic in a bare scan."""
    X, y, edges = graph_guided.load(context, "a9a")
    X, steps, rows = scipy.sparse.csr_matrix(X), 10 if context.quick else 20_000, []
    problem = graph_guided.problem(losses.logistic(X, y), edges, WEIGHT)
    data = bare_svrg.padded_rows(X), jnp.asarray(y), jnp.asarray(edges, jnp.int32)
    for size in (1,) if context.quick else (1, 20):
        solver = jadmm.svrg_admm(0.01, step_size=0.1, batch_size=size, epoch_length=steps + 1)
        state = jax.jit(type(solver).init)(solver, problem)
        start = state.x, problem.loss.grad(state.x), jax.random.key(0)

        def ours(solver=solver, state=state):
            return _steps(problem, solver, state, steps)

        def bare(start=start, size=size):
            return bare_svrg.epoch(*data, WEIGHT, 0.01, 0.1, *start, steps=steps, batch_size=size)

        mine, theirs = (1e6 * seconds / steps for seconds in _medians([ours, bare], 7))
        rows.append((size, mine, theirs, mine / theirs))
    context.table("stochastic_overhead", ("batch", "step (µs)", "bare scan (µs)", "ratio"), rows)


def samples(context, X, y, edges):
    """A step inside `solve`, with its share of checks and snapshots, at n and 100 n samples."""
    methods = [(jadmm.saga_admm, losses.logistic)]
    if not context.quick:
        methods += [(jadmm.svrg_admm, losses.logistic), (jadmm.la_sadmm, losses.hinge)]
    steps, sizes, rows = 100 if context.quick else 60_000, (len(y) // 100, len(y)), []
    for method, loss in methods:
        costs = []
        for n in sizes:
            problem = graph_guided.problem(loss(X[:n], y[:n]), edges, WEIGHT)
            solves = [
                lambda limit=limit, problem=problem, method=method: jadmm.solve(
                    problem, method(batch_size=10), tol=0, max_iter=limit
                )
                for limit in (1, steps + 1)
            ]
            setup, total = _medians(solves, 1 if context.quick else 3)
            costs.append(1e6 * (total - setup) / steps)
        rows.append((method.__name__, loss.__name__, *costs, costs[1] / costs[0]))
    header = ("method", "loss", *(f"n = {n} (µs a step)" for n in sizes), "ratio")
    context.table("stochastic_samples", header, rows)


def million(context, X, y, edges):
    """The time to a relative gap of 1e-4, set-up included, beside the deterministic default."""
    problem = graph_guided.problem(losses.logistic(X, y), edges, WEIGHT)

    def objective(x):
        jumps = x[edges[:, 0]] - x[edges[:, 1]]
        return np.logaddexp(0, -y * (X @ x)).mean() + WEIGHT * (abs(x).sum() + abs(jumps).sum())

    def contender(name, solver, option, settings):
        run = timed(lambda setting: np.asarray(jadmm.solve(problem, solver, **{option: setting}).x))
        run(settings[0])  # Compiles.
        return Contender(name, run, settings)

    optimum = objective(np.asarray(jadmm.solve(problem, tol=1e-8).x))
    limits = [int(passes * len(y) / 32) for passes in (1, 2, 4, 8, 12, 16, 32)]
    contenders = [contender("default", None, "tol", TOLERANCES)]
    for method in () if context.quick else (jadmm.svrg_admm, jadmm.asvrg_admm):
        contenders.append(contender(method.__name__, method(), "max_iter", limits))
    contenders.append(contender("saga_admm", jadmm.saga_admm(), "max_iter", limits))
    results = [search(c, lambda x: objective(x) / optimum - 1, GAP, 10.0) for c in contenders]
    repeat(contenders, results, 0.01 if context.quick else 2.0)
    rows = [(r.name, r.setting, r.seconds or "not reached", r.curve[-1][1]) for r in results]
    context.table("stochastic_million", ("solver", "tol or steps", "seconds", "gap"), rows)
