"""Derivatives of `solve`, against central differences of tight solves and closed forms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jadmm
from jadmm import losses, operators, penalties
from tests.marks import full, in_full

COLON = Path(__file__).parents[3] / "shared" / "data" / "colon.npz"
RNG = np.random.default_rng(0)
N, P = 30, 12
X = RNG.normal(size=(N, P))
TRUTH = np.array([1.0, 1, 1, 0, 0, 0, 0, 0, 0, -2, -2, 0])
Y = X @ TRUTH + 0.5 + 0.3 * RNG.normal(size=N)
EDGES = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (5, 6), (6, 3), (9, 10), (2, 3), (8, 9)]
GROUPS = [[0, 1, 2], [2, 3, 4], [4, 5, 6], [5, 6, 7], [6, 7, 8], [9, 10], [10, 11]]


def fused(w, X, y, penalty=penalties.l1):
    loss = losses.least_squares(X, y, intercept=True)
    return jadmm.composite(loss, penalty(w[0]), penalty(w[1]) @ operators.difference(X.shape[1]))


def graph(w, X, edge_weights, sample_weight):
    loss = losses.logistic(X, Y > 0, sample_weight=sample_weight)
    edges = operators.graph(EDGES, P, weights=edge_weights)
    return jadmm.composite(loss, penalties.l1(w[0]), penalties.l1(w[1]) @ edges)


def groups(w, y):
    return jadmm.composite(losses.least_squares(X, y), penalties.group_l2(w, GROUPS))


def nuclear(w, y):
    return jadmm.composite(losses.least_squares(X[:, :5], y), penalties.nuclear(w))


def scad(w, a, y):
    return fused(w, X, y, lambda w: penalties.scad(w, a))


def deviations(y, F, hi):
    terms = penalties.l1(0.05) @ F, penalties.box(-jnp.inf, hi)
    return jadmm.composite(losses.absolute(X[:, :4], y), *terms)


def sparse(values, w):
    matrix = BCOO((values, np.argwhere(abs(X) > 0.7)), shape=X.shape)
    return jadmm.composite(losses.huber(matrix, Y), penalties.l1(w))


def blocks(w, A, b):
    """Three stacked blocks, and one with a smooth part and a set that needs a copy."""
    sparse = [jadmm.block(penalties.l1(w[i]), A[i]) for i in range(3)]
    smooth, ball = losses.squared_distance(b), penalties.l2_ball(w[3])
    dense = jadmm.block(penalties.l1(0.1), operators.identity(), smooth, ball)
    return jadmm.separable([*sparse, dense], b)


LOW_RANK = X[:, :2] @ RNG.normal(size=(2, 4)) + 0.1 * RNG.normal(size=(N, 4))
CASES = {
    "fused": (fused, (np.array([0.1, 0.2]), X, Y)),
    "graph": (graph, (np.array([0.02, 0.03]), X, RNG.uniform(1, 2, 11), RNG.uniform(1, 2, N))),
    "groups": (groups, (np.full(7, 0.25), Y)),
    "nuclear": (nuclear, (0.2, LOW_RANK)),
    "scad": (scad, (np.array([0.35, 0.1]), 3.7, Y)),
    "deviations": (deviations, (Y, RNG.normal(size=(2, 4)), 0.7)),
    "blocks": (blocks, (np.array([0.5, 0.6, 0.7, 0.8]), X[:15, :3].reshape(3, 5, 3), Y[:5])),
    "robust_pca": (jadmm.models.robust_pca, (LOW_RANK[:8], 0.5)),
    "sparse": (sparse, (X[abs(X) > 0.7], 0.1)),
}


def outputs(solution):
    parts = jax.tree.leaves((solution.x, solution.intercept, solution.objective))
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def assert_matches_differences(build, numbers, solver=None, h=1e-5):
    """Both modes, for each argument in turn, along a random direction."""
    rng = np.random.default_rng(1)
    numbers = tuple(np.asarray(number) for number in numbers)

    @jax.jit
    def derivatives(numbers, direction, weights):
        def solved(*numbers):
            solution = jadmm.solve(build(*numbers), solver, tol=1e-11, max_iter=100_000)
            return outputs(solution), solution.converged

        value, linear, converged = jax.linearize(solved, *numbers, has_aux=True)
        pulled = jax.linear_transpose(linear, *numbers)(weights[: len(value)])
        return value, converged, linear(*direction), pulled

    weights, still = rng.normal(size=4000), tuple(map(np.zeros_like, numbers))
    for index, number in enumerate(numbers):
        change = number * rng.normal(size=number.shape)
        direction = (*still[:index], np.asarray(change), *still[index + 1 :])
        ends = []
        for side in (h, -h):
            moved = tuple(np.asarray(a + side * d) for a, d in zip(numbers, direction, strict=True))
            value, converged, _, _ = derivatives(moved, direction, weights)
            assert converged
            ends.append(np.asarray(value))
        expected = (ends[0] - ends[1]) / (2 * h)
        value, _, forward, reverse = derivatives(numbers, direction, weights)
        size = np.linalg.norm(expected)
        assert size > 1e-4
        assert np.linalg.norm(forward - expected) <= 1e-4 * size
        assert (
            abs(np.sum(reverse[index] * change) - weights[: len(value)] @ expected) <= 1e-4 * size
        )
    return np.asarray(value)


@pytest.mark.parametrize(
    "name",
    [
        "fused",
        "blocks",
        *in_full("graph", "groups", "nuclear", "scad", "deviations", "robust_pca", "sparse"),
    ],
)
def test_both_modes_match_differences(name):
    solver = jadmm.admm() if name in ("graph", "groups", "scad") else None  # Quick to compile.
    value = assert_matches_differences(*CASES[name], solver)
    if name == "graph":  # A tied cycle and a zero cycle: the multiplier is not unique.
        assert value[0] == value[1] == value[2] != 0
        assert not value[3:7].any()
    if name == "scad":  # An entry lies where the penalty is strictly concave.
        assert np.any((abs(value[:P]) > 0.35) & (abs(value[:P]) < 0.35 * 3.7))


@full
@pytest.mark.skipif(not COLON.exists(), reason="needs the colon data")
def test_colon_matches_differences():
    with np.load(COLON) as data:
        genes, y = np.log10(data["X"]), data["y"].astype(float)
    genes = (genes - genes.mean(0)) / genes.std(0) / np.sqrt(62)
    weights = np.array([0.1, 0.01]) / 62
    assert_matches_differences(lambda w, y: fused(w, genes, y), (weights, y), h=3e-6)


@full
def test_extreme_multipliers_in_a_run_of_zeros():
    """The exact fused map leaves multipliers on their bounds; x must still stay at zero."""
    y = np.concatenate([0.3 * np.sin(np.arange(200.0) / 5), np.full(100, 3.0)])

    def level(w):
        terms = penalties.l1(w[0]), penalties.l1(w[1]) @ operators.difference(300)
        return jadmm.solve(jadmm.composite(losses.squared_distance(y), *terms), jadmm.gist()).x

    expected = np.zeros((300, 2))
    expected[200:] = -1, -1 / 100
    np.testing.assert_allclose(jax.jacfwd(level)(jnp.array([0.5, 0.1])), expected, atol=1e-8)


@full
def test_slight_bends_under_a_heavy_weight_at_the_default_tolerance():
    """The bends are 1e-5 of the weight, and must not pass for zeros."""
    y = np.sin(np.arange(400) / 40) + 0.1 * np.random.default_rng(0).normal(size=400)

    def trend(w):
        bends = penalties.l1(w) @ operators.difference(400, 2)
        return jadmm.solve(jadmm.composite(losses.squared_distance(y), bends)).x

    x, slope = jax.jvp(trend, (20.0,), (1.0,))
    D = np.diff(np.eye(400), 2, axis=0)
    flat = abs(D @ x) < 1e-7
    push = D[~flat].T @ np.sign(D @ x)[~flat]
    expected = D[flat].T @ np.linalg.lstsq(D[flat].T, push)[0] - push
    np.testing.assert_allclose(slope, expected, atol=1e-5 * abs(expected).max())


def test_overlapping_groups_in_a_block_are_refused():
    def total(w):
        blocks = [jadmm.block(penalties.group_l2(w, GROUPS), X[:3])]
        return jadmm.solve(jadmm.separable(blocks, Y[:3]), jadmm.ladmpsap(beta=1.0)).objective

    with pytest.raises(NotImplementedError, match="overlapping groups"):
        jax.eval_shape(jax.grad(total), 1.0)


def lasso(w, X=X, y=Y):
    return jadmm.composite(losses.least_squares(X, y), penalties.l1(w))


def lasso_slope(x):
    """dx/dw on the support."""
    kept, slope = np.asarray(x) != 0, np.zeros(P)
    slope[kept] = -np.linalg.solve(X[:, kept].T @ X[:, kept] / N, np.sign(x)[kept])
    return slope


def test_vmap_of_grad_in_float32_with_a_bad_lane():
    def total(w):
        x = jadmm.solve(lasso(w, X.astype(np.float32), Y), jadmm.gist()).x
        return x.sum(), x

    slopes, x = jax.vmap(jax.grad(total, has_aux=True))(jnp.float32([0.05, 0.5, 50, np.nan]))
    assert slopes.dtype == jnp.float32
    np.testing.assert_allclose(slopes[:3], [lasso_slope(row).sum() for row in x[:3]], atol=1e-4)
    assert np.isnan(slopes[3])


@full
def test_second_derivative_of_the_objective():
    def slope(w):
        def objective(w):
            solution = jadmm.solve(lasso(w), jadmm.gist(), tol=1e-10)
            return solution.objective, solution.x

        return jax.grad(objective, has_aux=True)(w)

    (first, x), (second, _) = jax.jvp(slope, (0.1,), (1.0,))
    np.testing.assert_allclose(first, abs(x).sum(), rtol=1e-8)
    np.testing.assert_allclose(second, np.sign(x) @ lasso_slope(x), rtol=1e-6)


def test_memory_does_not_depend_on_the_step_count():
    def kept(steps):
        pull = jax.vjp(lambda w: jadmm.solve(lasso(w), jadmm.gist(), max_iter=steps).x, 0.1)[1]
        return jax.tree.leaves(pull)

    few, many = (jax.eval_shape(lambda steps=steps: kept(steps)) for steps in (10, 10**6))
    assert few == many


def test_a_solution_that_is_not_unique_has_no_made_up_derivative():
    twice = np.column_stack([X[:, :3], X[:, 0]])

    def solved(w):
        return jadmm.solve(lasso(w, twice), jadmm.gist(), tol=1e-10).x

    x, pull = jax.vjp(solved, 0.1)
    slope = -np.linalg.solve(X[:, :3].T @ X[:, :3] / N, np.sign(x[:3]))
    np.testing.assert_allclose(pull(jnp.array([1.0, 0, 0, 1]))[0], slope[0], rtol=1e-6)
    assert np.isnan(pull(jnp.array([1.0, 0, 0, 0]))[0])


@full
def test_trace_unrolls():
    @jax.jit
    @jax.value_and_grad
    def after_five(beta):
        return jadmm.trace(lasso(0.1), jadmm.admm(beta=beta), 5).history.objective[-1]

    expected = (after_five(2 + 1e-5)[0] - after_five(2 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(after_five(2.0)[1], expected, rtol=1e-5)
