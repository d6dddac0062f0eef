"""Each branch of the default solver, against Clarabel or an independent stationarity check."""

import itertools
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes

import jadmm
from experiments import datasets
from jadmm import losses, operators, penalties
from tests import oracles
from tests.marks import full, in_full

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="the real data sets are absent")


def fused(X, y, sparsity, fusion, penalty=penalties.l1, loss="least_squares", **options):
    chain = penalty(fusion) @ operators.difference(X.shape[1])
    return jadmm.composite(getattr(losses, loss)(X, y, **options), penalty(sparsity), chain)


def assert_matches_clarabel(X, y, sparsity, fusion, loss="least_squares", **options):
    solution = jadmm.solve(fused(X, y, sparsity, fusion, loss=loss, **options))
    terms = [(sparsity, None), (fusion, oracles.difference_matrix(X.shape[1]))]
    expected = oracles.generalized_lasso(loss, X, y, terms, tol=1e-9, **options)[0]
    assert float(solution.objective) == pytest.approx(expected, rel=1e-6)
    return solution


def blocky(seed, n, p, smoothing=0.0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X = X + smoothing * np.cumsum(X, axis=1)
    X /= np.linalg.norm(X, axis=0)
    truth = np.repeat(rng.uniform(-3, 3, p // 5) * (rng.random(p // 5) < 0.3), 5)
    return X, X @ truth + 0.2 * rng.standard_normal(n)


@pytest.mark.parametrize(("n", "p"), [(60, 20), (20, 60)], ids=["tall", "wide"])
def test_fused_regression(n, p):
    for seed, weight in enumerate([1e-5, 1e-3, 0.03]):
        assert_matches_clarabel(*blocky(seed, n, p, smoothing=seed), weight, 2 * weight)


@full
def test_unscaled_real_data_with_an_intercept():
    assert_matches_clarabel(*load_diabetes(return_X_y=True, scaled=False), 1.0, 1.0, intercept=True)


@full
def test_a_large_problem_easy_or_hard():
    assert_matches_clarabel(*blocky(0, 330, 340), 0.3, 0.3, reduction="sum")
    assert_matches_clarabel(*blocky(0, 330, 340, smoothing=1.0), 3e-5, 3e-5, reduction="sum")


@full
def test_float32_products_leave_no_trace_in_the_answer():
    X, y = blocky(0, 400, 700)
    exact = jadmm.solve(fused(X, y, 0.3, 0.3, reduction="sum"), jadmm.gist(), tol=1e-11)
    for a, b in [(1, 1), (1e-60, 1), (1e60, 1), (1e20, 1e20)]:  # Most leave float32's range.
        problem = fused(a * X, b * y, 0.3 * a * b, 0.3 * a * b, reduction="sum")
        solution = jadmm.solve(problem, tol=1e-11)
        assert solution.iterations < exact.iterations + 30
        np.testing.assert_allclose(a / b * solution.x, exact.x, atol=1e-9)


@pytest.mark.parametrize("order", [1, 3])
def test_trend_filtering(order):
    t = np.linspace(0, 1, 400)
    y = np.sin(9 * t) + 0.2 * np.random.default_rng(0).standard_normal(400)
    for weight in (0.1, 10.0, 1000.0):
        term = penalties.l1(weight) @ operators.difference(400, order)
        solution = jadmm.solve(jadmm.composite(losses.squared_distance(y), term))
        terms = [(weight, oracles.difference_matrix(400, order))]
        design = scipy.sparse.eye_array(400)
        expected = oracles.generalized_lasso("least_squares", design, y, terms, reduction="sum")[0]
        assert float(solution.objective) == pytest.approx(expected, rel=1e-6)


@full
@pytest.mark.parametrize("weight", [0.05, 0.5])
def test_total_variation_of_a_picture(weight):
    y = np.kron(np.eye(3), np.ones((7, 7))) + 0.2 * np.random.default_rng(0).standard_normal(
        (21, 21)
    )
    term = penalties.l21(weight) @ operators.gradient(y.shape)
    solution = jadmm.solve(jadmm.composite(losses.squared_distance(y), term))
    x, D = cp.Variable(y.shape), np.diff(np.eye(21), axis=0, append=np.eye(21)[-1:])
    slopes = cp.vstack([cp.vec(D @ x, order="C"), cp.vec(x @ D.T, order="C")])
    objective = cp.sum_squares(x - y) / 2 + weight * cp.sum(cp.norm(slopes, axis=0))
    assert float(solution.objective) == pytest.approx(
        oracles.clarabel(objective, tol=1e-9), rel=1e-6
    )


@full
def test_overlapping_groups_with_many_features():
    X, y = blocky(0, 30, 400)
    groups = [np.arange(start, start + 20) for start in range(0, 381, 10)]
    problem = jadmm.composite(losses.logistic(X, y > 0), penalties.group_l2(0.016, groups))
    x = cp.Variable(400)
    fit = cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ x))) / 30
    expected = oracles.clarabel(fit + 0.016 * sum(cp.norm(x[g]) for g in groups), tol=1e-9)
    solution = jadmm.solve(problem)
    assert float(solution.objective) == pytest.approx(expected, rel=1e-6)
    # An interior-point solution has no exact zeros, so a zero is only small there.
    np.testing.assert_array_equal(solution.x == 0, abs(x.value) < 1e-7)
    assert np.sum(solution.x == 0) > 100


@full
def test_a_sparse_design_too_wide_to_factor():
    rng = np.random.default_rng(0)
    X, y = (
        scipy.sparse.random_array((80, 2500), density=0.01, random_state=rng),
        rng.choice([-1, 1], 80),
    )
    edges = rng.choice(2500, (1000, 2), replace=False)
    terms = penalties.l1(2e-3), penalties.l1(1e-3) @ operators.graph(edges, 2500)
    solution = jadmm.solve(jadmm.composite(losses.logistic(X, y), *terms))
    weights = [(2e-3, None), (1e-3, oracles.graph_matrix(edges, 2500))]
    expected = oracles.generalized_lasso("logistic", X.tocsr(), y, weights, tol=1e-9)[0]
    assert float(solution.objective) == pytest.approx(expected, rel=1e-6)


def test_several_outputs_with_a_nuclear_norm():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 6))
    Y = X @ np.outer(rng.standard_normal(6), rng.standard_normal(4)) + 0.1 * rng.standard_normal(
        (30, 4)
    )
    solution = jadmm.solve(jadmm.composite(losses.least_squares(X, Y), penalties.nuclear(0.2)))
    x = cp.Variable((6, 4))
    expected = oracles.clarabel(cp.sum_squares(X @ x - Y) / 60 + 0.2 * cp.normNuc(x), tol=1e-8)
    assert float(solution.objective) == pytest.approx(expected, rel=1e-6)
    assert np.linalg.matrix_rank(solution.x) == 1


def test_no_terms_is_plain_least_squares():
    X, y = oracles.base()
    solution = jadmm.solve(jadmm.composite(losses.least_squares(X, y)))
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(X, y)[0], atol=1e-8)


@full
@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
@pytest.mark.parametrize("name", [("scad",), ("capped_l1", 0.3), ("l_half",)], ids=lambda n: n[0])
def test_nonconvex_fits_are_stationary_and_no_worse_than_plain_admm(name):
    def penalty(weight):
        return getattr(penalties, name[0])(weight, *name[1:])

    for seed in range(4):
        X, y = blocky(seed, 25, 40, smoothing=0.2 * (seed % 2))
        problem = fused(X, y, 0.1, 0.2, penalty, reduction="sum")
        solution = jadmm.solve(problem)
        assert solution.converged
        x, D = np.asarray(solution.x), oracles.difference_matrix(40)
        terms = [(oracles.profile(name[0], w, *name[1:]), F) for w, F in [(0.1, None), (0.2, D)]]
        assert oracles.stationarity(X.T @ (X @ x - y), x, terms) < 1e-4
        for beta in (1.0, 5.0):
            paper = jadmm.solve(problem, jadmm.admm(beta), max_iter=2000)
            assert solution.objective <= paper.objective * (1 + 1e-8)


@full
@pytest.mark.parametrize("name", [("scad",), ("capped_l1", 0.3)], ids=lambda n: n[0])
def test_nonconvex_fits_settle_on_badly_scaled_columns(name):
    def penalty(weight):
        return getattr(penalties, name[0])(weight, *name[1:])

    terms = [
        (oracles.profile(name[0], 0.3, *name[1:]), F) for F in (None, oracles.difference_matrix(40))
    ]
    for seed in range(6):
        X, y = blocky(seed, 25, 40)
        X = X * 10 ** np.random.default_rng(seed).uniform(-4, 4, 40)
        solution = jadmm.solve(fused(X, y, 0.3, 0.3, penalty, reduction="sum"))
        assert solution.converged
        x = np.asarray(solution.x)
        assert oracles.stationarity(X.T @ (X @ x - y), x, terms) < 1e-4


@full
@pytest.mark.parametrize("shape", [(400, 330), (700, 2500)], ids=str)
def test_every_large_nonconvex_search_keeps_float32_under_vmap(shape):
    X, y = np.ones(shape, np.float32), np.ones(shape[0], np.float32)
    sweep = jax.vmap(lambda w: jadmm.solve(fused(X, y, w, w, penalties.mcp, intercept=True)))
    solution = jax.eval_shape(sweep, np.ones(2, np.float32))
    assert solution.x.shape == (2, shape[1])
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(solution))


@full
def test_a_large_nonconvex_fit_on_uneven_columns():
    X, y = blocky(0, 400, 330)
    X = X * 10 ** np.random.default_rng(1).uniform(-2, 2, 330)
    problem = fused(X, y, 0.3, 0.3, penalties.scad, reduction="sum")
    solution = jadmm.solve(problem, max_iter=100)
    x, D = np.asarray(solution.x), oracles.difference_matrix(330)
    terms = [(oracles.profile("scad", 0.3), F) for F in (None, D)]
    assert solution.converged
    assert oracles.stationarity(X.T @ (X @ x - y), x, terms) < 1e-4
    assert solution.state.count == solution.iterations


@full
@pytest.mark.parametrize("penalty", [penalties.capped_l1, penalties.log_sum])
def test_a_weight_of_minus_zero_is_a_weight_of_zero(penalty):
    loss = losses.squared_distance(np.array([0.01, 0.01]))
    solution = jadmm.solve(jadmm.composite(loss, penalty(np.array([-0.0, 1.0]), 0.3)))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0.01, 0], rtol=1e-6)


@pytest.mark.parametrize("name", in_full("scad", "l_half"))
def test_a_large_nonconvex_fit_is_stationary_and_sparse(name):
    X, y = blocky(0, 800, 330)  # Past the sizes at which every model gets Newton steps.
    solution = jadmm.solve(fused(X, y, 0.3, 0.3, getattr(penalties, name), reduction="sum"))
    x, D = np.asarray(solution.x), oracles.difference_matrix(330)
    terms = [(oracles.profile(name, 0.3), F) for F in (None, D)]
    assert solution.converged
    assert oracles.stationarity(X.T @ (X @ x - y), x, terms) < 1e-4
    assert 150 < np.sum(x == 0) < 300


@full
@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
def test_a_large_nonconvex_fit_leaves_a_minimum_that_plain_admm_beats():
    for seed in (2, 3, 4):
        X, y = blocky(seed, 400, 700)
        problem = fused(X, y, 0.3, 0.3, lambda w: penalties.capped_l1(w, 0.5), reduction="sum")
        solution = jadmm.solve(problem)
        assert solution.converged
        assert solution.objective <= jadmm.solve(problem, jadmm.admm(1.0), max_iter=600).objective


@full
@pytest.mark.parametrize(("dtype", "weight"), [(np.float64, 1e200), (np.float32, 1e30)])
def test_a_weight_too_large_to_square_ties_its_entries(dtype, weight):
    X, y = (part.astype(dtype) for part in oracles.base())
    weights = np.where(np.arange(9) < 4, weight, 0).astype(dtype)
    chain = penalties.l1(weights) @ operators.difference(10)
    solution = jadmm.solve(jadmm.composite(losses.least_squares(X, y), chain), jadmm.admm())
    merged = np.linalg.lstsq(np.column_stack([X[:, :5].sum(axis=1), X[:, 5:]]), y)[0]
    np.testing.assert_allclose(solution.x, np.repeat(merged, [5, 1, 1, 1, 1, 1]), atol=1e-3)


@full
def test_a_large_logistic_fit_with_an_intercept():
    X, y = blocky(0, 400, 700)
    assert_matches_clarabel(X, np.sign(y), 0.1, 0.1, "logistic", reduction="sum", intercept=True)


@full
def test_best_subset_selection_finds_the_best_subset():
    X, y = oracles.base()

    def cost(subset):
        return np.linalg.lstsq(X[:, subset], y)[1][0] / 80 + 0.01 * len(subset)

    best = min(cost(list(s)) for k in range(1, 6) for s in itertools.combinations(range(10), k))
    solution = jadmm.solve(jadmm.composite(losses.least_squares(X, y), penalties.l0(0.01)))
    assert float(solution.objective) == pytest.approx(best, rel=1e-9)


@full
def test_nonconvex_logistic_regression_on_a_graph():
    X, y = oracles.base(n=80)
    y, edges = np.sign(y + np.random.default_rng(1).standard_normal(80)), oracles.cyclic_edges(10)
    graph = penalties.log_sum(0.02, 1.0) @ operators.graph(edges, 10)
    x = jadmm.solve(jadmm.composite(losses.logistic(X, y), penalties.log_sum(0.02, 1.0), graph)).x
    terms = [
        (oracles.profile("log_sum", 0.02, 1.0), F) for F in (None, oracles.graph_matrix(edges, 10))
    ]
    assert oracles.stationarity(oracles.logistic_gradient(X, y, np.asarray(x)), x, terms) < 1e-4


@full
@needs_data
def test_colon():
    data = datasets.load("colon", DATA)
    X = np.log10(data["X"])
    X = (X - X.mean(0)) / X.std(0) / np.sqrt(62)
    assert_matches_clarabel(X, data["y"] - data["y"].mean(), 0.1, 0.01, reduction="sum")


@full
@needs_data
def test_gasoline():
    data = datasets.load("gasoline", DATA)
    assert_matches_clarabel(
        data["X"].astype(float), data["y"].astype(float), 1e-5, 1e-4, intercept=True
    )


@needs_data
def test_cgh():
    y = datasets.load("cgh", DATA)["y"].astype(float)
    terms = penalties.l1(0.1), penalties.l1(3.0) @ operators.difference(len(y))
    solution = jadmm.solve(jadmm.composite(losses.squared_distance(y), *terms))
    weights, design = (
        [(0.1, None), (3.0, oracles.difference_matrix(len(y)))],
        scipy.sparse.eye_array(len(y)),
    )
    expected = oracles.generalized_lasso("least_squares", design, y, weights, reduction="sum")[0]
    assert float(solution.objective) == pytest.approx(expected, rel=1e-6)
    assert solution.iterations == 1


@full
def test_working_sets_grow_on_a_sparse_design():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((1500, 4200), density=0.002, random_state=rng, format="csr")
    y = X[:, :30] @ np.full(30, 5.0) + 2 + 0.3 * rng.standard_normal(1500)
    for weight in (4e-4, 1e-5):
        weights = weight * rng.uniform(1, 2, 4200)
        loss = losses.least_squares(X, y, intercept=True)
        solution = jadmm.solve(jadmm.composite(loss, penalties.l1(weights)))
        x = np.asarray(solution.x)
        residual = y - X @ x - float(solution.intercept)
        pull = X.T @ residual / len(y) / weights
        assert abs(residual.mean()) < 1e-7
        assert abs(pull).max() < 1 + 1e-3
        np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-3)


@full
def test_scad_denoising_of_a_picture_is_piecewise_constant():
    clean = np.kron(np.eye(2), np.ones((10, 10)))
    y = clean + 0.05 * np.random.default_rng(0).standard_normal(clean.shape)
    term = penalties.scad(0.1) @ operators.gradient(y.shape)
    x = jadmm.solve(jadmm.composite(losses.squared_distance(y), term)).x
    means = y.reshape(2, 10, 2, 10).mean(axis=(1, 3))
    np.testing.assert_allclose(x, np.kron(means, np.ones((10, 10))), atol=1e-6)


@full
def test_l0_counts_no_rounding_noise():
    t = np.linspace(0, 1, 60)
    y = 10 * abs(t - t[30]) + 0.02 * np.random.default_rng(0).standard_normal(60)
    knots = penalties.l0(0.1) @ operators.difference(60, 2)
    solution = jadmm.solve(jadmm.composite(losses.squared_distance(y), knots))
    count = np.sum(abs(np.diff(solution.x, 2)) > 1e-5)
    assert float(solution.objective) == pytest.approx(
        np.sum((solution.x - y) ** 2) / 2 + 0.1 * count
    )
    assert count < 10
    assert penalties.spectral(penalties.l0(1.0)).value(np.outer(t, y)) == 1


@full
def test_zeros_stay_exact_on_the_simplex_and_in_overlapping_groups():
    X, y = oracles.base()
    chain = penalties.l1(0.03) @ operators.difference(10)
    x = jadmm.solve(jadmm.composite(losses.least_squares(X, y / 3), chain, penalties.simplex())).x
    assert np.all((x == 0) | (x > 1e-3))
    assert abs(x.sum() - 1) < 1e-14

    groups, duals = [range(6), range(4, 10)], cp.Variable((2, 6))
    pulled = cp.hstack([duals[0], np.zeros(4)]) + cp.hstack([np.zeros(4), duals[1]])
    zeroing = oracles.clarabel(cp.max(cp.norm(duals, axis=1)), [pulled == X.T @ y / 40], tol=1e-8)
    for margin in (1.005, 1.02, 1.05):
        penalty = penalties.group_l2(margin * zeroing, groups)
        assert not jadmm.solve(jadmm.composite(losses.least_squares(X, y), penalty)).x.any()
