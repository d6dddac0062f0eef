"""Consensus and the fused graphical lasso, against cvxpy."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, models, penalties
from tests.marks import full
from tests.oracles import assert_solves

RNG = np.random.default_rng(0)
X = RNG.normal(size=(70, 6)) + np.linspace(0, 2, 70)[:, None]
Y = np.sign(X[:, 0] - X[:, 1] + 0.5 + 0.5 * RNG.normal(size=70))
PARTS = np.split(np.arange(70), [20, 45])


def parts(make, convert=np.asarray, **options):
    return [make(convert(X[rows]), Y[rows], reduction="sum", **options) for rows in PARTS]


@full
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_an_svm_with_a_shared_intercept(convert):
    x, b = cp.Variable(6), cp.Variable()
    problem = models.consensus(
        parts(losses.hinge, convert, intercept=True), penalties.squared_l2(1.0)
    )
    found = assert_solves(
        problem, cp.sum(cp.pos(1 - cp.multiply(Y, X @ x + b))) + cp.sum_squares(x), x
    )
    assert_allclose(found.intercept, b.value, atol=1e-3)


def test_the_copies_alone_solve_a_lasso_and_it_has_derivatives():
    def build(w):
        return models.consensus(parts(losses.logistic), penalties.l1(w))

    x = cp.Variable(6)
    found = assert_solves(
        build(3.0), cp.sum(cp.logistic(-cp.multiply(Y, X @ x))) + 3 * cp.norm1(x), x
    )
    assert found.iterations < 250 and np.array_equal(found.x == 0, abs(x.value) < 1e-6)
    slope = jax.grad(lambda w: jadmm.solve(build(w)).objective)(3.0)
    assert_allclose(slope, abs(x.value).sum(), rtol=1e-4)


@full
def test_losses_of_several_kinds():
    x, mixed = cp.Variable(6), [losses.absolute(X, Y), losses.squared_distance(np.ones(6))]
    assert_solves(models.consensus(mixed), cp.norm1(X @ x - Y) / 70 + cp.sum_squares(x - 1) / 2, x)


@full
def test_the_fused_graphical_lasso():
    covariances = np.stack([np.cov((X[rows, :4] * [1, 2, 3, 1]).T) for rows in PARTS])
    thetas = [cp.Variable((4, 4), symmetric=True) for _ in PARTS]
    total = sum(
        cp.trace(S @ T) - cp.log_det(T) + 0.3 * cp.sum(cp.abs(cp.multiply(1 - np.eye(4), T)))
        for S, T in zip(covariances, thetas, strict=True)
    )
    total += 0.2 * sum(cp.sum(cp.abs(thetas[k + 1] - thetas[k])) for k in (0, 1))
    found = assert_solves(models.graphical_lasso(covariances, 0.3, fusion=0.2), total)
    expected = np.stack([T.value for T in thetas])
    assert_allclose(found.x[0], expected, atol=1e-3)
    assert np.array_equal(np.diff(found.x[0], axis=0) == 0, abs(np.diff(expected, axis=0)) < 1e-5)


def test_bad_arguments_are_named():
    calls = {
        "nonempty list": lambda: models.consensus([]),
        r"losses\[1\] differs": lambda: models.consensus(
            [losses.huber(X, Y), losses.huber(X[:, 1:], Y)]
        ),
        "different classes": lambda: models.consensus(
            [losses.multinomial(X, Y + k) for k in (0, 2)]
        ),
        "fusion must be": lambda: models.graphical_lasso([np.eye(2)] * 2, 0.1, fusion=-1),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
