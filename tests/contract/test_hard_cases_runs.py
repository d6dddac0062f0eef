"""Hard ways to run every algorithm and wrapper: resumed, repeated, batched, traced, mispaired."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jadmm
from jadmm import Status, losses, operators, penalties, wrappers
from jadmm.utils import compat
from tests.compilation import compilations
from tests.hard_cases import (
    ALGORITHMS,
    DEFAULTS,
    FAMILIES,
    METHODS,
    NAMED,
    STOCHASTIC,
    WRAPPED,
    X,
    Y,
    blocks,
    coefficients,
    each,
    lasso,
    optimum,
)
from tests.marks import full

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")


def spoiled(array, value):
    array = np.array(array, float)
    array.flat[array.size // 2] = value
    return array


def start_at(method, x):
    return x if method.build is lasso else (x, jnp.zeros(40))


# The other algorithms meet `vmap` in tests/solving, and the default in test_engines.py.
@full
@each([*NAMED, *WRAPPED], quick=NAMED)
def test_each_lane_equals_its_single_run_and_a_bad_one_stops_at_once(method):
    weights, good = (0.001, 0.1, 10.0), (0.1, X, Y, np.zeros(10))
    lanes = [(weight, *good[1:]) for weight in weights] + [(-1.0, *good[1:])]
    for value in (np.nan, np.inf):
        lanes += [(*good[:i], spoiled(good[i], value), *good[i + 1 :]) for i in range(4)]

    def one(weight, X, y, start):
        return method.run(weight, X, y, init=start_at(method, start), max_iter=3000)

    sweep = jax.jit(jax.vmap(one))(*map(np.array, zip(*lanes, strict=True)))
    for lane, weight in enumerate(weights):
        single = method.run(weight, max_iter=3000)
        assert sweep.status[lane] == single.status
        assert_allclose(coefficients(sweep)[lane], coefficients(single), atol=1e-6)
    np.testing.assert_array_equal(sweep.status[3:], Status.INVALID_INPUT)
    np.testing.assert_array_equal(sweep.iterations[3:], 0)
    assert np.isnan(coefficients(sweep)[3:]).all()


@each(but=DEFAULTS, quick=METHODS)
@pytest.mark.parametrize("beta", [np.nan, np.inf, 0.0, -1.0])
def test_a_senseless_beta_is_named(method, beta):
    with pytest.raises(ValueError, match="beta must be finite and greater than 0"):
        method.make(beta)


@each([*NAMED, "anderson"], quick=())
def test_a_senseless_traced_beta_stops_its_lane(method):
    betas = jnp.array([1.0, np.nan, np.inf, 0.0, -1.0])
    sweep = jax.vmap(lambda beta: method.run(solver=method.make(beta), max_iter=2))(betas)
    np.testing.assert_array_equal(sweep.status, [Status.MAX_ITER] + 4 * [Status.INVALID_INPUT])
    np.testing.assert_array_equal(sweep.iterations, [2, 0, 0, 0, 0])


@each(quick=FAMILIES)
@pytest.mark.parametrize("scale", [1e-25, 1e-19, 1e-17, 1e-15, 1e15, 1e20])
def test_data_whose_squares_leave_float32_is_never_wrongly_converged(method, scale):
    for X_scale, y_scale in ((1, scale), (scale, 1)):
        solution = method.run(0.1 * scale, np.float32(X * X_scale), Y * y_scale, max_iter=2000)
        if solution.converged:
            found = coefficients(solution) * (X_scale / y_scale)
            assert_allclose(found, optimum()[1], atol=max(method.accuracy, 1e-3))
        else:
            assert solution.status != Status.INFEASIBLE


@each(quick=FAMILIES)
@pytest.mark.parametrize("steps", [4, 50])
def test_resuming_continues_the_same_iterates(method, steps):
    half = method.run(tol=0.0, max_iter=steps)
    resumed = method.run(tol=0.0, max_iter=steps, init=half)
    whole = method.run(tol=0.0, max_iter=2 * steps)
    assert resumed.state.count == whole.state.count
    chex.assert_trees_all_close(resumed.state.x, whole.state.x, rtol=0, atol=1e-13)


@each(quick=FAMILIES)
def test_a_restart_from_a_solution_stops_at_the_first_check(method):
    solution = method.run()
    again = method.run(init=solution)
    assert (again.status, again.iterations) == (Status.CONVERGED, 0)
    chex.assert_trees_all_close(again.x, solution.x, rtol=0, atol=1e-13)


@each()
def test_one_key_gives_one_run(method):
    first, again, other = (method.run(tol=0.0, max_iter=8, seed=seed) for seed in (1, 1, 2))
    chex.assert_trees_all_equal(first.state.x, again.state.x)
    is_stochastic = getattr(method.make(), "stochastic", False)
    assert np.any(coefficients(first) != coefficients(other)) == is_stochastic


@each([*FAMILIES, "anderson"], quick=["saga_admm"])
def test_progress_and_history_change_no_iterate(method):
    plain = method.run(tol=0.0, max_iter=8, seed=1)
    shown = method.run(tol=0.0, max_iter=8, seed=1, progress=True)
    traced = jadmm.trace(method.build(), method.make(), 8, every=2, key=jax.random.key(1))
    chex.assert_trees_all_close(plain.state.x, shown.state.x, traced.state.x, rtol=0, atol=1e-13)


@each()
def test_fifty_new_problems_and_solvers_compile_nothing_and_keep_nothing(method):
    method.run(max_iter=5)
    arrays = len(jax.live_arrays())
    with compilations() as count:
        weights = np.linspace(0.05, 0.5, 50).tolist()
        objectives = {float(method.run(w, y=Y + w, max_iter=5).objective) for w in weights}
    assert count() == 0
    assert len(objectives) == 50
    assert len(jax.live_arrays()) <= arrays


def assert_solved_in(dtype, method, solution):
    floats = [a for a in jax.tree.leaves(solution) if jnp.issubdtype(a.dtype, jnp.floating)]
    assert {a.dtype for a in floats} == {np.dtype(dtype)}
    assert solution.converged
    assert_allclose(coefficients(solution), optimum()[1], atol=max(method.accuracy, 1e-3))


WHOLE = np.round(X * 10**6).astype(int)


@each(quick=FAMILIES)
def test_dtypes_in_64_bit_mode(method):
    assert_solved_in(np.float32, method, method.run(X=np.float32(X)))
    assert_solved_in(np.float64, method, method.run(y=np.float32(Y)))
    assert_solved_in(np.float64, method, method.run(1e11, WHOLE, Y * 1e6))


@each(FAMILIES, quick=["default"])
def test_every_input_gives_float32_with_64_bit_mode_off(method):
    with compat.enable_x64(False):
        for data in ((0.1, np.float32(X), Y), (0.1, X, Y), (1e11, WHOLE, Y * 1e6)):
            assert_solved_in(np.float32, method, method.run(*data))
        assert not jax.config.jax_enable_x64
    assert jax.config.jax_enable_x64


def assert_refused(problem, solver, advice):
    """The error names the solver `advice`, which must then take the problem."""
    with pytest.raises((TypeError, ValueError), match=rf"use .*\b{advice}\b"):
        jadmm.solve(problem, solver)
    jax.eval_shape(getattr(jadmm, advice)().init, problem)


@each(but=DEFAULTS, quick=METHODS)
def test_the_other_form_of_problem_is_refused(method):
    problem, advice = (blocks(), "ladmpsap") if method.build is lasso else (lasso(), "admm")
    assert_refused(problem, method.make(), advice)


@each(["gist", "svrg_admm", "sag_admm", "saga_admm", "asvrg_admm"])
def test_a_method_that_needs_a_gradient_refuses_the_hinge(method):
    problem = jadmm.composite(losses.hinge(X, Y > 0), penalties.l1(0.1))
    assert_refused(problem, method.make(), "admm")


@each(STOCHASTIC)
def test_a_stochastic_method_refuses_a_loss_that_is_no_sum(method):
    for loss in (losses.quadratic(X.T @ X, Y @ X), losses.from_function(jnp.sum, np.zeros(3))):
        assert_refused(jadmm.composite(loss, penalties.l1(0.1)), method.make(), "ladmm")


def test_gist_refuses_terms_with_no_joint_map():
    problem = jadmm.composite(losses.least_squares(X, Y), penalties.l1(0.1) @ X)
    assert_refused(problem, jadmm.gist(), "admm")


@pytest.mark.parametrize(
    "name", ["line_search", "residual_balancing", "spectral", "adaptive_penalty", "anderson"]
)
def test_a_deterministic_wrapper_refuses_a_stochastic_method(name):
    with pytest.raises(TypeError, match="a stochastic one takes geometric"):
        getattr(wrappers, name)(jadmm.saga_admm())


def a_million_unknowns(method):
    rng = np.random.default_rng(0)  # Given a seed, SciPy would shuffle all 2e9 positions.
    design = scipy.sparse.random_array((2000, 10**6), density=1e-6, random_state=rng, format="csr")
    if method.build is lasso:
        return jadmm.composite(losses.least_squares(design, np.ones(2000)), penalties.l1(0.1))
    parts = (penalties.l1(0.1), design), (penalties.squared_l2(1.0), operators.identity())
    return jadmm.separable([jadmm.block(*part) for part in parts], np.ones(2000))


@pytest.mark.parametrize("algorithm", [jadmm.admm, jadmm.ladmm])
def test_a_dense_factor_of_order_a_million_is_refused(algorithm):
    with pytest.raises(ValueError, match='limit of 20000; use linear_solver="cg"'):
        jadmm.solve(a_million_unknowns(ALGORITHMS["admm"]), algorithm(linear_solver="dense"))


@each(quick=FAMILIES)
def test_unasked_no_method_builds_a_dense_matrix_for_a_million_unknowns(method):
    problem = a_million_unknowns(method)
    state = jax.eval_shape((method.make() or jadmm.default_solver(problem)).init, problem)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) < 100 * 10**6
