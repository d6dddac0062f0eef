"""The sums that start a solve, against NumPy."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jadmm import losses
from jadmm.losses.start_values import start_values
from jadmm.operators.moments import LEAST_PAIRED, column_moments


def operands(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((rows, columns)), rng.standard_normal(rows), rng.random(rows)


def expected(array, first, second):
    return first @ array, second @ array**2


PAIRED = 139, LEAST_PAIRED // 128  # The rows do not divide into the slices.


@pytest.mark.parametrize("shape", [(5, 3), (128, 7), (139, 7), (128, PAIRED[1]), PAIRED])
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_column_moments(shape, dtype, atol):
    values = operands(*shape)
    found = jax.jit(column_moments)(*(value.astype(dtype) for value in values))
    assert found[0].dtype == found[1].dtype == dtype
    assert_allclose(found, expected(*values), atol=atol)


@pytest.mark.parametrize("axes", list(itertools.product([0, None], repeat=3))[:-1], ids=str)
def test_any_operand_may_be_batched(axes):
    own, other = operands(*PAIRED), operands(*PAIRED, seed=1)
    other = [a if axis is None else b for a, b, axis in zip(own, other, axes, strict=True)]
    lanes = [a if a is b else np.stack([a, b]) for a, b in zip(own, other, strict=True)]
    found = np.stack(jax.jit(jax.vmap(column_moments, axes))(*lanes), axis=1)
    assert_allclose(found, [expected(*own), expected(*other)], atol=1e-12)


def test_derivatives_in_both_modes():
    point, direction = operands(*PAIRED), operands(*PAIRED, seed=1)
    moved = expected(*(a + 1e-20j * b for a, b in zip(point, direction, strict=True)))
    slopes = np.imag(moved) * 1e20  # A complex step, which is exact.
    forward = jax.jit(lambda *args: jax.jvp(column_moments, *args)[1])(point, direction)
    assert_allclose(forward, slopes, atol=1e-11)
    gradient = jax.jit(jax.grad(lambda args: sum(column_moments(*args)).sum()))(point)
    assert sum(map(np.vdot, gradient, direction)) == pytest.approx(slopes.sum(), rel=1e-11)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_the_survey_of_a_weighted_loss(convert):
    X, y, weight = operands(*PAIRED)
    X *= abs(X) > 2
    loss = losses.least_squares(convert(X), y, sample_weight=weight, reduction="sum")
    value, gradient, diagonal = jax.jit(start_values)(loss)
    assert value == pytest.approx(weight @ y**2 / 2, rel=1e-13)
    assert_allclose([gradient, diagonal], expected(X, -weight * y, weight), atol=1e-12)
