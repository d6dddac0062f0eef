"""`Derivative`, `solution_at`, and the derivative of a denoiser's fixed point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import Derivative, Status, losses, operators, penalties
from jadmm.implicit.smoothing import rounded
from tests import oracles
from tests.marks import full

rng = np.random.default_rng(0)
X, Y = oracles.base()
N = 4
SUMS = np.r_[np.kron(np.eye(N), np.ones(N)), np.kron(np.ones(N), np.eye(N))]
COSTS, TARGET = rng.random((2, N * N))


def assignment(costs, form="composite"):
    loss = losses.quadratic(np.zeros((N * N, N * N), costs.dtype), costs)
    sums = SUMS.astype(costs.dtype)
    if form == "blocks":
        block = jadmm.block(penalties.nonnegative(), sums, smooth=loss)
        return jadmm.separable([block], np.ones(2 * N, costs.dtype))
    return jadmm.composite(loss, penalties.box(1.0, 1.0) @ sums, penalties.nonnegative())


def central_slope(costs, weight):
    """The gradient of ⟨TARGET, x⟩ on the central path, by damped Newton steps in NumPy."""
    x, basis = np.full(N * N, 1 / N), scipy.linalg.null_space(SUMS)
    for _ in range(200):
        hessian = basis.T @ (basis * (weight / x**2)[:, None])
        gradient = basis.T @ (costs - weight / x)
        step = np.linalg.solve(hessian, gradient)
        x = x - basis @ step / (1 + np.sqrt(gradient @ step / weight))
    return -basis @ np.linalg.solve(hessian, basis.T @ TARGET)


@full
@pytest.mark.parametrize(
    ("form", "dtype"),
    [
        ("composite", np.float32),
        ("composite", np.float64),
        ("blocks", np.float64),
    ],
)
def test_a_smoothed_assignment_has_the_slope_of_the_central_path(form, dtype):
    def score(costs, weight):
        found = jadmm.solve(assignment(costs, form), derivative=Derivative(smoothing=weight))
        x = jax.tree.leaves(found.x)[0]
        return jnp.stack([x @ TARGET.astype(dtype), found.objective]), x

    slopes = jax.jit(jax.jacrev(score, has_aux=True))
    best = np.eye(N)[scipy.optimize.linear_sum_assignment(COSTS.reshape(N, N))[1]].ravel()
    for weight in (1e-3, 0.1):
        (slope, of_objective), x = slopes(dtype(COSTS), dtype(weight))
        expected = central_slope(COSTS, weight)
        assert_allclose(slope, expected, atol=2e-3 * abs(expected).max())
        assert_allclose(x, best, atol=1e-3)
        assert_allclose(of_objective, best, atol=1e-3)
    assert np.isnan(slopes(dtype(COSTS), dtype(-1))[0][0]).all()


@pytest.mark.parametrize(("step", "weight"), [(1.0, 1e-4), (0.3, 0.1), (20.0, 5.0)])
def test_rounded_maps_balance_their_barriers(step, weight):
    v, weight = jnp.linspace(-3, 3, 13), jnp.asarray(weight)

    def prox(penalty):
        z = np.asarray(rounded(penalty, weight).prox(v, step))
        return z, (np.asarray(v) - z) / step

    z, slope = prox(penalties.box(-1.0, 0.5))
    assert_allclose(slope, weight / (0.5 - z) - weight / (z + 1), rtol=1e-6, atol=1e-9)
    z, slope = prox(penalties.box(-np.inf, 0.5))
    assert_allclose(slope * (0.5 - z), weight, rtol=1e-6)
    z, slope = prox(penalties.l1(0.7))
    assert_allclose(z, weight / (0.7 - slope) - weight / (slope + 0.7), rtol=1e-6, atol=1e-9)
    z, slope = prox(penalties.simplex())
    assert z.sum() == pytest.approx(1)
    assert np.ptp(slope + weight / z) < 1e-8
    assert_array_equal(prox(penalties.box(2.0, 2.0))[0], 2)
    assert_array_equal(prox(penalties.box(-np.inf, np.inf))[0], v)


def fit(y, groups=False):
    pairs = penalties.group_l2(0.1, np.arange(10).reshape(5, 2))
    return jadmm.composite(losses.least_squares(X, y), pairs if groups else penalties.l1(0.01))


def difference(function, point, direction, h=1e-5):
    return np.array(function(point + h * direction) - function(point - h * direction)) / (2 * h)


@full
@pytest.mark.parametrize("groups", [False, True])
def test_less_effort_gives_a_rougher_derivative(groups):
    def total(y, options=None):
        return jadmm.solve(fit(y, groups), tol=1e-10, derivative=options).x.sum()

    exact, direction = jax.grad(total)(Y), rng.normal(size=len(Y))
    assert float(exact @ direction) == pytest.approx(difference(total, Y, direction), rel=1e-4)

    def error(tol, steps):
        found = jax.grad(total)(Y, Derivative(tol=tol, max_iter=steps))
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    assert error(1e-10, 100) < 1e-8
    assert 1e-6 < error(1e-2, 100) < 0.1
    assert 1e-3 < error(1e-10, 2) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (Derivative(smoothing=-1), "smoothing must be finite and at least 0"),
        (Derivative(tol=0.0), "tol must be finite and greater than 0"),
        (Derivative(max_iter=[1, 2]), "max_iter must be a number"),
        ({"smoothing": 1}, "must be a jadmm.Derivative"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jadmm.solve(fit(Y), derivative=options)


def own_loop(y, steps, start=None):
    problem, solver = fit(y), jadmm.admm(1.0)
    state = solver.init(problem if start is None else fit(start))
    state = jax.lax.while_loop(lambda s: s.count < steps, lambda s: solver.step(problem, s), state)
    return jadmm.solution_at(problem, solver, state, tol=1e-9)


def test_a_loop_of_ones_own_ends_in_a_certified_solution():
    run = jax.jit(own_loop)
    early, late, bad = run(Y, 3, Y), run(Y, 300, 1e9 * Y), run(Y * np.nan, 3, Y)
    assert (early.status, early.iterations) == (Status.MAX_ITER, 3)
    assert (late.status, late.iterations) == (Status.CONVERGED, 300)
    assert_allclose(late.x, jadmm.solve(fit(Y), tol=1e-10).x, atol=1e-8)
    assert bad.status == Status.INVALID_INPUT
    # The scales of the problem that it began on would make any residual look small.
    assert run(Y, 25, 1e9 * Y).status == Status.MAX_ITER


def test_its_derivative_is_implicit_and_so_passes_a_while_loop():
    total, direction = jax.jit(lambda y: own_loop(y, 300).x.sum()), rng.normal(size=len(Y))
    assert float(jax.grad(total)(Y) @ direction) == pytest.approx(
        difference(total, Y, direction), 1e-5
    )


def test_a_state_of_another_problem_is_refused():
    other = jadmm.composite(losses.squared_distance(Y), penalties.l1(1.0))
    with pytest.raises(ValueError, match="does not fit the problem"):
        jadmm.solution_at(fit(Y), jadmm.admm(), jadmm.admm().init(other))


@full
@pytest.mark.parametrize("beta", [2.0, None])
def test_a_denoisers_fixed_point_has_a_derivative(beta):
    mixing = np.random.default_rng(1).normal(size=(10, 10)) / 10  # It is not symmetric.

    def outputs(numbers):
        prior = penalties.denoiser(
            lambda v, step: (v + jnp.tanh(numbers[0] * mixing @ v)) / (2 + step)
        )
        loss = losses.least_squares(X, numbers[1] * Y)
        problem = jadmm.composite(loss, prior, penalties.l1(0.02) @ operators.difference(10))
        found = jadmm.solve(problem, beta and jadmm.admm(beta), tol=1e-11)
        return jnp.append(found.x, found.objective)

    outputs, point = jax.jit(outputs), np.array([0.8, 1.0])
    expected = np.stack([difference(outputs, point, unit) for unit in np.eye(2)], axis=1)
    assert_allclose(jax.jacrev(outputs)(point), expected, atol=1e-5)
    assert_allclose(jax.jacfwd(outputs)(point), expected, atol=1e-5)


def test_the_absolute_loss_is_smoothed_as_l1_is():
    (fit,) = jadmm.composite(losses.absolute(np.eye(4), np.zeros(4))).splits
    v, weight = jnp.array([-2.0, -0.1, 0.0, 0.3]), jnp.asarray(0.05)
    expected = rounded(penalties.l1(0.25), weight).prox(v, 1.0)
    assert_allclose(rounded(fit.penalty, weight).prox(v, 1.0), expected, atol=1e-14)
