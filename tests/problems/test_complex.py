"""Complex unknowns and data, against cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import jadmm
from jadmm import composite, losses, operators, penalties
from tests.marks import full, in_full
from tests.oracles import assert_solves

RNG = np.random.default_rng(0)


def noise(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A, TRUTH = noise(20, 8) + 1j, np.repeat([1 + 2j, 0, -1j, 0], 2)
Y, DFT = A @ TRUTH + 0.2 * noise(20), np.fft.fft(np.eye(8), norm="ortho")
FORMS = {
    "dense": lambda: A,
    "sparse": lambda: scipy.sparse.csr_array(A),
    "function": lambda: operators.from_function(lambda x: A @ x, np.zeros(8, complex)),
    "scipy": lambda: aslinearoperator(A),
}


def fit(residual):
    return cp.sum(cp.square(cp.abs(residual))) / 40


@pytest.mark.parametrize("form", ["dense", *in_full("function", "sparse", "scipy")])
def test_a_lasso(form):
    x = cp.Variable(8, complex=True)
    problem = composite(losses.least_squares(FORMS[form](), Y), penalties.l1(0.3))
    found = assert_solves(problem, fit(A @ x - Y) + 0.3 * cp.norm1(x), x)
    assert found.x.dtype == complex and np.array_equal(found.x == 0, abs(x.value) < 1e-6)
    assert jadmm.solve(problem, init=found.x).iterations <= found.iterations


@full
@pytest.mark.parametrize("design", [A, A.real])
def test_weights_an_intercept_and_fusion(design):
    x, b, w = cp.Variable(8, complex=True), cp.Variable(complex=True), np.linspace(0, 2, 20)
    loss = losses.least_squares(design, Y + 3j, intercept=True, sample_weight=w)
    total = fit(cp.multiply(w**0.5, design @ x + b - Y - 3j)) + 0.2 * cp.norm1(x[1:] - x[:-1])
    found = assert_solves(composite(loss, penalties.l1(0.2) @ operators.difference(8)), total, x)
    assert_allclose(found.intercept, b.value, atol=1e-3)


@full
def test_no_loss_with_complex_data():
    x, ball = cp.Variable(8, complex=True), penalties.shifted(penalties.l2_ball(2.0), Y)
    assert_solves(
        composite(None, penalties.l1(1.0), ball @ A), cp.norm1(x), x, [cp.norm2(A @ x - Y) <= 2]
    )


@full
def test_a_real_unknown_with_complex_data():
    x, design = cp.Variable(8), operators.from_function(lambda x: A @ x, (8,))
    problem = composite(losses.least_squares(design, Y), penalties.nonnegative())
    assert assert_solves(problem, fit(A @ x - Y), x, [x >= 0]).x.dtype == float


@pytest.mark.parametrize("y", [Y[:8], Y[:8].real])
def test_denoising_in_the_fourier_basis_takes_one_step(y):
    found = jadmm.solve(composite(losses.squared_distance(y), penalties.l1(2.0) @ operators.fft(8)))
    spectrum = DFT @ y
    assert_allclose(
        found.x, DFT.conj() @ (spectrum * np.maximum(1 - 2 / abs(spectrum), 0)), atol=1e-12
    )
    assert (found.iterations, found.x.dtype) == (1, y.dtype)


@full
def test_the_maps_use_the_modulus():
    v = noise(4, 3)
    left, values, right = np.linalg.svd(v, full_matrices=False)
    assert_allclose(penalties.nuclear(1.0).prox(v, 1.5), left * np.maximum(values - 1.5, 0) @ right)
    assert_allclose(penalties.nuclear(2.0).value(v), 2 * values.sum())
    assert_allclose(np.linalg.norm(penalties.nuclear_ball(1.0).prox(v, 1.0), "nuc"), 1)
    weights = np.linspace(1, 0, 12)
    for penalty in (
        *(
            make(0.7)
            for make in (penalties.scad, penalties.squared_l2, penalties.l21, penalties.l1_ball)
        ),
        penalties.slope(weights),
        penalties.group_l2(1.0, [[0, 1], [2]]),
        penalties.l0_ball(3),
    ):
        assert_allclose(
            penalty.prox(v, 0.8), v / abs(v) * np.asarray(penalty.prox(abs(v), 0.8)), atol=1e-12
        )
        assert_allclose(penalty.value(v), penalty.value(abs(v)))


@full
def test_scad_is_unbiased_and_completion_has_low_rank():
    found, kept = (
        jadmm.solve(composite(losses.least_squares(A, Y), penalties.scad(0.2))),
        TRUTH != 0,
    )
    assert_allclose(np.asarray(found.x)[kept], np.linalg.lstsq(A[:, kept], Y)[0], atol=1e-5)

    matrix, seen, x = (
        noise(6, 1) @ noise(1, 5),
        RNG.random((6, 5)) < 0.8,
        cp.Variable((6, 5), complex=True),
    )
    loss = losses.squared_distance(np.ma.array(matrix, mask=~seen))
    total = 20 * fit(cp.multiply(seen, x - matrix)) + 0.5 * cp.normNuc(x)
    cp.Problem(cp.Minimize(total)).solve(cp.SCS, eps=1e-9)
    assert_allclose(jadmm.solve(composite(loss, penalties.nuclear(0.5))).x, x.value, atol=1e-4)


@full
def test_sweeps_and_derivatives():
    loss = losses.least_squares(A, Y)

    def size(w):
        return jnp.sum(abs(jadmm.solve(composite(loss, penalties.l1(w)), tol=1e-10).x) ** 2)

    below, above = jax.vmap(size)(jnp.array([0.3 - 1e-5, 0.3 + 1e-5]))
    assert_allclose(jax.grad(size)(0.3), (above - below) / 2e-5, rtol=1e-5)
    found = jadmm.path(lambda w: composite(loss, penalties.l1(w)), 3)
    assert_allclose(found.weights[0], abs(A.conj().T @ Y).max() / 20, rtol=2e-3)


def test_what_has_no_complex_meaning_is_refused():
    loss = losses.least_squares(A, Y)
    calls = {
        "not defined for complex": lambda: composite(loss, penalties.nonnegative()),
        "only least_squares": lambda: losses.huber(A, Y),
        "b is complex": lambda: composite(
            losses.squared_distance(Y.real), penalties.shifted(penalties.l1(1.0), Y)
        ),
        "real operators": lambda: operators.stack(operators.fft(8), A),
        "composite": lambda: jadmm.block(None, A),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@full
def test_a_real_signal_with_a_sparse_spectrum():
    x, seen = cp.Variable(8), [0, 1, 3, 6]
    pinned = penalties.box(Y.real[seen], Y.real[seen]) @ operators.select(seen, 8)
    problem = composite(None, penalties.l1(1.0) @ operators.fft(8), pinned)
    found = assert_solves(problem, cp.norm1(DFT @ x), None, [x[seen] == Y.real[seen]])
    assert found.x.dtype == float
