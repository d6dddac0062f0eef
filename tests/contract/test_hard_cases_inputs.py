"""Hard input, through every entry point that takes a design and targets."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import sklearn.linear_model
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose

import jadmm
from jadmm import estimators, losses, operators, penalties
from jadmm.utils import compat
from tests import oracles
from tests.hard_cases import BINARY, containers
from tests.marks import full, in_full

X = BINARY
Y = X[:, :3].sum(1) + 0.1 * np.random.default_rng(1).standard_normal(40)
LABELS = np.median(Y) < Y
WEIGHT = 0.02


def lasso(X, y, weight, loss="least_squares"):
    return jadmm.composite(getattr(losses, loss)(X, y), penalties.l1(weight))


def by_solve(X, y, weight=WEIGHT, loss="least_squares"):
    return jadmm.solve(lasso(X, y, weight, loss)).x


def by_trace(X, y, weight=WEIGHT, loss="least_squares"):
    return jadmm.trace(lasso(X, y, weight, loss), jadmm.admm(), 300, every=300).x


def by_samples(X, y, weight=WEIGHT, loss="least_squares"):
    return jadmm.solve(lasso(X, y, weight, loss), jadmm.saga_admm()).x


def by_path(X, y, weight=WEIGHT, loss="least_squares"):
    return jadmm.path(lambda w: lasso(X, y, w, loss), [1.0, weight]).x[-1]


def by_cross_validate(X, y, weight=WEIGHT, loss="least_squares"):
    return jadmm.cross_validate(lambda w: lasso(X, y, w, loss), [1.0, weight], folds=2).solution.x


def by_estimator(X, y, weight=WEIGHT, loss="least_squares"):
    kind = estimators.FusedRegressor if loss == "least_squares" else estimators.FusedClassifier
    return kind(weight, structure=None, fit_intercept=False).fit(X, y).coef_.ravel()


def by_estimator_cv(X, y, weight=WEIGHT, loss="least_squares"):
    kind = estimators.FusedRegressorCV if loss == "least_squares" else estimators.FusedClassifierCV
    return kind([1.0, weight], structure=None, fit_intercept=False, cv=2).fit(X, y).coef_.ravel()


def by_optax(X, y, weight=WEIGHT, loss="least_squares"):
    problem = lasso(X, y, 0.0, loss)
    return descend(problem.loss, jadmm.as_optax(0.5, penalties.l1(weight)), problem.loss.start())


def descend(loss, optimizer, x):
    def step(_, carry):
        updates, state = optimizer.update(loss.grad(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    def run(x):
        return optimizer.structured(*jax.lax.fori_loop(0, 5000, step, (x, optimizer.init(x))))

    return jax.jit(run)(x)


ESTIMATORS = by_estimator, by_estimator_cv
ENTRIES = by_solve, by_trace, by_samples, by_path, by_cross_validate, *ESTIMATORS, by_optax


def by_optimality(X, y, weight=WEIGHT, loss="least_squares"):
    return jadmm.optimality(lasso(X, y, weight, loss), np.zeros(10))


def each(entries=ENTRIES, quick=(by_solve, by_path, by_estimator)):
    cases = [entry if entry in quick else in_full(entry)[0] for entry in entries]
    return pytest.mark.parametrize("fit", cases)


REFUSING = (*ENTRIES, by_optimality)
every_refusal = each(REFUSING, REFUSING)  # An error compiles nothing.


@pytest.fixture(scope="module")
def expected():
    model = sklearn.linear_model.Lasso(WEIGHT, fit_intercept=False, tol=1e-14)
    return model.fit(X, Y).coef_


@each()
@containers
def test_every_container_gives_one_fit(fit, container, expected):
    x = fit(container(X), Y)
    assert x.dtype == np.float64
    assert_allclose(x, expected, atol=1e-5)
    assert x[4] == 0


@containers
def test_an_estimator_predicts_from_every_container(container):
    model = estimators.FusedRegressor(WEIGHT, structure=None, fit_intercept=False).fit(X, Y)
    assert_allclose(model.predict(container(X)), X @ model.coef_, atol=1e-12)


@full
@containers
def test_every_container_gives_one_measure_of_optimality(container, expected):
    problem = lasso(container(X), Y[:, None], WEIGHT)
    least = np.mean((X @ expected - Y) ** 2) / 2 + WEIGHT * abs(expected).sum()
    at_optimum, at_zero = (jadmm.optimality(problem, x) for x in (expected, np.zeros(10)))
    assert max(at_optimum.dual_residual, at_optimum.duality_gap) < 1e-8
    assert float(at_optimum.objective) == pytest.approx(least, rel=1e-12)
    assert at_zero.duality_gap >= np.mean(Y**2) / 2 - least - 1e-12


@each()
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
def test_a_column_of_targets_is_a_vector(fit, expected):
    x = fit(X, Y[:, None])
    assert x.shape == (10,)
    assert_allclose(x, expected, atol=1e-5)


@each()
def test_zero_targets_give_zeros_and_no_warning(fit):
    np.testing.assert_array_equal(fit(X, 0 * Y), np.zeros(10))


@each(quick=[by_solve])
@pytest.mark.parametrize("x64", [True, False])
def test_float32_is_kept_and_the_mode_is_untouched(fit, x64, expected):
    with compat.enable_x64(x64):
        x = fit(np.float32(X), np.float32(Y))
        assert jax.config.jax_enable_x64 == x64
    assert x.dtype == np.float32
    assert_allclose(x, expected, atol=1e-3)


@each(quick=[by_estimator])
def test_float64_with_the_mode_off_is_kept_only_by_estimators(fit, expected):
    with compat.enable_x64(False):
        x = fit(X, Y)
    assert x.dtype == (np.float64 if fit in ESTIMATORS else np.float32)
    assert_allclose(x, expected, atol=1e-3)


@each(quick=[by_solve, by_estimator])
def test_any_two_labels_give_one_model(fit):
    expected = oracles.generalized_lasso("logistic", X, 2.0 * LABELS - 1, [(WEIGHT, None)])[1]
    codings = [LABELS, 1 * LABELS, 2 * LABELS - 1, LABELS + 1.0, LABELS.tolist()]
    if fit in ESTIMATORS:
        codings.append(np.where(LABELS, "yes", "no"))
    for labels in codings:
        assert_allclose(fit(X, labels, loss="logistic"), expected, atol=1e-4)


@every_refusal
def test_labels_that_a_binary_loss_cannot_take_are_refused(fit):
    with pytest.raises(ValueError, match=r"class|label"):
        fit(X, np.full(40, 2), loss="logistic")
    if fit not in ESTIMATORS:  # They fit each class against the rest.
        with pytest.raises(ValueError, match=r"y must .*two"):
            fit(X, np.arange(40) % 3, loss="logistic")


@every_refusal
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_non_finite_input_is_named(fit, value):
    design, targets = X.copy(), Y.copy()
    design[3, 2] = targets[5] = value
    for container in (np.asarray, scipy.sparse.csr_array, jax_sparse.BCOO.fromdense):
        with pytest.raises(ValueError, match=r"\bX (must be finite|contains)"):
            fit(container(design), Y)
    with pytest.raises(ValueError, match=r"\by (must be finite|contains)"):
        fit(X, targets)
    with pytest.raises(ValueError, match=r"(\bw|weights?|grids\[0\]|alphas?).* must be"):
        fit(X, Y, value)


@every_refusal
def test_bad_parameters_are_named(fit):
    with pytest.raises(ValueError, match=r"(\bw|weights?|alphas?)\b.*(at least|>=) 0"):
        fit(X, Y, -0.1)
    with pytest.raises(ValueError, match=r"y must .*40|inconsistent numbers of samples"):
        fit(X, Y[:-1])
    with pytest.raises(ValueError, match=r"X must .*row|0 sample"):
        fit(X[:0], Y[:0])


BAD_INDICES = {
    "edge past the end": ("graph", [(0, 10)]),
    "negative edge": ("graph", [(-1, 2)]),
    "group past the end": ("groups", [[0, 1], [2, 10]]),
    "negative group": ("groups", [[0, -1]]),
}


@pytest.mark.parametrize("structure", BAD_INDICES.values(), ids=BAD_INDICES)
@pytest.mark.parametrize(
    "entry",
    [
        lambda term, _: jadmm.composite(losses.least_squares(X, Y), term(0.1)),
        lambda term, _: jadmm.path(lambda w: jadmm.composite(losses.huber(X, Y), term(w))),
        lambda term, _: jadmm.cross_validate(
            lambda w: jadmm.composite(losses.huber(X, Y), term(w))
        ),
        lambda term, _: jadmm.as_optax(0.1, term(0.1)).init(jnp.zeros(10)),
        lambda _, structure: estimators.FusedRegressor(structure=structure).fit(X, Y),
        lambda _, structure: estimators.FusedClassifierCV(structure=structure).fit(X, LABELS),
        lambda _, structure: estimators.FusedRegressor(fusion=0, structure=structure).fit(X, Y),
    ],
    ids=["solve", "path", "cross_validate", "as_optax", "estimator", "estimator_cv", "no_fusion"],
)
def test_an_index_out_of_range_is_refused(entry, structure):
    def term(weight):
        if structure[0] == "groups":
            return penalties.group_l2(weight, structure[1])
        return penalties.l1(weight) @ operators.graph(structure[1], 10)

    with pytest.raises(ValueError, match=r"(edges|groups) (must )?hold"):
        entry(term, structure)


def test_a_group_past_the_end_of_a_block_is_refused():
    with pytest.raises(ValueError, match=r"blocks\[0\].*groups hold the index 10"):
        jadmm.separable([jadmm.block(penalties.group_l2(0.1, [[0, 10]]), X)], Y)


@pytest.mark.parametrize("row", [40, -1])
def test_a_fold_out_of_range_is_refused(row):
    with pytest.raises(ValueError, match="folds"):
        jadmm.cross_validate(lambda w: lasso(X, Y, w), [0.1], folds=[([0, 1], [2, row])])
