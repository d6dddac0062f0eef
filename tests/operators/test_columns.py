"""Subsets of columns, and the choice of them, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jadmm import operators
from jadmm.operators.columns import columns
from jadmm.operators.intercept import Centered
from jadmm.utils.prefix import highest


@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("heavy", [3, 60], ids=["a chunk a column", "many chunks"])
def test_sparse_columns_multiply_as_dense_ones(is_centred, heavy):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 9)) * (np.arange(60)[:, None] < [3, 0, heavy, *[2] * 6])
    matrix, index = operators.as_operator(scipy.sparse.csr_array(A)), np.int32([1, 2, 8, 9, 9, 9])
    if is_centred:
        matrix = Centered(matrix, A.mean(axis=0), np.float64(2))
        A = np.c_[A - A.mean(axis=0), np.full(60, 2)]
    used = 3 + is_centred
    expected = np.c_[A[:, index[:used]], np.zeros((60, 6 - used))]

    @jax.jit
    def products(x, y):
        small = columns(matrix, index, np.int32(used))
        return jax.vmap(small.apply)(x), small.adjoint(y), small.gram_diagonal(y * y, x[0])

    x, y = rng.standard_normal((2, 6)), rng.standard_normal(60)
    oracle = x @ expected.T, y @ expected, y**2 @ expected**2
    for found, value in zip(products(x, y), oracle, strict=True):
        assert_allclose(found, value, atol=1e-12)


def test_the_highest_scores_are_those_of_a_stable_sort():
    rng, select = np.random.default_rng(0), jax.jit(highest)
    values = np.float32([-np.inf, -1, -0.5, -1e-20, 0, 1e-20, 0.25, 0.26, 1, np.inf])
    for count in (0, 1, 17, 63, 64):
        scores = rng.choice(values, 64)
        expected = np.sort(np.argsort(-scores, kind="stable")[:count])
        assert_array_equal(np.flatnonzero(select(scores, np.int32(count))), expected)
