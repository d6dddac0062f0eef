"""What a GPU or a TPU would run, on the CPU and on ill-conditioned problems."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jadmm
from jadmm import linalg, losses, operators, penalties
from jadmm.linalg.banded import outer_banded
from jadmm.operators.gram import Gram
from jadmm.operators.some_rows import some_rows
from jadmm.utils import platforms
from tests.marks import full, in_full


@pytest.fixture
def forced(monkeypatch):
    """For functions that the test itself traces, which spares the other tests' programs."""
    monkeypatch.setattr(platforms, "_is_forced", True)


def differences(size, order):
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return scipy.sparse.diags(list(stencil), range(order + 1), (size - order, size)).tocsr()


@pytest.mark.parametrize("is_forced", [True, *in_full(False)])
@pytest.mark.parametrize("shape", [(37, 3), *in_full((1, 2), (2, 4), (63, 2), (64, 2), (41, 6))])
def test_a_product_of_bands_is_solved(shape, is_forced, monkeypatch):
    monkeypatch.setattr(platforms, "_is_forced", is_forced)
    rng, (size, length) = np.random.default_rng(0), shape
    rows, weight = rng.normal(size=shape), rng.lognormal(size=size + length - 1)
    shift, rhs, F = rng.random(size), rng.normal(size=size), np.zeros((size, len(weight)))
    for i, row in enumerate(rows):
        F[i, i : i + length] = row
    found = jax.jit(lambda *parts: outer_banded(*parts).solve(rhs))(rows, weight, shift)
    assert_allclose(found, np.linalg.solve(np.diag(shift) + F * weight @ F.T, rhs), 1e-8)


@full
def test_third_differences_lose_only_half_of_the_digits(forced):
    """D Dᵀ has a condition number of 1e19. The fit is the residual from a parabola."""
    t, D = np.linspace(-1, 1, 5000), differences(5000, 3)
    y = np.sin(3 * t)
    parts = np.tile([-1.0, 3, -3, 1], (4997, 1)), np.ones(5000), np.zeros(4997)
    dual = jax.jit(lambda *parts: outer_banded(*parts).solve(D @ y))(*parts)
    assert_allclose(D.T @ np.asarray(dual), y - np.polyval(np.polyfit(t, y, 2), t), atol=1e-4)


@pytest.mark.parametrize(
    "case",
    [(3, 1e11, "float64"), *in_full((1, 1e4, "float32"), (2, 1e3, "float32"), (5, 1e9, "float64"))],
)
def test_a_stiff_band_is_solved_as_well_as_by_lapack(case, forced):
    order, beta, dtype = case
    y, D = np.sin(np.arange(3000) / 500).astype(dtype), differences(3000, order)
    matrix = scipy.sparse.eye(3000) + beta * D.T @ D
    band = np.stack([np.pad(matrix.diagonal(k), (0, k)) for k in range(order + 1)])

    def solve(y):
        gram = Gram(operators.difference(3000, order), jnp.asarray(beta, dtype))
        return linalg.factor([gram], 1.0, y, "banded").solve(y)

    tolerance = 8 * (order + 1) * np.finfo(dtype).eps * band.max()  # Twice the factor's own shift.
    assert_allclose(
        jax.jit(solve)(y), scipy.linalg.solveh_banded(band, y, lower=True), 0, tolerance
    )


@full
@pytest.mark.parametrize(("order", "weight", "dtype"), [(3, 1e6, "float64"), (2, 100, "float32")])
def test_a_smooth_trend_is_found(order, weight, dtype):
    """y is built from a trend of three knots and its multipliers, so the answer is known."""
    D, knots = differences(5000, order), np.array([800, 2400, 4000])
    wave = np.sin(np.pi * np.minimum(np.arange(5000 - order), 4800) / 1600)
    noise = np.random.default_rng(0).uniform(0, 0.05, len(wave))
    noise[knots] = 0
    multiplier = weight * wave**5 - np.sign(wave) * noise
    trend = np.zeros(5000)
    trend[knots + order] = np.sign(multiplier[knots]) / 2000.0 ** (order - 1)
    for _ in range(order):
        trend = np.cumsum(trend)
    loss = losses.squared_distance((trend + D.T @ multiplier).astype(dtype))
    problem = jadmm.composite(loss, penalties.l1(weight) @ operators.difference(5000, order))
    with platforms.accelerator_forms():
        found = jax.jit(jadmm.solve)(problem)
    assert found.converged or dtype == "float32"
    assert_allclose(found.x, trend, atol=2e-3)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_a_gram_matrix_takes_all_rows_at_once(container, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 40)) * (rng.random((1500, 40)) < rng.random((1500, 1)) ** 3)
    weight, rows = rng.random(1500).round(1), some_rows(operators.as_operator(container(X)), None)
    traced = jax.jit(lambda rows, weight: rows.column_gram(weight)).trace(rows, weight)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("tensor<(128|1024)x", text)
    monkeypatch.setattr(platforms, "_is_forced", True)
    assert_allclose(jax.jit(lambda w: rows.column_gram(w))(weight), X.T * weight @ X, atol=1e-10)
