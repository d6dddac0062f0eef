"""Degrees of freedom against known formulas, finite differences and Monte Carlo."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.special import expit, softmax

import jadmm
from jadmm import composite, degrees_of_freedom, losses, models, operators, penalties, solve
from tests.marks import full

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 12)) + 0.5 * RNG.normal(size=(40, 1))
Y = X @ np.repeat([1.0, 0.0, -1.0, 0.0], 3) + RNG.normal(size=40) + 3
SIGNAL = np.repeat([0.0, 3.0, -1.0], 20) + RNG.normal(size=60)
LOSS = losses.least_squares(X, Y, intercept=True, reduction="sum")
CENTERED = X - X.mean(axis=0)
GROUPS = np.arange(12).reshape(4, 3)


def fitted(problem):
    solution = solve(problem, tol=1e-10)
    return np.asarray(solution.x), float(degrees_of_freedom(problem, solution))


def runs(x):
    return np.split(x, np.flatnonzero(np.diff(x)) + 1)


def hat_trace(columns, curvature):
    gram = columns.T @ columns
    return np.trace(np.linalg.solve(gram + curvature, gram))


def test_a_lasso_has_its_nonzeros_and_its_intercept():
    x, df = fitted(composite(LOSS, penalties.l1(10.0)))
    assert 0 < np.count_nonzero(x) < 12 and df == np.count_nonzero(x) + 1


def test_repeated_columns_count_once():
    twice = np.hstack([X[:, :6], X[:, :6]])
    loss = losses.least_squares(twice, Y, intercept=True, reduction="sum")
    x, df = fitted(composite(loss, penalties.l1(10.0)))
    assert df == np.linalg.matrix_rank(twice[:, x != 0]) + 1 < np.count_nonzero(x) + 1


@full
def test_an_elastic_net_has_the_trace_of_a_ridge_on_its_support():
    x, df = fitted(composite(LOSS, penalties.l1(10.0), penalties.squared_l2(7.0)))
    expected = 1 + hat_trace(CENTERED[:, x != 0], 14 * np.eye(np.count_nonzero(x)))
    assert not x.all() and df == pytest.approx(expected, abs=1e-6)


def test_a_fused_lasso_has_its_nonzero_runs():
    chain = penalties.l1(15.0) @ operators.difference(12)
    x, df = fitted(composite(LOSS, penalties.l1(8.0), chain))
    assert not x.all() and df == sum(run.any() for run in runs(x)) + 1 < np.count_nonzero(x)


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=full)])
def test_a_trend_has_its_knots_and_a_polynomial(order):
    term = penalties.l1(4.0) @ operators.difference(60, order)
    df = fitted(composite(losses.squared_distance(SIGNAL), term))[1]
    x = cp.Variable(60)
    objective = cp.sum_squares(x - SIGNAL) / 2 + 4 * cp.norm1(cp.diff(x, order))
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert df == np.sum(abs(np.diff(x.value, order)) > 1e-6) + order


@full
def test_a_group_lasso_has_the_formula_of_vaiter_and_others():
    x, df = fitted(composite(LOSS, penalties.group_l2(25.0, GROUPS)))
    blocks = [
        25 * (np.eye(3) - np.outer(b, b) / (b @ b)) / np.linalg.norm(b)
        for b in x[GROUPS]
        if b.any()
    ]
    expected = 1 + hat_trace(CENTERED[:, x != 0], scipy.linalg.block_diag(*blocks))
    assert 0 < len(blocks) < 4 and df == pytest.approx(expected, abs=1e-5)


def test_missing_values_add_nothing():
    weight = np.where(np.arange(60) % 20 > 15, 0.0, 1.0)
    loss = losses.squared_distance(SIGNAL, sample_weight=weight)
    x, df = fitted(composite(loss, penalties.l1(2.0) @ operators.difference(60)))
    assert df == len(runs(x[weight > 0]))


@full
@pytest.mark.parametrize(
    "terms",
    [
        [penalties.l1(1.5) @ operators.difference(20)],
        pytest.param([penalties.l2_ball(4.0), penalties.nonnegative()], marks=full),
        pytest.param(
            [penalties.l1(1.0) @ operators.difference(20, 2), penalties.l1(0.5)], marks=full
        ),
    ],
    ids=["counted", "ball", "sparse trend"],
)
def test_the_mean_is_the_covariance_of_the_fit_and_the_data_under_jit_and_vmap(terms):
    noise = np.random.default_rng(1).normal(size=(2000, 20))

    def fit(y):
        problem = composite(losses.squared_distance(y), *terms)
        solution = solve(problem)
        return solution.x, degrees_of_freedom(problem, solution)

    x, df = map(np.asarray, jax.jit(jax.vmap(fit))(np.repeat([0.0, 2.0], 10) + noise))
    gaps = df - np.sum((x - x.mean(axis=0)) * noise, axis=1)
    assert abs(gaps.mean()) < 3 * gaps.std() / len(gaps) ** 0.5 < 0.1 * df.mean()


@full
def test_singular_value_thresholding_has_the_formula_of_candes_and_others():
    y = SIGNAL.reshape(10, 6)
    df = fitted(composite(losses.squared_distance(y), penalties.nuclear(2.5)))[1]
    s = np.linalg.svd(y, compute_uv=False)
    gaps = s[:, None] ** 2 - s**2 + np.diag(np.full(6, np.inf))
    kept = np.maximum(s - 2.5, 0)
    expected = np.sum(kept > 0) + 4 * np.sum(kept / s) + 2 * np.sum((s * kept)[:, None] / gaps)
    assert df == pytest.approx(expected, abs=1e-5)


@full
def test_a_logistic_ridge_weighs_each_row_by_its_variance():
    loss = losses.logistic(scipy.sparse.csr_array(X), Y > 3, reduction="sum")
    x, df = fitted(composite(loss, penalties.squared_l2(1.0)))
    root = np.sqrt(expit(X @ x) * expit(-X @ x))
    assert df == pytest.approx(hat_trace(root[:, None] * X, 2 * np.eye(12)), abs=1e-6)


@full
def test_the_classes_of_a_multinomial_share_one_shift():
    loss = losses.multinomial(X, np.digitize(Y, [2, 4]), intercept=True, reduction="sum")
    x, df = fitted(composite(loss, penalties.l1(3.0)))
    assert df == np.count_nonzero(x) + 2
    problem = composite(loss, penalties.squared_l2(1.0))
    solution, design = solve(problem, tol=1e-10), np.column_stack([X, np.ones(40)])
    shares = softmax(X @ np.asarray(solution.x) + np.asarray(solution.intercept), axis=1)
    H = sum(
        np.kron(np.outer(a, a), np.diag(p) - np.outer(p, p))
        for a, p in zip(design, shares, strict=True)
    )
    expected = np.trace(np.linalg.pinv(H + np.diag([2.0] * 36 + [0.0] * 3), 1e-10) @ H)
    assert degrees_of_freedom(problem, solution) == pytest.approx(expected, abs=1e-5)


@full
def test_a_quantile_lasso_has_the_rows_that_it_interpolates():
    problem = composite(losses.quantile(X, Y, q=0.3, intercept=True), penalties.l1(0.05))
    solution = solve(problem, tol=1e-10)
    misses = abs(Y - X @ np.asarray(solution.x) - float(solution.intercept))
    assert degrees_of_freedom(problem, solution) == int(np.sum(misses < 1e-7))


@full
def test_a_large_smoother_gets_a_seeded_estimate():
    loss = losses.squared_distance(np.random.default_rng(0).normal(size=2000).astype(np.float32))
    problem = composite(loss, penalties.squared_l2(10.0) @ operators.difference(2000))
    solution = solve(problem)
    exact = np.sum(1 / (1 + 80 * np.sin(np.pi * np.arange(2000) / 4000) ** 2))
    keys = None, None, jax.random.key(1)
    first, again, other = (degrees_of_freedom(problem, solution, key=key) for key in keys)
    assert first == again != other and first.dtype == jnp.float32
    assert abs(np.array([first, other]) - exact).max() < 3 * (exact / 32) ** 0.5


def test_invalid_traced_input_gives_nan():
    def freedom(weight):
        problem = composite(losses.squared_distance(SIGNAL), penalties.l1(weight))
        return degrees_of_freedom(problem, solve(problem))

    found = jax.vmap(freedom)(jnp.array([1.0, -1.0]))
    np.testing.assert_array_equal(found, [np.sum(abs(SIGNAL) > 1), np.nan])


def test_refusals():
    lasso = composite(LOSS, penalties.l1(10.0))
    solution = solve(lasso, tol=1e-10)
    narrow = losses.least_squares(X[:, :5], Y, intercept=True)
    for problem, given, message in [
        (composite(LOSS, penalties.scad(1.0)), solution, "needs a convex problem"),
        (composite(losses.quadratic(np.eye(2), np.ones(2))), solution, "a design or a signal"),
        (models.robust_pca(X), solution, "a composite problem"),
        (solution, lasso, "needs a problem, got Solution"),
        (lasso, solution.x, "solution must be a Solution"),
        (lasso, jax.tree.map(lambda leaf: leaf[None], solution), "is a batch; vmap"),
        (lasso, solution.replace(status=jadmm.Status.DIVERGED), "ended with DIVERGED"),
        (composite(narrow, penalties.l1(1.0)), solution, r"x must have shape \(5,\)"),
        (composite(losses.least_squares(X, Y), penalties.l1(1.0)), solution, "an intercept"),
        (composite(LOSS), solution, "other terms"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            degrees_of_freedom(problem, given)
