"""What the default does to spare passes over many rows: sets of samples, and lagged Hessians."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.svm import LinearSVC

import jadmm
from jadmm import losses, operators, penalties
from jadmm.operators.some_rows import some_rows
from tests import oracles
from tests.marks import full, in_full

CONTAINERS = [np.asarray, *in_full(scipy.sparse.csr_array)]


def data(n=5000, p=60):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    return X, X[:, :6] @ np.repeat([1.0, -1], 3) + 0.3 + rng.standard_normal(n)


X, Y = data()


def svm(weight, X=X):
    return jadmm.composite(losses.hinge(X, Y > 0), penalties.squared_l2(weight))


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_some_rows_have_the_products_of_those_rows(container):
    index, weight = jnp.array([3, 0, 7, 299, 300]), jnp.array([1.0, 2, 0, 0.5, 0])
    rows = some_rows(operators.as_operator(container(X[:300])), index)
    picked = X[[3, 0, 7, 299, 299]]
    assert_allclose(rows.apply(jnp.asarray(X[0])), picked @ X[0])
    assert_allclose(rows.adjoint(weight), weight @ picked)
    assert_allclose(rows.column_gram(weight), picked.T @ np.diag(weight) @ picked, atol=1e-12)


@pytest.mark.parametrize("container", CONTAINERS)
def test_an_svm_is_liblinears(container):
    found = jadmm.solve(svm(0.01, container(X)), tol=1e-8)
    peer = LinearSVC(loss="hinge", C=0.01, fit_intercept=False, tol=1e-9, max_iter=10**6)
    assert_allclose(found.x, peer.fit(X, Y > 0).coef_[0], atol=1e-5)
    assert found.iterations < 200


@full
def test_a_weighted_median_regression_with_an_intercept():
    weight = np.arange(len(Y)) % 3.0
    loss = losses.absolute(X, Y, sample_weight=weight, intercept=True)
    found = jadmm.solve(jadmm.composite(loss, penalties.l1(0.01)))
    x, b = cp.Variable(60), cp.Variable()
    least = oracles.clarabel(weight @ cp.abs(X @ x + b - Y) / weight.sum() + 0.01 * cp.norm1(x))
    assert float(found.objective) == pytest.approx(least, rel=1e-6)


@full
def test_a_traced_sweep_of_svms_agrees_with_eager_solves():
    weights = np.array([0.01, 0.001])
    found = jax.jit(jax.vmap(lambda w: jadmm.solve(svm(w))))(weights)
    assert found.converged.all()
    assert_allclose(found.objective, [jadmm.solve(svm(w)).objective for w in weights], rtol=1e-6)


def graph_guided(penalty):
    edges = operators.graph(oracles.cyclic_edges(60), 60)
    return jadmm.composite(losses.logistic(X, Y > 0), penalty, penalty @ edges)


@full
def test_a_lagged_hessian_reaches_a_kkt_point():
    found = jadmm.solve(graph_guided(penalties.l1(0.003)), tol=1e-8)
    assert found.iterations < 50
    x, phi = np.asarray(found.x), oracles.profile("l1", 0.003)
    terms = [(phi, None), (phi, oracles.graph_matrix(oracles.cyclic_edges(60), 60))]
    gradient = oracles.logistic_gradient(X, np.sign(Y), x)
    assert oracles.stationarity(gradient, x, terms, zero=1e-9) < 1e-5


@full
def test_a_search_on_the_quadratic_model_ends_stationary_and_below_the_l1_fit():
    problem = graph_guided(penalties.capped_l1(0.003, 0.1))
    found, phi = jadmm.solve(problem), oracles.profile("capped_l1", 0.003, 0.1)
    terms = [(phi, None), (phi, oracles.graph_matrix(oracles.cyclic_edges(60), 60))]
    gradient = oracles.logistic_gradient(X, np.sign(Y), np.asarray(found.x))
    assert oracles.stationarity(gradient, found.x, terms, zero=1e-9) < 1e-4
    assert found.objective < problem.objective(jadmm.solve(graph_guided(penalties.l1(0.003))).x)


@pytest.mark.parametrize("form", ["dense", *in_full("sparse")])
def test_a_wide_svm_with_an_intercept_is_solved_on_its_dual(form):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 400)) * (rng.random((60, 400)) < 0.1)
    y, x, b = np.sign(X[:, :20].sum(axis=1) + 0.7), cp.Variable(400), cp.Variable()
    design = X if form == "dense" else scipy.sparse.csr_array(X)
    problem = jadmm.composite(losses.hinge(design, y, intercept=True), penalties.squared_l2(0.2))
    total = cp.sum(cp.pos(1 - cp.multiply(y, X @ x + b))) / 60 + 0.2 * cp.sum_squares(x)
    assert oracles.assert_solves(problem, total, x).iterations < 12
