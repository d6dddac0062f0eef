"""Refits against least squares, statsmodels and cvxpy; and predictions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import statsmodels.api as sm

import jadmm
from jadmm import composite, losses, models, operators, penalties, refit, solve
from tests.marks import full, in_full

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 12)) + 0.5 * RNG.normal(size=(40, 1))
Y = X @ np.repeat([1.0, 0.0, -1.0, 0.0], 3) + RNG.normal(size=40) + 3
SIGNAL = np.repeat([0.0, 3.0, -1.0], 20) + RNG.normal(size=60)
LOSS = losses.least_squares(X, Y, intercept=True)
LASSO = composite(LOSS, penalties.l1(0.25))
TERMS = {
    "lasso": LASSO.terms,
    "fused": [penalties.l1(0.2), penalties.l1(0.4) @ operators.difference(12)],
    "elastic net": [penalties.l1(0.25), penalties.squared_l2(0.2)],
    "groups": [penalties.group_l2(0.6, np.arange(12).reshape(4, 3))],
    "overlapping groups": [
        penalties.group_l2(0.5, [[0, 1, 2], [2, 3], [3, 4, 5], [6, 7, 8], [8, 9], [9, 10, 11]])
    ],
    "graph": [penalties.l1(0.5) @ operators.graph([(0, 1), (0, 2), (3, 9), (4, 10), (6, 8)], 12)],
    "fused scad": [penalties.scad(0.2), penalties.scad(0.4) @ operators.difference(12)],
    "ball": [penalties.l1_ball(3.0)],
}


def basis(x):
    """A column for each nonzero value of x."""
    return np.equal.outer(x, np.unique(x[x != 0])).astype(float)


@pytest.mark.parametrize("name", ["lasso", "fused", *in_full(*list(TERMS)[2:])])
def test_it_is_least_squares_on_the_zeros_and_ties(name):
    problem = composite(LOSS, *TERMS[name])
    solution = solve(problem, tol=1e-10)
    found, Z = refit(problem, solution, tol=1e-10), basis(np.asarray(solution.x))
    ols = sm.OLS(Y, sm.add_constant(X @ Z)).fit()
    assert found.converged and 0 < Z.shape[1] < 12
    assert basis(np.asarray(found.x)).shape == Z.shape
    np.testing.assert_array_equal(found.x == 0, solution.x == 0)
    np.testing.assert_allclose(found.x, Z @ ols.params[1:], atol=1e-7)
    np.testing.assert_allclose([found.intercept, found.objective], [ols.params[0], ols.ssr / 80])


@full
def test_segments_take_their_means_under_jit_vmap_and_grad_in_float32():
    def fits(y, weight):
        term = penalties.l1(weight) @ operators.difference(60)
        problem = composite(losses.squared_distance(y), term)
        solution = solve(problem)
        return solution.x, refit(problem, solution)

    y = jnp.asarray(SIGNAL, jnp.float32)
    x, found = jax.jit(jax.vmap(fits, (None, 0)))(y, jnp.array([6.0, -1.0], jnp.float32))
    Z = basis(np.asarray(x[0]))
    hat = Z @ np.linalg.pinv(Z)
    assert found.status.tolist() == [jadmm.Status.CONVERGED, jadmm.Status.INVALID_INPUT]
    assert found.x.dtype == jnp.float32
    np.testing.assert_allclose(found.x[0], hat @ SIGNAL, atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda y: fits(y, 6.0)[1].x[30])(y), hat[30], atol=1e-4)


@full
@pytest.mark.parametrize("order", [2, *in_full(3)])
def test_a_trend_becomes_a_regression_spline(order):
    term = penalties.l1(20.0) @ operators.difference(60, order)
    problem = composite(losses.squared_distance(SIGNAL), term)
    solution = solve(problem, tol=1e-10)
    is_flat = abs(np.diff(solution.x, order)) < 1e-6
    Z = scipy.linalg.null_space(np.diff(np.eye(60), order, axis=0)[is_flat])
    np.testing.assert_allclose(refit(problem, solution).x, Z @ Z.T @ SIGNAL, atol=1e-4)


@full
def test_constraints_stay():
    problem = composite(LOSS, penalties.l1(0.02), penalties.box(0.0, 0.3))
    solution = solve(problem, tol=1e-10)
    support = np.flatnonzero(solution.x)
    columns = (X - X.mean(axis=0))[:, support]
    expected = scipy.optimize.lsq_linear(columns, Y - Y.mean(), (0, 0.3), "bvls").x
    assert expected.max() == 0.3
    np.testing.assert_allclose(refit(problem, solution, tol=1e-10).x[support], expected, atol=1e-7)


@full
def test_a_wide_sparse_poisson_model_becomes_a_glm():
    rng = np.random.default_rng(0)
    design = scipy.sparse.random_array((200, 3000), density=0.2, random_state=rng, format="csr")
    counts = rng.poisson(np.exp(design[:, :3] @ np.array([2.0, -2.0, 1.5])))
    problem = composite(losses.poisson(design, counts, intercept=True), penalties.l1(0.09))
    solution = solve(problem)
    support = np.flatnonzero(solution.x)
    glm = sm.GLM(counts, sm.add_constant(design[:, support].toarray()), sm.families.Poisson()).fit()
    found = refit(problem, solution)
    assert np.count_nonzero(found.x) == len(support) > 2
    np.testing.assert_allclose(found.x[support], glm.params[1:], atol=1e-4)


@full
@pytest.mark.parametrize("count", [1, 2])
def test_a_graph_gets_its_maximum_likelihood(count):
    S = np.array([np.cov(part[:, :4].T) for part in np.split(X, count)])
    problem = models.graphical_lasso(S if count > 1 else S[0], 0.2, fusion=0.1)
    solution = solve(problem, tol=1e-10)
    pattern = np.reshape(solution.x[0], S.shape)
    thetas = [cp.Variable((4, 4), symmetric=True) for _ in S]
    kept = [cp.multiply(p == 0, theta) == 0 for p, theta in zip(pattern, thetas, strict=True)]
    kept += [cp.multiply(pattern[0] == pattern[-1], thetas[0] - thetas[-1]) == 0]
    loss = sum(cp.trace(s @ theta) - cp.log_det(theta) for s, theta in zip(S, thetas, strict=True))
    least = cp.Problem(cp.Minimize(loss), kept).solve(cp.CLARABEL)
    found = refit(problem, solution, tol=1e-10)
    assert not pattern.all() and found.objective == pytest.approx(least, abs=1e-6)
    np.testing.assert_array_equal(found.x[0] == 0, solution.x[0] == 0)
    values = [np.unique(entry[entry != 0]) for entry in np.triu(pattern).reshape(count, -1).T]
    assert jadmm.degrees_of_freedom(problem, solution) == sum(map(len, values))


@full
def test_a_refit_that_separates_the_classes_says_so():
    problem = composite(losses.logistic(X, X[:, 0] > 0), penalties.l1(0.05))
    with pytest.warns(jadmm.ConvergenceWarning, match="separates the classes"):
        assert not refit(problem, solve(problem), max_iter=30).converged


def test_what_refit_refuses():
    solution = solve(LASSO, tol=1e-10)
    for problem, given, message in [
        (composite(losses.squared_distance(X), penalties.nuclear(1.0)), solution, "Spectral"),
        (composite(None, penalties.l1(1.0), shape=12), solution, "a problem with a loss"),
        (models.robust_pca(X), solution, "a composite problem or a graphical lasso"),
        (LASSO, solution.x, "solution must be a Solution"),
        (composite(LOSS), solution, "other terms"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            refit(problem, given)


def test_predictions_for_new_rows_of_any_kind():
    solution, new = solve(LASSO, tol=1e-10), X[:5] + 1
    expected = new @ np.asarray(solution.x) + float(solution.intercept)
    for rows in (new, new.tolist(), pd.DataFrame(new), scipy.sparse.csr_array(new)):
        np.testing.assert_allclose(LASSO.predict(solution, rows), expected)
    shifted = jax.jit(lambda p, s, rows: p.predict(s, rows, offset=jnp.arange(5.0)))
    np.testing.assert_allclose(shifted(LASSO, solution, new), expected + np.arange(5))
    path = jadmm.path(lambda w: composite(LOSS, penalties.l1(w)), [9.0, 0.25], tol=1e-10)
    np.testing.assert_allclose(LASSO.predict(path, new), [np.full(5, Y.mean()), expected])


def test_what_predict_refuses():
    solution = solve(LASSO, tol=1e-10)
    for given, rows, offset, message in [
        (solution, X[:, :5], None, "X must have 12 columns"),
        (solution, X[0], None, r"use \[None\] for one row"),
        (solution, X * np.nan, None, "X must be finite"),
        (solution, X, np.ones(3), r"offset must be a number or have shape \(40,\)"),
        (solution.x, X, None, "solution must be a Solution"),
        (solution.replace(x=np.ones(3)), X, None, "does not fit the problem"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            LASSO.predict(given, rows, offset=offset)


@full
def test_a_trend_and_its_outliers_are_analysed_as_parts():
    y = abs(np.arange(60) - 25) / 5 + 0.1 * SIGNAL + 4 * (np.arange(60) % 17 == 9)
    part = operators.parts({"trend": y, "spikes": y})
    bends = penalties.l1(10.0) @ operators.difference(60, 2) @ part["trend"]
    loss = losses.least_squares(part["trend"] + part["spikes"], y, reduction="sum")
    problem = composite(loss, bends, penalties.l1(1.0) @ part["spikes"])
    solution = solve(problem, tol=1e-10)
    is_flat = abs(np.diff(solution.x["trend"], 2)) < 1e-6
    splines = scipy.linalg.null_space(np.diff(np.eye(60), 2, axis=0)[is_flat])
    Z = np.hstack([splines, np.eye(60)[:, np.flatnonzero(solution.x["spikes"])]])
    assert float(jadmm.degrees_of_freedom(problem, solution)) == pytest.approx(Z.shape[1])
    found = refit(problem, solution, tol=1e-10)
    assert np.flatnonzero(found.x["spikes"]).tolist() == [9, 26, 43]
    predicted = problem.predict(found, part["trend"] + part["spikes"])
    np.testing.assert_allclose(predicted, Z @ np.linalg.lstsq(Z, y)[0], atol=1e-6)
    with pytest.raises(TypeError, match="an operator on its parts"):
        problem.predict(found, np.eye(120))
