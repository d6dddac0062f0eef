"""Graph-guided classification problems, and Monte Carlo runs of stochastic solvers on them."""

import functools

import jax
import numpy as np
import scipy.sparse

import jadmm
from jadmm import operators, penalties


def synthetic(n, p, seed=0):
    """Correlated features along a chain, and noisy labels from a piecewise constant model."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = 0.7 * X[:, j - 1] + 0.51**0.5 * X[:, j]
    truth = np.array([1.0, 0.0, -1.0, 0.0])[4 * np.arange(p) // p] * 2 / p**0.5
    y = np.where(X @ truth + rng.logistic(size=n) > 0, 1.0, -1.0)
    return X, y, np.stack([np.arange(p - 1), np.arange(1, p)], axis=1)


def load(context, name):
    """A data set's X, labels ±1 and edges; a small generated stand-in if the run is quick."""
    if context.quick:
        return synthetic(200, 8)
    data = context.load(name)
    return scipy.sparse.csr_matrix(data["X"]), np.sign(data["y"]).astype(float), data["edges"]


def lasso_graph(X, weight):
    """The edges that the graphical lasso selects on the covariance of X's columns."""
    mean = np.asarray(X.mean(axis=0)).ravel()
    covariance = scipy.sparse.csr_array(X.T @ X).toarray() / X.shape[0] - np.outer(mean, mean)
    precision = jadmm.solve(jadmm.models.graphical_lasso(covariance, weight)).x[0]
    return np.argwhere(np.triu(precision, 1))


def load_with_lasso_graph(context, name):
    """As `load`, but a real set's graph is built as Xu, Liu, Lin and Yang build theirs."""
    X, y, edges = load(context, name)
    return X, y, edges if context.quick else lasso_graph(X.astype(float), 0.01)


def problem(loss, edges, weight, *, sparse=True):
    """The loss plus weight·Σ|xᵢ − xⱼ| over the edges, and weight·‖x‖₁ if `sparse`."""
    fused = penalties.l1(weight) @ operators.graph(edges, loss.start().size)
    return jadmm.composite(loss, fused, *([penalties.l1(weight)] if sparse else []))


@functools.partial(jax.jit, static_argnames="records")
def runs(problem, solver, keys, every, records):
    """x after each `every` steps, with axes (key, record, entry).

    Unlike `trace`, it records the iterates as the papers do: unchecked and unpolished.
    """

    def stretch(state, _):
        state = jax.lax.fori_loop(0, every, lambda _, state: solver.step(problem, state), state)
        return state, state.x

    def run(key):
        return jax.lax.scan(stretch, solver.init(problem, key=key), length=records)[1]

    return jax.vmap(run)(keys)


@jax.jit
def objectives(problem, points):
    """The objective at each of an array of points."""
    flat = points.reshape(-1, points.shape[-1])
    return jax.lax.map(problem.value, flat).reshape(points.shape[:-1])


def band(axis, x, values, label):
    """Plots the mean over the first axis, in a band from the 10th to the 90th percentile."""
    values = np.asarray(values)
    (line,) = axis.plot(x, values.mean(axis=0), label=label)
    axis.fill_between(
        x, *np.percentile(values, (10, 90), axis=0), color=line.get_color(), alpha=0.2
    )
