"""Standardising, and weights that a criterion chooses."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jadmm
from jadmm import composite, losses, operators, penalties
from jadmm.estimators import FusedClassifier, FusedRegressor, FusedRegressorCV, TrendFilter
from tests.marks import full, in_full
from tests.promises import stored_cases

RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(80, 12)) * (RNG.random((80, 12)) < 0.6)
Y = PLAIN @ np.repeat([1.0, 0.0, -1.0, 0.0], 3) + 0.5 * RNG.normal(size=80) + 3
X = np.column_stack([PLAIN * np.geomspace(1e-3, 1e3, 12), np.full(80, 7.0)])


@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csc_matrix])
def test_standardized_coefficients_are_in_the_units_of_the_data(convert):
    weight, given = np.arange(80) % 3, convert(X)
    scaler = StandardScaler().fit(X, sample_weight=weight)
    lasso = Lasso(0.1, tol=1e-14).fit(scaler.transform(X), Y, weight)
    model = FusedRegressor(0.1, structure=None, standardize=True).fit(given, Y, weight)
    np.testing.assert_allclose(model.coef_ * scaler.scale_, lasso.coef_, atol=1e-8)
    np.testing.assert_allclose(model.predict(X), lasso.predict(scaler.transform(X)), atol=1e-7)
    assert not (given != convert(X)).sum()


def test_each_fold_is_standardized_by_its_own_rows():
    alphas, pipeline = [0.3, 0.1, 0.01], make_pipeline(StandardScaler(), Lasso(tol=1e-14))
    search = GridSearchCV(
        pipeline, {"lasso__alpha": alphas}, scoring="neg_mean_squared_error", cv=2
    )
    errors = [search.fit(X, Y).cv_results_[f"split{i}_test_score"] for i in range(2)]
    model = FusedRegressorCV(alphas, structure=None, cv=2, standardize=True).fit(X, Y)
    np.testing.assert_allclose(-2 * model.cv_losses_[:, 0].T, errors, rtol=1e-7)
    np.testing.assert_allclose(model.predict(X), search.predict(X), atol=1e-7)


@full
def test_a_large_sparse_design_stays_sparse():
    rng = np.random.default_rng(0)
    large = scipy.sparse.random_array(
        (200_000, 100_000), density=2e-5, random_state=rng, format="csr"
    )
    y = large[:, [large.indices[0]]].toarray()[:, 0]  # Dense, `large` would take 160 GB.
    model = FusedRegressor(y.std() / 2, structure=None, standardize=True).fit(large, y)
    assert model.coef_[large.indices[0]] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("criterion", ["bic", *in_full("ebic")])
def test_a_regressor_chooses_as_select_does_without_its_padding(criterion):
    loss = losses.least_squares(PLAIN, Y, intercept=True)
    chosen = jadmm.select(lambda w: composite(loss, penalties.l1(w)), criterion=criterion)
    model = FusedRegressor(criterion, criterion, structure=None).fit(PLAIN, Y)
    assert (model.alpha_, model.fusion_) == pytest.approx((*chosen.weights, 0))
    np.testing.assert_allclose(model.coef_, Lasso(model.alpha_, tol=1e-14).fit(PLAIN, Y).coef_)


@full
def test_both_weights_are_chosen_for_several_targets():
    model = FusedRegressor("bic", "bic").fit(PLAIN, np.column_stack([Y, -Y[::-1]]))
    again = FusedRegressor(model.alpha_, model.fusion_).fit(PLAIN, np.column_stack([Y, -Y[::-1]]))
    np.testing.assert_allclose(model.coef_, again.coef_, atol=1e-7)
    assert model.score(PLAIN, np.column_stack([Y, model.predict(PLAIN)[:, 1]])) > 0.9
    assert len(np.unique(model.coef_[0])) < 9


@full
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_classifier_counts_a_weight_as_repeated_rows(loss):
    labels = np.digitize(Y, [2.5, 3.5] if loss == "multinomial" else [3])
    model = FusedClassifier("bic", 0.0, loss=loss)
    alpha = model.fit(PLAIN, labels, np.full(80, 2)).alpha_
    assert model.fit(np.vstack([PLAIN] * 2), np.tile(labels, 2)).alpha_ == pytest.approx(alpha)
    assert model.score(PLAIN, labels) > 0.75


@full
@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_a_trend_filter_chooses_as_select_does(order):
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.5, 1.5, 100))
    t, y = t * 99 / np.ptp(t), np.sin(t / 10) + 0.2 * rng.normal(size=100)
    term = penalties.l1(1.0) @ operators.difference(100, order + 1, points=t)
    chosen = jadmm.select(lambda w: composite(losses.squared_distance(y), w * term))
    model = TrendFilter("bic", order=order).fit(t[:, None], y)
    assert model.alpha_ == pytest.approx(chosen.weights[0], rel=5e-3)
    np.testing.assert_allclose(model.trend_, chosen.solution.x, atol=2e-3)


@full
def test_repeated_points_show_the_noise():
    t, truth = np.repeat(np.arange(10.0), 20), np.random.default_rng(0).normal(size=10)
    y = np.repeat(truth, 20) + 0.01 * np.random.default_rng(1).normal(size=200)
    model = TrendFilter("bic", order=0).fit(t[:, None], y)
    np.testing.assert_allclose(model.trend_, truth, atol=0.01)


@full
@pytest.mark.parametrize(
    "options", [{"positive": True}, {"positive": True, "order": 2}, {"penalty": "mcp"}]
)
def test_other_trends_are_smoothed_too(options):
    t = np.linspace(0, 1, 150)
    truth = np.maximum(1 - 4 * abs(t - 0.5), 0)
    y = truth + 0.1 * np.random.default_rng(0).normal(size=150)
    assert np.std(TrendFilter("bic", **options).fit(t[:, None], y).trend_ - truth) < 0.04


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FusedRegressor("cp"), "alpha must be a number or one of 'bic'"),
        (TrendFilter("cv"), "alpha must be a number or one of 'bic'"),
        (FusedRegressor("bic", "aic"), "must name one criterion"),
        (FusedRegressor("bic", l1_ratio=0), "needs l1_ratio > 0"),
        (FusedRegressor("bic", loss="huber"), "needs a likelihood"),
        (FusedRegressor(standardize="yes"), "standardize must be one of"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(PLAIN, Y)


@full
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_a_released_estimator_clones_prints_and_fits_again(version):
    archive = stored_cases.archive(version)
    models = [pickle.loads(entry[0]) for (kind, _), entry in archive.items() if kind == "estimator"]
    assert models
    for model in models:
        rows, y = PLAIN[:, : model.n_features_in_], (Y > 3).astype(int)
        assert "standardize" not in repr(model)
        fresh = clone(model).fit(rows, y)
        np.testing.assert_array_equal(model.fit(rows, y).predict(rows), fresh.predict(rows))
