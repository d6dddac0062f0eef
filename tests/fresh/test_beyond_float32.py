"""Ordinary data that float32 alone cannot fit, with JAX as it starts."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import skimage.data
from sklearn.linear_model import Lasso

import jadmm
from jadmm import losses, operators, penalties

PRICES = 5 + np.cumsum(0.01 * np.random.default_rng(0).normal(size=2000))


def trend(weight):
    term = penalties.l1(weight) @ operators.difference(2000, 2)
    return jadmm.composite(losses.squared_distance(PRICES), term)


@pytest.mark.parametrize("weight", [1.0, 500.0])
def test_a_price_series_is_finished_in_float64(weight):
    found, x = jadmm.solve(trend(weight)), cp.Variable(2000)
    objective = cp.sum_squares(x - PRICES) / 2 + weight * cp.norm1(cp.diff(x, 2))
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    assert found.converged
    assert not jax.config.jax_enable_x64
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(found)} <= {1, 4}
    assert float(found.objective) == pytest.approx(least, rel=1e-3)
    np.testing.assert_allclose(found.x, x.value, atol=2e-3)
    assert jadmm.solve(trend(weight), init=found).converged


def test_max_iter_counts_the_steps_in_both_precisions():
    most = int(jadmm.solve(trend(500.0)).iterations) - 3
    with pytest.warns(jadmm.ConvergenceWarning, match="Raise max_iter") as caught:
        found = jadmm.solve(trend(500.0), max_iter=most)
    assert found.iterations == most
    assert "name no solver" not in str(caught[0].message)


def test_a_column_of_timestamps_is_centred_before_it_is_rounded():
    rng = np.random.default_rng(1)
    X = np.column_stack([1_700_000_000 + np.arange(300), rng.integers(2000, 9000, 300)])
    y = X @ [0.05, 1e-3] + 0.1 * rng.normal(size=300)
    given = X.copy(), y.copy()
    loss = losses.least_squares(X, y, intercept=True)
    found, expected = jadmm.solve(jadmm.composite(loss, penalties.l1(0.01))), Lasso(0.01).fit(X, y)
    np.testing.assert_allclose(found.x, expected.coef_, rtol=1e-4)
    assert float(found.intercept) == pytest.approx(expected.intercept_, abs=1e-4 * y[0])
    np.testing.assert_array_equal(X, given[0])
    np.testing.assert_array_equal(y, given[1])


def test_a_picture_of_bytes():
    picture = skimage.data.astronaut()[100:148, 100:164]
    term = penalties.l21(20.0) @ operators.gradient(picture.shape[:2])
    found = jadmm.solve(jadmm.composite(losses.squared_distance(picture), term))
    assert found.converged
    assert float(found.x.mean()) == pytest.approx(picture.mean(), rel=1e-5)


def test_the_last_jump_of_a_long_signal():
    y = np.random.default_rng(2).normal(size=100_000)
    term = penalties.l1(0.999 * abs(np.cumsum(y - y.mean())).max()) @ operators.difference(len(y))
    found = jadmm.solve(jadmm.composite(losses.squared_distance(y), term))
    assert found.converged
    assert np.count_nonzero(np.diff(found.x)) == 1


def test_an_offset_spoils_neither_masked_rows_nor_folds():
    rng = np.random.default_rng(3)
    X, noise = np.column_stack([np.arange(120.0), rng.normal(size=120)]), rng.normal(size=120)
    y, hidden = X @ [0.05, 1] + 0.1 * noise, np.tile(np.arange(120)[:, None] > 50, 2)

    def scores(X):
        loss = losses.least_squares(np.ma.array(X, mask=hidden), y, intercept=True)
        build = lambda weight: jadmm.composite(loss, penalties.l1(weight))  # noqa: E731
        return jadmm.cross_validate(build, [0.3, 0.01], folds=2, max_bytes=0, refit=False).scores

    np.testing.assert_allclose(scores(X + np.array([1.7e9, 0])), scores(X), rtol=0.01)


def test_a_large_offset_is_taken_out_before_rounding():
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(60, 3)), 1.7e9 + 1e4 * np.arange(60)
    loss = jadmm.losses.least_squares(X, X @ [1.0, -2.0, 0.5] + offset, offset=offset)
    np.testing.assert_allclose(jadmm.solve(jadmm.composite(loss)).x, [1, -2, 0.5], atol=1e-3)


def test_the_parts_of_a_consensus_keep_their_timestamps_apart():
    X, y = 1.7e9 + np.arange(300.0)[:, None], 1e8 + 0.05 * np.arange(300)
    parts = [
        jadmm.losses.least_squares(X[k : k + 100], y[k : k + 100], intercept=True)
        for k in (0, 100, 200)
    ]
    np.testing.assert_allclose(jadmm.solve(jadmm.models.consensus(parts)).x, [0.05], rtol=1e-3)
