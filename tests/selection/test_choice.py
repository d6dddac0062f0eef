"""Information criteria against scikit-learn's fits and statsmodels' likelihoods."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import comb, expit
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Lasso

from jadmm import composite, losses, models, operators, penalties, plotting, refit, select
from tests.marks import full

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 12)) + 0.5 * RNG.normal(size=(40, 1))
T = X @ np.repeat([1.0, 0.0, -1.0, 0.0], 3)
Y = T + RNG.normal(size=40) + 3
LOSS = losses.least_squares(X, Y, intercept=True)
GRID = np.array([0.03, 3.0, 0.5, 0.25, 0.1])


def lasso(weight, loss=LOSS):
    return composite(loss, penalties.l1(weight))


def assert_same_up_to_a_constant(scores, expected, atol=1e-5):
    np.testing.assert_allclose(scores - scores[0], np.subtract(expected, expected[0]), atol=atol)


@pytest.mark.parametrize("criterion", ["bic", "aic", "ebic"])
def test_the_criteria_of_a_lasso(criterion):
    fits = [Lasso(weight, tol=1e-14).fit(X, Y) for weight in GRID]
    k = np.array([np.count_nonzero(fit.coef_) for fit in fits])
    expected = [40 * np.log(np.mean((Y - fit.predict(X)) ** 2)) for fit in fits]
    expected += (k + 1) * (2 if criterion == "aic" else np.log(40))
    expected += (criterion == "ebic") * np.log(comb(12, np.minimum(k, 6)))
    result = select(lasso, GRID, criterion=criterion, tol=1e-10)
    assert_same_up_to_a_constant(result.scores, expected)
    np.testing.assert_array_equal(result.degrees_of_freedom, k + 1)
    assert result.weights == (GRID[np.argmin(expected)],) and not result.status.any()
    np.testing.assert_allclose(result.solution.x, fits[np.argmin(expected)].coef_, atol=1e-7)


def test_least_squares_has_no_units_and_ignores_rows_of_weight_zero():
    weight = np.repeat([5.0, 0.0], 40)
    scaled = losses.least_squares(
        np.vstack([X, X]), np.append(1e3 * Y, -Y), sample_weight=weight, intercept=True
    )
    found = select(lambda w: lasso(w, scaled), 1e3 * GRID, tol=1e-10)
    assert_same_up_to_a_constant(found.scores, select(lasso, GRID, tol=1e-10).scores)


@full
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_glm_has_its_likelihood(family):
    rng, trials = np.random.default_rng(1), np.arange(40) % 4 + 1
    if family == "binomial":
        y, oracle = rng.binomial(trials, expit(T)) / trials, sm.families.Binomial()
    else:
        y, oracle = rng.poisson(np.exp(T / 2)), sm.families.Poisson()
    loss = getattr(losses, family)(X, y, sample_weight=trials, reduction="sum", intercept=True)
    expected = []
    for weight in 20 * GRID:
        one = select(lambda w: lasso(w, loss), [weight], tol=1e-10).solution
        mean = oracle.link.inverse(X @ np.asarray(one.x) + float(one.intercept))
        price = np.log(trials.sum()) * np.count_nonzero(one.x)
        expected.append(oracle.deviance(y, mean, freq_weights=trials) + price)
    found = select(lambda w: lasso(w, loss), 20 * GRID, tol=1e-10)
    assert_same_up_to_a_constant(found.scores, expected)


@full
def test_cox_has_its_partial_likelihood_and_counts_its_events():
    rng = np.random.default_rng(1)
    time, event = rng.exponential(np.exp(-T)), rng.random(40) < 0.7
    loss, expected = losses.cox(X, time, event), []
    for weight in GRID:
        x = np.asarray(select(lambda w: lasso(w, loss), [weight], tol=1e-10).solution.x)
        price = np.log(event.sum()) * np.count_nonzero(x)
        expected.append(price - 2 * sm.PHReg(time, X, event).loglike(x))
    assert_same_up_to_a_constant(select(lambda w: lasso(w, loss), GRID, tol=1e-10).scores, expected)


@full
@pytest.mark.parametrize(("penalty", "criterion"), [("l1", "bic"), ("scad", "ebic")])
def test_a_wide_design_is_not_interpolated(penalty, criterion):
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(40, 120))
    loss = losses.least_squares(wide, wide[:, :3] @ [3.0, -3.0, 2.0] + rng.normal(size=40))

    def build(weight):
        return composite(loss, getattr(penalties, penalty)(weight))

    result = select(build, 20, ratio=1e-3, criterion=criterion)
    assert result.degrees_of_freedom.max() > 30
    assert result.solution.x[:3].all() and np.count_nonzero(result.solution.x) < 12


@full
def test_a_signal_is_segmented_refitted_and_drawn():
    truth = np.repeat([0.0, 3.0, -1.0], 20)
    y = truth + 0.2 * np.random.default_rng(0).normal(size=60)

    def steps(weight):
        return composite(
            losses.squared_distance(y), penalties.l1(weight) @ operators.difference(60)
        )

    result = select(steps)
    assert result.degrees_of_freedom[0] == 1 and result.degrees_of_freedom[-1] >= 30
    assert {19, 39} <= set(jumps := np.flatnonzero(np.diff(result.solution.x))) and len(jumps) < 10
    assert np.std(refit(steps(*result.weights), result.solution).x - truth) < 0.12
    ax = plotting.plot_selection(result)
    assert ax.get_ylabel() == "BIC" and ax.lines[-1].get_xdata()[0] == result.weights[0]
    assert np.nanmin(ax.lines[0].get_ydata().astype(float)) == result.scores.min()
    plt.close("all")


@full
def test_float32_finds_the_knots_of_a_long_trend():
    t = np.linspace(0, 1, 1000)
    y = np.sin(8 * t) + 0.2 * np.random.default_rng(0).normal(size=1000)
    y, term = y.astype(np.float32), penalties.l1(1.0) @ operators.difference(1000, 3)
    narrow = select(lambda w: composite(losses.squared_distance(y), w * term), 8)
    wide = select(lambda w: composite(losses.squared_distance(y.astype(float)), w * term), 8)
    dual = y - np.polyval(np.polyfit(t, y, 2), t)
    assert narrow.grids[0][0] == pytest.approx(abs(dual.cumsum().cumsum().cumsum()).max(), rel=5e-3)
    np.testing.assert_allclose(narrow.degrees_of_freedom, wide.degrees_of_freedom, 0.01, 1)
    assert narrow.index == wide.index and 0 < narrow.index[0] < 7


@full
def test_two_weights_make_a_table():
    def fused(sparsity, fusion):
        chain = penalties.l1(fusion) @ operators.difference(12)
        return composite(LOSS, penalties.l1(sparsity), chain)

    result = select(fused, GRID, [0.0, 0.1], tol=1e-10)
    np.testing.assert_allclose(result.scores[:, 0], select(lasso, GRID, tol=1e-10).scores)
    assert result.weights[1] == 0.1 and plotting.plot_selection(result).images
    plt.close("all")


@full
def test_the_extended_bic_of_a_graph():
    S, grid, expected = np.cov(X[:, :4].T), [0.6, 0.3, 0.2, 0.05], []
    for weight in grid:
        theta = graphical_lasso(S, weight, tol=1e-12, enet_tol=1e-12)[1]
        deviance = 40 * (np.sum(S * theta) - np.linalg.slogdet(theta)[1])
        expected.append(deviance + np.count_nonzero(np.triu(theta, 1)) * np.log(40 * 4**2))
    result = select(
        lambda w: models.graphical_lasso(S, w), grid, criterion="ebic", samples=40, tol=1e-10
    )
    assert_same_up_to_a_constant(result.scores, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: select(lasso, criterion="cp"), "criterion must be one of"),
        (lambda: select(lasso, gamma=-1), "gamma must be"),
        (lambda: select(lasso, samples=0), "samples must be finite and above 1"),
        (lambda: select(lasso, samples=[40, 40]), "samples must be a number"),
        (lambda: select(lasso, ratio=2), "ratio must be"),
        (lambda: select(lasso, 0), "the number of weights"),
        (lambda: select(lasso, [0.1, -1.0]), "at least 0"),
        (lambda: select(lasso(0.1)), "build must be a function"),
        (lambda: jax.jit(lambda grid: select(lasso, grid))(GRID), "select cannot be traced"),
        (lambda: select(lambda w: lasso(w, losses.hinge(X, Y > 3))), "Hinge loss is none"),
        (lambda: select(lambda w: lasso(w, losses.binomial(X, expit(T)))), "how many trials"),
        (lambda: select(lambda w: models.graphical_lasso(np.eye(4), w)), "as samples"),
        (lambda: select(lambda w: models.robust_pca(X, w)), "select needs the graphical lasso"),
        (lambda: select(lambda w: lasso(w, losses.squared_distance(Y)), [0.0]), "interpolates"),
        (lambda: plotting.plot_selection(GRID), "result must come from select"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
