"""Completion from stored entries, against Clarabel and NumPy."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jadmm
from jadmm import Status, solve
from jadmm.default import factored
from jadmm.models import matrix_completion, sparse_completion
from tests.marks import full
from tests.oracles import clarabel

SHAPE = 9, 7


def ratings(seed=0, shape=SHAPE, count=45, rank=2, noise=0.2):
    rng = np.random.default_rng(seed)
    rows, columns = np.divmod(rng.choice(np.prod(shape), count, replace=False), shape[1])
    M = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    return stored(M[rows, columns] + noise * rng.standard_normal(count), rows, columns, shape)


def stored(values, rows, columns, shape=SHAPE):
    return scipy.sparse.coo_array((values, (rows, columns)), shape)


def dense(x):
    left, values, right = map(np.asarray, (x.left, x.values, x.right))
    return (left * values) @ right.T


def reference(Y, mu, offsets=False):
    """The optimum, and the fitted values on the stored entries."""
    X, a, b = cp.Variable(Y.shape), cp.Variable(Y.shape[0]), cp.Variable(Y.shape[1])
    fit = X[Y.row, Y.col] + (a[Y.row] + b[Y.col] if offsets else 0)
    return clarabel(cp.sum_squares(fit - Y.data) / 2 + mu * cp.normNuc(X), tol=1e-9), fit.value


def duality_gap(Y, mu, x):
    """Relative, with the misfit scaled into the dual's feasible set."""
    X = dense(x).astype(float)
    misfit = Y.data - X[Y.row, Y.col]
    value = misfit @ misfit / 2 + mu * np.linalg.norm(X, "nuc")
    dual = misfit / max(np.linalg.norm(stored(misfit, Y.row, Y.col, Y.shape).toarray(), 2) / mu, 1)
    return 1 - (dual @ Y.data - dual @ dual / 2) / value


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize(("scale", "mu"), [(1, 1), (1, 0.02), (1e-8, 0.3), (1e8, 0.3), (1, 100)])
def test_the_answer_is_that_of_the_convex_problem(scale, mu, offsets):
    Y = ratings()
    best, fit = reference(Y, mu, offsets)
    problem = sparse_completion(scale * Y, scale * mu, offsets=offsets)
    solution = solve(problem)
    x, rank = solution.x, int(solution.x.rank)
    assert solution.objective / scale**2 == pytest.approx(best, rel=1e-7)
    assert problem.objective(x) == pytest.approx(float(solution.objective), rel=1e-12)
    np.testing.assert_allclose(x.at(Y.row, Y.col) / scale, fit, atol=1e-3)
    assert np.all(np.diff(x.values) <= 0) and not np.any(x.values[rank:])
    for vectors in map(np.asarray, (x.left, x.right)):
        np.testing.assert_allclose(vectors.T @ vectors, np.diag(x.values > 0), atol=1e-12)
    if offsets:
        sums = np.asarray(x.row_offsets)[Y.row].sum(), np.asarray(x.column_offsets)[Y.col].sum()
        np.testing.assert_allclose(sums, 0, atol=1e-12 * scale)


@full
def test_a_wide_matrix_gives_the_transposed_answer():
    tall, wide = (solve(sparse_completion(Y, 0.5)).x for Y in (ratings(), ratings().T))
    np.testing.assert_allclose(dense(wide).T, dense(tall), atol=1e-4)


def test_a_stored_zero_is_seen_and_a_duplicate_is_a_second_measurement():
    Y = ratings()
    Y.data[:5] = 0
    Y.row[-4:], Y.col[-4:] = Y.row[5:9], Y.col[5:9]
    before = Y.copy()
    assert solve(sparse_completion(Y, 0.5)).objective == pytest.approx(reference(Y, 0.5)[0])
    assert np.array_equal(Y.data, before.data) and np.array_equal(Y.coords, before.coords)


@pytest.mark.parametrize("offsets", [False, True])
def test_an_empty_row_or_column_is_fitted_by_zeros(offsets):
    Y = ratings(shape=(8, 6), count=40)
    Y = stored(Y.data, Y.row + 1, Y.col + 1)
    elsewhere = solve(sparse_completion(ratings(), 0.5, offsets=offsets))
    for init in (None, elsewhere):
        solution = solve(sparse_completion(Y, 0.5, offsets=offsets), init=init)
        x = solution.x
        assert solution.objective == pytest.approx(reference(Y, 0.5, offsets)[0])
        assert not np.any(x.left[0]) and not np.any(x.right[0])
        assert x.at(0, 0) == (x.mean if offsets else 0)


def test_the_dense_form_reads_only_its_mask():
    Y = ratings(shape=(8, 6), count=40)
    Y = stored(Y.data, Y.row + 1, Y.col + 1)
    Y.data[:5] = 0
    mask = stored(np.ones(Y.nnz, bool), Y.row, Y.col).toarray()
    halves = stored(np.tile(Y.data / 2, 2), np.tile(Y.row, 2), np.tile(Y.col, 2))
    found, expected = solve(matrix_completion(halves, mask, 0.5)), solve(sparse_completion(Y, 0.5))
    assert 0.5 * found.objective == pytest.approx(float(expected.objective), rel=1e-5)
    np.testing.assert_allclose(found.x[0], dense(expected.x), atol=1e-3)
    np.testing.assert_allclose([*found.x[0][0], *found.x[0][:, 0]], 0, atol=1e-9)


def test_every_format_gives_the_same_problem():
    Y = ratings()
    Y.data = np.round(Y.data)
    padded = BCOO(
        (np.append(Y.data, np.nan), np.vstack([np.transpose(Y.coords), SHAPE])), shape=SHAPE
    )
    forms = Y.tocsr(), scipy.sparse.csc_matrix(Y), stored(Y.data.astype(int), *Y.coords)
    best = reference(Y, 0.5)[0]
    for form in (*forms, padded, BCSR.from_scipy_sparse(Y.tocsr())):
        assert solve(sparse_completion(form, 0.5)).objective == pytest.approx(best)


@full
def test_a_fit_of_too_low_a_rank_is_not_converged():
    Y = ratings()
    free = solve(sparse_completion(Y, 1.0))
    assert free.x.rank == 3
    with pytest.warns(jadmm.ConvergenceWarning, match="max_rank=1"):
        capped = solve(sparse_completion(Y, 1.0, max_rank=1))
    assert capped.status == Status.STALLED and capped.iterations < 15
    misfit = stored(Y.data - capped.x.at(*Y.coords), *Y.coords).toarray()
    np.testing.assert_allclose(misfit @ capped.x.right, capped.x.left, atol=1e-5)
    excess = np.linalg.norm(misfit, 2) - 1
    assert jadmm.optimality(sparse_completion(Y, 1.0), capped).dual_residual == pytest.approx(
        excess
    )


@full
def test_under_jit_and_vmap_in_float32_a_bad_lane_is_alone():
    Y = ratings()

    def fit(values, indices, mu):
        return solve(sparse_completion(BCOO((values, indices), shape=SHAPE), mu, max_rank=3))

    values = np.float32([Y.data, Y.data, Y.data, np.append(Y.data[1:], np.inf)])
    weights = np.float32([1, 0.02, -1, 1])
    found = jax.jit(jax.vmap(fit, (0, None, 0)))(values, np.transpose(Y.coords), weights)
    expected = Status.CONVERGED, Status.STALLED, Status.INVALID_INPUT, Status.INVALID_INPUT
    assert found.status.tolist() == list(expected) and found.x.left.dtype == np.float32
    assert found.objective[0] == pytest.approx(reference(Y, 1.0)[0], rel=1e-5)
    assert found.x.at([0, 1, 2], 3).shape == (4, 3)


@full
@pytest.mark.parametrize("offsets", [False, True])
def test_derivatives_match_differences(offsets):
    Y, rng = ratings(), np.random.default_rng(1)
    indices, direction = np.transpose(Y.coords), rng.standard_normal(Y.nnz)

    def outputs(point, tol):
        observed = BCOO((Y.data + point[0] * direction, indices), shape=SHAPE)
        solution = solve(sparse_completion(observed, point[1], offsets=offsets), tol=tol)
        x = solution.x
        return jnp.stack(
            [solution.objective, x.at(3, 4), x.at(0, 1), x.values[1], x.left[2, 0] ** 2]
        )

    point, values = np.array([0, 0.8]), jax.jit(outputs)
    changes = [values(point + h, 1e-12) - values(point - h, 1e-12) for h in 1e-5 * np.eye(2)]
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(outputs))(point, 1e-7)
        np.testing.assert_allclose(found.T, np.divide(changes, 2e-5), rtol=1e-4, atol=1e-6)


@full
def test_the_rank_grows_along_a_path():
    Y, weights = ratings(shape=(90, 70), count=4000, rank=3, noise=1), [200.0, 15.0, 4.0]
    found = jadmm.path(lambda mu: sparse_completion(Y, mu), weights)
    assert found.converged.all() and found.x.rank[0] == 0 and found.x.rank[2] > 32
    for k, mu in enumerate(weights):
        assert duality_gap(Y, mu, jax.tree.map(lambda leaf, k=k: leaf[k], found.x)) < 1e-5


@full
@pytest.mark.parametrize("max_rank", [None, 60])
def test_a_traced_path_grows_within_its_cap(max_rank, monkeypatch):
    monkeypatch.setattr(factored, "LEAST_WORK", 2**18)  # So that steps take only some columns.
    Y = ratings(shape=(90, 70), count=4000, rank=3, noise=1)
    Y.data = np.float32(Y.data)

    def build(mu):
        return sparse_completion(Y, mu, max_rank=max_rank)

    found = jax.jit(lambda weights: jadmm.path(build, weights))(np.float32([15, 4]))
    assert found.converged.tolist() == [True, max_rank is not None]
    assert max_rank is None or duality_gap(Y, 4, jax.tree.map(lambda a: a[1], found.x)) < 1e-3


@full
@pytest.mark.parametrize(
    "Y",
    [
        stored([], [], []),
        stored([3.0], [0], [0], (1, 1)),
        stored([3.0, -1, 2], [0, 0, 0], [0, 5, 99], (1, 100)),
        3 * scipy.sparse.eye_array(20, 300).tocoo(),  # Every singular value is the same.
    ],
)
def test_degenerate_patterns(Y):
    solution = solve(sparse_completion(Y, 1.0))
    left, values, right = np.linalg.svd(Y.toarray(), full_matrices=False)
    X = (left * np.maximum(values - 1, 0)) @ right
    best = np.sum((X - Y.toarray()) ** 2) / 2 + np.linalg.norm(X, "nuc")
    assert solution.objective == pytest.approx(best)


@full
def test_a_matrix_too_large_to_form():
    Y = ratings()
    spread = stored(Y.data, 10**4 * Y.row, 10**3 * Y.col, (10**5, 10**4))
    solution = solve(sparse_completion(spread, 1.0, max_rank=3), tol=1e-4)
    assert solution.objective == pytest.approx(reference(Y, 1.0)[0])


def test_a_saved_solution_resumes_and_predicts():
    problem = sparse_completion(ratings(), 0.5)
    problem, solution = pickle.loads(pickle.dumps((problem, solve(problem))))
    assert solve(problem, init=solution).iterations == 0
    rows, x = np.arange(2**15) % 9, solution.x
    np.testing.assert_allclose(x.at(rows[:, None], np.arange(7)), dense(x)[rows], atol=1e-12)
    assert np.isnan(jax.jit(x.at)(np.array([-1, 9]), 0)).all()
    with pytest.raises(ValueError, match="columns must hold indices from 0 to 6"):
        x.at(0, 7)


HUGE = scipy.sparse.eye_array(10**5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda Y: sparse_completion(Y.toarray(), 1.0), TypeError, "matrix_completion"),
        (lambda Y: sparse_completion(Y * np.nan, 1.0), ValueError, "observed must be finite"),
        (lambda Y: sparse_completion(Y * 1j, 1.0), TypeError, "observed must hold real"),
        (lambda Y: sparse_completion(Y, 0.0), ValueError, "mu must be"),
        (lambda Y: sparse_completion(Y, [1.0, 2.0]), ValueError, "mu must be a number"),
        (lambda Y: sparse_completion(Y, 1.0, max_rank=0), ValueError, "max_rank"),
        (lambda Y: sparse_completion(Y, 1.0, offsets="rows"), TypeError, "offsets"),
        (lambda Y: solve(sparse_completion(Y, 1.0), init=Y.toarray()), ValueError, "init"),
        (lambda Y: solve(sparse_completion(Y, 1.0), jadmm.admm()), TypeError, "composite problems"),
        (lambda Y: matrix_completion(HUGE, HUGE != 0, 1.0), ValueError, "sparse_completion"),
        (lambda Y: matrix_completion(Y, Y, 1.0), TypeError, "sparse_completion"),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call(ratings())


@full
def test_the_dense_form_does_not_stall_on_its_hidden_entries():
    Y = ratings(shape=(60, 50), count=900, rank=3, noise=0.3)
    Y.data += 3
    mask = stored(np.ones(Y.nnz, bool), Y.row, Y.col, Y.shape).toarray()
    X = np.asarray(jadmm.trace(matrix_completion(Y, mask, 2.0), None, 20).x[0])
    misfit = stored(Y.data - X[Y.row, Y.col], Y.row, Y.col, Y.shape).toarray()
    assert np.linalg.norm(misfit, 2) == pytest.approx(2.0, rel=0.1)
