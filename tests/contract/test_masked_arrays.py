"""What a masked array hides is left out, or refused by name. It is never fitted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jadmm
from jadmm import estimators, losses, models, operators, penalties
from tests.hard_cases import X, Y

HIDDEN = np.arange(40) % 10 == 3


def hiding(array, hidden=HIDDEN):
    mask = np.broadcast_to(
        hidden.reshape(hidden.shape + (1,) * (array.ndim - hidden.ndim)), array.shape
    )
    return np.ma.masked_array(np.where(mask, -9999, array), mask)


@pytest.mark.parametrize("data", [(X, hiding(Y)), (hiding(X), Y)], ids=["y", "X"])
def test_a_hidden_row_or_target_is_left_out(data):
    expected = Lasso(0.1, tol=1e-13).fit(X[~HIDDEN], Y[~HIDDEN])
    loss = losses.least_squares(*data, intercept=True)
    found = jadmm.solve(jadmm.composite(loss, penalties.l1(0.1)), tol=1e-9)
    assert_allclose(found.x, expected.coef_, atol=1e-7)
    assert_allclose(found.intercept, expected.intercept_, atol=1e-7)
    fitted = estimators.FusedRegressor(0.1, 0).fit(*data)
    assert_allclose(fitted.coef_, expected.coef_, atol=1e-7)
    assert fitted.score(*data) == pytest.approx(expected.score(X[~HIDDEN], Y[~HIDDEN]))


def test_hidden_values_count_for_nothing_in_other_losses():
    x, labels = np.ones(10), (Y > 0).astype(int)
    expected = np.logaddexp(0, -np.sign(Y) * (X @ x))[~HIDDEN].mean()
    assert float(losses.logistic(X, hiding(labels)).value(x)) == pytest.approx(expected)
    distance = losses.squared_distance(hiding(X, X > 1)).value(0 * X)
    assert float(distance) == pytest.approx(np.sum(X[X <= 1] ** 2) / 2)


def test_a_hidden_cell_is_unobserved_in_a_completion():
    found = models.matrix_completion(hiding(X, X > 1), np.ones(X.shape, bool), 0.5)
    expected = np.linalg.norm(X, "nuc") + np.sum(X <= 1)
    assert float(found.objective([X, np.ones_like(X)])) == pytest.approx(expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda: losses.least_squares(hiding(X, X > 2), Y),
        lambda: losses.least_squares(X, Y, sample_weight=hiding(abs(Y))),
        lambda: losses.least_squares(hiding(X), hiding(Y, ~HIDDEN)),
        lambda: losses.squared_distance(np.ma.masked_all(3)),
        lambda: losses.per_sample(lambda x, row: x @ row, np.zeros(10), hiding(X, X > 2)),
        lambda: penalties.l1(hiding(abs(Y))),
        lambda: operators.select(hiding(np.arange(40)), 40),
        lambda: models.robust_pca(hiding(X)),
        lambda: estimators.TrendFilter().fit(hiding(X, X > 2), Y),
    ],
)
def test_elsewhere_the_error_names_the_mask(build):
    with pytest.raises(ValueError, match="mask"):
        build()


def test_a_masked_sample_of_a_function_has_weight_zero():
    loss = losses.per_sample(lambda x, row: x @ row, np.zeros(10), hiding(X))
    np.testing.assert_allclose(loss.value(np.ones(10)), X[~HIDDEN].sum(axis=1).mean())
