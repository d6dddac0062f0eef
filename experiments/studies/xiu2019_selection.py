"""Choosing both weights of a fused model on the colon data.

`grid` is Table 7 of Xiu, Liu, Li and Kong, "Alternating direction method of multipliers for
nonconvex fused regression problems", in one call. `gradient` tunes the same two weights by
descending the cross-validated squared error through the solver.

Settings that the paper leaves open, and departures from it:

- The folds are stratified, and the genes are scaled over all samples.
- The model has an intercept and classifies by sign.
- A fold's loss is scaled up to 62 samples, which lowers its weights by a fifth.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jadmm
from experiments.context import Context
from jadmm import losses, operators, penalties, plotting

PARTS = ("grid", "gradient")

WEIGHTS = (0.001, 0.01, 0.1, 0.2, 0.5, 1, 2, 10, 100, 1000)
PAPERS_CHOICE = (0.1, 0.01)
PENALTIES = {"l1": penalties.l1, "scad": penalties.scad}
FOLDS = 5


def run(context: Context) -> None:
    X, y = _generated() if context.quick else _colon(context)
    folds = np.empty(len(y), int)
    folds[np.argsort(y, kind="stable")] = np.arange(len(y)) % FOLDS  # Stratified; no seed.
    names = ["l1"] if context.quick else list(PENALTIES)
    if context.wants("grid"):
        _grid(context, names, X, y, folds)
    if context.wants("gradient"):
        _gradient(context, names, X, y, folds)


def _colon(context: Context):
    data = context.load("colon")
    X = np.log10(data["X"])
    return (X - X.mean(0)) / X.std(0) / np.sqrt(len(X)), data["y"].astype(float)


def _generated():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 8)) / np.sqrt(30)
    return X, np.sign(X[:, :3].sum(1) + 0.1 * rng.normal(size=30))


def _model(name, X, y, sample_weight=None):
    loss = losses.least_squares(X, y, sample_weight=sample_weight, intercept=True, reduction="sum")
    penalty, chain = PENALTIES[name], operators.difference(X.shape[1])
    return lambda first, second: jadmm.composite(loss, penalty(first), penalty(second) @ chain)


def _misclassified(y, prediction):
    return np.sum(y * prediction <= 0)


def _grid(context, names, X, y, folds):
    weights = WEIGHTS[1:3] if context.quick else WEIGHTS
    figure, axes = plt.subplots(1, len(names), figsize=(5 * len(names), 4), layout="constrained")
    summary = []
    for name, ax in zip(names, np.atleast_1d(axes), strict=True):
        found = jadmm.cross_validate(
            _model(name, X, y), weights, weights, folds=folds, score=_misclassified, max_bytes=0
        )
        errors = found.scores.sum(axis=-1)
        rows = [(weight, *row) for weight, row in zip(weights, errors, strict=True)]
        context.table(f"xiu2019_table7_{name}", ("τ₁ \\ τ₂", *weights), rows)
        plotting.plot_cross_validation(found, ax=ax).set(title=name, xlabel="τ₂", ylabel="τ₁")
        simpler = found.replace(rule="one_standard_error")
        choices = [(choice.weights, errors[choice.index]) for choice in (found, simpler)]
        kept, failed = np.count_nonzero(found.solution.x), np.count_nonzero(found.status)
        summary.append((name, *choices[0], kept, *choices[1], failed))
    header = "penalty", "best", "errors", "nonzeros", "one standard error", "errors", "unconverged"
    context.table("xiu2019_choice", header, summary)
    context.figure("xiu2019_table7", figure)


def _gradient(context, names, X, y, folds):
    held_out = folds[None] == np.arange(FOLDS)[:, None]
    figure, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
    rows = []
    for name in names:
        steps = _descend(name, X, y, held_out, 3 if context.quick else 40)
        best = min(steps, key=lambda step: step[2])
        rows += [(name, "start", *steps[0]), (name, f"best of {len(steps)} steps", *best)]
        ax.plot([step[2] for step in steps], label=name)
    context.table(
        "xiu2019_gradient",
        ("penalty", "weights", "τ₁", "τ₂", "held-out squared error", "errors", "unconverged"),
        rows,
    )
    if not context.quick:
        # The gradient's objective on the whole grid: the folds' sizes weigh their means.
        found = jadmm.cross_validate(_model("l1", X, y), WEIGHTS, WEIGHTS, folds=folds, max_bytes=0)
        errors = 2 * found.scores @ held_out.mean(axis=1)
        place = np.unravel_index(errors.argmin(), errors.shape)
        row = "l1", *(WEIGHTS[i] for i in place), errors.min()
        context.table("xiu2019_grid_error", ("penalty", "τ₁", "τ₂", "squared error"), [row])
        ax.axhline(errors.min(), color="gray", linestyle=":", label="l1, best of the grid")
    ax.set(xlabel="Adam step", ylabel="held-out squared error")
    ax.legend()
    context.figure("xiu2019_gradient", figure)


def _descend(name, X, y, held_out, count):
    """Adam on the weights' logarithms. Each fold starts from its solution of the step before."""

    def fold(weights, test, start):
        fitted = jnp.where(test, 0.0, 1.0)
        build = _model(name, X, y, fitted / fitted.mean())  # As cross_validate weighs a fold.
        solution = jadmm.solve(build(*weights), init=start)
        return jnp.where(test, X @ solution.x + solution.intercept, 0), solution

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def error(logarithms, starts):
        predictions, found = jax.lax.map(
            lambda pair: fold(jnp.exp(logarithms), *pair), (held_out, starts)
        )
        prediction = predictions.sum(axis=0)
        return jnp.mean((prediction - y) ** 2), (prediction, found.x, found.converged)

    optimizer, logarithms = optax.adam(0.2), jnp.log(jnp.array(PAPERS_CHOICE))
    state, starts, steps = optimizer.init(logarithms), jnp.zeros((FOLDS, X.shape[1])), []
    for _ in range(count):
        (value, (prediction, starts, converged)), slope = error(logarithms, starts)
        wrong = _misclassified(y, np.asarray(prediction))
        steps.append((*np.exp(logarithms), float(value), wrong, np.sum(~np.asarray(converged))))
        if not np.all(np.isfinite(slope)):
            print(f"{name}: no derivative at step {len(steps)}; a minimum is not strict")
            break
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer count.
            updates, state = optimizer.update(slope, state)
        logarithms = optax.apply_updates(logarithms, updates)
    return steps
