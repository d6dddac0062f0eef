"""SLOPE, the balls, the barriers, penalties of groups' norms, and denoisers."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import graphical_lasso
from sklearn.isotonic import isotonic_regression

import jadmm
from jadmm import composite, losses, operators, penalties
from tests.marks import full
from tests.oracles import assert_solves

RNG = np.random.default_rng(0)
X, V = RNG.normal(size=(30, 12)), RNG.normal(size=(4, 3))
Y = X @ np.repeat([2.0, 0.0, -2.0, 0.0], 3) + 0.3 * RNG.normal(size=30)
LOSS, GROUPS, W = losses.least_squares(X, Y), np.arange(12).reshape(4, 3), np.linspace(1, 0.1, 12)


def fit(x):
    return cp.sum_squares(X @ x - Y) / 60


def test_the_slope_map_is_an_isotonic_regression():
    prox = jax.jit(lambda v, w: penalties.slope(w).prox(v, 0.7))
    for _ in range(30):
        v, w = (
            RNG.normal(size=200).round(RNG.integers(1, 4)),
            np.sort(RNG.exponential(size=200))[::-1],
        )
        order, sizes = np.argsort(-abs(v)), np.empty(200)
        sizes[order] = isotonic_regression(abs(v)[order] - 0.7 * w, y_min=0, increasing=False)
        assert_allclose(prox(v, w), np.sign(v) * sizes, atol=1e-12)


def test_a_slope_fit_has_exact_zeros_and_ties():
    x = cp.Variable(12)
    found = assert_solves(composite(LOSS, penalties.slope(W)), fit(x) + cp.dotsort(cp.abs(x), W), x)
    assert len(set(abs(np.asarray(found.x)))) == len(set(abs(x.value).round(5))) == 8


@pytest.mark.parametrize("radius", [0.0, 1.5, 100.0])
@pytest.mark.parametrize("name", ["l1_ball", "nuclear_ball"])
def test_a_ball_projects_as_cvxpy_does(name, radius):
    x, ball = cp.Variable((4, 3)), getattr(penalties, name)(radius)
    size = cp.sum(cp.abs(x)) if name == "l1_ball" else cp.normNuc(x)
    cp.Problem(cp.Minimize(cp.sum_squares(x - V)), [size <= radius]).solve(cp.SCS, eps=1e-10)
    assert_allclose(ball.prox(V, 1.0), x.value, atol=1e-6)
    assert ball.value(ball.prox(1e6 * V, 1.0)) == 0 and ball.value(1e3 * V) == np.inf


@pytest.mark.parametrize(
    "make",
    [
        penalties.l1_ball,
        penalties.nuclear_ball,
        lambda w: penalties.slope(w * W / 3),
        penalties.kl_divergence,
    ],
)
def test_the_maps_have_the_derivatives_of_finite_differences(make):
    prox = jax.jit(lambda t: make(1.5 + t).prox(V + t * V[::-1], 1.0))
    assert_allclose(jax.jacrev(prox)(0.0), (prox(1e-6) - prox(-1e-6)) / 2e-6, atol=1e-6)


@full
def test_a_fit_in_the_l1_ball():
    x = cp.Variable(12)
    assert_solves(composite(LOSS, penalties.l1_ball(5.0)), fit(x), x, [cp.norm1(x) <= 5])


@full
def test_the_l0_ball_finds_the_best_subset():
    found = jadmm.solve(composite(LOSS, penalties.l0_ball(4)))
    errors = {
        s: np.linalg.lstsq(X[:, s], Y)[1][0] / 60 for s in itertools.combinations(range(12), 4)
    }
    assert tuple(np.flatnonzero(found.x)) == min(errors, key=errors.get)
    assert_allclose(found.objective, min(errors.values()))


@pytest.mark.parametrize("inner", [penalties.scad(1.0), penalties.mcp(0.8), penalties.l0(0.5)])
def test_a_group_map_is_the_least_point_of_a_grid(inner):
    axis = np.linspace(-4, 4, 401)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    values = np.asarray(jax.vmap(inner.value)(np.linalg.norm(grid, axis=1)))
    for v, step in itertools.product([(0.5, 0.3), (1.7, -1.1), (-2.6, 2.2)], (0.7, 3.5)):
        best = grid[np.argmin(step * values + ((grid - v) ** 2).sum(axis=1) / 2)]
        assert_allclose(
            penalties.grouped(inner, [[0, 2]]).prox([v[0], 9, v[1]], step),
            [best[0], 9, best[1]],
            atol=0.02,
        )


@full
@pytest.mark.parametrize("groups", [GROUPS, [*GROUPS, [3, 9]]])
def test_group_scad_gives_the_fit_to_the_true_groups(groups):
    found = jadmm.solve(composite(LOSS, penalties.grouped(penalties.scad(0.5), groups)))
    kept, expected = GROUPS[[0, 2]].ravel(), np.zeros(12)
    expected[kept] = np.linalg.lstsq(X[:, kept], Y)[0]
    assert_allclose(found.x, expected, rtol=1e-4)


@full
def test_log_det_gives_the_graphical_lasso():
    S = np.cov(X[:, :5].T + Y / 4)
    trace = losses.from_function(lambda x: jnp.sum(S * x), np.eye(5), convex=True)
    found = jadmm.solve(
        composite(trace, penalties.log_det(), penalties.l1(0.3 * (1 - np.eye(5)))), tol=1e-8
    )
    assert_allclose(found.x, graphical_lasso(S, 0.3, tol=1e-10, enet_tol=1e-12)[1], atol=1e-5)


@full
@pytest.mark.parametrize("blurs", [False, True])
def test_poisson_counts_under_total_variation(blurs):
    counts, x = RNG.poisson(np.repeat([0.05, 9, 3], 10)), cp.Variable(30)
    A = (np.eye(30) + np.eye(30, k=1)) / 2 if blurs else np.eye(30)
    data, positive = penalties.kl_divergence(counts), counts > 0
    terms = [data @ A, penalties.nonnegative()] if blurs else [data]
    total = cp.sum(A @ x) - counts[positive] @ cp.log((A @ x)[positive]) + 0.7 * cp.tv(x)
    assert_solves(
        composite(None, *terms, penalties.l1(0.7) @ operators.difference(30)), total, None, [x >= 0]
    )


@pytest.mark.parametrize("beta", [0.3, None])
def test_plug_and_play_ends_at_the_fixed_point_of_its_beta(beta):
    smoother = np.linalg.inv(
        np.eye(12) + np.diff(np.eye(12), axis=0).T @ np.diff(np.eye(12), axis=0)
    )
    problem = composite(LOSS, penalties.denoiser(lambda v, step: smoother @ v))
    found = jadmm.solve(problem, beta and jadmm.admm(beta), tol=1e-9)
    x, step = np.asarray(found.x), 1 / found.state.beta.item()
    assert_allclose(smoother @ (x - step * X.T @ (X @ x - Y) / 30), x, atol=1e-7)
    assert_allclose(found.objective, LOSS.value(x))
    with pytest.raises(ValueError, match="denoiser"):
        jadmm.optimality(problem, found)


def test_a_denoiser_that_is_a_proximal_map_gives_that_penalty():
    soft = penalties.denoiser(lambda v, step: jnp.sign(v) * jnp.maximum(abs(v) - 0.2 * step, 0))
    found, x = jadmm.solve(composite(LOSS, soft), jadmm.admm(2.0)), cp.Variable(12)
    cp.Problem(cp.Minimize(fit(x) + 0.2 * cp.norm1(x))).solve(cp.CLARABEL)
    assert_allclose(found.x, x.value, atol=1e-4)


def test_bad_arguments_are_named():
    calls = {
        "descending": lambda: penalties.slope([1.0, 2.0]),
        "each of 12 entries": lambda: composite(LOSS, penalties.slope([2.0, 1.0])),
        "whole number": lambda: penalties.l0_ball(1.5),
        "radius r": lambda: penalties.l1_ball(-1.0),
        "needs a matrix": lambda: composite(LOSS, penalties.nuclear_ball(1.0)),
        "square matrix": lambda: penalties.log_det().value(V),
        "y must be": lambda: penalties.kl_divergence([-1.0]),
        "of magnitudes": lambda: penalties.grouped(penalties.nonnegative(), GROUPS),
        "does not broadcast": lambda: penalties.grouped(penalties.scad(W), GROUPS),
        "keep its input's shape": lambda: composite(LOSS, penalties.denoiser(lambda v, _: v[1:])),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
