"""Hard input for the models, the trend filter and the right-hand side of a separable problem."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jadmm
from jadmm import Status, estimators, models, operators, penalties
from tests import hard_cases
from tests.hard_cases import BINARY, CONTAINERS, containers
from tests.marks import full

X = BINARY
M = X[:12, :6]  # It keeps the empty row and the empty column.
MASK = np.random.default_rng(2).random(M.shape) < 0.7
COVARIANCE = np.eye(6) + (np.eye(6, k=1) + np.eye(6, k=-1)) / 3

MODELS = {
    "robust_pca": ("M", models.robust_pca),
    "latent_lrr": ("X", models.latent_lrr),
    "low_rank_representation": ("X", models.low_rank_representation),
    "robust_regression": ("Y", lambda Y, w: models.robust_regression(X[12:24, :3], Y, w)),
    "matrix_completion": ("observed", lambda M, mu: models.matrix_completion(M, MASK, mu)),
    "nonnegative": ("observed", lambda M, mu: models.matrix_completion(M, MASK, mu, True)),
}
every_model = pytest.mark.parametrize("name", MODELS)
each_model = pytest.mark.parametrize(
    "name", [name if name == "robust_pca" else pytest.param(name, marks=full) for name in MODELS]
)


def build(name, matrix=M, weight=0.4):
    return MODELS[name][1](matrix, weight)


@every_model
@containers
def test_every_container_gives_one_problem(name, container):
    chex.assert_trees_all_equal(build(name, container(M)), build(name), strict=True)


@full
@containers
def test_every_container_gives_one_graph(container):
    data = np.column_stack([X, X[:, 0]])  # With a constant and a duplicated column.
    expected = models.feature_graph(data, 0.25)
    assert [0, 10] in expected.tolist()
    assert 4 not in expected
    np.testing.assert_array_equal(models.feature_graph(container(data), 0.25), expected)


@each_model
def test_a_zero_matrix_gives_zeros_at_once(name):
    solution = jadmm.solve(build(name, 0 * M))
    assert (solution.status, solution.iterations, solution.objective) == (Status.CONVERGED, 1, 0)
    assert not any(np.any(block) for block in solution.x)


@each_model
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_rescaled_matrix_gives_the_rescaled_objective(name, scale):
    # The weight that keeps the problem the same, and the power of the scale in its objective.
    factor, power = {
        "latent_lrr": (1 / scale, 0),
        "low_rank_representation": (1 / scale, 0),
        "matrix_completion": (scale, 1),
        "nonnegative": (scale, 1),
    }.get(name, (1, 1))
    plain, scaled = jadmm.solve(build(name)), jadmm.solve(build(name, M * scale, 0.4 * factor))
    assert_allclose(scaled.objective, plain.objective * scale**power, rtol=1e-5)
    assert scaled.iterations <= 2 * plain.iterations


@each_model
def test_float32_is_kept(name):
    solution = jadmm.solve(build(name, np.float32(M)))
    # The design sets the dtype of a regression, as it does a loss's.
    assert solution.x[0].dtype == (np.float64 if name == "robust_regression" else np.float32)
    assert_allclose(solution.objective, jadmm.solve(build(name)).objective, rtol=1e-3)


def spoiled(value):
    matrix = M.copy()
    matrix[tuple(np.argwhere(MASK)[0])] = value
    return matrix


@every_model
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_input_is_named(name, value):
    with pytest.raises(ValueError, match=rf"^{MODELS[name][0]}\b.* must be finite"):
        build(name, spoiled(value))
    for weight in (value, -1.0):
        with pytest.raises(ValueError, match=r"^(weight|mu) must be finite and .* 0"):
            build(name, weight=weight)
    with pytest.raises(ValueError, match="must be a matrix with rows and columns"):
        build(name, M[:0])


@pytest.mark.parametrize("name", [pytest.param(name, marks=full) for name in MODELS])
def test_traced_infinity_never_reaches_an_svd(name):
    matrices = np.stack([M, spoiled(np.inf), spoiled(np.nan), M, M])
    weights = np.array([0.4, 0.4, 0.4, np.inf, -1])
    sweep = jax.vmap(lambda M, w: jadmm.solve(build(name, M, w)))(matrices, weights)
    np.testing.assert_array_equal(sweep.status, [Status.CONVERGED] + 4 * [Status.INVALID_INPUT])
    np.testing.assert_array_equal(sweep.iterations[1:], 0)


@pytest.mark.parametrize("name", ["matrix_completion", "nonnegative"])
@pytest.mark.parametrize("hidden", [np.nan, np.inf, 0.0, 1e9])
def test_hidden_entries_leave_no_trace_in_the_problem(name, hidden):
    chex.assert_trees_all_equal(build(name, np.where(MASK, M, hidden)), build(name))


@containers
def test_a_mask_must_be_boolean_in_any_container(container):
    mask = container(MASK.astype(float))
    if container in (CONTAINERS["boolean"], CONTAINERS["boolean CSR"]):
        chex.assert_trees_all_equal(
            models.matrix_completion(M, mask, 0.4), build("matrix_completion")
        )
    else:
        with pytest.raises((TypeError, ValueError), match=r"mask must .*boolean"):
            models.matrix_completion(M, mask, 0.4)


def test_a_sparse_covariance_is_the_dense_one():
    problems = (
        models.graphical_lasso(S, 0.1) for S in (COVARIANCE, scipy.sparse.csr_array(COVARIANCE))
    )
    chex.assert_trees_all_equal(*problems)


def test_a_sparse_matrix_too_large_to_fill_in_is_refused():
    with pytest.raises(ValueError, match=r"M .*limit of"):
        models.robust_pca(scipy.sparse.eye_array(10**6))


@containers
def test_a_block_takes_every_container(container):
    problem = hard_cases.blocks(0.02, container(X), X[:, 0] + X[:, 1])
    x = np.arange(10.0)
    assert_allclose(problem.residual((x, jnp.zeros(40)))[0], X @ x - X[:, 0] - X[:, 1])


@full
def test_a_column_for_b_gives_the_same_blocks_as_columns():
    parts = (penalties.l1(0.1), hard_cases.X), (penalties.squared_l2(1 / 80), operators.identity())
    problem = jadmm.separable([jadmm.block(*part) for part in parts], hard_cases.Y[:, None])
    x, residual = jadmm.solve(problem).x
    assert (x.shape, residual.shape) == ((10, 1), (40, 1))
    assert_allclose(x[:, 0], hard_cases.optimum()[1], atol=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@full
def test_the_trend_filter_on_hard_input():
    t = np.arange(20)[:, None]
    y = np.abs(t[:, 0] - 8.0)
    expected = estimators.TrendFilter(0.1).fit(t, y).predict(t)
    assert abs(expected - y).max() < 0.5
    for container in (np.ndarray.tolist, np.float32, CONTAINERS["pandas"]):
        model = estimators.TrendFilter(0.1).fit(container(t), y[:, None])
        assert_allclose(model.predict(container(t)), expected, atol=1e-5)
    assert not estimators.TrendFilter(0.1).fit(t, 0 * y).predict(t).any()
    for name, data in (("X", (t + np.nan, y)), ("y", (t, y + np.inf))):
        with pytest.raises(ValueError, match=f"{name} contains"):
            estimators.TrendFilter().fit(*data)
