"""Derivatives on a solution's face, and beside a problem that has no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, operators, penalties
from jadmm.implicit import Optimum, with_derivatives
from tests import oracles
from tests.algorithms.test_own_loop import assert_matches_differences, exact
from tests.marks import full, in_full

X, Y = oracles.base()
RNG = np.random.default_rng(3)
CHAIN = operators.difference(10)


def boxed_chain(t):
    loss = losses.least_squares(X * t[0], Y * t[1] + t[2] * X[:, 7], intercept=True)
    terms = penalties.l1(0.02 * t[3]) @ CHAIN, penalties.box(-0.03 * t[4], 0.9 * t[5])
    return jadmm.composite(loss, *terms, penalties.squared_l2(0.01 * t[6]))


def weighted_signal(t):
    loss = losses.squared_distance(Y[:10] * t[0], sample_weight=np.arange(1.0, 11) ** t[1] / 5)
    return jadmm.composite(loss, penalties.l1(0.8 * t[2]) @ CHAIN, penalties.l1(0.3 * t[3]))


def classes(t):
    loss = losses.multinomial(X * t[0], np.argmax(X[:, :3], axis=1), intercept=True)
    return jadmm.composite(loss, t[1] * penalties.l1(0.05), penalties.squared_l2(0.01 * t[2]))


@pytest.mark.parametrize("build", [weighted_signal, *in_full(boxed_chain, classes)])
def test_x_and_the_objective_match_differences(build):
    def total(t):
        found = jadmm.solve(build(t), jadmm.admm(1.0), tol=1e-12, max_iter=50_000)
        return sum(jnp.sum(jnp.sin(a)) for a in jax.tree.leaves((found.x, found.objective)))

    assert_matches_differences(total, np.ones(7), h=1e-5)


@full
@pytest.mark.parametrize("has_chain", [False, True])
def test_unique_multipliers_match_differences(has_chain):
    def total(t):
        loss = losses.least_squares(X * t[0], Y * t[1], intercept=True)
        term = penalties.l1(0.1 * t[2]) @ CHAIN if has_chain else penalties.box(0.01 * t[2], 0.9)
        problem = jadmm.composite(loss, term, penalties.squared_l2(0.1 * t[3]))
        found = jadmm.solve(problem, jadmm.admm(1.0), tol=1e-12)
        return sum(jnp.sum(jnp.sin(5 * dual)) for dual in found.multiplier)

    assert_matches_differences(total, np.ones(4), h=1e-5)


@full
def test_second_derivatives_match_differences():
    def total(t):
        found = jadmm.solve(boxed_chain(t), jadmm.admm(1.0), tol=1e-12)
        return jnp.sum(jnp.sin(found.x)) + found.objective

    def slope(t):
        return jax.grad(total)(t) @ np.arange(1.0, 8)

    assert_matches_differences(slope, np.ones(7), h=1e-5)


def at(problem, x, *multiplier, objective=1.0):
    """x as a function of the problem, with no solve."""
    optimum = Optimum(x, multiplier, jnp.asarray(objective, x.dtype))
    return with_derivatives(problem, optimum, problem.initial_state().units).variable


@full
@pytest.mark.parametrize("kind", ["lasso", "box", "chain"])
def test_a_point_with_more_free_entries_than_rows_has_the_solutions_derivative(kind):
    rng = np.random.default_rng(1)
    A, y, readout = rng.normal(size=(3, 7)), 2 * rng.normal(size=3), rng.normal(size=7)
    terms = {
        "lasso": [penalties.l1(0.01)],
        "box": [penalties.l1(0.01), penalties.box(-2.0, 2.0)],
        "chain": [penalties.l1(0.01) @ operators.difference(7)],
    }[kind]

    def problem(A):
        return jadmm.composite(losses.least_squares(A, y), *terms)

    def score(A):
        return jadmm.solve(problem(A), jadmm.admm(0.01), tol=1e-12, max_iter=50_000).x @ readout

    # Frees one more entry or run, along a direction that A does not see.
    found = jadmm.solve(problem(A), jadmm.admm(0.01), tol=1e-12, max_iter=50_000)
    x = np.asarray(found.x)
    images, basis = x, np.eye(7)
    if kind == "chain":
        images, basis = np.r_[1, np.diff(x)], np.tril(np.ones((7, 7)))
    is_free = (images != 0) & ((abs(images) < 2) | (kind != "box"))
    assert found.converged
    assert is_free.sum() == 3
    is_free[np.argmax(images == 0)] = True
    x = x + 0.01 * basis[:, is_free] @ scipy.linalg.null_space(A @ basis[:, is_free])[:, 0]
    signs = np.sign(np.diff(x) if kind == "chain" else x)
    duals = np.where(signs == 0, found.multiplier[0], 0.01 * signs), *found.multiplier[1:]

    slope = jax.grad(lambda A: at(problem(A), jnp.asarray(x), *duals) @ readout)
    change, h = rng.normal(size=A.shape), 1e-6
    expected = (score(A + h * change) - score(A - h * change)) / (2 * h)
    assert_allclose(np.sum(slope(A) * change), expected, rtol=1e-4)


@pytest.mark.parametrize("outer", [jax.grad, *in_full(jax.jacfwd)])
def test_second_derivatives_through_a_scan(outer):
    def total(weight):
        problem = jadmm.composite(losses.squared_distance([4.0]), penalties.squared_l2(weight))
        x = jax.lax.stop_gradient(jnp.full(1, 4 / (1 + 2 * weight)))
        return at(problem, x, 4 - x)[0]

    slope = jax.grad(lambda weight: jax.lax.map(total, weight[None])[0])
    assert_allclose(jax.jit(outer(slope))(1.0), 32 / 27)


def test_an_ill_conditioned_face_is_factored():
    """Conjugate gradients alone would need many thousands of steps."""
    U, V = (np.linalg.qr(RNG.normal(size=(60, 60)))[0] for _ in range(2))
    A, x = U * np.logspace(0, -5, 60)[None] @ V, RNG.uniform(1, 2, 60)

    def total(y):
        problem = jadmm.composite(losses.least_squares(A, y), penalties.nonnegative())
        return jnp.sum(at(problem, jnp.asarray(x), jnp.zeros(60)))

    expected = np.linalg.solve(A.T, np.ones(60))
    found = jax.jit(jax.vmap(jax.grad(total)))(np.stack([A @ x] * 2))
    assert_allclose(found[1], expected, atol=1e-5 * abs(expected).max())


TERMS = {
    "face": penalties.l1,
    "conditions": lambda w: penalties.l1(w) @ np.eye(10),
}
TARGETS = np.stack([Y, np.where(np.arange(40) == 3, np.nan, Y), -Y / 2])


def lanes_loss(term, mapped, mask):
    """The lanes' solutions are given, as `solve` would return them."""
    x = np.stack([exact(X, y, 0.1, np.inf) for y in TARGETS])
    duals, objectives = (TARGETS - x @ X.T) @ X / 40, np.array([1, np.nan, 1])

    def total(X, weight):
        def one(lane):
            problem = jadmm.composite(losses.least_squares(X, lane[0]), term(weight))
            found, is_sound = at(problem, *lane[1:3], objective=lane[3]), lane[3] == 1
            if mask == "loss":  # The lane's cotangent is then NaN.
                return jnp.where(is_sound, jnp.sum(found**2), 0)
            return jnp.sum(jnp.where(is_sound, found, 0) ** 2)

        return jnp.sum(mapped(one, (TARGETS, x, duals, objectives)))

    return total


def expected_slope(h=1e-6):
    def total(scale):
        return sum(np.sum(exact(X * scale, y, 0.1 * scale**3, np.inf) ** 2) for y in TARGETS[::2])

    return (total(1 + h) - total(1 - h)) / (2 * h)


MAPS = {
    "vmap": lambda f, lanes: jax.vmap(f)(lanes),
    "map": jax.lax.map,
    "nested": lambda f, lanes: jax.vmap(jax.vmap(f))(jax.tree.map(lambda a: a[:, None], lanes)),
}


@pytest.mark.parametrize("mask", ["loss", *in_full("x")])
@pytest.mark.parametrize("mapped", ["vmap", *in_full("map", "nested")])
@pytest.mark.parametrize("term", ["face", *in_full("conditions")])
def test_a_masked_lane_leaves_the_shared_gradient_alone(term, mapped, mask):
    total = lanes_loss(TERMS[term], MAPS[mapped], mask)
    slope = jax.jit(jax.grad(lambda scale: total(X * scale, 0.1 * scale**3)))(1.0)
    assert_allclose(slope, expected_slope(), rtol=1e-6)


@full
@pytest.mark.parametrize("order", [1, 2])
def test_through_the_default_solver_a_bad_lane_is_as_if_left_out(order):
    def total(weight, targets):
        def one(y):
            problem = jadmm.composite(losses.least_squares(X * weight, y), penalties.l1(weight))
            found = jadmm.solve(problem, tol=1e-10)
            return jnp.where(found.converged, jnp.sum(found.x**2) + found.objective, 0)

        return jnp.sum(jax.vmap(one)(targets))

    slope = jax.jit(jax.grad(total) if order == 1 else jax.jacfwd(jax.grad(total)))
    # The mask's own product with NaN spoils nothing, since it stays in its lane.
    assert_allclose(slope(0.3, TARGETS), slope(0.3, TARGETS[::2]), rtol=1e-7)


def test_the_derivative_of_a_layer_stays_small():
    def total(weight, targets):
        def one(y):
            chain = penalties.l1(weight) @ CHAIN
            return at(jadmm.composite(losses.squared_distance(y), chain), y, y[1:])

        return jnp.sum(jax.vmap(one)(targets) ** 2)

    lowered = jax.jit(jax.grad(total, (0, 1))).lower(1.0, X)
    assert lowered.as_text().count("stablehlo.") <= 450


def test_an_intercept_of_an_unsound_lane_spoils_nothing():
    def total(scale, targets):
        def one(y):
            problem = jadmm.composite(losses.least_squares(X + scale, y, intercept=True))
            variable = jax.lax.stop_gradient(jnp.linalg.lstsq(np.c_[X, np.ones(40)], y)[0])
            x, level = variable[:-1], variable[-1] - jnp.sum(variable[:-1])
            optimum = Optimum(jax.lax.stop_gradient(problem.pack(x, level)), (), jnp.sum(y), level)
            found = with_derivatives(problem, optimum, problem.initial_state().units)
            return jnp.where(jnp.isfinite(found.objective), found.intercept, 0)

        return jnp.sum(jax.vmap(one)(targets))

    expected = -np.linalg.lstsq(np.c_[X, np.ones(40)], TARGETS[::2].T)[0][:-1].sum()
    assert_allclose(jax.jit(jax.grad(total))(1.0, TARGETS), expected)
