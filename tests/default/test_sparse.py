"""Several unknowns, and large sparse problems, against cvxpy."""

import functools
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import losses, operators, penalties
from jadmm.linalg import sparse
from jadmm.operators import difference, parts
from tests import oracles
from tests.marks import full

N, PERIOD = 120, 12
RNG, T = np.random.default_rng(0), np.arange(N)
Y = abs(T - 50) / 20 + np.sin(2 * np.pi * T / PERIOD) + 0.1 * RNG.normal(size=N) + 3 * (T % 41 == 7)
LAG = sp.eye_array(N - PERIOD, N, k=PERIOD) - sp.eye_array(N - PERIOD, N)
SUMS = sp.kron(sp.eye_array(N // PERIOD), np.ones((1, PERIOD)))


def decomposition(y, weight=0.3):
    part = parts({"trend": y, "season": y, "spikes": y})
    return jadmm.composite(
        losses.least_squares(sum(part.values()), y, reduction="sum"),
        penalties.l1(5.0) @ difference(N, 2) @ part["trend"],
        penalties.squared_l2(5.0) @ LAG.astype(y.dtype) @ part["season"],
        penalties.box(0, 0) @ SUMS.astype(y.dtype) @ part["season"],
        penalties.l1(weight) @ part["spikes"],
    )


@functools.cache
def reference(weight=0.3):
    trend, season, spikes = (cp.Variable(N) for _ in range(3))
    objective = cp.sum_squares(trend + season + spikes - Y) / 2 + 5 * cp.norm1(cp.diff(trend, 2))
    objective += 5 * cp.sum_squares(LAG @ season) + weight * cp.norm1(spikes)
    return oracles.clarabel(objective, [SUMS @ season == 0]), trend.value, spikes.value


def test_a_decomposition_takes_few_steps_and_has_exact_zeros():
    problem, (least, trend, spikes) = decomposition(Y), reference()
    found = jadmm.solve(problem)
    assert found.converged
    assert found.iterations < 30
    assert found.objective == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(found.x["trend"], trend, atol=1e-4)
    np.testing.assert_array_equal(found.x["spikes"] == 0, abs(spikes) < 1e-7)
    with pytest.raises(ValueError, match=r"init does not fit.*'spikes'"):
        jadmm.solve(problem, init={"trend": Y})


@full
def test_a_saved_solution_needs_nothing_that_the_host_held():
    problem, solver = decomposition(Y), jadmm.admm(linear_solver="sparse")
    with pytest.warns(jadmm.ConvergenceWarning):
        whole, half = (jadmm.solve(problem, solver, max_iter=steps) for steps in (100, 50))
    saved = pickle.dumps((problem, half))
    sparse.forget()
    problem, half = pickle.loads(saved)
    with pytest.warns(jadmm.ConvergenceWarning):
        resumed = jadmm.solve(problem, solver, max_iter=50, init=half)
    np.testing.assert_array_equal(resumed.state.x, whole.state.x)


@full
def test_the_sparse_factor_gives_admm_the_dense_ones_steps_and_derivatives():
    def trend(weight, method):
        solver = jadmm.admm(1.0, linear_solver=method)
        return jadmm.trace(decomposition(Y, weight), solver, 10).x["trend"] @ Y

    found, dense = (jax.value_and_grad(trend)(0.3, method) for method in ("sparse", "dense"))
    np.testing.assert_allclose(found, dense, rtol=1e-6)


@full
def test_a_batch_of_decompositions_and_its_gradient_in_float32():
    def size(weight):
        found = jadmm.solve(decomposition(Y.astype(np.float32), weight))
        return jnp.sum(found.x["spikes"] ** 2), found

    weights = np.array([0.3, np.nan, 0.6], np.float32)
    slopes, found = jax.jit(jax.vmap(jax.grad(size, has_aux=True)))(weights)
    assert list(found.status) == [0, jadmm.Status.INVALID_INPUT, 0]
    assert found.iterations.max() < 30
    for k, weight in [(0, 0.3), (2, 0.6)]:
        above, below = (np.sum(reference(weight + h)[2] ** 2) for h in (1e-4, -1e-4))
        assert found.objective[k] == pytest.approx(reference(weight)[0], rel=1e-3)
        assert slopes[k] == pytest.approx((above - below) / 2e-4, rel=1e-2)


@full
def test_an_exported_solve_does_without_the_host():
    exported = jax.export.export(jax.jit(jadmm.solve))(decomposition(Y))
    found = jax.export.deserialize(exported.serialize()).call(decomposition(Y))
    assert found.converged
    assert found.objective == pytest.approx(reference()[0], rel=1e-6)


@full
@pytest.mark.parametrize("kind", ["counts", "barrier", "chain"])
def test_other_large_sparse_problems(kind):
    size = 2100
    rng, x = np.random.default_rng(1), cp.Variable(size)
    order = rng.permutation(size)
    edges = np.c_[order[1:], order[:-1]]
    y = np.empty(size)
    y[order] = rng.poisson(3 + 2 * np.sin(np.arange(size) / 200))
    jumps = penalties.l1(30.0) @ operators.graph(edges, size)
    objective = 30 * cp.norm1(oracles.graph_matrix(edges, size) @ x)
    if kind == "counts":
        parts = losses.poisson(sp.eye_array(size), y, reduction="sum"), jumps
        objective += cp.sum(cp.exp(x)) - y @ x
    else:
        parts = losses.squared_distance(y), jumps
        objective += cp.sum_squares(x - y) / 2
    if kind == "barrier":
        parts, objective = (
            (*parts, penalties.kl_divergence(1.0)),
            objective + cp.sum(x - 1 - cp.log(x)),
        )
    least = oracles.clarabel(objective, tol=1e-8)
    found = jadmm.solve(jadmm.composite(*parts))
    x.value = np.asarray(found.x)
    assert found.converged
    assert found.iterations < (30 if kind == "chain" else 600)
    assert objective.value == pytest.approx(least, rel=1e-5)
    assert len(np.unique(found.x)) < size / 10


@full
def test_where_no_factor_is_admitted_the_first_order_method_goes_on(monkeypatch):
    monkeypatch.setattr("jadmm.linalg.saddle.MOST_ENTRIES", 0)
    sparse.forget()
    size = 2100
    D, c = oracles.difference_matrix(size, 1), np.cos(np.arange(size) / 300)
    loss = losses.quadratic(D.T @ D + 1e-4 * sp.eye_array(size), c)
    found = jadmm.solve(jadmm.composite(loss, penalties.box(-3000, 3000)))
    x = cp.Variable(size)
    objective = (cp.sum_squares(D @ x) + 1e-4 * cp.sum_squares(x)) / 2 + c @ x
    assert found.converged
    assert found.iterations > 100
    assert found.objective == pytest.approx(
        oracles.clarabel(objective, [cp.abs(x) <= 3000]), rel=1e-6
    )


@full
@pytest.mark.parametrize("intercept", [False, True])
def test_a_squared_hinge_on_classes_that_all_but_separate(intercept):
    rng = np.random.default_rng(3)
    X = sp.csr_array(rng.random((100, 2500)) * (rng.random((100, 2500)) < 0.04))
    y = np.sign(rng.normal(size=100) + 0.5)
    options = {"intercept": intercept, "reduction": "sum"}  # Clarabel's tolerance is absolute.
    least = oracles.generalized_lasso("squared_hinge", X, y, [(1e-4, None)], **options)[0] / 100
    loss = losses.squared_hinge(X, y, intercept=intercept)
    found = jadmm.solve(jadmm.composite(loss, penalties.l1(1e-6)))
    assert found.converged
    assert found.objective == pytest.approx(least, rel=1e-4)
    assert np.count_nonzero(found.x) <= 100


@full
def test_terms_on_the_leaves_of_a_model_keep_their_zeros_ties_and_bounds():
    X, y = oracles.base(p=12)
    start = {"w": np.zeros(8), "v": np.zeros(4)}
    part = parts(start)
    loss = losses.from_function(
        lambda p: jnp.mean((X @ jnp.r_[p["w"], p["v"]] - y) ** 2) / 2, start, convex=True
    )
    terms = penalties.l1(0.05) @ part["w"], penalties.l1(0.1) @ difference(8) @ part["w"]
    problem = jadmm.composite(loss, *terms, penalties.box(0.02, 1) @ part["v"])
    x = cp.Variable(12)
    objective = cp.sum_squares(X @ x - y) / 80 + 0.05 * cp.norm1(x[:8]) + 0.1 * cp.tv(x[:8])
    oracles.clarabel(objective, [x[8:] >= 0.02, x[8:] <= 1])
    for solver in (jadmm.gist(), None):
        found = jadmm.solve(problem, solver, tol=1e-8).x
        np.testing.assert_allclose(np.r_[found["w"], found["v"]], x.value, atol=1e-6)
        np.testing.assert_array_equal(found["w"] == 0, abs(x.value[:8]) < 1e-8)
        np.testing.assert_array_equal(np.diff(found["w"]) == 0, abs(np.diff(x.value[:8])) < 1e-8)
        assert found["v"].min() == 0.02


@full
def test_a_penalty_on_the_difference_of_two_parts_ties_them():
    a, b = parts((np.zeros(20), np.zeros(20)))
    y = np.random.default_rng(2).normal(size=(2, 20))
    loss = losses.least_squares(operators.stack(a, b), y.ravel(), reduction="sum")
    first, second = jadmm.solve(jadmm.composite(loss, penalties.l1(0.5) @ (a - b))).x
    np.testing.assert_array_equal(first == second, abs(y[0] - y[1]) <= 1)


def test_parts_of_two_pytrees_are_refused():
    one, other = parts({"a": Y, "b": Y}), parts({"a": Y, "c": Y})
    with pytest.raises(ValueError, match="must come from one pytree"):
        jadmm.composite(losses.least_squares(one["a"], Y), penalties.l1(1.0) @ other["c"])


def test_admm_says_what_a_sparse_factor_needs():
    X, y = oracles.base(p=40)
    with pytest.raises(ValueError, match="needs sparse matrices"):
        jadmm.admm(linear_solver="sparse").init(jadmm.composite(losses.least_squares(X, y)))
