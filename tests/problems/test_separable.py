"""Separable problems and their solvers, against NumPy transcriptions, SciPy and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import jadmm
from experiments.baselines.multi_block import naive_pursuit
from jadmm import Status, block, losses, operators, penalties, separable, solve, wrappers
from tests.marks import full
from tests.oracles import clarabel


def gaussian(count=5, rows=12, columns=6, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((count, rows, columns)), rng.standard_normal(rows)


def pursuit(A, b, weight=1.0, **options):
    """The paper's problem (15)."""
    return separable([block(penalties.l1(weight), part, **options) for part in A], b)


def linear_program(A, b):
    M = np.hstack(A)
    return scipy.optimize.linprog(np.ones(2 * M.shape[1]), A_eq=np.hstack([M, -M]), b_eq=b).fun


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def square_norm(A):
    return np.linalg.norm(A, 2) ** 2


def after(problem, solver, steps):
    state = jadmm.trace(problem, solver, steps, every=steps).state
    return problem.unpack(state.x)[0], state


def test_algorithm_1_and_its_ergodic_average():
    A, b = gaussian()
    eta = [1.02 * 5 * square_norm(part) for part in A]
    x, dual, beta, total, weight = np.zeros((5, 6)), np.zeros(12), 0.05, 0, 0
    for _ in range(30):
        guess = dual + beta * (np.einsum("kij,kj->i", A, x) - b)
        taus = [e * beta for e in eta]
        new = np.array([soft(x[i] - A[i].T @ guess / t, 1 / t) for i, t in enumerate(taus)])
        dual = dual + beta * (np.einsum("kij,kj->i", A, new) - b)
        total, weight = total + new / beta, weight + 1 / beta
        change = beta * max(np.sqrt(eta) * np.linalg.norm(new - x, axis=1)) / np.linalg.norm(b)
        x, beta = new, beta * (1.5 if change < 0.01 else 1)
    assert 0.1 < beta < 0.05 * 1.5**29  # Both branches of the rule were taken.

    solver = wrappers.adaptive_penalty(jadmm.ladmpsap(0.05), 1.5, threshold=0.01)
    solver = wrappers.average(solver, weighting="inverse_beta")
    found = jadmm.trace(pursuit(A, b), solver, 30, every=30)
    np.testing.assert_allclose(found.state.x[0], x, atol=1e-11)
    np.testing.assert_allclose(found.state.multiplier[0], dual, atol=1e-11)
    np.testing.assert_allclose(found.state.beta, beta)
    np.testing.assert_allclose(np.array(found.x), total / weight, atol=1e-11)


def test_algorithm_2_keeps_a_copy_in_the_set():
    (A, b), beta, radius = gaussian(3), 0.7, 0.1
    x, y, normal, dual = np.zeros((3, 6)), np.zeros((3, 6)), np.zeros((3, 6)), np.zeros(12)
    for _ in range(12):
        guess, push = dual + beta * (np.einsum("kij,kj->i", A, x) - b), normal + beta * (x - y)
        for i in range(3):
            tau = 1.02 * (3 * square_norm(A[i]) + 2) * beta
            x[i] = soft(x[i] - (A[i].T @ guess + push[i]) / tau, 1 / tau)
            y[i] += push[i] / (2.04 * beta)
            y[i] *= radius / max(np.linalg.norm(y[i]), radius)
        dual, normal = dual + beta * (np.einsum("kij,kj->i", A, x) - b), normal + beta * (x - y)
    assert np.linalg.norm(y, axis=1).max() == pytest.approx(radius)

    problem = pursuit(A, b, constraint=penalties.l2_ball(radius))
    _, state = after(problem, jadmm.ladmpsap(beta), 12)
    found = (*state.x, *state.z, *state.multiplier)
    for array, expected in zip(found, (x, y, dual, normal), strict=True):
        np.testing.assert_allclose(array, expected, atol=1e-11)


def smooth_pair():
    rng = np.random.default_rng(1)
    X, S = rng.standard_normal((30, 6)), rng.standard_normal((8, 6))
    y = np.sign(X[:, 0] + rng.standard_normal(30))
    fit = block(None, S, smooth=losses.logistic(X, y))
    return X, y, S, separable([fit, block(penalties.l1(0.02), -operators.identity())], 0)


def test_algorithm_3_linearises_the_smooth_part():
    X, y, S, problem = smooth_pair()

    def gradient(w):
        return -X.T @ (y * scipy.special.expit(-y * (X @ w))) / 30

    w, z, dual, beta = np.zeros(6), np.zeros(8), np.zeros(8), 0.3
    for _ in range(10):
        guess, old = dual + beta * (S @ w - z), (w, z)
        first, second = square_norm(X) / 120 + 2.04 * square_norm(S) * beta, 2.04 * beta
        w, z = w - (gradient(w) + S.T @ guess) / first, soft(z + guess / second, 0.02 / second)
        dual = dual + beta * (S @ w - z)
    solver = jadmm.ladmpsap(beta)
    before = after(problem, solver, 9)[1]
    state = jax.jit(solver.step)(problem, before)
    np.testing.assert_allclose(np.concatenate(state.x), np.concatenate([w, z]), atol=1e-11)

    change = gradient(w) - gradient(old[0]) - first * (w - old[0])
    measure = max(
        np.linalg.norm(change) / square_norm(S) ** 0.5, second * np.linalg.norm(z - old[1])
    )
    found = jax.jit(solver.stationarity)(problem, before, state) * state.units.size  # b is zero.
    assert found == pytest.approx(measure)


def test_ladmap_alternates():
    (A, b), beta = gaussian(2), 0.4
    x, dual = np.zeros((2, 6)), np.zeros(12)
    for _ in range(10):
        for i in range(2):
            tau = 1.02 * square_norm(A[i]) * beta
            guess = dual + beta * (A[0] @ x[0] + A[1] @ x[1] - b)
            x[i] = soft(x[i] - A[i].T @ guess / tau, 1 / tau)
        dual = dual + beta * (A[0] @ x[0] + A[1] @ x[1] - b)
    found, state = after(pursuit(A, b), jadmm.ladmap(beta), 10)
    np.testing.assert_allclose(np.array(found), x, atol=1e-11)
    np.testing.assert_allclose(state.multiplier[0], dual, atol=1e-11)


@pytest.mark.parametrize("solver", [None, jadmm.ladmap(), jadmm.ladmpsap()])
def test_smooth_block_and_zero_b(solver):
    X, y, S, problem = smooth_pair()
    w = cp.Variable(6)
    best = clarabel(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / 30 + 0.02 * cp.norm1(S @ w))
    solution = solve(problem, solver)
    assert solution.objective == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(solution.x[0], w.value, atol=1e-4)


def test_the_naive_method_diverges_where_ladmpsap_converges():
    # Chen, He, Ye and Yuan's counterexample, extended from three blocks to five.
    A, b = 1.0 + (np.add.outer(range(5), range(5)) >= 5)[:, :, None], gaussian(rows=5)[1]
    assert naive_pursuit(A, b, 1.0, 2000)[-1] > 1e6
    solver = wrappers.adaptive_penalty(jadmm.ladmpsap(1.0))
    solution = solve(pursuit(A, b), solver, max_iter=10**6)
    assert solution.objective == pytest.approx(linear_program(A, b), rel=1e-5)


@pytest.mark.parametrize(
    ("data", "weight", "columns"), [(1, 1, 1), (1e-6, 1, 1), (1e6, 1e-6, 1), (1, 1e6, 1e4)]
)
def test_any_scale_gives_the_optimum(data, weight, columns):
    A, b = gaussian()
    solution = solve(pursuit(A * columns, b * data, weight))
    assert solution.objective == pytest.approx(
        linear_program(A, b) * data * weight / columns, rel=1e-5
    )
    assert solution.iterations < 1000
    assert np.count_nonzero(np.array(solution.x)) == 12  # A vertex.


def test_zero_data_resuming_and_warm_starts():
    A, b = gaussian()
    zero = solve(pursuit(A, 0 * b))
    assert zero.iterations <= 1 and not np.any(np.array(zero.x))
    problem = pursuit(A, b)
    with pytest.warns(jadmm.ConvergenceWarning):
        half = solve(problem, max_iter=20)
        resumed, whole = solve(problem, max_iter=20, init=half), solve(problem, max_iter=40)
    np.testing.assert_array_equal(resumed.state.x[0], whole.state.x[0])
    best = solve(problem)
    assert solve(problem, init=best).iterations == 0
    assert problem.objective(list(best.x)) == pytest.approx(best.objective)


def test_a_huge_beta_is_not_convergence_and_the_papers_rule_stops():
    problem = pursuit(*gaussian())
    with pytest.warns(jadmm.ConvergenceWarning, match="STALLED"):
        stop = jadmm.ladmpsap_rule(1e-3, 1e-3)
        rough = solve(problem, wrappers.geometric(jadmm.ladmpsap(0.3), 1.0), stop=stop)
    residual = np.einsum("kij,kj->i", gaussian()[0], np.array(rough.x)) - gaussian()[1]
    assert 1e-5 < np.linalg.norm(residual) / np.linalg.norm(gaussian()[1]) < 1e-3
    with pytest.warns(jadmm.ConvergenceWarning):
        assert not solve(problem, wrappers.geometric(jadmm.ladmpsap(1e8), 1.0), stop=stop).converged


@full
def test_mixed_blocks_with_several_constraints():
    rng = np.random.default_rng(2)
    A, B, C, D = (rng.standard_normal(shape) for shape in [(5, 4), (5, 4), (5, 7), (2, 4)])
    b, c = rng.standard_normal(5), 0.1 * rng.standard_normal(2)
    ball, orthant = penalties.l2_ball(0.3), penalties.nonnegative()
    u, v, w, e = cp.Variable(4), cp.Variable(7), cp.Variable(4), cp.Variable(5)
    best = clarabel(
        0.1 * cp.norm1(u) + cp.norm1(v) + 0.2 * cp.norm1(w) + 2 * cp.sum_squares(e),
        [A @ u + C @ v + B @ w + e == b, D @ (u - w) == c, v >= 0]
        + [cp.norm(part) <= 0.3 for part in (u, w)],
        tol=1e-9,
    )
    steps = []
    for scale in (1.0, 1e6):
        blocks = [
            block(penalties.l1(0.1), {"fit": A, "tie": scale * D}, constraint=ball),
            block(
                penalties.l1(1.0), {"fit": scipy.sparse.csr_array(C), "tie": None}, None, orthant
            ),
            block(penalties.l1(0.2), {"fit": B, "tie": -scale * D}, constraint=ball),
            block(penalties.squared_l2(2.0), {"fit": operators.identity(), "tie": None}),
        ]
        problem = separable(blocks, {"fit": b, "tie": scale * c})
        solution = solve(problem)
        steps.append(solution.iterations)
        assert solution.objective == pytest.approx(best, rel=1e-5)
        for found, expected in zip(solution.x, (u, v, w, e), strict=True):
            np.testing.assert_allclose(found, expected.value, atol=1e-3)
    assert len(problem.stacks) == 3 and steps[1] < 2 * steps[0]
    with pytest.warns(jadmm.ConvergenceWarning):
        early = solve(problem, max_iter=3)
    assert np.isfinite(problem.objective(early.x))  # Every set is respected.


@pytest.mark.parametrize("solver", [None, jadmm.ladmpsap()])
def test_infeasible(solver):
    def problem(b):
        return separable([block(None, [[1.0]], constraint=penalties.nonnegative())] * 2, [b])

    with pytest.warns(jadmm.ConvergenceWarning, match="INFEASIBLE"):
        solution = solve(problem(-1.0), solver)
    assert solution.status == Status.INFEASIBLE and np.isfinite(solution.state.beta)
    assert sum(solve(problem(1.0), solver).x) == pytest.approx(1, abs=1e-5)


def test_inconsistent_equations_and_small_sets_are_infeasible():
    A, b = gaussian()
    repeated = A.copy()
    repeated[:, 1] = repeated[:, 0]
    for problem in pursuit(repeated, b), pursuit(A, b, constraint=penalties.l2_ball(0.01)):
        with pytest.warns(jadmm.ConvergenceWarning, match="INFEASIBLE"):
            solve(problem)
    b[1] = b[0]
    assert solve(pursuit(repeated, b)).objective == pytest.approx(
        linear_program(repeated, b), rel=1e-5
    )


@full
def test_float32_lanes_with_a_bad_one():
    A, b = (array.astype(np.float32) for array in gaussian())
    weights = jnp.array([0.001, 10, jnp.nan, -1], jnp.float32)
    solution = jax.jit(jax.vmap(lambda weight: solve(pursuit(A, b, weight))))(weights)
    assert solution.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID_INPUT] * 2
    assert solution.x[-1].shape == (4, 6) and solution.x[0].dtype == np.float32
    np.testing.assert_allclose(
        solution.objective[:2], weights[:2] * linear_program(A, b), rtol=1e-3
    )


def test_rows_of_any_scale_give_the_optimum():
    (A, b), rows = gaussian(), np.geomspace(1e-5, 1e5, 12)
    problem = pursuit(A * rows[:, None], b * rows)
    assert solve(problem).objective == pytest.approx(linear_program(A, b), rel=1e-5)


@full
def test_a_small_row_counts_in_the_certificate():
    def with_first_row_times(factor):
        (A, b), rows = gaussian(), np.array([factor] + [1] * 11)
        return pursuit(A * rows[:, None], b * rows)

    without = solve(with_first_row_times(0.0))
    solution = solve(with_first_row_times(1e-9), init=without)
    assert solution.objective == pytest.approx(linear_program(*gaussian()), rel=1e-5)
    assert solution.objective > 1.001 * without.objective


@full
def test_a_small_column_is_not_infeasibility():
    A, orthant = np.diag(np.float32([1, 1e-4])), penalties.nonnegative()
    solution = solve(pursuit([A], np.float32([1, 1]), constraint=orthant))
    np.testing.assert_allclose(solution.x[0], [1, 1e4], rtol=1e-3)
    with pytest.warns(jadmm.ConvergenceWarning, match="INFEASIBLE"):
        solve(pursuit([A], np.float32([1, -1]), constraint=orthant))


def test_one_traced_number_fills_several_constraints():
    A, _ = gaussian()
    sides = jax.jit(lambda b: pursuit([(A[0], A[1][:3])], b).b)(2.0)
    assert [side.tolist() for side in sides] == [[2] * 12, [2] * 3]


@full
def test_the_program_does_not_grow_with_the_blocks():
    def lines(count):
        return jax.jit(solve).lower(pursuit(*gaussian(count, 4, 2))).as_text().count("\n")

    assert lines(1000) <= 1.02 * lines(10)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda A, b: pursuit([A[0], A[1][:5], A[2]], b), ValueError, r"blocks\[1\]"),
        (lambda A, b: pursuit([A[0], A[1][:5]], 0), ValueError, r"blocks\[1\]"),
        (lambda A, b: pursuit(A, b, np.ones(3)), ValueError, r"blocks\[0\].*broadcast"),
        (lambda A, b: pursuit([A[0], (A[1], None)], b), ValueError, r"blocks\[1\].*nested"),
        (lambda A, b: pursuit([(A[0], A[1])], b), ValueError, "b must be nested"),
        (lambda A, b: pursuit([(A[0], None)], (b, b)), ValueError, "constraint 1"),
        (lambda A, b: pursuit([operators.identity()], 0), ValueError, "no known shape"),
        (lambda A, b: pursuit(A, b * np.nan), ValueError, "b must be finite"),
        (lambda A, b: pursuit([], b), ValueError, "at least one block"),
        (lambda A, b: separable([A[0]], b), TypeError, r"blocks\[0\]"),
        (lambda A, b: separable([block(penalties.nuclear(1), A[0])], b), ValueError, "matrix"),
        (lambda A, b: pursuit(A, b, constraint=penalties.l1(1)), TypeError, "must be a set"),
        (lambda A, b: block(None, A[0], losses.hinge(A[0], b > 0)), TypeError, "gradient"),
        (lambda A, b: solve(pursuit(A, b), jadmm.ladmap()), TypeError, "use ladmpsap"),
        (lambda A, b: solve(pursuit(A, b), jadmm.admm()), TypeError, "ladmpsap"),
        (lambda A, b: solve(pursuit(A, b), init=[b] * 5), ValueError, "block 0"),
        (lambda A, b: solve(pursuit(A, b), jadmm.ladmpsap(eta=[1.0])), ValueError, "eta"),
        (lambda A, b: jadmm.ladmpsap(-1.0), ValueError, "beta"),
    ],
)
def test_errors_name_their_cause(build, error, message):
    with pytest.raises(error, match=message):
        build(*gaussian())
