"""Paths and cross-validation against scikit-learn, and their figures."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.linear_model import Lasso, LassoCV, lasso_path
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, TimeSeriesSplit

import jadmm
from experiments.context import Context
from experiments.studies import xiu2019_selection
from jadmm import losses, operators, penalties, plotting
from jadmm.selection import folds, validation
from tests import oracles
from tests.marks import full

X, Y = oracles.base()
Y = Y + np.random.default_rng(1).normal(size=40)
GRID = np.geomspace(1, 0.01, 6)
SOLVER = jadmm.gist()
TIGHT = {"solver": SOLVER, "tol": 1e-10}


def fused(sparsity, fusion=0.0, sample_weight=None):
    weight = np.ones(40) if sample_weight is None else sample_weight
    loss = losses.least_squares(X, Y, intercept=True, sample_weight=weight)
    chain = penalties.l1(fusion) @ operators.difference(10)
    return jadmm.composite(loss, penalties.l1(sparsity), chain)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_automatic_path_is_the_lasso_path(capsys):
    found = jadmm.path(fused, 8, progress=True, **TIGHT)
    assert "8/8" in capsys.readouterr().err
    centred = X - X.mean(0), Y - Y.mean()
    largest = abs(centred[0].T @ centred[1]).max() / 40
    assert largest <= found.weights[0] <= 1.001 * largest
    np.testing.assert_allclose(found.weights[-1], 1e-3 * found.weights[0])
    assert not found.x[0].any()
    expected = lasso_path(*centred, alphas=np.asarray(found.weights), tol=1e-14)[1].T
    np.testing.assert_allclose(found.x, expected, atol=1e-7)
    np.testing.assert_allclose(found.intercept, Y.mean() - expected @ X.mean(0), atol=1e-7)
    np.testing.assert_array_equal(plotting.plot_path(found).lines[0].get_ydata(), found.x[:, 0])


def test_path_is_warm_started():
    assert jadmm.path(fused, [0.1, 0.1], **TIGHT).iterations[1] == 0


def test_zeroing_weight_of_a_fused_model_is_least():
    weight = jadmm.zeroing_weight(lambda w: fused(w, w), **TIGHT)
    terms = [[(w, None), (w, oracles.difference_matrix(10))] for w in (weight, 0.997 * weight)]
    above, below = (
        abs(oracles.generalized_lasso("least_squares", X, Y, t, intercept=True)[1]).max()
        for t in terms
    )
    assert above < 1e-6 < 1e-4 < below


@full
def test_zeroing_weight_of_trend_filtering():
    D = oracles.difference_matrix(10, 2).toarray()
    loss, bends = losses.squared_distance(Y[:10]), operators.difference(10, 2)
    weight = jadmm.zeroing_weight(lambda w: jadmm.composite(loss, penalties.l1(w) @ bends))
    np.testing.assert_allclose(weight, abs(np.linalg.solve(D @ D.T, D @ Y[:10])).max(), rtol=2e-3)


def test_zeroing_weight_warns_of_solves_cut_short():
    with pytest.warns(jadmm.ConvergenceWarning, match="may be far off.*MAX_ITER"):
        jadmm.zeroing_weight(lambda w: fused(0.0, w), max_iter=1, **TIGHT)


def test_no_weight_zeroes_a_ridge():
    loss = losses.squared_distance([3.0, 0.5])
    with pytest.raises(ValueError, match="no weight zeroes"):
        jadmm.zeroing_weight(lambda w: jadmm.composite(loss, penalties.squared_l2(w)), SOLVER)


def test_traced_path_survives_a_bad_weight_and_has_derivatives():
    loss = losses.squared_distance([3.0, 0.5])

    def solved(weights):
        found = jadmm.path(lambda w: jadmm.composite(loss, penalties.l1(w)), weights, SOLVER)
        return found.x, found.status

    x, slope, status = jax.jvp(solved, (jnp.array([1, -1, 0.25]),), (jnp.ones(3),), has_aux=True)
    assert status.tolist() == [0, jadmm.Status.INVALID_INPUT, 0]
    np.testing.assert_allclose(x[::2], [[2, 0], [2.75, 0.25]])
    np.testing.assert_allclose(slope[::2], [[-1, 0], [-1, -1]], atol=1e-9)


@pytest.mark.parametrize("splitter", [KFold(4), TimeSeriesSplit(3)])
def test_scores_and_choice_are_those_of_lasso_cv(splitter):
    weight = np.random.default_rng(2).uniform(0.5, 2, 40)
    expected = LassoCV(alphas=GRID, cv=splitter, tol=1e-14).fit(X, Y, sample_weight=weight)
    found = jadmm.cross_validate(
        lambda w: fused(w, 0.0, weight), GRID[::-1], folds=splitter.split(X), max_bytes=0, **TIGHT
    )
    np.testing.assert_allclose(found.scores[::-1], expected.mse_path_ / 2, rtol=1e-7)
    assert found.weights == (expected.alpha_,)
    np.testing.assert_allclose(found.solution.x, expected.coef_, atol=1e-7)
    assert plotting.plot_cross_validation(found).lines[-1].get_xdata()[0] == expected.alpha_


def test_two_weights_with_any_score():
    options = {"folds": np.arange(40) % 3, "score": r2_score, "maximize": True, **TIGHT}
    grids = GRID[1:4], [0.0, 0.3, 0.03]
    found = jadmm.cross_validate(fused, *grids, **options)

    test = np.arange(40) % 3 == 2
    lasso = Lasso(GRID[2], tol=1e-14).fit(X[~test], Y[~test])
    np.testing.assert_allclose(found.scores[1, 0, 2], lasso.score(X[test], Y[test]), rtol=1e-7)
    assert found.mean[found.index] == found.mean.max()
    shown = plotting.plot_cross_validation(found).images[0].get_array()
    np.testing.assert_array_equal(shown, found.mean[::-1][:, [0, 2, 1]])


def test_jax_fold_labels_and_a_build_that_cannot_be_traced():
    grids, labels = ([0.1], [0.0, 0.3]), np.arange(40) % 3
    found = jadmm.cross_validate(
        lambda a, b: fused(a, np.asarray(b)), *grids, folds=jnp.asarray(labels), **TIGHT
    )
    expected = jadmm.cross_validate(fused, *grids, folds=labels, max_bytes=0, **TIGHT)
    np.testing.assert_allclose(found.scores, expected.scores)


def test_a_score_sees_the_targets_as_they_were_given():
    loss = losses.absolute(X, Y + 100, intercept=True)
    scorer = validation._scorer(loss, lambda y, prediction: y[0] + 1e3 * prediction[0])
    predicted = np.asarray(loss.design.apply(loss.pack(np.zeros(10), 7.0)))
    (fold,) = folds.make_folds([(np.arange(4, 40), np.array([3]))], loss)
    np.testing.assert_allclose(scorer(predicted, fold), Y[3] + 100 + 7e3)


def test_one_standard_error_rule():
    scores = np.array([[1.2, 1.2], [0.9, 1.1], [1.05, 1.05], [np.nan, 0.0], [1.15, 1.15]])
    grid = np.array([1.0, 2, 3, 4, 5])
    result = jadmm.CrossValidation((grid,), scores, None, None, "best", False)
    assert result.weights == (2,)
    assert result.replace(rule="one_standard_error").weights == (3,)
    assert result.replace(rule="one_standard_error", maximize=True).weights == (1,)


def test_dealt_folds_are_stratified_and_skip_rows_of_no_weight():
    labels, weight = np.arange(40) % 4 == 0, np.arange(40) < 32
    made = folds.make_folds(4, losses.logistic(X, labels, sample_weight=weight))
    assert [labels[fold.test].sum() for fold in made] == [2] * 4
    assert sorted(np.concatenate([fold.test for fold in made])) == list(range(32))


def test_one_warning_for_a_whole_sweep():
    with pytest.warns(jadmm.ConvergenceWarning, match="2 of the 2 solves.*2 MAX_ITER") as caught:
        jadmm.path(fused, [0.1, 0.01], max_iter=1, **TIGHT)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jadmm.path(fused, 10**8), "limit of 4; use fewer weights"),
        (lambda: jadmm.cross_validate(fused, 10**5, 10**5), "limit of 4; use coarser grids"),
        (lambda: jadmm.path(fused, []), "weights must be a nonempty"),
        (lambda: jadmm.path(fused, [0.1, np.nan]), "weights must be finite"),
        (lambda: jadmm.path(fused, ratio=2), "ratio must be"),
        (lambda: jadmm.path(fused(0.1)), "build must be a function"),
        (lambda: jax.jit(lambda: jadmm.path(fused))(), "pass the weights as an array"),
        (lambda: jadmm.cross_validate(fused, [0.1, -1.0]), r"weight w must be .* at least 0"),
        (lambda: jadmm.cross_validate(fused, GRID, folds=1), "folds must be an integer"),
        (lambda: jadmm.cross_validate(fused, GRID, folds=41), "at most the number of rows"),
        (lambda: jadmm.cross_validate(fused, GRID, folds=[0, 1]), "a label for each of the 40"),
        (lambda: jadmm.cross_validate(fused, GRID, folds=[0] * 40), "leaves no row"),
        (lambda: jadmm.cross_validate(fused, GRID, folds=[([0], [40])]), "indices from 0 to 39"),
        (lambda: jadmm.cross_validate(fused, GRID, rule="1se"), "rule must be one of"),
        (
            lambda: jadmm.cross_validate(lambda w: jadmm.composite(losses.quadratic([[1]], [w]))),
            "a sum over rows",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@full
def test_the_study_runs(tmp_path):
    xiu2019_selection.run(Context(None, tmp_path, quick=True))
    assert "| l1 | best of 3 steps |" in (tmp_path / "xiu2019_gradient.md").read_text("utf-8")
    assert (tmp_path / "xiu2019_table7.png").exists()


def test_history_figure():
    steps = np.tile([5, 10, 15], (2, 1))
    values = np.array([[3.0, 2, 1.5], [4, 3, 2]])
    history = jadmm.History(steps, values, values / 10, values / 100, np.ones((2, 3, 2)))
    ax = plotting.plot_history(history, label="run")
    assert [text.get_text() for text in ax.get_legend().texts] == ["run primal", "run dual"]
    gap = plotting.plot_history(history, "objective", optimum=1.0)
    assert gap.get_yscale() == "log"
    np.testing.assert_array_equal(gap.lines[1].get_xydata(), [[5, 3], [10, 2], [15, 1]])
    assert len(plotting.plot_history(history, "beta").lines) == 4


@full
def test_a_sweep_stops_where_the_classes_separate_and_warns_only_if_that_is_chosen():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 30))
    labels = design[:, :3].sum(axis=1) + 0.5 * rng.normal(size=100) > 0
    loss, weights = losses.logistic(design, labels, intercept=True), [0.12, 0.01, 1e-3, 1e-4]

    def build(weight):
        return jadmm.composite(loss, penalties.mcp(weight))

    with pytest.warns(jadmm.ConvergenceWarning, match="no minimum"):
        found = jadmm.path(build, weights)
    assert np.array_equal(design @ np.asarray(found.x[-1]) + float(found.intercept[-1]) > 0, labels)
    assert (found.status[-1], found.iterations[-1]) == (jadmm.Status.STALLED, 0)
    result = jadmm.cross_validate(build, weights, max_bytes=0)
    assert result.weights == (0.12,) and result.status[-1].all()
    with pytest.warns(jadmm.ConvergenceWarning):
        jadmm.cross_validate(build, weights[2:], max_bytes=0, tol=1e-12, max_iter=200)
