"""The stochastic experiment of Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter:
faster convergence with new adaptive penalization": support vector machines on w8a.

One step draws one sample. SADMM reports the average of its iterates, as in Algorithm 3, and also
its last one; LA-SADMM the average of each stage.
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

PARTS = ("gglasso", "s_gglasso")
LENGTH = 100_000  # The paper's steps in a stage.
STAGES = 6
TUNING_STAGES = 1  # SADMM is tuned on runs this long.
STEP_SIZES = (0.1, 1.0, 10.0)
BETAS = (1e-5, 1e-3)
SEEDS = 2


def run(context):
    X, y, edges = graph_guided.load(context, "w8a")
    parts, rows = [part for part in PARTS if context.wants(part)], []
    figure, axes = plt.subplots(1, len(parts), figsize=(4.6 * len(parts), 3.4), squeeze=False)
    for axis, part in zip(axes[0], parts, strict=True):
        problem = graph_guided.problem(
            losses.hinge(X, y), edges, 1 / len(y), sparse=part == "s_gglasso"
        )
        length = 50 if context.quick else LENGTH
        for name, values in _curves(problem, X, length).items():
            band(axis, length * np.arange(1, STAGES + 1), values, name)
            rows.append(
                (part, name, values[:, 0].mean(), values[:, -1].mean(), values[:, -1].std())
            )
        axis.set(title=part.upper().replace("_", "-"), xlabel="steps", ylabel="objective")
        axis.ticklabel_format(axis="x", scilimits=(0, 0))
        axis.legend(fontsize=7)
    figure.tight_layout()
    context.figure("xu2017_svm", figure)
    header = ("penalty", "method", "after one stage", "at the end", "standard deviation")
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


def _curves(problem, X, length):
    def sadmm(eta, beta, seed, stages):
        solver = wrappers.average(jadmm.sadmm(beta, step_size=eta, decay=True, batch_size=1))
        return _follow(
            problem, solver, seed, length, stages, lambda s: (s.memory.own.value[0], s.x)
        )

    def la_sadmm(**options):
        solver = jadmm.la_sadmm(batch_size=1, length=length, count=STAGES, restart=False, **options)
        runs = [_follow(problem, solver, s, length, STAGES, lambda s: [s.x]) for s in range(SEEDS)]
        return np.concatenate(runs)

    grid = itertools.product(STEP_SIZES, BETAS)
    eta, beta = min(grid, key=lambda pair: sadmm(*pair, SEEDS, TUNING_STAGES)[:, -1].min())
    tuned = np.stack([sadmm(eta, beta, seed, STAGES) for seed in range(SEEDS)])

    # Theorem 4, with the gap ε₀ = 1 of the hinge loss at zero.
    longest = float(scipy.sparse.csr_array(X).power(2).sum(axis=1).max()) ** 0.5
    norm = sum(float(term.operator.norm_bound()) ** 2 for term in problem.terms) ** 0.5
    theory = jadmm.la_sadmm_parameters(
        gap=1.0,
        accuracy=2.0**-STAGES,
        gradient_bound=longest,
        subgradient_bound=1.0,
        operator_norm=norm,
    )
    first = {"beta": float(theory["beta"]), "step_size": float(theory["step_size"])}
    return {
        f"SADMM (η = {eta:g}, β = {beta:g}), average": tuned[:, 0],
        "SADMM, last iterate": tuned[:, 1],
        "LA-SADMM, Theorem 4's η and β": la_sadmm(radius=100.0, **first),
        "LA-SADMM, default η, β and metric": la_sadmm(),
    }
