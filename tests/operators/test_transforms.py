"""Wavelets, the FFT, hints on functions, and operators on the host."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jadmm
from jadmm import composite, losses, operators, penalties
from tests.marks import full
from tests.oracles import assert_solves

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(20, 8)), RNG.normal(size=20)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((16,), "haar", None), ((32, 16), "db2", None), ((8, 4, 12), "db3", 2), ((80,), "db20", 1)],
)
def test_wavelets_are_those_of_pywavelets(shape, name, levels):
    x, W = RNG.normal(size=shape), operators.wavelet(shape, name, levels)
    expected = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))[0]
    assert_allclose(W @ x, expected, atol=1e-10)
    assert_allclose(W.T @ expected, x, atol=1e-10)


@full
def test_the_fft_is_unitary_and_composes():
    x, keep = RNG.normal(size=(4, 6, 2)), RNG.random((4, 6)) < 0.5
    F = 2 * operators.mask(keep) @ operators.fft((4, 6))
    assert_allclose(
        F @ x, 2 * keep[..., None] * np.fft.fft2(x, axes=(0, 1), norm="ortho"), atol=1e-12
    )
    assert operators.adjoint_error(F) < 1e-12
    assert_allclose(F.norm_bound(), 2)


@pytest.mark.parametrize("hinted", [False, True])
def test_denoising_in_an_orthogonal_basis_takes_one_step(hinted):
    y, W = RNG.normal(size=(16, 16)), operators.wavelet((16, 16), "db2")
    F = operators.from_function(W.apply, y, adjoint=W.adjoint, orthogonal=True) if hinted else W
    found = jadmm.solve(composite(losses.squared_distance(y), penalties.l1(0.8) @ F))
    array, slices = pywt.coeffs_to_array(pywt.wavedecn(y, "db2", "periodization"))
    shrunk = pywt.array_to_coeffs(pywt.threshold(array, 0.8), slices)
    assert_allclose(found.x, pywt.waverecn(shrunk, "db2", "periodization"), atol=1e-10)
    assert found.iterations == 1


@full
def test_an_adjoint_serves_where_jax_cannot_transpose():
    def opaque(matrix):
        like = jax.ShapeDtypeStruct(matrix.shape[:1], float)
        return lambda v: jax.pure_callback(matrix.dot, like, v, vmap_method="sequential")

    F, x = operators.from_function(opaque(A), (8,), adjoint=opaque(A.T)), cp.Variable(8)
    total = cp.sum_squares(A @ x - Y) / 40 + 0.1 * cp.norm1(x)
    assert_solves(composite(losses.least_squares(F, Y), penalties.l1(0.1)), total, x)


@full
def test_a_scipy_operator_solves_sweeps_and_differentiates():
    def fit(design, w):
        return jadmm.solve(composite(losses.least_squares(design, Y), penalties.l1(w)), tol=1e-9).x

    host = LinearOperator(A.shape, matvec=A.dot, rmatvec=A.T.dot, dtype=float)
    weights = jnp.array([0.05, 0.1])
    assert_allclose(jax.jit(jax.vmap(lambda w: fit(host, w)))(weights)[1], fit(A, 0.1), atol=1e-7)
    slopes = (jax.grad(lambda w, d=d: fit(d, w).sum())(0.1) for d in (host, A))
    assert_allclose(*slopes, rtol=1e-6)


def test_a_pylops_operator_takes_its_grid_or_a_vector():
    pylops = pytest.importorskip("pylops")
    derivative, x = pylops.FirstDerivative((4, 5), axis=0), RNG.normal(size=(4, 5))
    F = operators.as_operator(derivative)
    assert_allclose(F @ x, derivative @ x)
    assert_allclose(F.T @ x.ravel(), derivative.H @ x.ravel())


def test_bad_arguments_are_named():
    calls = {
        "name must be": lambda: operators.wavelet(8, "sym4"),
        "at least 8": lambda: operators.wavelet(6, "haar", 3),
        "one to three axes": lambda: operators.fft((2,) * 4),
        "must be its adjoint": lambda: operators.from_function(
            jnp.cumsum, (4,), adjoint=jnp.cumsum
        ),
        "FᵀF = I": lambda: operators.from_function(jnp.cumsum, (4,), orthogonal=True),
        "as many numbers": lambda: operators.from_function(jnp.diff, (4,), orthogonal=True),
        "rmatvec": lambda: operators.as_operator(LinearOperator(A.shape, A.dot, dtype=float)),
        "expects shape": lambda: operators.as_operator(aslinearoperator(A)) @ Y,
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
