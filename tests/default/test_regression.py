"""Working sets, against Clarabel, scikit-learn and the KKT conditions in NumPy."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, Lasso, lasso_path

import jadmm
from jadmm import Status, losses, operators, penalties
from jadmm.utils.platforms import accelerator_forms
from tests import oracles
from tests.marks import full, in_full


def data(n, p, seed=0, correlation=0.5):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X, X[:, :30] @ np.repeat([1.0, 0, -1], 10) + 0.5 * rng.standard_normal(n)


X, Y = data(170, 300)


def solve(problem, steps=15, **options):
    """Solves in fewer steps than a fallback would take to rescue the working sets."""
    solution = jadmm.solve(problem, **options)
    assert solution.iterations <= steps
    return solution


def lasso(weight, X=X, y=Y):
    return jadmm.composite(losses.least_squares(X, y), penalties.l1(weight))


def test_the_lasso_is_scikit_learns_at_any_weight_and_scale():
    for weight, a, b in [(10.0, 1, 1), (0.5, 1, 1), (0.1, 1e-60, 1), (0.1, 1e20, 1e20)]:
        expected = Lasso(weight, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(X, Y).coef_
        found = solve(lasso(weight * a * b, a * X, b * Y), tol=1e-9).x
        assert_allclose(a / b * found, expected, atol=1e-6)
        assert_array_equal(found == 0, expected == 0)


def test_a_design_too_large_to_square_takes_no_step():
    with pytest.warns(jadmm.ConvergenceWarning):
        found = jadmm.solve(lasso(0.1, 1e200 * X))
    assert (found.status, found.iterations) == (Status.INVALID_INPUT, 0)


def test_a_path_is_scikit_learns_and_builds_its_loss_only_twice():
    weights, built = np.geomspace(3, 0.1, 40), []

    def build(weight):
        built.append(weight)
        return lasso(weight)

    found = jadmm.path(build, weights, tol=1e-9)
    expected = lasso_path(X, Y, alphas=weights, tol=1e-13, max_iter=10**5)[1].T
    assert_allclose(found.x, expected, atol=1e-6)
    values = np.mean((Y - expected @ X.T) ** 2, axis=1) / 2 + weights * abs(expected).sum(axis=1)
    assert_allclose(found.objective, values, rtol=1e-9)
    assert len(built) == 2

    concrete = jadmm.path(lambda w: lasso(float(w)), weights[:3], tol=1e-9)
    assert_allclose(concrete.x, expected[:3], atol=1e-6)
    with pytest.raises(ValueError, match="the weight w"):
        jadmm.path(lasso, [1.0, -1.0])
    with pytest.warns(jadmm.ConvergenceWarning, match="2 MAX_ITER"):
        assert jadmm.path(lasso, [0.1, 0.01], max_iter=1).iterations.tolist() == [1, 1]


def test_cross_validation_scores_are_those_of_scikit_learns_fits():
    weights, labels = np.array([0.3, 1.0, 0.1]), np.arange(170) % 2
    found = jadmm.cross_validate(lasso, weights, folds=labels, tol=1e-9, refit=False)
    for (i, fold), score in np.ndenumerate(found.scores):
        fit = Lasso(weights[i], fit_intercept=False, tol=1e-13, max_iter=10**6)
        fit.fit(X[labels != fold], Y[labels != fold])
        errors = fit.predict(X[labels == fold]) - Y[labels == fold]
        assert score == pytest.approx(np.mean(errors**2) / 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_tall_data_keeps_its_accuracy_through_the_gram_matrix(seed):
    tall, y = data(6000, 40, seed, correlation=1 - 1e-7)
    x = np.asarray(solve(lasso(1e-5, tall, y), steps=100, tol=1e-8).x)
    pull = -oracles.least_squares_gradient(tall, y, x) / 1e-5
    assert abs(pull).max() < 1 + 1e-4
    assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-4)


@full
@pytest.mark.parametrize("mean", [0.0, 1e4, 1e6, 1e7])
def test_a_path_does_not_trust_a_gram_matrix_that_cancels_a_sparse_columns_mean(mean):
    (tall, y), weights = data(600, 40), np.array([0.1, 1e-3])
    tall[:, 1:] *= abs(tall[:, 1:]) > 1
    shifted = scipy.sparse.csr_array(tall + mean * np.eye(40)[:1])
    loss = losses.least_squares(shifted, y, intercept=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        found = jadmm.path(lambda w: jadmm.composite(loss, penalties.l1(w)), weights, tol=1e-7)
    assert found.converged.all() or mean > 1e4
    assert Status.DIVERGED not in found.status.tolist()
    for k in np.flatnonzero(found.converged):
        fit = Lasso(weights[k], tol=1e-13).fit(tall, y)
        least = np.mean((fit.predict(tall) - y) ** 2) / 2 + weights[k] * abs(fit.coef_).sum()
        assert float(found.objective[k]) == pytest.approx(least, rel=1e-9)
        assert_allclose(found.x[k], fit.coef_, atol=1e-6)


@pytest.mark.parametrize("outlier", [1.0, 1e9])
def test_a_held_out_row_does_not_swamp_a_folds_gram_matrix(outlier):
    (tall, y), weights, labels = data(600, 40), np.array([0.3, 0.03]), np.arange(600) % 3
    tall[0] *= outlier
    folds = [
        (np.flatnonzero((labels != k) & (np.arange(600) > 0)), 3 + k + 3 * np.arange(99))
        for k in range(3)
    ]
    found = jadmm.cross_validate(
        lambda w: lasso(w, tall, y), weights, folds=folds, tol=1e-9, refit=False
    )
    for (i, fold), score in np.ndenumerate(found.scores):
        train, test = folds[fold]
        fit = Lasso(weights[i], fit_intercept=False, tol=1e-13).fit(tall[train], y[train])
        assert score == pytest.approx(
            np.mean((fit.predict(tall[test]) - y[test]) ** 2) / 2, rel=1e-6
        )


@full
@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_traced_path_and_its_gradient_whether_or_not_its_loss_is_fixed(is_fixed):
    (tall, y), weights = data(600, 40), np.array([0.5, 0.1, 0.02])

    def total(y):
        def build(w):
            return lasso(w, tall, y) if is_fixed else lasso(1.0, tall / w, y)

        found = jadmm.path(build, weights, tol=1e-9)
        return found.objective.sum(), found.x

    slope, x = jax.jit(jax.grad(total, has_aux=True))(y)
    expected = lasso_path(tall, y, alphas=weights, tol=1e-13)[1].T
    assert_allclose(x if is_fixed else x / weights[:, None], expected, atol=1e-6)
    assert_allclose(slope, (y - expected @ tall.T).sum(axis=0) / 600, atol=1e-8)


def test_columns_with_a_common_factor_take_few_steps():
    """In a fixed order, coordinate descent takes thousands of sweeps on these."""
    rng = np.random.default_rng(0)
    shared = X + 3 * rng.standard_normal((170, 1))
    found = solve(lasso(0.1, shared), tol=1e-9)
    pull = -oracles.least_squares_gradient(shared, Y, np.asarray(found.x)) / 0.1
    assert abs(pull).max() < 1 + 1e-6
    assert_allclose(pull[found.x != 0], np.sign(found.x[found.x != 0]), atol=1e-6)


@full
def test_a_sample_of_the_rows_may_miss_a_column():
    rng = np.random.default_rng(0)
    tall, y = data(2000, 48)
    for j in range(40, 48):  # Each of these is on two rows.
        tall[:, j] = 30 * np.isin(np.arange(2000), rng.choice(2000, 2))
    found = solve(jadmm.composite(losses.logistic(tall, y > 0), penalties.l1(1e-3)), tol=1e-9)
    least, x = oracles.generalized_lasso("logistic", tall, np.sign(y), [(1e-3, None)])[:2]
    assert np.any(abs(x[40:]) > 1e-3)
    assert float(found.objective) == pytest.approx(least, rel=1e-7)


def sparse_data():
    """Wide, with about one entry in each column, and half of those echoed in the next."""
    rng = np.random.default_rng(0)
    half = scipy.sparse.random_array((200, 1050), density=0.01, random_state=rng).toarray()
    pairs = np.stack([half, half * rng.uniform(0.8, 1.2, half.shape)], axis=2).reshape(200, -1)
    return scipy.sparse.csr_array(pairs), pairs[:, :100].sum(axis=1) + rng.normal(0, 0.3, 200)


@full
@pytest.mark.parametrize("grouped", [False, True])
def test_a_weak_penalty_on_a_wide_sparse_squared_hinge(grouped):
    """Most rows end where this loss is flat, so its Hessian is singular on the set."""
    sparse, y = sparse_data()
    labels, x = np.sign(y - np.median(y)), cp.Variable(2100)
    term = (
        penalties.group_l2(2e-4, np.arange(2100).reshape(-1, 3)) if grouped else penalties.l1(2e-4)
    )
    steps = 100 if grouped else 19  # Gradient steps on groups hand this over to Newton's method.
    found = solve(jadmm.composite(losses.squared_hinge(sparse, labels), term), steps)
    size = cp.sum(cp.norm(cp.reshape(x, (-1, 3), "C"), axis=1)) if grouped else cp.norm1(x)
    fit = cp.sum_squares(cp.pos(1 - cp.multiply(labels, sparse @ x))) / 200
    assert float(found.objective) == pytest.approx(
        oracles.clarabel(fit + 2e-4 * size, tol=1e-10), rel=1e-6
    )


@pytest.mark.parametrize("way", in_full("as an accelerator", "under vmap"))
def test_each_form_of_a_sparse_fit_is_scikit_learns(way):
    (sparse, y), weights = sparse_data(), np.array([3e-3, 1e-3])
    loss = losses.least_squares(sparse, y, intercept=True)

    def fit(w):
        return jadmm.composite(loss, penalties.l1(w), penalties.squared_l2(w / 2))

    if way == "under vmap":
        found = jax.jit(jax.vmap(lambda w: jadmm.solve(fit(w), tol=1e-9).x))(weights)
    else:
        with accelerator_forms():
            found = [solve(fit(w), tol=1e-9).x for w in weights]
    for w, x in zip(weights, found, strict=True):
        expected = ElasticNet(2 * w, tol=1e-13, max_iter=10**5).fit(sparse.toarray(), y).coef_
        assert_allclose(x, expected, atol=1e-6)


@full
def test_a_stopping_rule_and_a_wrapper_see_real_steps():
    problem = lasso(0.1, *data(6000, 40))
    expected = solve(problem).x
    stopped = jadmm.solve(problem, stop=jadmm.stopping.relative_step(1e-8))
    wrapped = jadmm.solve(problem, jadmm.wrappers.anderson(jadmm.default_solver(problem)))
    assert_allclose([stopped.x, wrapped.x], [expected, expected], atol=1e-5)


@full
def test_many_runs_of_a_sparse_design():
    rng = np.random.default_rng(0)
    sparse = scipy.sparse.random_array((400, 4000), density=0.02, random_state=rng, format="csr")
    y = sparse @ np.repeat(rng.standard_normal(200), 20)
    chain = penalties.l1(0.004) @ operators.difference(4000)
    found = solve(jadmm.composite(losses.least_squares(sparse, y), chain))
    terms = [(0.004, oracles.difference_matrix(4000))]
    least = oracles.generalized_lasso("least_squares", sparse, y, terms)[0]
    assert float(found.objective) == pytest.approx(least, rel=1e-6)


def test_groups_with_a_logistic_loss_weights_and_an_intercept():
    groups, weight = np.random.default_rng(0).permutation(300).reshape(-1, 5), np.arange(170.0) % 3
    loss = losses.logistic(X, Y > 1, sample_weight=weight, intercept=True)
    found = solve(jadmm.composite(loss, penalties.group_l2(0.05, groups), penalties.l1(0.01)))
    x, b = cp.Variable(300), cp.Variable()
    fit = weight @ cp.logistic(-cp.multiply(np.sign(Y - 1), X @ x + b)) / weight.sum()
    objective = fit + 0.05 * sum(cp.norm(x[g]) for g in groups) + 0.01 * cp.norm1(x)
    assert float(found.objective) == pytest.approx(oracles.clarabel(objective, tol=1e-9), rel=1e-6)


@full
def test_a_sparse_design_with_a_ridge_bounds_and_an_intercept():
    rng = np.random.default_rng(0)
    sparse = scipy.sparse.random_array((200, 2100), density=0.02, random_state=rng, format="csr")
    y = rng.poisson(np.exp(sparse[:, :100] @ np.full(100, 0.7))).astype(float)
    w, lo = rng.uniform(0.02, 0.04, 2100), np.where(np.arange(2100) == 7, 0.1, 0)
    terms = penalties.l1(w), penalties.squared_l2(0.01), penalties.box(lo, 0.5)
    found = solve(jadmm.composite(losses.poisson(sparse, y, intercept=True), *terms))
    x, b = cp.Variable(2100), cp.Variable()
    fit = cp.sum(cp.exp(sparse @ x + b) - cp.multiply(y, sparse @ x + b)) / 200
    least = oracles.clarabel(fit + w @ x + 0.01 * cp.sum_squares(x), [x >= lo, x <= 0.5], tol=1e-9)
    assert float(found.objective) == pytest.approx(least, rel=1e-6)


@full
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_runs_of_correlated_columns_are_exactly_tied(container):
    wide, y = data(330, 700, correlation=0.99)
    chain = penalties.l1(0.5) @ operators.difference(700)
    loss = losses.least_squares(container(wide), y, intercept=True)
    found = solve(jadmm.composite(loss, penalties.l1(0.01), chain))
    terms = [(0.01, None), (0.5, oracles.difference_matrix(700))]
    least, x = oracles.generalized_lasso("least_squares", wide, y, terms, intercept=True)[:2]
    assert float(found.objective) == pytest.approx(least, rel=1e-6)
    assert_array_equal(np.diff(found.x) == 0, abs(np.diff(x)) < 1e-6)


def test_an_mcp_fit_is_stationary_and_below_the_descent_from_the_lasso():
    for seed in range(3):
        wide, y = data(100, 300, seed, correlation=0.0)
        problem = jadmm.composite(losses.least_squares(wide, y), penalties.mcp(0.2))
        found = solve(problem, steps=40)
        gradient = oracles.least_squares_gradient(wide, y, np.asarray(found.x))
        assert oracles.stationarity(gradient, found.x, [(oracles.profile("mcp", 0.2), None)]) < 1e-4
        start = Lasso(0.2, fit_intercept=False).fit(wide, y).coef_
        assert found.objective <= jadmm.solve(problem, init=start).objective * 1.005


@full
def test_under_vmap_and_grad_each_lane_is_the_eager_solve():
    def value(weight):
        found = jadmm.solve(lasso(weight), tol=1e-9)
        return found.objective, found.x

    weights = np.array([1.0, 0.1, 0.01])
    slopes, found = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(weights)
    for weight, slope, x in zip(weights, slopes, found, strict=True):
        assert_allclose(x, value(weight)[1], atol=1e-6)
        assert float(slope) == pytest.approx(float(abs(x).sum()), rel=1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@full
def test_a_nonconvex_fused_fit_exports_for_an_accelerator(platform):
    def fit(X, y):
        chain = penalties.scad(0.1) @ operators.difference(400)
        return jadmm.solve(jadmm.composite(losses.logistic(X, y), penalties.scad(0.1), chain)).x

    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(50, 400), (50,)])
    exported = jax.export.export(jax.jit(fit), platforms=[platform])(*shapes)
    assert exported.out_avals[0].dtype == np.float32
