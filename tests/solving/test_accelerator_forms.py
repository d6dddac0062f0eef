"""The code that only a GPU or a TPU would reach, run on the CPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import losses, operators, penalties
from jadmm.linalg import recurrences
from jadmm.operators import columns, picking
from jadmm.utils import prefix
from jadmm.utils.platforms import accelerator_forms, by_platform
from tests import oracles
from tests.algorithms import test_stochastic_parts
from tests.engines import WAYS, each
from tests.linalg import test_linalg
from tests.marks import full
from tests.operators import test_columns, test_moments


@pytest.fixture(autouse=True, scope="module")
def forms():
    with accelerator_forms():
        yield


def test_the_switch_is_on():
    assert by_platform(np.ones(()), cpu=lambda x: 0 * x, accelerator=lambda x: x) == 1


@each(eager=("lasso", "sparse_logistic", "long_fused", "short_fused", "trend"), traced=())
def test_each_engine_reaches_the_oracles_answer_in_few_steps(engine, way):
    engine.assert_solved(engine.solve(engine.problem(), way))


@full
@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("order", "weight", "dtype", "way", "accuracy"),
    [(3, 1e6, np.float64, "eager", 1e-5), (2, 100.0, np.float32, "traced", 1e-2)],
)
def test_a_long_smooth_trend(order, weight, dtype, way, accuracy):
    size, D = 5000, oracles.difference_matrix(5000, order)
    y = np.sin(np.linspace(0, 9, size)) + 0.1 * np.random.default_rng(0).standard_normal(size)
    term = penalties.l1(weight) @ operators.difference(size, order)
    problem = jadmm.composite(losses.squared_distance(y.astype(dtype)), term)
    found = WAYS[way](problem, max_iter=60)
    assert found.converged
    # Any multiplier within the weight gives a lower bound on the optimum.
    x, dual = np.asarray(found.x, float), np.asarray(found.multiplier[0], float)
    pull = D.T @ np.clip(dual, -weight, weight)
    value = np.sum((x - y) ** 2) / 2 + weight * abs(D @ x).sum()
    assert value == pytest.approx(pull @ y - pull @ pull / 2, rel=accuracy)


# A wrong factor or Gram matrix may only slow a solve, so each form meets NumPy too.
test_sparse_columns = test_columns.test_sparse_columns_multiply_as_dense_ones
test_the_highest_scores = test_columns.test_the_highest_scores_are_those_of_a_stable_sort
test_column_moments = test_moments.test_column_moments


@pytest.mark.parametrize("name", ["tridiagonal", "banded", "dense", "woodbury"])
def test_a_linear_solve(name):
    test_linalg.test_solve_matches_numpy(name)


@pytest.mark.parametrize("size", [10, 40])
def test_a_small_or_a_large_gram_matrix_and_its_factor(size):
    rng = np.random.default_rng(0)
    grams, matrix = test_linalg.system([test_linalg.design(rng.normal(size=(30 * size, size)))])
    rhs = rng.normal(size=size)
    expected = np.linalg.solve(matrix + np.eye(size), rhs)
    assert_allclose(test_linalg.solve(grams, 1.0, rhs, "dense"), expected, atol=1e-12)


def test_running_sums_and_maxima():
    values = np.random.default_rng(0).random((9, 2))
    assert_allclose(prefix.running_sum(values), np.cumsum(values, axis=0))
    assert_array_equal(prefix.running_sum(values, jax.numpy.maximum), np.maximum.accumulate(values))


def test_the_recurrences_of_coxs_loss():
    discounts, values = np.random.default_rng(0).uniform([[0], [-1]], 1, (2, 11))
    assert_array_equal(recurrences.running_max(values), np.maximum.accumulate(values))
    expected = np.linalg.solve(np.eye(11) - np.diag(discounts[1:], -1), values)
    assert_allclose(recurrences.discounted_sums(discounts, values), expected)


def test_dense_columns_are_gathered_and_summed():
    A, labels = np.random.default_rng(0).normal(size=(7, 5)), np.int32([0, 0, 2, 3, 1])
    matrix = operators.as_operator(A)
    assert_array_equal(columns.dense_columns(matrix, labels).array, A[:, labels])
    assert_allclose(columns.summed_columns(matrix, labels, 3).array, A @ np.eye(4)[labels, :3])


def test_rows_are_picked_and_placed(monkeypatch):
    test_stochastic_parts.test_rows_of_any_layout_match_numpy("dense", True, monkeypatch)
    found = picking.place(jax.numpy.zeros((3, 2)), np.int32([2, 0]), np.array([[1.0, 2], [3, 4]]))
    assert_array_equal(found, [[3, 4], [0, 0], [1, 2]])
