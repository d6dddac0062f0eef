"""Each loss at predictors from 1e-3 to 1e4, against decimal arithmetic of many digits."""

import contextlib
import decimal
from decimal import Decimal

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, penalties
from jadmm.utils.platforms import accelerator_forms
from tests.marks import full, in_full

SCALES = 1e-3, 1.0, 12.0, 60.0, 500.0, 1e4
STEP, HALF = Decimal("1e-30"), Decimal("0.5")
DTYPES = ["float32", *in_full("float64")]


@pytest.fixture(autouse=True)
def many_digits():
    with decimal.localcontext(prec=80):
        yield


def softplus(t):
    """log(1 + exp(t)), with the digits of a tiny result."""
    return t.exp() if t < -60 else (1 + t.exp()).ln()


def sigmoid(t):
    return 1 / (1 + (-t).exp())


def huber(r):
    return r * r / 2 if abs(r) < 1 else abs(r) - HALF


# The targets, ℓ(t, y), and ℓ′ where a difference would lose it beside ℓ.
SIGNS, REALS = (-1, 1), (-0.75, 2.5)
POINTWISE = {
    "least_squares": (REALS, lambda t, y: (t - y) ** 2 / 2, None),
    "huber": (REALS, lambda t, y: huber(t - y), None),
    "absolute": (REALS, lambda t, y: abs(t - y), None),
    "quantile": (REALS, lambda t, y: abs(t - y) / 2, None),
    "epsilon_insensitive": (REALS, lambda t, y: max(abs(t - y) - Decimal("0.1"), 0), None),
    "logistic": (SIGNS, lambda t, y: softplus(-y * t), None),
    "sigmoid": (SIGNS, lambda t, y: sigmoid(-y * t), lambda t, y: -y * sigmoid(t) * sigmoid(-t)),
    "hinge": (SIGNS, lambda t, y: max(1 - y * t, 0), None),
    "squared_hinge": (SIGNS, lambda t, y: max(1 - y * t, 0) ** 2, None),
    "binomial": ((0, 0.25, 1), lambda t, y: y * softplus(-t) + (1 - y) * softplus(t), None),
    "poisson": ((0, 3), lambda t, y: t.exp() - y * t, None),
    "gamma": ((0.5, 3), lambda t, y: y * (-t).exp() + t, None),
}


def assert_matches(found, expected, dtype, atol=0.0):
    """Past the dtype's range the result must be infinite."""
    with np.errstate(over="ignore"):
        expected = np.array(expected, float).astype(dtype)
    info = np.finfo(dtype)
    assert_allclose(found, expected, 100 * info.eps, atol + 100 * info.tiny)


def exact(array):
    return np.vectorize(lambda entry: Decimal(float(entry)), [object])(array)


def slopes(function, point):
    steps = STEP * np.eye(len(point), dtype=int)
    return [(function(point + step) - function(point - step)) / (2 * STEP) for step in steps]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["sigmoid", *in_full(*sorted(set(POINTWISE) - {"sigmoid"}))])
def test_a_loss_of_one_prediction(name, dtype):
    targets, value, slope = POINTWISE[name]
    grid = np.meshgrid(np.outer([-1.3, 1.3], SCALES), targets)
    t, y = (part.ravel().astype(dtype) for part in grid)
    loss = getattr(losses, name)(jadmm.operators.identity(len(t)), y, reduction="sum")
    values, gradient = jax.jit(lambda t: (loss.pointwise.value(t, loss.y), loss.grad(t)))(t)
    pairs = list(zip(exact(t), exact(y), strict=True))
    slope = slope or (lambda t, y: (value(t + STEP, y) - value(t - STEP, y)) / (2 * STEP))
    assert_matches(values, [value(*pair) for pair in pairs], dtype)
    assert_matches(gradient, [slope(*pair) for pair in pairs], dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_multinomial_loss(dtype):
    evaluate = jax.jit(lambda loss, x: loss.value_and_grad(x))
    for label in range(3):
        loss = losses.multinomial(np.ones((1, 1), dtype), np.eye(3)[[label]])

        def value(t, label=label):
            return softplus(sum((s - t[label]).exp() for s in np.delete(t, label)).ln())

        for t in np.kron(np.array(SCALES)[:, None], [[1, 0, -0.5], [1, 1, 0]]).astype(dtype):
            found = evaluate(loss, t[None])
            assert_matches(found[0], value(exact(t)), dtype)
            assert_matches(found[1][0], slopes(value, exact(t)), dtype, 1e-45)


RNG = np.random.default_rng(0)
TIME, EVENT = np.array([3, 9, 1, 3, 7, 5, 2, 9, 4, 12]), np.array([1, 0, 1, 1, 1, 0, 1, 1, 1, 1])
WEIGHT, DIRECTION = np.array([1, 2, 1, 0.5, 0, 0, 3, 1, 1, 0]), RNG.normal(size=10)


def partial_likelihood(t, weight):
    hazards = weight * np.array([s.exp() for s in t])
    rows = np.flatnonzero(EVENT * (weight != 0))
    return sum(weight[i] * (sum(hazards[TIME[i] <= TIME]).ln() - t[i]) for i in rows)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("forms", [contextlib.nullcontext, *in_full(accelerator_forms)])
def test_cox_keeps_every_risk_set(forms, dtype):
    design = jadmm.operators.identity(10)
    loss = losses.cox(design, TIME, EVENT.astype(dtype), sample_weight=WEIGHT, reduction="sum")
    with forms():
        evaluate = jax.jit(loss.value_and_grad)
        for t in np.kron(np.array(SCALES)[:, None], [DIRECTION, -TIME / 4, TIME / 4]).astype(dtype):
            value, gradient = evaluate(t)
            expected = slopes(lambda t: partial_likelihood(t, exact(WEIGHT)), exact(t))
            assert_matches(value, partial_likelihood(exact(t), exact(WEIGHT)), dtype)
            assert_matches(gradient, expected, dtype, 20 * np.finfo(dtype).eps)


def test_cox_with_one_predictor_far_above_the_rest():
    loss = losses.cox(np.float32([[0], [1], [100]]), [3, 2, 1], [1, 1, 1], reduction="sum")
    assert_allclose(jax.jit(loss.value)(np.ones(1, np.float32)), np.log1p(np.exp(-1)), 1e-5)


def test_cox_has_one_sided_derivatives_at_a_weight_of_zero():
    def evaluate(weight):
        loss = losses.cox(np.eye(10), TIME, EVENT, sample_weight=weight, reduction="sum")
        value, gradient = loss.value_and_grad(DIRECTION)
        return value, gradient[2]

    def oracle(weight):
        nudge, t = Decimal("1e-20") * np.eye(10, dtype=int)[2], exact(DIRECTION)
        value = partial_likelihood(t, weight)
        return np.array([value, (partial_likelihood(t + nudge, weight) - value) / nudge[2]])

    found, weight = np.array(jax.jit(jax.jacrev(evaluate))(WEIGHT)), exact(WEIGHT)
    steps = STEP * np.eye(10, dtype=int)
    expected = np.array([(oracle(weight + step) - oracle(weight)) / STEP for step in steps], float)
    # The last row would be alone in its risk set, and add w·log w to the value.
    assert_allclose(found[0, :-1], expected[:-1, 0], 1e-9)
    assert_allclose(found[1], expected[:, 1], 1e-9, 1e-12)


@full
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_cox_fit_with_a_marker_of_999_in_the_first_to_die(dtype):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(80, 3))
    time = rng.exponential(np.exp(-X @ [1.0, -0.5, 0]))
    X[np.argmin(time), 0] = 999

    def objective(x):
        t = np.where(time[None] >= time[:, None], X @ x, -np.inf)
        return np.mean(scipy.special.logsumexp(t, axis=1) - X @ x) + 0.01 * x @ x

    best = scipy.optimize.minimize(objective, [1, 0, 0], method="Powell", tol=1e-12)
    loss = losses.cox(X.astype(dtype), time, np.ones(80))
    found = jadmm.solve(jadmm.composite(loss, penalties.squared_l2(0.01)))
    assert found.converged
    assert_allclose(found.x, best.x, atol=2e-3)
