"""`INFEASIBLE` and `UNBOUNDED`: that they come, with true evidence, and only where they should."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import jadmm
from jadmm import Status, losses, penalties
from tests.marks import full, in_full

N, M = 10, 20


def program(Q, c, A, low, high):
    return jadmm.composite(losses.quadratic(Q, c, convex=True), penalties.box(low, high) @ A)


@jax.jit
def solve(*data, init=None):
    return jadmm.solve(program(*data), init=init)


def controller(level):
    """Ten inputs in [−1, 1] keep level + 0.1·cumsum(u) in [−1, 1]: so only up to 1.1."""
    T, ones = 0.1 * np.tri(N), np.ones(N)
    bounds = np.r_[-ones, -1 - level * ones], np.r_[ones, 1 - level * ones]
    return T.T @ T + 0.1 * np.eye(N), T.T @ (level * ones), np.r_[np.eye(N), T], *bounds


def assert_separates(y, A, low, high, accuracy=1e-6):
    y = np.asarray(y, float)
    assert abs(y).max() == pytest.approx(1)
    assert abs(A.T @ y).max() < accuracy
    assert high[y > 0] @ y[y > 0] + low[y < 0] @ y[y < 0] < 0


def assert_descends(d, Q, c, A, low, high, accuracy=1e-6):
    d = np.asarray(d, float)
    assert c @ d < -1e-3
    assert abs(Q @ d).max() < accuracy
    assert np.r_[(A @ d)[high < np.inf], -(A @ d)[low > -np.inf]].max(initial=0) < accuracy


@pytest.mark.parametrize("level", [1.101, 1.3, 2.0, 3.0, -2.5])
def test_a_controller_out_of_range_is_infeasible(level):
    found = solve(*controller(level))
    assert found.status == Status.INFEASIBLE
    assert found.iterations < 100
    assert_separates(found.multiplier[0], *controller(level)[2:])


@full
def test_warm_starts_pass_in_and_out_of_feasibility():
    found = solve(*controller(0.5))
    for level in [1.0, 1.5, 3.0, 1.099, 2.0, 0.0]:
        found = solve(*controller(level), init=found)
        assert found.status == (Status.INFEASIBLE if level > 1.1 else Status.CONVERGED)
        assert found.iterations < 100


@pytest.mark.parametrize("dtype", [np.float64, *in_full(np.float32)])
def test_random_programs_get_the_verdict_of_highs(dtype):
    rng, verdicts, accuracy = np.random.default_rng(5), [], 100 * np.finfo(dtype).eps ** 0.5
    for _ in range(40):
        B, A, c = (
            rng.normal(size=(rng.choice([0, 3]), N)),
            rng.normal(size=(M, N)),
            rng.normal(size=N),
        )
        high = np.where(np.arange(M) < rng.integers(8, 2 * M), rng.normal(size=M), np.inf)
        is_equal = (rng.random(M) < 0.15) & (high < np.inf)
        low, is_upper = np.where(is_equal, high, -np.inf), ~is_equal & (high < np.inf)
        rows = A[is_upper], high[is_upper], A[is_equal], high[is_equal]
        is_feasible = scipy.optimize.linprog(0 * c, *rows, (None, None)).status == 0
        flat = np.r_[A[is_equal], B]
        has_ray = (
            scipy.optimize.linprog(c, rows[0], 0 * rows[1], flat, 0 * flat[:, 0], (-1, 1)).fun
            < -1e-9
        )
        data = B.T @ B, c, A, low, high
        found = solve(*(array.astype(dtype) for array in data))
        verdicts.append(int(found.status))
        if found.status == Status.INFEASIBLE:
            assert not is_feasible
            assert_separates(found.multiplier[0], *data[2:], accuracy)
        elif found.status == Status.UNBOUNDED:
            assert has_ray
            assert found.objective == -np.inf
            assert_descends(found.x, *data, accuracy)
        elif found.converged or dtype == np.float64:
            assert (bool(found.converged), is_feasible, has_ray) == (True, True, False)
    counts = np.bincount(verdicts)[[Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED]]
    assert counts.min() >= 3
    assert counts.sum() >= 38


@pytest.mark.parametrize("small", [1e-3, 1e-5, 1e-7])
def test_a_solution_that_is_only_far_away_gets_neither(small):
    def padded(curvature, c, rows, low, high):
        A, free = np.eye(M, N, -2), np.full(M - 2, np.inf)
        A[:2, :2] = rows
        Q, c = np.diag(np.r_[curvature, np.ones(N - 2)]), np.r_[c, np.zeros(N - 2)]
        return Q, c, A, np.r_[low, -free], np.r_[high, free]

    inf = np.inf
    for data in [
        padded([1, 1], [0, 0], [[1, -small], [1, 0]], [1, -inf], [inf, 0]),
        padded([1, 1], [0, 0], [[1, 1], [1, 1 + small]], [1, -inf], [inf, 0]),
        padded([0, 1], [-1, 0], [[small, -1], [0, 0]], [-inf, -1], [0, 1]),
        padded([0, 0], [-1, -1], np.eye(2), [0, 0], [1 / small, 1 / small**2]),
        padded([0, 0], [-1, -1], [[1, -1], [-1, 1 + small]], [-inf, -inf], [1, 1]),
    ]:
        assert Status(int(solve(*data).status)) not in (Status.INFEASIBLE, Status.UNBOUNDED)


@full
def test_an_eager_float32_verdict_is_confirmed_in_float64():
    rows, bounds = [[1, 1], [1, 1 + 2e-5]], ([1, -np.inf], [np.inf, 0])
    data = (np.asarray(a, np.float32) for a in (np.eye(2), [0, 0], rows, *bounds))
    assert jadmm.solve(program(*data)).converged


@full
@pytest.mark.parametrize("weight", [0.5, 2.0])
@pytest.mark.parametrize("solver", [None, jadmm.admm(1.0)])
def test_a_penalty_bounds_a_linear_loss_only_if_it_is_steeper(weight, solver):
    loss = losses.quadratic(np.diag([0.0, 1.0]), [-1.0, 3.0])
    found = jax.jit(jadmm.solve)(jadmm.composite(loss, penalties.l1(weight)), solver)
    assert found.status == (Status.UNBOUNDED if weight < 1 else Status.CONVERGED)
    np.testing.assert_allclose(found.x, [1, 0] if weight < 1 else [0, -1], atol=1e-5)


@full
@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_large_sparse_program(status):
    size = 2100
    A = sp.eye_array(size, format="csr") - sp.eye_array(size, k=1)
    A = sp.vstack([A, sp.eye_array(1, size)], format="csr")
    low = np.r_[np.full(size, 0.1), -np.inf]
    high = np.r_[np.full(size, np.inf), 5.0 if status == Status.INFEASIBLE else np.inf]
    data = sp.csr_array((size, size)), -np.ones(size), A, low, high
    with pytest.warns(jadmm.ConvergenceWarning, match=status.name):
        found = jadmm.solve(program(*data))
    assert found.iterations < 60
    if status == Status.INFEASIBLE:
        assert_separates(found.multiplier[0], *data[2:])
    else:
        assert_descends(found.x, *data)
    high[-1] = 500.0
    relaxed = jadmm.solve(program(*data), init=found)
    assert relaxed.converged
    np.testing.assert_allclose(relaxed.x, 500 - 0.1 * np.arange(size), rtol=1e-5)


@full
def test_the_graphical_lasso_of_an_indefinite_matrix_is_unbounded():
    S = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    with pytest.warns(jadmm.ConvergenceWarning, match="UNBOUNDED.*along solution.x"):
        found = jadmm.solve(jadmm.models.graphical_lasso(S, 0.05))
    D = np.asarray(found.x[0])
    assert found.iterations <= 200
    assert np.linalg.eigvalsh(D)[0] > -1e-12
    assert np.sum(S * D) + 0.05 * abs(D - np.diag(np.diag(D))).sum() < 0
