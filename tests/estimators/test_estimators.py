"""The estimators against scikit-learn, cvxpy and skglm, and under scikit-learn's own checks."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jadmm.estimators import (
    FusedClassifier,
    FusedClassifierCV,
    FusedRegressor,
    FusedRegressorCV,
    TrendFilter,
)
from jadmm.utils import compat
from tests import oracles
from tests.marks import full, in_full

X, Y = oracles.base()
Y = Y + 2 + np.random.default_rng(1).normal(size=40)
WEIGHT = np.random.default_rng(2).uniform(0.5, 2, 40)
LABELS = np.array(["low", "mid", "top"])[np.digitize(Y, np.quantile(Y, [0.33, 0.67]))]

FEW = {"alphas": 2, "fusions": 2, "cv": 2}


@parametrize_with_checks([FusedRegressor(), TrendFilter()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@full
@parametrize_with_checks([FusedClassifier(), FusedRegressorCV(**FEW), FusedClassifierCV(**FEW)])
def test_scikit_learn_checks_of_the_others(estimator, check):
    check(estimator)


def test_lasso_in_float64_with_64_bit_mode_off():
    with compat.enable_x64(False):
        found = FusedRegressor(0.1, structure=None).fit(X, Y, WEIGHT)
        assert not jax.config.jax_enable_x64
    expected = Lasso(0.1, tol=1e-14).fit(X, Y, WEIGHT)
    assert found.coef_.dtype == found.predict(X).dtype == np.float64
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-8)
    np.testing.assert_allclose(found.intercept_, expected.intercept_, atol=1e-8)
    np.testing.assert_array_equal(found.coef_ == 0, expected.coef_ == 0)


@full
def test_large_sparse_nonnegative_lasso():
    design = scipy.sparse.random_array((600, 40), density=0.1, format="csr", random_state=0)
    y = design @ np.resize([1.0, -1, 0], 40)
    found = FusedRegressor(1e-3, 0, positive=True, tol=1e-9).fit(design, y)
    expected = Lasso(1e-3, positive=True, tol=1e-14).fit(design, y)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-7)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # By scikit-learn 1.10.
def test_each_class_is_a_logistic_regression_against_the_rest():
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    found = FusedClassifier(0.02, 1e-12).fit(frame, LABELS)
    peer = LogisticRegression(C=1 / 0.8, l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5)
    for label, row in zip(found.classes_, found.coef_, strict=True):
        np.testing.assert_allclose(row, peer.fit(X, label == LABELS).coef_[0], atol=1e-6)
    binary = FusedClassifier(0.02, 1e-12).fit(frame, LABELS == "top")
    np.testing.assert_allclose(binary.predict_proba(frame), peer.predict_proba(X), atol=1e-6)
    assert np.mean(found.predict(frame) == LABELS) > 0.7
    assert not hasattr(FusedClassifier(loss="hinge"), "predict_proba")


EDGES = oracles.cyclic_edges(10)
GRAPH = oracles.graph_matrix(EDGES, 10)
GROUPS = [[0, 1, 2], [2, 3, 4], [5, 6, 7, 8, 9]]


@pytest.mark.parametrize(
    ("structure", "term"),
    [
        ("chain", lambda x: cp.norm1(cp.diff(x))),
        (("graph", EDGES), lambda x: cp.norm1(GRAPH @ x)),
        pytest.param(("matrix", GRAPH.toarray()), lambda x: cp.norm1(GRAPH @ x), marks=full),
        pytest.param(("groups", GROUPS), lambda x: sum(cp.norm2(x[g]) for g in GROUPS), marks=full),
    ],
    ids=["chain", "graph", "matrix", "groups"],
)
def test_structures(structure, term):
    x, intercept = cp.Variable(10), cp.Variable()
    oracles.clarabel(cp.sum_squares(X @ x + intercept - Y) / 80 + 0.05 * cp.norm1(x) + term(x) / 10)
    found = FusedRegressor(0.05, 0.1, structure=structure).fit(X, Y)
    np.testing.assert_allclose(found.coef_, x.value, atol=1e-5)


@full
def test_mcp_objective_is_no_worse_than_skglm():
    skglm = pytest.importorskip("skglm")
    found = FusedRegressor(0.15, penalty="mcp", structure=None).fit(X, Y)

    def objective(model):
        t = np.minimum(abs(model.coef_), 0.45)
        return np.mean((model.predict(X) - Y) ** 2) / 2 + np.sum(0.15 * t - t * t / 6)

    assert objective(found) < objective(Lasso(0.15).fit(X, Y))
    slopes = X.T @ (Y - found.predict(X)) / 40
    expected = np.sign(found.coef_) * np.maximum(0.15 - abs(found.coef_) / 3, 0)
    np.testing.assert_allclose(slopes[found.coef_ != 0], expected[found.coef_ != 0], atol=1e-8)
    peer = skglm.MCPRegression(0.15, gamma=3, tol=1e-10).fit(X, Y)
    assert objective(found) <= objective(peer) + 1e-9


def test_cross_validating_twins():
    found = FusedRegressorCV(6, structure=None, cv=3).fit(X, Y)
    expected = LassoCV(alphas=found.alphas_, cv=3, tol=1e-14).fit(X, Y)
    np.testing.assert_allclose(found.cv_losses_[:, 0], expected.mse_path_ / 2, rtol=1e-7)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-8)

    options = {"alphas": [0.01, 0.05], "fusions": [0.001, 0.03], "cv": 2}
    twin = FusedClassifierCV(**options).fit(X, LABELS)
    assert twin.cv_losses_.shape == (2, 2, 2)
    single = FusedClassifier(twin.alpha_, twin.fusion_).fit(X, LABELS)
    np.testing.assert_allclose(twin.coef_, single.coef_, atol=1e-7)


def test_grid_search_in_a_pipeline_compiles_nothing_new(caplog):
    search = GridSearchCV(
        make_pipeline(StandardScaler(), FusedRegressor()),
        {"fusedregressor__alpha": [0.05, 5.0], "fusedregressor__fusion": [0.01, 0.1]},
        cv=3,
    )
    FusedRegressor().fit(X[:17, :4], Y[:17])
    with jax.log_compiles():
        search.fit(X, Y)
    assert "Compiling" not in caplog.text
    assert search.best_params_["fusedregressor__alpha"] == 0.05


def test_a_pickle_holds_nothing_private():
    model = FusedRegressorCV(2, structure=None, cv=2).fit(X, Y)
    stored = pickle.dumps(model)
    assert b"jax" not in stored
    assert stored.count(b"jadmm") == 1
    assert b"jadmm.estimators." not in stored
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), model.predict(X))


@pytest.mark.parametrize("order", [1, *in_full(0, 2)])
def test_trend_filter_on_uneven_shuffled_points_with_repeats(order):
    rng = np.random.default_rng(0)
    points = np.cumsum(rng.uniform(0.2, 2, 30))
    rows = rng.permutation(np.arange(40) % 30)
    y = np.sin(points[rows] / 4) + 0.1 * rng.normal(size=40)
    t = points * 29 / np.ptp(points)
    D = np.diff(np.eye(30), axis=0)
    for k in range(1, order + 1):
        D = np.diff(np.diag(k / (t[k:] - t[:-k])) @ D, axis=0)
    f = cp.Variable(30)
    oracles.clarabel(WEIGHT @ cp.square(f[rows] - y) / 2 + 0.5 * cp.norm1(D @ f))
    found = TrendFilter(0.5, order=order).fit(points[rows, None], y, WEIGHT)
    np.testing.assert_allclose(found.predict(points[:, None]), f.value, atol=1e-5)


@full
@pytest.mark.parametrize(("order", "positive"), [(2, False), (3, True)])
def test_trend_filter_on_points_that_nearly_coincide(order, positive):
    rng = np.random.default_rng(1)
    points = np.sort(rng.uniform(0, 1, 300))
    y = np.sin(6 * points) + 0.1 * rng.normal(size=300)
    t = points * 299 / np.ptp(points) / 20  # Clarabel too needs the differences as variables.
    g = [cp.Variable(300 - k) for k in range(order + 1)]
    links = [
        cp.diff(g[k - 1]) == cp.multiply((t[k:] - t[:-k]) / k, g[k]) for k in range(1, order + 1)
    ]
    objective = cp.sum_squares(g[0] - y) / 2 + 100 / 20**order * cp.norm1(cp.diff(g[-1]))
    cp.Problem(cp.Minimize(objective), links + [g[0] >= 0] * positive).solve(cp.CLARABEL)
    found = TrendFilter(100, order=order, positive=positive).fit(points[:, None], y)
    np.testing.assert_allclose(found.trend_, g[0].value, atol=1e-4)


def test_a_row_of_no_weight_may_hold_anything():
    design, y, weight = X.copy(), Y.copy(), WEIGHT.copy()
    design[0], y[0], weight[0] = 1e9, -1e9, 0
    found = FusedRegressor(0.1, structure=None).fit(design, y, weight)
    expected = Lasso(0.1, tol=1e-14).fit(X[1:], Y[1:], WEIGHT[1:])
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-8)
    np.testing.assert_allclose(found.intercept_, expected.intercept_, atol=1e-8)


def test_groups_reach_the_splitter():
    groups, splitter = np.arange(40) % 7, GroupKFold(2)
    found = FusedRegressorCV([0.3, 0.1], structure=None, cv=splitter).fit(X, Y, groups=groups)
    expected = LassoCV(alphas=[0.3, 0.1], cv=list(splitter.split(X, Y, groups)), tol=1e-14)
    np.testing.assert_allclose(found.cv_losses_[:, 0], expected.fit(X, Y).mse_path_ / 2, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"alphas": 0.1}, {"alphas": [-1.0]}, {"fusions": 0}, {"fusions": [[1]]}, {"cv": [([0], [])]}],
)
def test_a_twin_names_its_own_arguments(options):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))}"):
        FusedRegressorCV(**options).fit(X, Y)


def test_an_early_stop_gives_scikit_learns_warning():
    with pytest.warns(ConvergenceWarning, match="FusedRegressor ended with MAX_ITER"):
        FusedRegressor(max_iter=1).fit(X, Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha"),
        ({"fusion": np.nan}, "fusion must be finite"),
        ({"penalty": "l3"}, "penalty must be one of"),
        ({"penalty": "log_sum"}, "needs concavity"),
        ({"penalty": "scad", "concavity": 2}, "concavity does not suit"),
        ({"loss": "hinge"}, "loss must be one of"),
        ({"structure": "graph"}, "structure must be"),
        ({"structure": EDGES}, "structure must be"),
        ({"structure": ("graph", [(0, 10)])}, "edges must hold indices from 0 to 9"),
        ({"structure": ("groups", [[10]])}, "past the end"),
        ({"structure": ("matrix", np.eye(3))}, "X's 10 columns"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        FusedRegressor(**options).fit(X, Y)
