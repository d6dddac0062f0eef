"""Problems with no loss or several, shifted terms and scaled penalties, against cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import composite, losses, operators, penalties
from tests.marks import full
from tests.oracles import assert_solves

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 20)), RNG.normal(size=(30, 20))
TRUTH = np.repeat([0.0, 2.0, 0.0, -1.0], 5)
Y, Z = A @ TRUTH + 0.1 * RNG.normal(size=12), B @ TRUTH + RNG.normal(size=30) + 3
CHAIN = operators.difference(20)


def test_basis_pursuit_with_a_noise_ball():
    ball = penalties.shifted(penalties.l2_ball(0.5), Y) @ A
    x = cp.Variable(20)
    assert_solves(
        composite(None, penalties.l1(1.0), ball), cp.norm1(x), x, [cp.norm2(A @ x - Y) <= 0.5]
    )


@full
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_two_penalties_alone_in_any_units(scale):
    y, x = TRUTH + np.sin(np.arange(20)), cp.Variable(20)
    problem = composite(
        None, penalties.shifted(penalties.l1(1.0), scale * y), 0.8 * (penalties.l1(1.0) @ CHAIN)
    )
    optimum = cp.Problem(cp.Minimize(cp.norm1(x - y) + 0.8 * cp.tv(x))).solve(cp.CLARABEL)
    assert float(jadmm.solve(problem).objective) == pytest.approx(scale * optimum, rel=1e-5)


def test_the_shape_and_the_dtype_follow_from_the_terms():
    targets = np.ones((12, 3), np.float32)
    columns = composite(None, penalties.l1(1.0), penalties.box(targets, targets) @ np.float32(A))
    assert (columns.like.shape, columns.dtype) == ((20, 3), np.float32)
    assert composite(None, penalties.l1(1.0) @ CHAIN).like.shape == (20,)
    assert composite(None, penalties.simplex(), shape=(2, 3)).like.shape == (2, 3)


def test_smooth_losses_add_up_beside_an_intercept():
    first, second = losses.huber(B, Z, intercept=True), losses.least_squares(A, Y)
    x, b = cp.Variable(20), cp.Variable()
    total = (
        cp.sum(cp.huber(B @ x + b - Z)) / 60 + cp.sum_squares(A @ x - Y) / 24 + 0.1 * cp.norm1(x)
    )
    assert_solves(composite(first, second, penalties.l1(0.1)), total, x)


@full
@pytest.mark.parametrize("order", ["smooth first", "intercept", "quadratic"])
def test_a_nonsmooth_loss_beside_a_smooth_one(order):
    x, b = cp.Variable(20), cp.Variable() if order == "intercept" else 0
    parts = [losses.absolute(B, Z, intercept=order == "intercept"), losses.squared_distance(TRUTH)]
    total = cp.norm1(B @ x + b - Z) / 30 + cp.sum_squares(x - TRUTH) / 2
    if order == "quadratic":
        parts[1], total = losses.quadratic(np.eye(20), -TRUTH), total - TRUTH @ TRUTH / 2
    assert_solves(composite(*parts[:: -1 if order == "smooth first" else 1]), total, x)


@full
def test_folds_hold_out_the_rows_of_the_first_loss():
    prior, test = losses.squared_distance(TRUTH), np.arange(30) < 10
    found = jadmm.cross_validate(
        lambda w: composite(losses.least_squares(B, Z), prior, penalties.squared_l2(w)),
        [0.5],
        folds=[(~test, test)],
        refit=False,
    )
    x = np.linalg.solve(B[10:].T @ B[10:] / 20 + 2 * np.eye(20), B[10:].T @ Z[10:] / 20 + TRUTH)
    assert found.scores.item() == pytest.approx(np.mean((B[:10] @ x - Z[:10]) ** 2) / 2, rel=1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        penalties.l1(0.5),
        penalties.scad(0.5),
        penalties.mcp(0.5),
        penalties.log_sum(0.5, 0.3),
        penalties.shifted(penalties.scad(0.5), 1.0),
        penalties.kl_divergence(2.0),
    ],
)
def test_a_multiple_has_the_map_that_a_grid_finds(penalty):
    grid, v = np.linspace(-6, 6, 12001), np.linspace(-4, 4, 17) + 0.013
    values = np.asarray(jax.vmap(penalty.value)(grid))
    best = grid[np.argmin(2.1 * values + (grid - v[:, None]) ** 2 / 2, axis=1)]
    np.testing.assert_allclose((np.float64(3) * penalty).prox(v, 0.7), best, atol=1e-3)
    assert (penalty * 3).value(abs(v)) == pytest.approx(3 * penalty.value(abs(v)))


@full
def test_a_multiple_of_scad_equals_a_loss_divided_by_it():
    found = jadmm.solve(composite(losses.least_squares(B, Z), 2 * penalties.scad(0.2)))
    halved = losses.least_squares(B, Z, sample_weight=np.full(30, 1 / 60), reduction="sum")
    audit = jadmm.optimality(composite(halved, penalties.scad(0.2)), found.x)
    assert audit.dual_residual < 1e-5
    assert float(found.objective) == pytest.approx(2 * float(audit.objective))


@full
def test_derivatives_in_the_shift_and_the_factor():
    @jax.jit
    def first_entry(numbers):
        term = numbers[0] * penalties.shifted(penalties.l1(1.0), numbers[1] * TRUTH)
        return jadmm.solve(composite(losses.least_squares(B, Z), term), tol=1e-10).x.sum()

    at, steps = jnp.array([0.3, 0.9]), 1e-5 * np.eye(2)
    slopes = [(first_entry(at + h) - first_entry(at - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(first_entry))(at), slopes, rtol=1e-4)


def test_what_is_refused_says_what_to_write():
    l1, loss = penalties.l1(1.0), losses.least_squares(A, Y)
    calls = {
        r"composite\(None": lambda: composite(l1),
        "pass shape=": lambda: composite(None, l1),
        "at least one term": lambda: composite(None),
        "shape is": lambda: composite(loss, shape=3),
        "only the first loss": lambda: composite(loss, losses.huber(B, Z, intercept=True)),
        "takes an x of shape": lambda: composite(loss, losses.squared_distance(Y)),
        "column of ones": lambda: composite(
            losses.absolute(B, Z, intercept=True), losses.huber(A, Y)
        ),
        "pass each to composite": lambda: l1 + l1 @ CHAIN,
        "write composite": lambda: loss + loss,
        "sample_weight": lambda: 2 * loss,
        "at least 0": lambda: -1 * l1,
        "scaled by a number": lambda: np.ones(2) * l1,
        r"b\) @ operator": lambda: penalties.shifted(l1 @ A, Y),
        "penalty comes first": lambda: operators.difference(3) @ l1,
        "write penalty @ operator": lambda: np.eye(3) @ l1,
        "b has shape": lambda: composite(loss, penalties.shifted(l1, Y)),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
