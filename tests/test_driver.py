"""Statuses, stopping and the form of the answer."""

import subprocess
import sys
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jadmm
from jadmm import ConvergenceWarning, Status, losses, operators, penalties
from jadmm.problems.base import Certificate
from jadmm.utils import compat
from tests import oracles
from tests.marks import full

X, Y = oracles.base()


def lasso(weight=0.1, X=X, y=Y):
    return jadmm.composite(losses.least_squares(X, y), penalties.l1(weight))


def quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return jadmm.solve(*args, **options)


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jadmm;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'sklearn', 'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_solution_prints_a_summary():
    lines = str(jadmm.solve(lasso())).splitlines()
    assert lines[0].startswith("Solution: CONVERGED after")
    assert lines[3].endswith("float64[10], 3 nonzero")
    assert len(lines) == 4


def test_running_out_of_steps_warns_and_says_what_to_try():
    with pytest.warns(ConvergenceWarning, match="MAX_ITER after 1 iterations.*Raise max_iter"):
        assert not jadmm.solve(lasso(), max_iter=1).converged


@pytest.mark.parametrize("beta", [1e8, 1e14])
def test_tiny_steps_are_not_convergence(beta):
    solution = quietly(lasso(), jadmm.admm(beta), max_iter=2000)
    assert solution.status in (Status.MAX_ITER, Status.STALLED)
    assert solution.dual_residual > 0.1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_far_too_long_diverges_to_a_finite_point(dtype):
    lipschitz = np.linalg.norm(X, 2) ** 2 / 40
    solver = jadmm.ladmm(lipschitz / 100, delta=lipschitz / 100)
    with pytest.warns(ConvergenceWarning, match="DIVERGED"):
        solution = jadmm.solve(lasso(X=X.astype(dtype)), solver)
    assert np.isfinite(solution.x).all()
    assert np.isfinite(solution.objective)
    assert solution.iterations < 200


def test_an_unbounded_problem_is_not_converged():
    problem = jadmm.composite(losses.quadratic(np.diag([1.0, 0.0]), [0.0, 1.0]), penalties.l1(0.5))
    assert quietly(problem).status == Status.UNBOUNDED


@pytest.mark.parametrize("solver", [None, jadmm.admm()], ids=["default", "admm"])
def test_contradictory_constraints_are_infeasible(solver):
    def sums_to(total):
        line = penalties.box(total, total) @ np.ones((1, 2))
        return jadmm.composite(losses.squared_distance([3.0, -1.0]), penalties.nonnegative(), line)

    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        solution = jadmm.solve(sums_to(-1.0), solver)
    assert np.isfinite(solution.state.beta).all()
    for total in (1e-3, 1.0):
        np.testing.assert_allclose(jadmm.solve(sums_to(total), solver).x, [total, 0], atol=1e-5)


def test_an_unreachable_tolerance_stalls_at_the_best_point():
    problem = lasso(X=X.astype(np.float32))
    with pytest.warns(ConvergenceWarning, match="STALLED"):
        solution = jadmm.solve(problem, tol=1e-20, max_iter=100_000)
    assert solution.iterations < 5000
    np.testing.assert_allclose(solution.x, jadmm.solve(lasso()).x, atol=1e-5)


@full
@pytest.mark.parametrize(
    "solver", [None, jadmm.admm(), jadmm.ladmm()], ids=["default", "admm", "ladmm"]
)
def test_constraints_hold_after_an_early_stop(solver):
    chain = penalties.l1(0.5) @ operators.difference(3, 2)
    problem = jadmm.composite(
        losses.squared_distance([-1, 2e4, -3]), penalties.nonnegative(), chain
    )
    for steps in (0, 1, 3, None):
        assert quietly(problem, solver, max_iter=steps, init=-np.ones(3)).x.min() >= 0


def test_two_sets_are_both_met_after_an_early_stop():
    sets = penalties.l2_ball(0.5), penalties.box(0.1, 0.3)
    x = quietly(jadmm.composite(losses.least_squares(X, Y), *sets), max_iter=2).x
    assert 0.1 <= x.min() <= x.max() <= 0.3
    assert np.linalg.norm(x) <= 0.5 + 1e-14


@pytest.mark.parametrize("solver", [None, jadmm.admm()], ids=["default", "admm"])
def test_zeros_and_ties_are_exact_on_a_graph(solver):
    edges = oracles.cyclic_edges(10)
    F = oracles.graph_matrix(edges, 10)
    terms = penalties.l1(0.05), penalties.l1(0.1) @ operators.graph(edges, 10)
    x = np.asarray(jadmm.solve(jadmm.composite(losses.least_squares(X, Y), *terms), solver).x)
    expected = oracles.generalized_lasso("least_squares", X, Y, [(0.05, None), (0.1, F)])[1]
    np.testing.assert_array_equal(x == 0, abs(expected) < 1e-7)
    np.testing.assert_array_equal(F @ x == 0, abs(F @ expected) < 1e-7)


@pytest.mark.parametrize("solver", [None, jadmm.admm()], ids=["default", "admm"])
def test_column_scales_do_not_change_the_steps(solver):
    scales = np.logspace(-4, 4, 10)
    plain = jadmm.solve(lasso(np.full(10, 0.1)), solver)
    scaled = jadmm.solve(lasso(0.1 * scales, X * scales), solver)
    np.testing.assert_allclose(np.asarray(scaled.x) * scales, plain.x, atol=1e-6)
    assert abs(scaled.iterations - plain.iterations) <= 2


def test_a_warm_start_on_other_data_uses_none_of_the_old_factors():
    old = jadmm.solve(lasso(), jadmm.admm())
    other = oracles.base(seed=1)
    new = jadmm.solve(lasso(0.05, *other), jadmm.admm(), init=old)
    expected = oracles.generalized_lasso("least_squares", *other, [(0.05, None)])[0]
    assert float(new.objective) == pytest.approx(expected, rel=1e-6)
    assert jadmm.solve(lasso(0.2), jadmm.admm(), init=old).iterations > 0


def test_trace_takes_the_steps_of_solve_and_records_them():
    traced = jadmm.trace(lasso(), jadmm.admm(), 12, every=4, record=lambda state: state.x[0])
    solved = quietly(lasso(), jadmm.admm(), tol=0.0, max_iter=12)
    np.testing.assert_allclose(traced.x, solved.x, atol=1e-13)
    history = traced.history
    np.testing.assert_array_equal(history.iterations, [4, 8, 12])
    assert history.objective[-1] == pytest.approx(float(lasso().objective(traced.x)), rel=1e-13)
    assert history.recorded[-1] == traced.state.x[0]
    assert history.dual_residual[-1] < history.dual_residual[0]


def test_traced_bad_input_gives_a_status_in_its_own_lane():
    def one(X, y, weight, start):
        return jadmm.solve(lasso(weight, X, y), init=start)

    lanes = [np.repeat(np.asarray(a)[None], 6, axis=0) for a in (X, Y, 0.1, np.zeros(10))]
    lanes[0][1, 3, 4], lanes[1][2, 0], lanes[2][3], lanes[2][4] = np.inf, np.nan, -1, np.inf
    lanes[3][5, 2] = np.nan
    found = jax.vmap(one)(*lanes)
    np.testing.assert_array_equal(found.status, [Status.CONVERGED] + 5 * [Status.INVALID_INPUT])
    assert np.isnan(found.x[1:]).all()
    assert "1 CONVERGED, 5 INVALID_INPUT" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": np.full(10, np.nan)}, "init must be finite"),
        ({"init": np.zeros(9)}, r"init does not fit.*shape \(10,\)"),
        ({"tol": -1.0}, "tol must be finite and at least 0"),
        ({"max_iter": 2.5}, "max_iter must be an integer"),
        ({"solver": jadmm.admm}, "solver must be a Solver"),
        ({"solver": jadmm.admm([1.0, 2.0])}, "beta must be a number, or 1 for the terms"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jadmm.solve(lasso(), **options)


def test_a_wrong_pairing_names_solvers_that_fit():
    with pytest.raises(TypeError, match="gist needs a gradient; use admm"):
        jadmm.solve(jadmm.composite(losses.hinge(X, Y > 0), penalties.l1(0.1)), jadmm.gist())


def test_what_would_exhaust_memory_is_refused_before_it_is_built():
    design = scipy.sparse.eye_array(10, 10**6, format="csr")
    with pytest.raises(ValueError, match=r'limit of 20000; use linear_solver="cg"'):
        jadmm.solve(lasso(X=design, y=np.ones(10)), jadmm.admm(linear_solver="dense"))
    with pytest.raises(ValueError, match="limit of 4; raise `every`"):
        jadmm.trace(lasso(), jadmm.admm(), 10**9)


def test_dtypes_with_64_bit_mode_on_and_off():
    whole = np.round(X).astype(int)
    assert jadmm.solve(lasso(X=whole)).x.dtype == np.float64
    with compat.enable_x64(False):
        assert jadmm.solve(lasso(X=whole)).x.dtype == np.float32
        assert jadmm.solve(lasso()).converged
    assert jnp.zeros(1).dtype == np.float64


def test_the_data_is_neither_changed_nor_aliased_nor_compiled_in():
    design = X.copy()
    problem = lasso(X=design)
    before = jadmm.solve(problem).x
    np.testing.assert_array_equal(design, X)
    design[:] = 0
    np.testing.assert_array_equal(jadmm.solve(problem).x, before)
    program = jax.jit(jadmm.solve).lower(problem).as_text()
    assert "callback" not in program
    assert not any("constant" in line and "40x10" in line for line in program.splitlines())


@full
def test_a_flat_loss_does_not_hide_a_broken_constraint():
    rng = np.random.default_rng(0)
    A, c, x = rng.standard_normal((20, 12)), rng.standard_normal(12), cp.Variable(12)
    for diagonal in ([1e-4] + [1e-14] * 11, [1e-12] + [0.0] * 11, [1e-8] + [1.0] * 11):
        loss = losses.quadratic(np.diag(diagonal), c)
        solution = quietly(jadmm.composite(loss, penalties.box(-1.0, 1.0) @ A))
        least = oracles.clarabel(np.array(diagonal) @ x**2 / 2 + c @ x, [cp.abs(A @ x) <= 1])
        assert solution.converged
        assert abs(A @ solution.x).max() < 1 + 1e-5
        assert float(solution.objective) == pytest.approx(least, rel=1e-5)


@full
def test_an_offset_does_not_loosen_the_test_in_float32():
    y = np.repeat([0.0, 1, 0, 2], 25) + 0.1 * np.sin(np.arange(100) ** 2)

    def trend(y, solve=jax.jit(jadmm.solve)):  # noqa: B008
        loss = losses.squared_distance(np.float32(y))
        return solve(jadmm.composite(loss, penalties.l1(1.0) @ operators.difference(100, 2)))

    assert trend(y).converged
    assert trend(0.1 * np.arange(100)).converged  # Its optimum is zero.
    assert not trend(y + 1e4).converged  # No float32 x is within 1% of the optimum.
    rounded = trend(y + 1e4, jadmm.solve)
    assert rounded.converged
    np.testing.assert_allclose(rounded.x - 1e4, trend(y).x, atol=5e-3)


def test_a_loss_with_a_domain_does_not_diverge_at_its_edge():
    c = 3 * np.random.default_rng(0).standard_normal(8)
    loss = losses.from_function(lambda x: x @ (jnp.log(x) + c), np.ones(8) / 8, convex=True)
    solution = jadmm.solve(jadmm.composite(loss, penalties.simplex()))
    np.testing.assert_allclose(solution.x, np.exp(-c) / np.exp(-c).sum(), atol=1e-5)


class Nearest(jadmm.Problem):
    """A user's own problem, with no more than the driver needs: minimise ½‖x − y‖²."""

    y: jax.Array

    dtype = np.dtype(float)

    def initial_state(self, x0=None):
        unknown, count = jnp.array(np.inf, float), jnp.zeros((), jnp.int32)
        return jadmm.State(0 * self.y, (), (), jnp.ones(()), (), unknown, unknown, count, ())

    def unpack(self, variable):
        return variable, None

    def certify(self, state, exact=False, tol=None):
        error = jnp.linalg.norm(state.x - self.y)
        return Certificate(state.x, error**2 / 2, 0 * error, error)


class Halving(jadmm.Solver):
    def step(self, problem, state):
        return state.replace(x=(state.x + problem.y) / 2, count=state.count + 1)


@full
def test_a_problem_of_ones_own_is_judged_by_its_own_certificate():
    found = jadmm.solve(Nearest(jnp.array([1.0, 2.0])), Halving())
    assert found.converged
    np.testing.assert_allclose(found.x, [1, 2], atol=1e-6)
