"""The quantile, multinomial, binomial, gamma and Cox losses, and offsets."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import jadmm
from jadmm import composite, losses, penalties
from tests.marks import full
from tests.oracles import assert_solves

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 5)) + np.arange(5)
SIGNAL, OFFSET, WEIGHT = X[:, 0] - X[:, 1] / 2, RNG.normal(size=60) + 8, RNG.integers(1, 4, 60)
LABELS = np.array(["a", "b", "c"])[
    np.argmax(X[:, :3] - np.arange(3) + RNG.gumbel(size=(60, 3)), axis=1)
]
TIME, EVENT = np.ceil(4 * RNG.exponential(np.exp(-SIGNAL))), RNG.random(60) < 0.7
FAMILIES = {
    "poisson": (sm.families.Poisson(), RNG.poisson(np.exp(SIGNAL / 2 + OFFSET - 7))),
    "gamma": (sm.families.Gamma(sm.families.links.Log()), 1e5 * RNG.gamma(2, np.exp(SIGNAL))),
    "binomial": (sm.families.Binomial(), RNG.binomial(5, 1 / (1 + np.exp(-SIGNAL))) / 5),
    "logistic": (sm.families.Binomial(), 1.0 * (SIGNAL + RNG.logistic(size=60) > 0)),
    "least_squares": (sm.families.Gaussian(), SIGNAL + OFFSET + RNG.normal(size=60)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_glm_with_weights_and_an_offset_is_statsmodels(name):
    (family, y), options = FAMILIES[name], {"sample_weight": WEIGHT, "offset": OFFSET}
    found = jadmm.solve(composite(getattr(losses, name)(X, y, intercept=True, **options)), tol=1e-9)
    model = sm.GLM(y, sm.add_constant(X), family, offset=OFFSET, var_weights=WEIGHT)
    assert_allclose([found.intercept, *found.x], model.fit(tol=1e-13).params, atol=1e-5)


@full
@pytest.mark.parametrize("name", ["quantile", "hinge"])
def test_a_piecewise_linear_loss_with_an_offset(name):
    x, b, y = cp.Variable(5), cp.Variable(), FAMILIES["least_squares"][1]
    t, options = X @ x + b + OFFSET, {"sample_weight": WEIGHT, "offset": OFFSET, "intercept": True}
    if name == "hinge":
        y = 2 * FAMILIES["logistic"][1] - 1
        loss, each = losses.hinge(X, y, **options), cp.pos(1 - cp.multiply(y, t))
    else:
        loss, each = (
            losses.quantile(X, y, q=0.8, **options),
            cp.maximum(0.8 * (y - t), 0.2 * (t - y)),
        )
    assert_solves(
        composite(loss, penalties.l1(0.02)), WEIGHT @ each / WEIGHT.sum() + 0.02 * cp.norm1(x)
    )


@full
def test_working_sets_and_a_stochastic_solver_see_the_offset():
    wide, y = np.c_[X, RNG.normal(size=(60, 4000))], FAMILIES["poisson"][1]
    problem = composite(losses.poisson(wide, y, offset=OFFSET - 7), penalties.l1(1.5))
    x = np.asarray(jadmm.solve(problem).x)
    gradient = wide.T @ (np.exp(wide @ x + OFFSET - 7) - y) / 60
    assert_allclose(gradient[x != 0], -1.5 * np.sign(x[x != 0]), atol=1e-4)
    assert x.any() and abs(gradient).max() < 1.5001

    small = composite(
        losses.logistic(X, FAMILIES["logistic"][1], offset=OFFSET - 8), penalties.l1(0.05)
    )
    sampled = jadmm.solve(small, jadmm.saga_admm(), key=jax.random.key(0), tol=1e-4)
    assert_allclose(sampled.objective, jadmm.solve(small).objective, rtol=1e-4)


@full
def test_softmax_with_a_ridge_is_scikit_learns():
    loss = losses.multinomial(X, LABELS, intercept=True, sample_weight=WEIGHT, reduction="sum")
    found = jadmm.solve(composite(loss, penalties.squared_l2(0.5)), tol=1e-9)
    model = LogisticRegression(tol=1e-12, solver="newton-cg").fit(X, LABELS, WEIGHT)
    assert_allclose(found.x, model.coef_.T, atol=1e-5)
    assert_allclose(found.intercept, model.intercept_, atol=1e-5)


@full
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_softmax_selects_features_for_all_classes(convert):
    x, rows = cp.Variable((5, 3)), LABELS[:, None] == np.unique(LABELS)
    fit = (cp.sum(cp.log_sum_exp(X @ x, axis=1)) - cp.sum(cp.multiply(rows, X @ x))) / 60
    problem = composite(losses.multinomial(convert(X), LABELS), penalties.l21(0.15, axis=1))
    found = assert_solves(problem, fit + 0.15 * cp.sum(cp.norm(x, axis=1)), x)
    assert 0 < np.count_nonzero(np.any(found.x, axis=1)) < 5


@full
def test_the_held_out_softmax_loss_is_the_log_loss():
    loss = losses.multinomial(X, LABELS, intercept=True)

    def score(y, scores):
        return log_loss(y, scipy.special.softmax(scores, axis=1))

    own, other = (
        jadmm.cross_validate(
            lambda w: composite(loss, penalties.l1(w)), 3, folds=2, ratio=0.1, score=s, max_bytes=0
        )
        for s in (None, score)
    )
    assert_allclose(own.scores, other.scores)


def test_cox_with_ties_weights_and_an_offset_is_statsmodels():
    rows, shift = np.repeat(np.arange(60), WEIGHT), OFFSET - 8
    model = sm.PHReg(TIME[rows], X[rows], EVENT[rows], offset=shift[rows], ties="breslow")
    expected = model.fit(tol=1e-12).params
    loss = losses.cox(X, TIME, EVENT, sample_weight=WEIGHT, offset=shift)
    found = jadmm.solve(composite(loss), tol=1e-9)
    assert_allclose(found.x, expected, atol=1e-5)
    assert_allclose(found.objective, -model.loglike(expected) / len(rows))


def partial_likelihood(t, time, event):
    return np.mean(event * (np.log((time[None] >= time[:, None]) @ np.exp(t)) - t))


@full
def test_a_wide_cox_lasso_is_stationary():
    wide = np.c_[X, RNG.normal(size=(60, 4000))]
    found = jadmm.solve(composite(losses.cox(wide, TIME, EVENT), penalties.l1(0.2)))
    x, t = np.asarray(found.x), wide @ np.asarray(found.x)
    slopes = [
        (partial_likelihood(t + h, TIME, EVENT) - partial_likelihood(t - h, TIME, EVENT)) / 2e-6
        for h in 1e-6 * np.eye(60)
    ]
    gradient = wide.T @ slopes
    assert_allclose(gradient[x != 0], -0.2 * np.sign(x[x != 0]), atol=1e-5)
    assert x.any() and abs(gradient).max() < 0.20001


@full
def test_a_cox_fold_equals_a_fit_to_its_rows():
    def build(w, rows=slice(None)):
        return composite(losses.cox(X[rows], TIME[rows], EVENT[rows]), penalties.l1(w))

    found = jadmm.cross_validate(
        build, [0.05], folds=[(np.arange(40), np.arange(40, 60))], refit=False
    )
    t = X @ np.asarray(jadmm.solve(build(0.05, slice(40))).x)
    added = 60 * partial_likelihood(t, TIME, EVENT) - 40 * partial_likelihood(
        t[:40], TIME[:40], EVENT[:40]
    )
    assert_allclose(found.scores.item(), added / 20, rtol=1e-5)


def test_cox_takes_dates_and_traced_times():
    dates = np.datetime64("2020-01-01") + TIME.astype("m8[D]")
    expected, x = partial_likelihood(SIGNAL, TIME, EVENT), np.array([1, -0.5, 0, 0, 0])
    assert_allclose(losses.cox(X, dates, EVENT).value(x), expected)
    assert_allclose(jax.jit(lambda *data: losses.cox(*data).value(x))(X, TIME, EVENT), expected)


@full
@pytest.mark.parametrize("name", ["cox", "multinomial", "quantile", "gamma"])
def test_derivatives_in_the_weight(name):
    targets = {"cox": (TIME, EVENT), "multinomial": (LABELS,)}.get(
        name, (FAMILIES["gamma"][1] / 1e5,)
    )
    loss = getattr(losses, name)(X, *targets, intercept=name != "cox")

    def size(w):
        return (jadmm.solve(composite(loss, penalties.squared_l2(w)), tol=1e-10).x ** 2).sum()

    assert_allclose(jax.grad(size)(0.1), (size(0.1 + 1e-5) - size(0.1 - 1e-5)) / 2e-5, rtol=1e-4)


@full
def test_many_rows_under_the_quantile_loss():
    tall = RNG.normal(size=(15_000, 20))
    y = tall[:, 0] + RNG.exponential(size=15_000)
    found = jadmm.solve(composite(losses.quantile(tall, y, q=0.9, intercept=True)))
    assert np.mean(y < tall @ np.asarray(found.x) + float(found.intercept)) == pytest.approx(
        0.9, abs=2e-3
    )


def test_bad_arguments_are_named():
    calls = {
        "q must be between": lambda: losses.quantile(X, SIGNAL, q=1),
        "proportions": lambda: losses.binomial(X, TIME),
        "gamma loss": lambda: losses.gamma(X, SIGNAL),
        "two or more classes": lambda: composite(losses.multinomial(X, np.zeros(60))),
        "sum to 1": lambda: losses.multinomial(X, np.ones((60, 3))),
        "one_hot": lambda: jax.jit(losses.multinomial)(X, WEIGHT),
        "losses.multinomial": lambda: losses.logistic(X, WEIGHT),
        "no intercept": lambda: losses.cox(X, TIME, EVENT, intercept=True),
        "event must be": lambda: losses.cox(X, TIME, WEIGHT),
        "time must be finite": lambda: losses.cox(X, TIME * np.nan, EVENT),
        "time and event": lambda: losses.cox(X, TIME[1:], EVENT),
        "offset must have shape": lambda: losses.poisson(X, TIME, offset=OFFSET[1:]),
        "offset must be finite": lambda: losses.huber(X, TIME, offset=np.inf),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@full
def test_cox_converges_on_a_strong_signal():
    time = np.random.default_rng(1).exponential(np.exp(-3 * X[:, :3].sum(axis=1)))
    found = jadmm.solve(composite(losses.cox(X, time, EVENT)))
    assert_allclose(found.x, sm.PHReg(time, X, EVENT).fit().params, rtol=1e-4)


@pytest.mark.parametrize("name", ["poisson", "gamma", "logistic"])
def test_a_row_of_weight_zero_may_hold_a_placeholder(name):
    y, make, x = np.append(-9999, FAMILIES[name][1][1:]), getattr(losses, name), np.full(5, 0.1)
    assert_allclose(
        make(X, y, sample_weight=np.arange(60) > 0).value(x), make(X[1:], y[1:]).value(x)
    )
