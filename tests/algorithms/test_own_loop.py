"""`init` and `step` in a user's own loop, whose numbers change and are differentiated."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, operators, penalties, wrappers
from tests import oracles
from tests.marks import full, in_full

X, Y = oracles.base()
RNG = np.random.default_rng(7)
OTHER = RNG.normal(size=X.shape) + RNG.normal(size=(40, 1))  # About six times the curvature.
FIRST = {"X": X, "y": Y, "weight": 0.1, "bound": 2.0}
CHANGES = {"y": -Y, "weight": 0.3, "bound": 0.5}


def lasso(X, y, weight, bound):
    terms = penalties.l1(weight), penalties.box(-bound, bound)
    return jadmm.composite(losses.least_squares(X, y), *terms)


def blocks(X, y, weight, bound):
    first = jadmm.block(penalties.l1(weight), X, constraint=penalties.box(-bound, bound))
    residual = jadmm.block(penalties.squared_l2(1 / 80), operators.identity())
    return jadmm.separable([first, residual], y)


def exact(X, y, weight, bound):
    """By coordinate descent."""
    x, H, c = np.zeros(X.shape[1]), X.T @ X / len(y), X.T @ y / len(y)
    for i in np.tile(np.arange(len(x)), 500):
        v = c[i] - H[i] @ x + H[i, i] * x[i]
        x[i] = np.clip(np.sign(v) * max(abs(v) - weight, 0) / H[i, i], -bound, bound)
    return x


def first_block(solver, problem, state):
    return jax.tree.leaves(solver.answer(problem, state).x)[0]


SOLVERS = {
    "admm": (lambda: jadmm.admm(1.0), lasso),
    "admm, relaxed": (lambda: jadmm.admm(relaxation=1.6), lasso),
    "admm, CG": (lambda: jadmm.admm(0.3, linear_solver="cg"), lasso),
    "ladmm": (jadmm.ladmm, lasso),
    "ladmm, bound": (lambda: jadmm.ladmm(metric="bound"), lasso),
    "ladmm, no solve": (lambda: jadmm.ladmm(linearize_constraint=True), lasso),
    "ada_ladmm": (jadmm.ada_ladmm, lasso),
    "la_admm": (lambda: jadmm.la_admm(count=3, restart=False), lasso),
    "inexact_admm": (jadmm.inexact_admm, lasso),
    "gist": (jadmm.gist, lasso),
    "ladmap": (jadmm.ladmap, blocks),
    "ladmpsap": (jadmm.ladmpsap, blocks),
    "svrg_admm": (lambda: jadmm.svrg_admm(batch_size=4), lasso),
    "asvrg_admm": (lambda: jadmm.asvrg_admm(batch_size=4), lasso),
    "saga_admm": (lambda: jadmm.saga_admm(batch_size=4), lasso),
    "sag_admm": (lambda: jadmm.sag_admm(batch_size=4), lasso),
    "anderson": (lambda: wrappers.anderson(jadmm.admm(1.0)), lasso),
    "spectral": (lambda: wrappers.spectral(jadmm.admm()), lasso),
    "geometric": (lambda: wrappers.geometric(jadmm.admm(0.01)), lasso),
    "line_search": (lambda: wrappers.line_search(jadmm.admm(0.1)), lasso),
    "restarts": (
        lambda: wrappers.restarts(wrappers.stages(jadmm.admm(), length=300, factor=1)),
        lasso,
    ),
    "adaptive_penalty": (lambda: wrappers.adaptive_penalty(jadmm.ladmpsap()), blocks),
}
QUICK = ("admm", "gist", "ladmap", "saga_admm")
each = pytest.mark.parametrize("name", [*QUICK, *in_full(*(n for n in SOLVERS if n not in QUICK))])


@functools.cache
def drifting(name):
    """Settles on the first numbers, moves to the last over `ramp` steps, and settles again."""
    make, build = SOLVERS[name]
    solver = make()

    @jax.jit
    def run(last, ramp):
        def step(k, state):
            share = jnp.clip((k.astype(float) - 300) / ramp, 0, 1)
            numbers = jax.tree.map(lambda a, b: a + share * (b - a), FIRST, last)
            return solver.step(build(**numbers), state)

        state = jax.lax.fori_loop(jnp.int32(0), 8000, step, solver.init(build(**FIRST)))
        return first_block(solver, build(**last), state)

    return run


@each
def test_steps_head_for_the_solution_of_the_problem_that_they_are_given(name):
    for key, value in CHANGES.items():
        last = FIRST | {key: value}
        assert_allclose(drifting(name)(last, 1.0), exact(**last), atol=1e-5, err_msg=key)


@each
def test_steps_follow_a_drifting_matrix(name):
    is_stochastic = SOLVERS[name][0]().stochastic  # Such a method keeps its step size.
    last = FIRST | {"X": X + 0.3 * (OTHER - X) if is_stochastic else 2 * OTHER}
    assert_allclose(drifting(name)(last, 1000.0), exact(**last), atol=1e-5)


@each
def test_on_one_problem_bare_steps_are_those_of_a_bound_solver(name):
    solver, problem = SOLVERS[name][0](), SOLVERS[name][1](**FIRST)

    @jax.jit
    def both(state):
        def step(_, pair):
            return solver.step(problem, pair[0]), solver.bind(problem).step(problem, pair[1])

        return jax.lax.fori_loop(0, 25, step, (state, state))

    bare, bound = both(jax.jit(solver.init)(problem))
    assert_allclose(jax.tree.leaves(bare.x)[0], jax.tree.leaves(bound.x)[0], rtol=0, atol=1e-9)


def test_a_bound_step_never_reads_a_tall_matrix():
    problem, solver = lasso(**FIRST), jadmm.admm(1.0)
    state = jax.eval_shape(solver.init, problem)
    step = jax.jit(lambda solver, *args: solver.step(*args))
    assert "x10xf64>, tensor<40" not in step.lower(solver.bind(problem), problem, state).as_text()
    assert "x10xf64>, tensor<40" in step.lower(solver, problem, state).as_text()


def test_a_bound_solver_can_be_pickled():
    bound = jadmm.admm().bind(lasso(**FIRST))
    assert jax.tree.structure(pickle.loads(pickle.dumps(bound))) == jax.tree.structure(bound)


@full
@pytest.mark.parametrize("make", [jadmm.ladmap, jadmm.ladmpsap])
def test_rounding_does_not_pass_for_a_change_of_the_matrix(make):
    solver, X32 = make(0.05), X.astype(np.float32)

    def gains(y):
        smooth = losses.squared_distance(y[:10])
        first = jadmm.block(penalties.l1(0.5), X32, smooth)
        problem = jadmm.separable([first, jadmm.block(penalties.l1(0.1), operators.identity())], y)
        start = solver.init(problem)
        end = jax.lax.fori_loop(0, 3000, lambda _, s: solver.step(problem, s), start)
        return jnp.stack(end.memory.eta) / jnp.stack(start.memory.eta)

    assert np.all(jax.jit(jax.vmap(gains))(RNG.normal(size=(20, 40)).astype(np.float32)) == 1)


def test_lanes_that_share_a_matrix_share_its_factor():
    solver = jadmm.admm(1.0)

    def factor(y):
        problem = lasso(**FIRST | {"y": y})
        return solver.step(problem, solver.init(problem)).memory.metric.factor

    jax.eval_shape(jax.vmap(factor, out_axes=None), np.stack([Y, -Y]))


def assert_matches_differences(function, point, h=1e-6):
    """Both modes, along a random direction."""
    direction = np.random.default_rng(0).normal(size=np.shape(point))

    @jax.jit
    def both(point):
        value, linear = jax.linearize(function, point)
        pulled = jax.linear_transpose(linear, point)(1.0)[0]
        return value, linear(direction), jnp.sum(pulled * direction)

    expected = (both(point + h * direction)[0] - both(point - h * direction)[0]) / (2 * h)
    assert abs(expected) > 1e-4
    assert_allclose(both(point)[1:], expected, rtol=1e-5)


@pytest.mark.parametrize("key", ["y", *in_full("X")])
def test_the_gradient_in_new_data(key):
    solver = jadmm.admm(1.0)

    def total(value):
        problem, state = lasso(**FIRST | {key: value}), solver.init(lasso(**FIRST))
        return jnp.sum(jax.lax.fori_loop(0, 20, lambda _, s: solver.step(problem, s), state).x)

    assert_matches_differences(total, FIRST[key])


RULES = {
    "schedule": lambda b: jadmm.admm(lambda k: b[k]),
    "schedule, ladmm": lambda b: jadmm.ladmm(lambda k: b[k]),
    "schedule, svrg": lambda b: jadmm.svrg_admm(lambda k: b[k], step_size=0.2),
    "schedule, average": lambda b: wrappers.scheduled(
        wrappers.average(jadmm.admm()), lambda k: b[k]
    ),
    "growth of one": lambda b: wrappers.geometric(jadmm.admm(b[0]), 1 + (b[1] - 1)),
    "around anderson": lambda b: wrappers.scheduled(
        wrappers.anderson(jadmm.admm()), lambda k: b[0]
    ),
}


@full
@pytest.mark.parametrize("name", ["schedule", *list(RULES)[1:]])
def test_a_beta_that_stays_equal_keeps_its_derivative(name):
    def total(b):
        return jnp.sum(jadmm.trace(lasso(**FIRST), RULES[name](b), 4).state.x)

    assert_matches_differences(total, np.ones(5))


@full
def test_a_flat_schedule_has_second_derivatives():
    def slope(b):
        def total(y):
            return jnp.sum(jadmm.trace(lasso(X, y, 0.1, 2.0), RULES["schedule"](b), 4).state.x ** 2)

        return jnp.sum(jax.grad(total)(Y))

    assert_matches_differences(slope, np.ones(5))


@full
def test_the_fused_map_in_both_modes():
    def total(numbers):
        chain = penalties.l1(numbers[0]) @ operators.difference(10)
        problem = jadmm.composite(losses.squared_distance(numbers[1:]), chain)
        return jnp.sum(jadmm.trace(problem, jadmm.gist(2.0, rule="constant"), 3).x ** 3)

    assert_matches_differences(total, np.append(0.8, Y[:10]))


@full
def test_the_fusion_of_a_graphical_lasso_in_both_modes():
    covariances = np.stack([np.cov(X[k::2, :4].T) for k in range(2)])

    def total(fusion):
        problem = jadmm.models.graphical_lasso(covariances, 0.1, fusion=fusion)
        return jnp.sum(jadmm.solve(problem, tol=1e-11).x[0] ** 2)

    assert_matches_differences(total, np.asarray(0.05), h=1e-5)
