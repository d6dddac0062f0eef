"""Low-rank blocks in the row space of their matrices, and the steps that such models need."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jadmm
from jadmm import models, solve
from tests.marks import full
from tests.oracles import clarabel


def tracks(rows=6, points=14, seed=0):
    """Two planes with very little noise, so that the singular values span four digits."""
    rng = np.random.default_rng(seed)
    planes = [rng.standard_normal((rows, 2)) @ rng.standard_normal((2, points // 2)) for _ in "ab"]
    return np.hstack(planes) + 1e-3 * rng.standard_normal((rows, points))


@full
def test_nearly_clean_data_takes_few_steps_in_the_row_space():
    X, Z = tracks(), cp.Variable((14, 14))
    best = clarabel(cp.normNuc(Z) + 4 * cp.sum(cp.norm(X - X @ Z, axis=0)), tol=1e-8)
    problem = models.low_rank_representation(X, 4.0)
    solution = solve(problem, max_iter=150)
    assert type(solution.x) is tuple and solution.state.x[0].shape == X.shape
    np.testing.assert_allclose(solution.x[0], Z.value, atol=1e-4)
    assert problem.objective(solution.x) == pytest.approx(best, rel=1e-5)
    assert solve(problem, init=solution).iterations == 0
    assert solve(problem, init=solution.x, max_iter=150).objective == pytest.approx(best, rel=1e-5)


@full
@pytest.mark.parametrize("rank", [2, 5])
def test_latent_lrr_of_tall_data_is_solved_in_its_column_space(rank):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((9, rank)) @ rng.standard_normal((rank, 5))
    Z, L = cp.Variable((5, 5)), cp.Variable((9, 9))
    misfit = cp.sum(cp.abs(X - X @ Z - L @ X))
    best = clarabel(cp.normNuc(Z) + cp.normNuc(L) + 0.2 * misfit, tol=1e-8)
    solution = solve(models.latent_lrr(X, 0.2))
    Z, L, E = map(np.asarray, solution.x)
    assert solution.state.x[1].shape == X.shape
    np.testing.assert_allclose(X @ Z + L @ X + E, X, atol=1e-5)
    value = np.linalg.norm(Z, "nuc") + np.linalg.norm(L, "nuc") + 0.2 * abs(E).sum()
    assert value == pytest.approx(best, rel=1e-5)


@full
def test_a_named_solver_keeps_the_users_blocks():
    problem = models.low_rank_representation(tracks(), 4.0)
    assert jadmm.trace(problem, jadmm.ladmap(), 1).state.x[0].shape == (14, 14)


@full
@pytest.mark.parametrize("model", [models.low_rank_representation, models.latent_lrr])
def test_memory_is_linear_in_the_points(model):
    X = jax.ShapeDtypeStruct((8, 20_000), np.float32)
    errors = jax.jit(lambda X: solve(model(X, 1.0)).x[-1]).lower(X).compile()
    assert errors.memory_analysis().temp_size_in_bytes < 500 * 4 * X.size


@full
def test_float32_under_jit_and_vmap():
    X, Z = tracks(), cp.Variable((14, 14))
    best = clarabel(cp.normNuc(Z) + 4 * cp.sum(cp.norm(X - X @ Z, axis=0)), tol=1e-8)
    fit = jax.jit(jax.vmap(lambda X: solve(models.low_rank_representation(X, 4.0))))
    found = fit(np.float32([X, X * np.nan]))
    assert found.status.tolist() == [jadmm.Status.CONVERGED, jadmm.Status.INVALID_INPUT]
    assert found.objective[0] == pytest.approx(best, rel=1e-3)


@full
def test_latent_lrr_of_uncentred_data_is_stable_in_float32():
    X = 300 + 50 * tracks(20, 60) + np.random.default_rng(1).standard_normal((20, 60)) / 10
    found = jax.jit(lambda X: solve(models.latent_lrr(X, 2.4), max_iter=200))(np.float32(X))
    assert found.objective == pytest.approx(20, rel=1e-2)  # With no error, the optimum is the rank.


@full
def test_float32_meets_its_tolerance_on_nearly_clean_data():
    X = tracks(rows=24, points=120)
    found = jax.jit(lambda X: solve(models.low_rank_representation(X, 4.0), tol=1e-4))(
        np.float32(X)
    )
    assert found.converged and found.iterations < 300
    Z, dual = (np.asarray(a, float) for a in (found.x[0], found.multiplier[0]))
    value = np.linalg.norm(Z, "nuc") + 4 * np.linalg.norm(X - X @ Z, axis=0).sum()
    excess = max(np.linalg.norm(X.T @ dual, 2), np.linalg.norm(dual, axis=0).max() / 4)
    assert value == pytest.approx(-np.vdot(dual, X) / excess, rel=1e-2)
