"""The estimators against their counterparts in scikit-learn."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jadmm.estimators import FusedClassifier, FusedRegressor, FusedRegressorCV, TrendFilter
from tests import oracles
from tests.marks import full, in_full

X, Y = map(np.asarray, oracles.base())
LABELS, WEIGHT = np.digitize(Y + X[:, 5], [-1.5, 0]), 1.0 + np.arange(40) % 3
ALPHAS, EXACT = [0.3, 0.03], {"tol": 1e-12, "max_iter": 100_000}


def assert_same(model, other, y, **options):
    model.fit(X, y, **options), other.fit(X, y, **options)
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(other, name))
        assert_allclose(getattr(model, name), getattr(other, name), atol=1e-5)
    method = "predict_proba" if hasattr(other, "classes_") else "predict"
    assert_allclose(getattr(model, method)(X), getattr(other, method)(X), atol=1e-5)


def test_several_targets():
    targets = X[:, :4] + Y[:, None]
    assert_same(FusedRegressor(0.1, structure=None), linear_model.Lasso(0.1, **EXACT), targets)


def test_an_elastic_net():
    model = FusedRegressor(0.1, structure=None, l1_ratio=0.4)
    assert_same(model, linear_model.ElasticNet(0.1, l1_ratio=0.4, **EXACT), Y, sample_weight=WEIGHT)


def test_a_quantile():
    model = FusedRegressor(0.02, structure=None, loss="quantile", quantile=0.77)
    assert_same(model, linear_model.QuantileRegressor(quantile=0.77, alpha=0.02), Y)


@pytest.mark.parametrize("loss", ["poisson", *in_full("gamma")])
def test_a_log_link(loss):
    other = getattr(linear_model, f"{loss.title()}Regressor")(
        alpha=0.1, solver="newton-cholesky", tol=1e-10
    )
    assert_same(FusedRegressor(0.1, structure=None, loss=loss, l1_ratio=0), other, np.exp(Y / 2))


@pytest.mark.parametrize(("loss", "given"), [("multinomial", {0: 3.0}), ("logistic", "balanced")])
def test_class_weights(loss, given):
    y = LABELS if loss == "multinomial" else LABELS == 0
    total = np.where(y == 0, 3, 1).sum() if loss == "multinomial" else 40
    other = linear_model.LogisticRegression(class_weight=given, solver="newton-cg", tol=1e-10)
    assert_same(
        FusedClassifier(1 / total, structure=None, loss=loss, class_weight=given, l1_ratio=0),
        other,
        y,
    )


def test_a_multinomial_fit_to_two_classes_is_the_logistic_one():
    model = FusedClassifier(loss="multinomial").fit(X, Y > 0)
    assert model.coef_.shape == (1, 10)
    assert_allclose(
        model.predict_proba(X), FusedClassifier().fit(X, Y > 0).predict_proba(X), atol=1e-5
    )


def test_groups_are_routed_through_a_pipeline():
    def fitted(model):
        return make_pipeline(StandardScaler(), model).fit(X, Y, groups=np.arange(40) % 4)[-1]

    with sklearn.config_context(enable_metadata_routing=True):
        found = fitted(FusedRegressorCV(ALPHAS, structure=None, cv=GroupKFold(2)))
        expected = fitted(linear_model.LassoCV(alphas=ALPHAS, cv=GroupKFold(2), **EXACT))
        with pytest.raises(TypeError, match="groups"):
            fitted(FusedRegressorCV(ALPHAS))
    assert_allclose(2 * found.cv_losses_[:, 0], expected.mse_path_, rtol=1e-6)


def test_folds_may_be_boolean_masks():
    folds = [(np.arange(40) % 3 != k, np.arange(40) % 3 == k) for k in range(2)]
    found = FusedRegressorCV(ALPHAS, structure=None, cv=folds).fit(X, Y)
    expected = linear_model.LassoCV(alphas=ALPHAS, cv=folds, **EXACT).fit(X, Y)
    assert_allclose(2 * found.cv_losses_[:, 0], expected.mse_path_, rtol=1e-6)


@full
def test_selection_keeps_a_small_coefficient_under_scad():
    selector = SelectFromModel(FusedRegressor(0.05, penalty="scad", structure=None))
    selector = pickle.loads(pickle.dumps(selector.fit(X, Y + 9 * X[:, 0])))
    assert selector.get_support()[:3].all()
    assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)
    assert repr(selector.estimator_).startswith("FusedRegressor(")


@full
@pytest.mark.parametrize("order", [1, 2])
def test_a_trend_of_float32_targets_is_float32(order):
    narrow = TrendFilter(order=order).fit(np.float32(X), np.float32(Y))
    assert narrow.trend_.dtype == np.float32
    assert_allclose(narrow.trend_, TrendFilter(order=order).fit(X, Y).trend_, atol=5e-3)
