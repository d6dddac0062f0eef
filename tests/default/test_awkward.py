"""Ordinary problems whose scales mislead a solver or its certificate."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits

import jadmm
from jadmm import losses, models, operators, penalties
from tests.marks import full


@full
def test_huge_outliers_do_not_hide_the_low_rank_part():
    rng = np.random.default_rng(0)
    L = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 60))
    found = jadmm.solve(models.robust_pca(L + 1e8 * (rng.random(L.shape) < 0.02)))
    assert found.converged
    np.testing.assert_allclose(found.x[0], L, atol=0.01)


def test_least_squares_at_a_condition_number_of_a_billion():
    rng = np.random.default_rng(1)
    U, V = (np.linalg.qr(rng.normal(size=(n, 12)))[0] for n in (60, 12))
    X, y = U * np.repeat([1, 1e-9], 6) @ V.T, rng.normal(size=60)
    found = jadmm.solve(jadmm.composite(losses.least_squares(X, y)))
    assert found.converged
    assert np.sum((X @ found.x - y) ** 2) == pytest.approx(y @ y - np.sum((y @ U) ** 2), rel=1e-5)


@full
def test_a_loss_with_a_domain():
    counts = np.random.default_rng(2).poisson(np.repeat([5.0, 20, 1, 8], 50)).astype(float)
    loss = losses.from_function(
        lambda x: jnp.sum(x - counts * jnp.log(x)), np.ones(200), convex=True
    )
    term, x = penalties.l1(1.0) @ operators.difference(200), cp.Variable(200)
    found = jadmm.solve(jadmm.composite(loss, term, penalties.nonnegative()))
    least = cp.Problem(cp.Minimize(cp.sum(x) - counts @ cp.log(x) + cp.tv(x))).solve("CLARABEL")
    assert found.converged
    assert float(found.objective) == pytest.approx(least, rel=1e-6)


@full
def test_linearised_admm_at_its_defaults_on_digits():
    X, digits = load_digits(return_X_y=True)
    X, signs, index = X / 16, 2.0 * (digits % 2) - 1, np.arange(64).reshape(8, 8)
    edges = np.concatenate([np.stack([a[:-1].ravel(), a[1:].ravel()], 1) for a in (index, index.T)])
    terms = penalties.l1(2e-3), penalties.l1(2e-3) @ operators.graph(edges, 64)
    found = jadmm.solve(jadmm.composite(losses.logistic(X, signs), *terms), jadmm.ladmm(), tol=1e-8)
    x = cp.Variable(64)
    penalty = cp.norm1(x) + cp.norm1(x[edges[:, 0]] - x[edges[:, 1]])
    objective = cp.mean(cp.logistic(-cp.multiply(signs, X @ x))) + 2e-3 * penalty
    assert found.converged
    assert float(found.objective) == pytest.approx(
        cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    )


def test_a_run_that_gets_worse_returns_its_best_point():
    rng = np.random.default_rng(3)
    loss = losses.least_squares(rng.normal(size=(40, 10)), rng.normal(size=40))
    problem = jadmm.composite(loss, penalties.l1(0.01))
    solver = jadmm.ladmm(1e-3, delta=0.47 * loss.lipschitz(), lipschitz=1.0)
    with pytest.warns(jadmm.ConvergenceWarning, match="name no solver"):
        found = jadmm.solve(problem, solver, max_iter=100)
    assert found.status == jadmm.Status.MAX_ITER
    assert found.objective < problem.objective(found.state.x) / 10
