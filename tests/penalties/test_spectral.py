"""Penalties on singular values and eigenvalues, and the partial SVD behind them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import penalties
from jadmm.linalg import svd
from tests.marks import full

SHAPE = (120, 100)  # Large enough for the partial SVD, at widths 16 and 32.


def with_values(values, shape, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((n, len(values))))[0] for n in shape)
    return (left * values) @ right.T


def thresholded(matrix, level):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return (left * np.maximum(values - level, 0)) @ right


@jax.jit
def warm(matrix, memory):
    return penalties.nuclear(1.0).warm_prox(matrix, 1.0, memory)


def cold():
    return penalties.nuclear(1.0).init_memory(jnp.ones(SHAPE))


def ranked(rank, seed=0):
    values = np.concatenate([np.linspace(9, 3, rank), np.full(100 - rank, 0.01)])
    return with_values(values, SHAPE, seed)


def test_only_the_first_step_from_zero_may_be_rough():
    matrix = with_values(np.concatenate([np.linspace(9, 1.001, 8), np.linspace(0.9, 0, 92)]), SHAPE)
    found, memory = warm(matrix, penalties.nuclear(1.0).init_memory(jnp.zeros(SHAPE)))
    error = np.linalg.norm(found - thresholded(matrix, 1))
    assert 1e-10 < error < svd.FIRST_ACCURACY * np.linalg.norm(matrix)
    np.testing.assert_allclose(warm(matrix, memory)[0], thresholded(matrix, 1), atol=1e-10)


@pytest.mark.parametrize("shape", [SHAPE, SHAPE[::-1]])
def test_the_map_of_a_convergence_test_is_accurate_at_any_threshold(shape):
    values = np.geomspace(1, 1e-12, 100)
    matrix, prox = with_values(values, shape), jax.jit(penalties.nuclear(1.0).prox_and_value)
    for level in (0.1, 1e-2, 1e-5, 1e-9):
        found, value = prox(matrix, level)
        np.testing.assert_allclose(found, thresholded(matrix, level), rtol=0, atol=1e-13)
        assert value == pytest.approx(np.maximum(values - level, 0).sum(), rel=1e-12)


def test_the_partial_svd_widens_and_narrows():
    memory = cold()
    for rank, level in [(3, 0), (20, 1), (60, 2), (3, 0)]:
        for _ in range(2):
            found, memory = warm(ranked(rank), memory)
        np.testing.assert_allclose(found, thresholded(ranked(rank), 1), atol=1e-10)
        assert memory.level == level


@pytest.mark.parametrize("gap", [0.5, 0.999])
def test_the_error_is_below_the_change_in_the_input(gap):
    matrix = with_values(np.concatenate([np.linspace(9, 1.001, 8), np.linspace(gap, 0, 92)]), SHAPE)
    found, memory = warm(matrix, cold())
    np.testing.assert_allclose(found, thresholded(matrix, 1), atol=1e-10)
    rng = np.random.default_rng(1)
    for size in np.geomspace(1e-2, 1e-10, 20):
        change = size * rng.standard_normal(SHAPE)
        matrix = matrix + change
        found, memory = warm(matrix, memory)
        assert np.linalg.norm(found - thresholded(matrix, 1)) < np.linalg.norm(change)


def test_a_new_direction_outside_the_subspace_is_found():
    matrix = np.zeros(SHAPE)
    matrix[range(40), range(40)] = [5.0] * 3 + [0.5] * 37
    memory = warm(matrix, warm(matrix, cold())[1])[1]
    assert not np.any(abs(memory.right[:, 99]) > 1e-12)
    matrix[99, 99] = 4.0
    np.testing.assert_allclose(warm(matrix, memory)[0], thresholded(matrix, 1), atol=1e-10)


def test_zero_and_non_finite_matrices():
    found, memory = warm(np.zeros(SHAPE), cold())
    assert not np.any(found) and memory.level == 0
    for bad in (np.nan, np.inf):
        matrix = ranked(3)
        matrix[0, 0] = bad
        assert np.isnan(warm(matrix, memory)[0]).all()
        assert np.isnan(penalties.nuclear(1.0).prox(matrix[:4, :4], 1.0)).all()
        assert np.isnan(penalties.psd().prox(matrix[:4, :4], 1.0)).all()
    assert svd.cold_start(jnp.zeros((95, 500))) is None


@full
def test_lanes_of_different_rank_and_derivatives():
    matrices = np.stack([ranked(3), ranked(20)])
    found = jax.vmap(warm, (0, None))(matrices, cold())[0]
    np.testing.assert_allclose(found, [thresholded(m, 1) for m in matrices], atol=1e-10)
    weights, move = ranked(50, 1), ranked(50, 2)
    gradient = jax.grad(lambda m: jnp.sum(weights * warm(m, cold())[0]))(matrices[0])
    rise = thresholded(matrices[0] + 1e-6 * move, 1) - thresholded(matrices[0] - 1e-6 * move, 1)
    assert np.sum(gradient * move) == pytest.approx(np.sum(weights * rise) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (penalties.nuclear, (7, 5)),
        (lambda w: penalties.spectral(penalties.scad(w)), (5, 7)),
        (lambda w: penalties.psd(), (5, 5)),
    ],
)
def test_derivatives_at_repeated_and_zero_values(make, shape):
    rng = np.random.default_rng(0)
    weights, move = rng.standard_normal((2, *shape))
    function = jax.jit(lambda v, w: jnp.sum(weights * make(w).prox(v, 0.9)))
    gradient = jax.jit(jax.grad(function, (0, 1)))
    is_square = shape[0] == shape[1]
    point = np.diag([2.0, 2, -1, -1, 3]) if is_square else with_values([3, 3, 1.5, 0, 0], shape)
    by_matrix, by_weight = gradient(point, 1.0)
    rise = function(point + 1e-6 * move, 1 + 1e-6) - function(point - 1e-6 * move, 1 - 1e-6)
    assert np.sum(by_matrix * move) + by_weight == pytest.approx(float(rise) / 2e-6, rel=1e-6)
    assert np.isfinite(gradient(0 * point, 1.0)[0]).all()


def test_a_concave_penalty_and_its_majorant():
    penalty = penalties.spectral(penalties.mcp(1.0, 3.0))
    point = with_values([5, 2, 0.5], (6, 4))
    assert not penalty.convex
    np.testing.assert_allclose(
        penalty.prox(point, 1.0), with_values([5, 1.5, 0], (6, 4)), atol=1e-12
    )
    assert penalty.value(point) == pytest.approx(1.5 + (2 - 4 / 6) + (0.5 - 0.25 / 6))
    convex, slope = penalty.majorant(jnp.asarray(point))
    excess = jax.jit(lambda u: convex.value(u) - jnp.sum(slope * u) - penalty.value(u))
    for move in np.random.default_rng(0).standard_normal((40, 6, 4)):
        assert min(excess(point + move), excess(point + 0.01 * move)) >= excess(point) - 1e-12
    assert penalties.spectral(penalties.l0(1.0)).majorant(jnp.asarray(point)) is None


def test_refusals():
    with pytest.raises(TypeError, match="entrywise"):
        penalties.spectral(penalties.l21(1.0))
    with pytest.raises(ValueError, match="square matrix"):
        penalties.psd().prox(np.ones((2, 3)), 1.0)
    with pytest.raises(ValueError, match="needs a matrix"):
        penalties.nuclear(1.0).value(np.ones(3))


def test_nuclear_with_a_weight_for_each_singular_value():
    v, w = np.random.default_rng(0).standard_normal((5, 3)), np.array([2.0, 0.3, 0.2])
    left, values, right = np.linalg.svd(v, full_matrices=False)
    s = cp.Variable(3)
    objective = 0.7 * w @ s + cp.sum_squares(s - values) / 2
    cp.Problem(cp.Minimize(objective), [cp.diff(s) <= 0, s >= 0]).solve(cp.CLARABEL)
    penalty = penalties.nuclear(w)
    np.testing.assert_allclose(penalty.prox(v, 0.7), left * s.value @ right, atol=1e-6)
    assert penalty.value(v) == pytest.approx(w @ values)
    assert penalty.convex
    assert not penalties.nuclear(w[::-1]).convex
