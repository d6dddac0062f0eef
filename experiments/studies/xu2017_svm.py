"""The stochastic experiment of Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter:
faster convergence with new adaptive penalization": support vector machines on w8a.

One step draws one sample. SADMM reports the average of its iterates, as in Algorithm 3, and also
its last one; LA-SADMM the average of each stage.

Settings that the paper leaves open, and departures from it:

- R and ε₀ are ours, and D = 100. The graph's density of 3% is read as the precision matrix's.
- SADMM takes the best of the paper's 121 pairs, on shorter runs with their own seed.
"""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import jadmm
from experiments import graph_guided
from experiments.graph_guided import band, objectives
from jadmm import losses, wrappers

PARTS = ("gglasso", "s_gglasso", "optimum")
LENGTH = 100_000  # The paper's steps in a stage.
STAGES = {"gglasso": 30, "s_gglasso": 40}  # As far as the paper's plots go.
GRID = tuple(10.0**k for k in range(-5, 6))  # The paper's, for both η and β of SADMM.
FINALISTS = 5  # The pairs that are best after one stage are compared on a longer run.
TUNING_STAGES = 10
RADII = (100.0, 1000.0)
SEEDS = 2


def run(context):
    X, y, edges = graph_guided.load_with_lasso_graph(context, "w8a")
    print(f"The graph has {len(edges)} edges.")
    problems = {
        name: graph_guided.problem(losses.hinge(X, y), edges, 1 / len(y), sparse=name != "gglasso")
        for name in STAGES
    }
    if wanted := {name: problem for name, problem in problems.items() if context.wants(name)}:
        _compare(context, wanted, X)
    if context.wants("optimum"):
        rows = []
        for name, problem in problems.items():
            found = jadmm.solve(problem)
            rows.append((name, found.objective, found.iterations, jadmm.Status(int(found.status))))
        context.table("xu2017_svm_optimum", ("penalty", "objective", "steps", "status"), rows)


def _compare(context, problems, X):
    count, rows = len(problems), []
    figure, axes = plt.subplots(1, count, figsize=(4.6 * count, 3.4), squeeze=False)
    for axis, (part, problem) in zip(axes[0], problems.items(), strict=True):
        length, stages = (50, 5) if context.quick else (LENGTH, STAGES[part])
        grid = GRID[4:7] if context.quick else GRID
        for name, values in _curves(problem, X, length, stages, grid).items():
            band(axis, length * np.arange(1, stages + 1), values, name)
            means = values.mean(axis=0)[[0, stages // 5 - 1, -1]]
            rows.append((part, name, *means, values[:, -1].std()))
        axis.set(title=part.upper().replace("_", "-"), xlabel="steps", ylabel="objective")
        axis.ticklabel_format(axis="x", scilimits=(0, 0))
        axis.legend(fontsize=7)
    figure.tight_layout()
    context.figure("xu2017_svm", figure)
    header = (
        "penalty",
        "method",
        "after one stage",
        "a fifth of the way",
        "at the end",
        "deviation",
    )
    context.table("xu2017_svm", header, rows)


@jax.jit
def _start(problem, solver, key):
    return solver.init(problem, key=key)


@jax.jit
def _advance(problem, solver, state, steps):
    return jax.lax.fori_loop(0, steps, lambda _, state: solver.step(problem, state), state)


def _follow(problem, solver, seed, length, stages, points):
    """The objective of each of `points(state)` after each stage, with axes (point, stage)."""
    state, found = _start(problem, solver, jax.random.key(seed)), []
    for _ in range(stages):
        state = _advance(problem, solver, state, length)
        found.append(objectives(problem, np.stack(points(state))))
    return np.stack(found, axis=1)


def _curves(problem, X, length, stages, grid):
    """Each method's objectives, with axes (seed, stage). Tuning has a seed of its own."""

    def sadmm(pair, seed, stages):
        eta, beta = pair
        solver = wrappers.average(jadmm.sadmm(beta, step_size=eta, decay=True, batch_size=1))
        return _follow(
            problem, solver, seed, length, stages, lambda s: (s.memory.own.value[0], s.x)
        )

    def la_sadmm(options, seed, stages):
        solver = jadmm.la_sadmm(batch_size=1, length=length, count=stages, restart=False, **options)
        return _follow(problem, solver, seed, length, stages, lambda s: [s.x])

    def ranked(method, settings, stages):
        return sorted(settings, key=lambda setting: method(setting, SEEDS, stages)[:, -1].min())

    def repeated(method, setting):
        return np.stack([method(setting, seed, stages) for seed in range(SEEDS)], axis=1)

    longer = min(TUNING_STAGES, stages)
    finalists = ranked(sadmm, itertools.product(grid, grid), 1)[:FINALISTS]
    eta, beta = ranked(sadmm, finalists, longer)[0]
    average, last = repeated(sadmm, (eta, beta))
    curves = {f"SADMM (η = {eta:g}, β = {beta:g}), average": average, "SADMM, last iterate": last}

    # Theorem 4, with the gap ε₀ = 1 of the hinge loss at zero. The paper does not state its R.
    squares = scipy.sparse.csr_array(X).power(2).sum(axis=1)
    norm = sum(float(term.operator.norm_bound()) ** 2 for term in problem.terms) ** 0.5
    for name, square in ("longest", squares.max()), ("typical", squares.mean()):
        theory = jadmm.la_sadmm_parameters(
            gap=1.0,
            accuracy=2.0**-stages,
            gradient_bound=float(square) ** 0.5,
            subgradient_bound=1.0,
            operator_norm=norm,
        )
        first = {"beta": float(theory["beta"]), "step_size": float(theory["step_size"])}
        best = ranked(la_sadmm, [first | {"radius": radius} for radius in RADII], longer // 2)[0]
        label = f"LA-SADMM, Theorem 4, R = {square**0.5:.3g} ({name} row), D = {best['radius']:g}"
        (curves[label],) = repeated(la_sadmm, best)
    (curves["LA-SADMM, default η, β and metric"],) = repeated(la_sadmm, {})
    return curves
