"""Many small problems on the same matrices: under `vmap`, in a `scan`, and as columns."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import losses, penalties
from jadmm.utils.lanes import repeat_on_lanes, when_on_lanes
from tests import oracles
from tests.marks import full

rng = np.random.default_rng(0)
A = np.cumsum(rng.random((30, 8)), axis=1) / 8  # Its columns are strongly correlated.
# The lanes differ in scale and in their zeros, so that no one β suits them all.
Y = (A @ rng.normal(size=(8, 700)) + 0.1 * rng.normal(size=(30, 700))) * np.geomspace(
    1e-3, 1e3, 700
)
FITS = np.stack([scipy.optimize.nnls(A, y)[0] for y in Y.T], axis=1)


def unmix(y):
    return jadmm.solve(jadmm.composite(losses.least_squares(A, y), penalties.nonnegative()))


def test_each_lane_has_its_own_answer_zeros_and_steps():
    batch = jax.jit(jax.vmap(unmix))(Y.T)
    assert batch.converged.all()
    assert np.all(abs(batch.x - FITS.T) <= 1e-3 * np.linalg.norm(Y, axis=0)[:, None])
    assert_array_equal(batch.x == 0, FITS.T == 0)
    for lane in (np.argmin(batch.iterations), np.argmax(batch.iterations)):
        assert batch.iterations[lane] == unmix(Y[:, lane]).iterations
    assert batch.iterations.max() > 2 * batch.iterations.min()


@full
def test_a_batch_shares_one_decomposition():
    text = jax.jit(jax.vmap(unmix)).trace(Y.T).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"custom_call @lapack_dsyevd.*? : \(tensor<(\w+)>", text)
    assert set(shapes) == {"8x8xf64"}


def test_columns_of_targets_are_separate_fits():
    targets = Y[:, 300:400]
    assert_allclose(unmix(targets).x, FITS[:, 300:400], atol=1e-3)


def test_lanes_that_are_gathered_each_take_their_own_steps():
    def count(limit):
        def update(limit, value, _):
            return value + 1, value[0] + 1 < limit

        value = repeat_on_lanes(update, limit, jnp.zeros(1000, int), limit > 0)
        return when_on_lanes(limit % 7 == 0, lambda _, value: -value, limit, value)[0]

    limits = rng.integers(0, 30, 300)
    expected = np.where(limits % 7 == 0, -limits, limits)
    assert_array_equal(jax.jit(jax.vmap(count))(limits), expected)
    nested = jax.jit(jax.vmap(jax.vmap(count)))(limits.reshape(2, 150))
    assert_array_equal(nested.ravel(), expected)


G = rng.normal(size=(14, 8))


def program(q, ridge=1.0):
    loss = losses.quadratic(ridge * jnp.eye(8, dtype=q.dtype), q)
    return jadmm.composite(loss, penalties.box(-1.0, 1.0) @ G.astype(q.dtype))


def least(q, ridge=1.0):
    x = cp.Variable(8)
    return oracles.clarabel(ridge * cp.sum_squares(x) / 2 + q @ x, [cp.abs(G @ x) <= 1])


@full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_linear_program_with_a_slight_ridge_is_solved_in_every_lane(dtype):
    costs, ridges = np.random.default_rng(1).normal(size=(4, 8)), [1e-2, 1e-4, 1e-6, 1e-8]
    solve = jax.jit(jax.vmap(lambda q, ridge: jadmm.solve(program(q, ridge))))
    batch = solve(dtype(costs), dtype(ridges))
    assert batch.converged.all()
    assert_allclose(batch.objective, list(map(least, costs, ridges)), rtol=1e-3)
    assert abs(np.asarray(batch.x) @ G.T).max() < 1 + 1e-3


@full
def test_a_warm_start_in_a_scan_takes_few_steps():
    costs = 3 * G[0] + 0.003 * np.cumsum(np.random.default_rng(2).normal(size=(20, 8)), axis=0)

    def step(last, q):
        found = jadmm.solve(program(q), init=last)
        return found, (found.converged, found.iterations, found.objective)

    cold = jax.jit(jadmm.solve)(program(costs[0]))
    _, (converged, steps, objectives) = jax.lax.scan(step, cold, costs)
    assert converged.all()
    assert np.median(steps) < int(cold.iterations)
    assert objectives[-1] == pytest.approx(least(costs[-1]), rel=1e-5)

    costs[5, 0] = np.nan
    _, (converged, _, after) = jax.lax.scan(step, cold, costs)
    assert_array_equal(converged, np.arange(20) != 5)
    assert after[-1] == pytest.approx(least(costs[-1]), rel=1e-5)


@full
def test_admm_takes_the_same_steps_in_the_eigenbasis():
    problem = program(3 * G[0])

    def run(linear_solver):
        solver = jadmm.wrappers.residual_balancing(jadmm.admm(0.01, linear_solver=linear_solver))
        return jadmm.solve(problem, solver, tol=0.0, max_iter=40).state

    with pytest.warns(jadmm.ConvergenceWarning):
        eigen, factored = run("eigen"), run("dense")
    assert eigen.beta > 0.02
    assert_allclose(eigen.x, factored.x, atol=1e-9)
