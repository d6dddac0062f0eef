"""The losses against NumPy and finite differences, and the inputs that they take or refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental import sparse as jsparse
from numpy.testing import assert_allclose, assert_array_equal

from jadmm import composite, losses, operators
from jadmm.utils import compat
from jadmm.utils.checks import is_valid
from tests import oracles

X, Y = oracles.base(n=12, p=4)
X = X + np.arange(4.0) / 2
SIGNS, COUNTS = np.sign(Y), np.round(abs(Y))
WEIGHTS = np.arange(12.0) % 4
POINT = np.array([0.3, -0.7, 0.2, 0.5])


def huber(t, y):
    return np.where(abs(t - y) <= 1, (t - y) ** 2 / 2, abs(t - y) - 0.5)


FORMULAS = {
    "least_squares": (Y, lambda t, y: (t - y) ** 2 / 2),
    "logistic": (SIGNS, lambda t, y: np.log1p(np.exp(-y * t))),
    "sigmoid": (SIGNS, lambda t, y: 1 / (1 + np.exp(y * t))),
    "hinge": (SIGNS, lambda t, y: np.maximum(1 - y * t, 0)),
    "squared_hinge": (SIGNS, lambda t, y: np.maximum(1 - y * t, 0) ** 2),
    "absolute": (Y, lambda t, y: abs(t - y)),
    "epsilon_insensitive": (Y, lambda t, y: np.maximum(abs(t - y) - 0.1, 0)),
    "huber": (Y, huber),
    "poisson": (COUNTS, lambda t, y: np.exp(t) - y * t),
}
evaluate = jax.jit(lambda loss, x: loss.value_and_grad(x))


def differences(function, x, h=1e-6):
    return np.array([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))])


@jax.jit
def describe(loss, x):
    matrices = loss.hessian(x).matrix(x), loss.curvature().matrix(x)
    return loss.value(x), jax.grad(loss.value)(x), *matrices, loss.lipschitz(), loss.unpack(x)


@pytest.mark.parametrize("name", FORMULAS)
def test_loss_and_derivatives_with_weights_and_an_intercept(name):
    y, formula = FORMULAS[name]
    for reduction, total in (("mean", WEIGHTS.sum()), ("sum", 1)):
        make = getattr(losses, name)
        loss = make(X, y, sample_weight=WEIGHTS, intercept=True, reduction=reduction)
        variable = np.asarray(loss.pack(POINT, -0.4))
        value, automatic, hessian, bound, lipschitz, unpacked = describe(loss, variable)
        assert_allclose(np.append(*unpacked), [*POINT, -0.4])
        assert_allclose(value, WEIGHTS @ formula(X @ POINT - 0.4, y) / total, rtol=1e-12)
    slope = differences(lambda v: float(evaluate(loss, v)[0]), variable)
    assert_allclose(evaluate(loss, variable)[1], slope, atol=1e-6)
    assert_allclose(automatic, slope, atol=1e-6)
    if not loss.smooth:
        return
    bend = differences(lambda v: np.asarray(evaluate(loss, v)[1]), variable)
    if loss.convex:
        assert_allclose(hessian, bend, atol=1e-6)
    if loss.bounded:
        assert min(np.linalg.eigvalsh(np.asarray(bound) + s * bend)[0] for s in (1, -1)) > -1e-6
    assert_allclose(lipschitz, np.linalg.eigvalsh(bound)[-1], rtol=1e-9)


@pytest.mark.parametrize("name", ["hinge", "absolute", "epsilon_insensitive"])
def test_map_of_a_nonsmooth_loss_beats_a_grid(name):
    y, formula = FORMULAS[name]
    penalty = getattr(losses, name)(X, y, sample_weight=WEIGHTS, reduction="sum").as_term().penalty
    prox, grid = jax.jit(lambda v, step: penalty.prox(v, step)), np.linspace(-9, 9, 3601)[:, None]
    for step in (0.01, 0.4, 5.0):
        for shift in np.linspace(-3, 3, 25):
            v = y + shift
            u = np.vstack([prox(v, step), np.tile(grid, 12)])
            objective = step * WEIGHTS * formula(u, y) + (u - v) ** 2 / 2
            assert np.all(objective[0] <= objective.min(axis=0) + 1e-12)


@pytest.mark.parametrize("intercept", [False, True])
def test_sparse_designs_and_several_columns(intercept):
    design, targets = X * (X > 0), np.stack([Y, COUNTS], axis=1)
    x, offset = np.stack([POINT, -POINT], axis=1), np.array([1.0, 2.0]) * intercept
    residual = design @ x + offset - targets
    for matrix in (design, sp.csr_array(design)):
        loss = losses.least_squares(matrix, targets, sample_weight=WEIGHTS, intercept=intercept)
        value, _ = evaluate(loss, loss.pack(x, offset if intercept else None))
        assert_allclose(value, np.sum(WEIGHTS @ residual**2) / 2 / WEIGHTS.sum())


def test_column_vectors_are_vectors():
    expected = np.average((X @ POINT - Y) ** 2, weights=WEIGHTS) / 2
    as_function = operators.from_function(lambda x: X @ x, (4,))
    for design in (X, as_function, 1.0 * operators.left(X)):
        for y, w in [(Y[:, None], WEIGHTS), (pd.DataFrame(Y), WEIGHTS[:, None]), (Y, WEIGHTS)]:
            loss = losses.least_squares(design, y, sample_weight=w)
            assert loss.start().shape == (4,)
            assert_allclose(evaluate(loss, POINT)[0], expected)


def test_any_two_labels_give_one_model():
    expected = oracles.logistic_gradient(X, SIGNS, POINT)
    positive = SIGNS > 0
    codings = SIGNS, positive, positive + 0, positive + 1, pd.Series(positive)
    for y in codings:
        assert_allclose(evaluate(losses.logistic(X, y), POINT)[1], expected)
    traced = jax.jit(lambda y: losses.logistic(X, y).grad(POINT))(positive + 1)
    assert_allclose(traced, expected)


def test_traced_bad_input_is_flagged():
    @jax.jit
    def valid(X, y, weights):
        return is_valid(losses.logistic(X, y, sample_weight=weights, intercept=True))

    assert valid(X, SIGNS, WEIGHTS)
    assert not valid(np.where(X > 2, np.inf, X), SIGNS, WEIGHTS)
    for y in (COUNTS, np.ones(12), np.where(SIGNS > 0, np.nan, 0)):
        assert not valid(X, y, WEIGHTS)
    for weights in (-WEIGHTS, 0 * WEIGHTS, np.nan * WEIGHTS):
        assert not valid(X, SIGNS, weights)


def test_margins_of_a_thousand_in_float32():
    design, x = np.array([[1], [-1]], np.float32), np.array([1000], np.float32)
    for make, far in ((losses.logistic, (1000, -1)), (losses.sigmoid, (1, 0))):
        loss = make(design, [1, 0])
        assert_allclose(np.append(*evaluate(loss, x)), (0, 0))
        assert_allclose(np.append(*evaluate(loss, -x)), far)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(describe(loss, -x)))


def test_a_row_of_weight_zero_cannot_overflow():
    loss = losses.poisson([[1.0], [1000.0]], [2, 3], sample_weight=[1, 0])
    assert_allclose(np.append(*evaluate(loss, np.ones(1))), (np.e - 2, np.e - 2))
    assert_allclose(describe(loss, np.ones(1))[2], [[np.e]])


@pytest.mark.parametrize(
    ("given", "x64", "expected"),
    [("f4", True, "f4"), ("f8", True, "f8"), ("i4", True, "f8"), ("f8", False, "f4")],
)
def test_the_design_sets_the_dtype(given, x64, expected):
    with compat.enable_x64(x64):
        for matrix in (X.astype(given), sp.csr_array(X.astype(given))):
            loss = losses.huber(matrix, Y, sample_weight=WEIGHTS, delta=np.float64(2))
            value, gradient = jax.eval_shape(loss.value_and_grad, loss.start())
            assert value.dtype == gradient.dtype == expected


def test_quadratics():
    Q, c = np.triu(X.T @ X) * 2 - np.diag(np.diag(X.T @ X)), Y[:4]
    for matrix in (Q, sp.csr_array(Q), jsparse.BCSR.from_scipy_sparse(sp.csr_array(Q))):
        loss = losses.quadratic(matrix, c)
        value, gradient = evaluate(loss, POINT)
        assert loss.convex
        assert_allclose(value, POINT @ Q @ POINT / 2 + c @ POINT)
        assert_allclose(gradient, X.T @ X @ POINT + c)
    assert not losses.quadratic(np.diag([1.0, -1.0]), [0, 0]).convex
    assert losses.quadratic(sp.csr_array(Q.astype("f4")), c).start().dtype == "f4"
    weights = np.arange(48.0).reshape(12, 4)
    value, gradient = evaluate(losses.squared_distance(X, sample_weight=weights), 0 * X)
    assert_allclose(value, np.sum(weights * X**2) / 2)
    assert_allclose(gradient, -weights * X)


def test_a_function_of_a_pytree():
    def f(p):
        return jnp.mean(jnp.logaddexp(0, -SIGNS * (X @ p["w"] + p["b"])))

    loss = losses.from_function(f, {"w": np.zeros(4), "b": 0.0})
    gradient, _ = loss.unpack(evaluate(loss, loss.pack({"w": POINT, "b": 0.0}))[1])
    assert_allclose(gradient["w"], oracles.logistic_gradient(X, SIGNS, POINT))
    with pytest.raises(ValueError, match="structure and the shapes of x0"):
        loss.pack({"w": POINT})


def test_a_closure_over_new_arrays_compiles_once():
    traces = []

    @jax.jit
    def value(loss):
        traces.append(loss)
        return loss.value(POINT)

    def build(y):
        return losses.from_function(lambda x: jnp.sum(jax.nn.relu(X @ x - y)), np.zeros(4))

    for y in (Y, 2 * Y, jnp.asarray(COUNTS)):
        assert_allclose(value(build(y)), np.maximum(X @ POINT - np.asarray(y), 0).sum())
    assert len(traces) == 1


def plain(data):
    return lambda x: jnp.sum(x * data["array"]) * data["number"]


def looped(data):
    def f(x):
        body = lambda total, _: (total + jnp.sum(x * data["array"]) * data["number"], None)  # noqa: E731
        return jax.lax.scan(body, jnp.zeros(()), length=1)[0]

    return f


def jitted(data):
    return lambda x: jax.jit(plain(data))(x)


def with_own_derivative(data):
    def f(x):
        scale, inner = data["number"] * data["array"], jax.custom_jvp(lambda x: x)
        inner.defjvp(lambda primals, tangents: (primals[0], tangents[0] * scale))
        return jnp.sum(inner(x))

    return f


@pytest.mark.parametrize("wrap", [plain, looped, jitted, with_own_derivative])
def test_a_closure_never_serves_stale_data(wrap):
    data = {"array": np.ones(2000), "number": 1.0}
    f, x = wrap(data), np.zeros(2000)
    for entry, number in [(1.0, 1.0), (3.0, 1.0), (3.0, 1 + 1e-12)]:
        data["array"][1000], data["number"] = entry, number
        assert evaluate(losses.from_function(f, x), x)[1][1000] == entry * number


def test_a_loss_keeps_its_own_copy_of_the_data():
    design, y = X.copy(), Y.copy()
    built = [
        losses.least_squares(design, y),
        losses.from_function(lambda x: jnp.mean((design @ x - y) ** 2) / 2, np.zeros(4)),
    ]
    assert_array_equal(design, X)
    design[:], y[:] = 0, 0
    for loss in built:
        assert_allclose(evaluate(loss, POINT)[1], oracles.least_squares_gradient(X, Y, POINT))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.least_squares(X * np.nan, Y), "X must be finite"),
        (lambda: losses.least_squares(X * np.nan, Y, intercept=True), "X must be finite"),
        (lambda: losses.least_squares(X, Y * np.inf), "y must be finite"),
        (lambda: losses.least_squares(X, Y[1:]), "y must have X's 12 rows"),
        (lambda: losses.least_squares(X, np.zeros((12, 0))), "y must have"),
        (lambda: losses.least_squares(X[:0], Y[:0]), "X must have at least one row"),
        (lambda: losses.logistic(X[:0], Y[:0]), "X must have at least one row"),
        (lambda: losses.least_squares(Y, Y), "X must be a matrix"),
        (lambda: losses.least_squares(operators.difference(4), Y), "y .*does not fit X"),
        (lambda: losses.least_squares(operators.from_function(jnp.cumsum, 4), Y), "y .*not fit X"),
        (lambda: losses.least_squares(X, Y, reduction="none"), "reduction must be one of"),
        (lambda: losses.least_squares(X, Y, sample_weight=-WEIGHTS), "sample_weight must be"),
        (lambda: losses.least_squares(X, Y, sample_weight=0 * Y), "must not be all zero"),
        (lambda: losses.least_squares(X, Y, sample_weight=[1]), "sample_weight must have shape"),
        (lambda: losses.least_squares(X, Y, intercept="no"), "intercept must be"),
        (lambda: losses.logistic(X, np.arange(12) % 3), "two classes.*got 3"),
        (lambda: composite(losses.hinge(X, np.ones(12))), "two classes.*got 1"),
        (lambda: losses.logistic(X, np.where(Y > 0, 1, np.nan)), "y must be finite"),
        (lambda: losses.logistic(X, ["a", "b"] * 6), "y must hold real numbers"),
        (lambda: losses.poisson(X, Y), "y, for the Poisson loss, must be.*at least 0"),
        (lambda: losses.huber(X, Y, delta=0), "delta"),
        (lambda: losses.huber(X, Y, delta=np.ones((12, 1))), "delta must be a number"),
        (lambda: losses.epsilon_insensitive(X, Y, epsilon=-1), "epsilon"),
        (lambda: losses.squared_distance([]), "y must have at least one entry"),
        (lambda: losses.quadratic(X, Y), "Q must be square"),
        (lambda: losses.quadratic([[np.nan]], [1]), "Q must be finite"),
        (lambda: losses.quadratic([[1]], [np.nan]), "c must be finite"),
        (lambda: losses.from_function(lambda x: x, np.zeros(2)), "f must return a scalar"),
        (lambda: losses.from_function(jnp.sum, [np.nan]), "x0 must be finite"),
        (lambda: losses.from_function(jnp.sum, {}), "x0 must hold"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
