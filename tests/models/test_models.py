"""The models, against Clarabel and scikit-learn."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.covariance

import jadmm
from jadmm import models, operators, penalties, solve
from tests.marks import full
from tests.oracles import clarabel


def low_rank(rows=6, columns=8, rank=2, seed=0):
    rng = np.random.default_rng(seed)
    clean = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    return clean + 0.1 * rng.standard_normal(clean.shape)


def nuclear(matrix):
    return np.linalg.norm(matrix, "nuc")


@full
@pytest.mark.parametrize(("scale", "weight"), [(1, 0.3), (1e-6, 3e5), (1e6, 3e-7), (1, 300)])
def test_latent_lrr(scale, weight):
    X = low_rank()
    Z, L = cp.Variable((8, 8)), cp.Variable((6, 6))
    misfit = cp.sum(cp.abs(X - X @ Z - L @ X))
    best = clarabel(cp.normNuc(Z) + cp.normNuc(L) + scale * weight * misfit, tol=1e-8)
    solution = solve(models.latent_lrr(scale * X, weight))
    Z, L, _ = map(np.asarray, solution.x)
    assert solution.objective == pytest.approx(best, rel=1e-5)
    eliminated = nuclear(Z) + nuclear(L) + scale * weight * abs(X - X @ Z - L @ X).sum()
    assert eliminated == pytest.approx(best, rel=1e-4)


def test_low_rank_representation():
    X, Z = low_rank(), cp.Variable((8, 8))
    best = clarabel(cp.normNuc(Z) + 0.4 * cp.sum(cp.norm(X - X @ Z, axis=0)), tol=1e-8)
    assert solve(models.low_rank_representation(X, 0.4)).objective == pytest.approx(best, rel=1e-5)


@full
def test_robust_regression():
    X, W = low_rank(14, 4, 4, seed=1), cp.Variable((4, 3))
    Y = X @ low_rank(4, 3, 1) + 5 * (np.random.default_rng(0).random((14, 3)) < 0.1)
    best = clarabel(2 * cp.normNuc(W) + cp.sum(cp.abs(X @ W - Y)), tol=1e-8)
    for design in (X, scipy.sparse.csr_array(X)):
        solution = solve(models.robust_regression(design, Y, 2.0))
        assert solution.objective == pytest.approx(best, rel=1e-5)


@full
@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
def test_robust_regression_on_uneven_columns_claims_no_false_optimum():
    X, W = low_rank(14, 4, 4, seed=1), cp.Variable((4, 3))
    Y, X = X @ low_rank(4, 3, 1), X * np.geomspace(1e-3, 1e3, 4)
    best = clarabel(0.001 * cp.normNuc(W) + cp.sum(cp.abs(X @ W - Y)), tol=1e-7)
    solution = solve(models.robust_regression(np.float32(X), np.float32(Y), 0.001))
    assert not solution.converged or solution.objective == pytest.approx(best, rel=1e-2)


@pytest.mark.parametrize("mu", [None, 0.2])
def test_robust_pca(mu):
    M, L, S = low_rank(), cp.Variable((6, 8)), cp.Variable((6, 8))
    objective = cp.normNuc(L) + 0.4 * cp.sum(cp.abs(S))
    if mu is None:
        best = clarabel(objective, [L + S == M], tol=1e-8)
    else:
        best = clarabel(objective + cp.sum_squares(M - L - S) / (2 * mu), tol=1e-8)
    solution = solve(models.robust_pca(M, 0.4, mu=mu))
    assert solution.objective == pytest.approx(best, rel=1e-5)
    np.testing.assert_array_equal(solution.x[1] == 0, abs(S.value) < 1e-5)
    zero = solve(models.robust_pca(0 * M, 0.4, mu=mu))
    assert zero.iterations <= 1 and not np.any(zero.x)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_matrix_completion(nonnegative):
    M, X = low_rank() + 0.5, cp.Variable((6, 8))
    mask = np.random.default_rng(1).random(M.shape) < 0.6
    misfit = cp.sum_squares(cp.multiply(mask, X - M))
    best = clarabel(cp.normNuc(X) + misfit / 0.6, [X >= 0] * nonnegative, tol=1e-8)
    first, *others = (
        solve(models.matrix_completion(np.where(mask, M, hidden), mask, 0.3, nonnegative))
        for hidden in (np.nan, 0, 1e9)
    )
    assert first.objective == pytest.approx(best, rel=1e-5)
    assert all(np.array_equal(first.x[0], other.x[0]) for other in others)
    with pytest.warns(jadmm.ConvergenceWarning):
        early = solve(models.matrix_completion(M, mask, 0.3, nonnegative), max_iter=3)
    assert (min(first.x[0].min(), early.x[0].min()) >= 0) == nonnegative


@full
def test_gradients_of_nonnegative_completion():
    def total(point, M, mask, C, tol):
        problem = models.matrix_completion(M + point[0] * C, mask, point[1], True)
        return (solve(problem, tol=tol).x[0] * C).sum()

    both, point = jax.jit(jax.value_and_grad(total)), np.array([0, 0.3])
    for seed in range(4):
        rng = np.random.default_rng(seed)
        M = rng.standard_normal((6, 2)) @ rng.standard_normal((2, 5))
        data = M, rng.random(M.shape) < 0.7, rng.standard_normal(M.shape)
        differences = [
            (both(point + h, *data, 1e-11)[0] - both(point - h, *data, 1e-11)[0]) / 2e-5
            for h in 1e-5 * np.eye(2)
        ]
        np.testing.assert_allclose(both(point, *data, 1e-6)[1], differences, rtol=1e-3)


@full
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_recovery_through_the_partial_svd(dtype):
    rng = np.random.default_rng(0)
    clean = rng.standard_normal((96, 4)) @ rng.standard_normal((4, 100))
    spikes = 10 * (rng.random(clean.shape) < 0.05) * rng.choice([-1, 1], clean.shape)
    L, S = solve(models.robust_pca((clean + spikes).astype(dtype))).x
    assert L.dtype == dtype and np.linalg.matrix_rank(L) == 4
    np.testing.assert_allclose(L, clean, atol=1e-4 if dtype == np.float64 else 2e-2)
    np.testing.assert_array_equal(abs(S) > 0.1, spikes != 0)


@full
def test_a_float32_gap_that_rounding_holds_up_still_converges():
    rng = np.random.default_rng(0)
    clean = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 100))
    found = jax.jit(solve)(models.robust_pca(clean.astype(np.float32)))
    assert found.converged and found.iterations < 500
    L = np.asarray(found.x[0], float)
    np.testing.assert_allclose(nuclear(L) + abs(clean - L).sum() / 10, nuclear(clean), 1e-4)


def test_scad_on_singular_values_has_no_bias():
    M = 10 * low_rank()
    rank = jadmm.block(penalties.spectral(penalties.scad(5.0)), operators.identity())
    noise = jadmm.block(penalties.squared_l2(0.5), operators.identity())
    values = np.linalg.svd(M, compute_uv=False)
    assert values[1] > 3.7 * 5 > 5 > values[2]
    found = np.linalg.svd(solve(jadmm.separable([rank, noise], M)).x[0], compute_uv=False)
    np.testing.assert_allclose(found, values * (values > 5), atol=1e-3)


def samples():
    rng = np.random.default_rng(0)
    return rng.standard_normal((60, 6)) @ (np.eye(6) + 0.4 * rng.standard_normal((6, 6)))


def reference_precision(S, weight):
    return sklearn.covariance.graphical_lasso(S, weight, tol=1e-9, enet_tol=1e-12)[1]


def test_graphical_lasso():
    S = np.cov(samples().T)
    expected = reference_precision(S, 0.2)
    best = np.sum(S * expected) - np.linalg.slogdet(expected)[1]
    best += 0.2 * (abs(expected).sum() - np.trace(expected))
    problem = models.graphical_lasso(S, 0.2)
    solution = solve(problem)
    assert solution.objective == pytest.approx(best, rel=1e-5)
    assert problem.objective([expected, expected]) == pytest.approx(best)
    np.testing.assert_array_equal(solution.x[0] == 0, expected == 0)
    units = np.outer(*[np.geomspace(1e-4, 1e4, 6)] * 2)
    scaled = solve(models.graphical_lasso(S * units, 0.2 * units))
    np.testing.assert_allclose(scaled.x[0] * units, expected, atol=1e-4)


def test_feature_graph():
    X = samples()
    expected = np.argwhere(np.triu(reference_precision(np.corrcoef(X.T), 0.15), 1))
    assert 0 < len(expected) < 15
    for data in (X, scipy.sparse.csr_matrix(X), 1e3 * X + 5):
        np.testing.assert_array_equal(models.feature_graph(data, 0.15), expected)
    assert models.feature_graph(X, 1.0).shape == (0, 2)


def test_feature_graph_of_one_hot_data():
    hot = np.eye(5, dtype=bool)[np.random.default_rng(0).integers(5, size=200)]
    X = np.column_stack([np.ones(200), hot, hot[:, 0]])
    for data in (X, scipy.sparse.coo_array(X)):
        edges = models.feature_graph(data, 0.01)
        assert 0 not in edges and [1, 6] in edges.tolist()


def test_traced_bad_input_gives_a_status():
    status = jax.jit(lambda M, weight: solve(models.robust_pca(M, weight)).status)
    assert status(low_rank(), 0.4) == jadmm.Status.CONVERGED
    assert (
        status(low_rank() * np.inf, 0.4) == status(low_rank(), -1.0) == jadmm.Status.INVALID_INPUT
    )


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda M: models.robust_pca(M * np.inf), ValueError, "M must be finite"),
        (lambda M: models.latent_lrr(M[0], 1.0), ValueError, "X must be a matrix"),
        (lambda M: models.latent_lrr(M, -1.0), ValueError, "weight"),
        (lambda M: models.robust_regression(M, M[1:], 1.0), ValueError, "Y must have"),
        (lambda M: models.matrix_completion(M, np.ones(M.shape), 1.0), TypeError, "boolean"),
        (lambda M: models.matrix_completion(M, M.T > 0, 1.0), ValueError, "mask must have"),
        (lambda M: models.matrix_completion(M * np.nan, M > 0, 1.0), ValueError, "observed"),
        (lambda M: models.matrix_completion(M, M > 0, 0.0), ValueError, "mu"),
        (lambda M: models.graphical_lasso(abs(M[:, :6]), 0.1), ValueError, "symmetric"),
        (lambda M: models.graphical_lasso(np.zeros((2, 2)), 0.1), ValueError, "diagonal"),
        (lambda M: models.graphical_lasso(M.T @ M, 0.0), ValueError, "weight.*singular"),
        (lambda M: models.feature_graph(M, 0.0), ValueError, "weight"),
        (lambda M: models.feature_graph(scipy.sparse.eye_array(10**6), 0.1), ValueError, "limit"),
    ],
)
def test_errors_name_the_argument(build, error, message):
    with pytest.raises(error, match=message):
        build(low_rank())
