"""ADMM inside optax, and optax inside ADMM."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jadmm
from jadmm import losses, operators, penalties
from tests.marks import full

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 6))
Y = X @ [1.0, 1.0, 0.0, 0.0, -1.0, -1.0] + 0.1 * RNG.normal(size=40) + 2
F = np.vstack([np.eye(6), np.diff(np.eye(6), axis=0)])
TERMS = penalties.l1(0.1), penalties.l1(0.1) @ operators.difference(6)


@pytest.fixture(scope="module")
def expected():
    w, b = cp.Variable(6), cp.Variable()
    fit = cp.sum_squares(X @ w + b - Y) / 80
    cp.Problem(cp.Minimize(fit + 0.1 * cp.norm1(F @ w))).solve(cp.CLARABEL)
    return {"w": w.value, "b": b.value}


def error(params):
    dtype = params["w"].dtype
    return jnp.mean((X.astype(dtype) @ params["w"] + params["b"] - Y.astype(dtype)) ** 2) / 2


def train(optimizer, params, steps, loss=error):
    def step(_, carry):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.jit(lambda p: jax.lax.fori_loop(0, steps, step, (p, optimizer.init(p))))(params)


def test_iterates_match_numpy():
    found, _ = train(
        jadmm.as_optax(0.2, *TERMS, beta=0.5), jnp.ones(6), 7, lambda w: error({"w": w, "b": 0.0})
    )
    x, z, dual = np.ones(6), F @ np.ones(6), np.zeros(11)
    for _ in range(7):
        direction = X.T @ (X @ x - Y) / 40 + F.T @ (dual + 0.5 * (F @ x - z))
        x = x - 0.2 / (1 + 0.1 * np.linalg.norm(F, 2) ** 2) * direction
        z = F @ x + dual / 0.5
        z = np.sign(z) * np.maximum(abs(z) - 0.2, 0)
        dual = dual + 0.5 * (F @ x - z)
    np.testing.assert_allclose(found, x, atol=1e-12)


@pytest.mark.parametrize(
    ("rate", "beta", "dtype"),
    [
        (optax.linear_schedule(0.0, 0.3, 20), None, np.float32),
        (optax.adam(optax.exponential_decay(0.05, 400, 0.5)), 1.0, np.float64),
    ],
)
def test_a_chain_reaches_the_optimum_with_its_structure(rate, beta, dtype, expected):
    admm = jadmm.as_optax(rate, *TERMS, beta=beta)
    by_layer = optax.partition({"w": admm, "b": optax.sgd(0.3)}, {"w": "w", "b": "b"})
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), by_layer)
    with jax.numpy_dtype_promotion("standard"):  # optax's own transformations need it.
        params, state = train(
            optimizer, {"w": jnp.zeros(6, dtype), "b": jnp.zeros((), dtype)}, 2000
        )
    w = np.asarray(jax.jit(admm.structured)(params["w"], state))
    assert w.dtype == dtype
    np.testing.assert_allclose(w, expected["w"], atol=1e-4)
    np.testing.assert_array_equal(F @ w == 0, abs(F @ expected["w"]) < 1e-6)


def test_a_constraint_on_a_pytree_holds_after_few_steps():
    optimizer = jadmm.as_optax(0.3, penalties.nonnegative())
    params, state = train(optimizer, {"w": jnp.zeros(6), "b": jnp.zeros(())}, 3)
    assert params["w"].min() < 0
    assert jax.jit(optimizer.structured)(params, state)["w"].min() == 0


def test_an_operator_on_a_pytree_with_one_leaf():
    params = {"w": jnp.arange(6.0).reshape(3, 2)}
    pick = operators.from_function(lambda params: params["w"], params)
    found, expected = (
        train(jadmm.as_optax(0.1, term, beta=1.0), params, 3, lambda p: jnp.sum(p["w"] ** 2))[0]
        for term in (penalties.l1(0.5) @ pick, penalties.l1(0.5))
    )
    np.testing.assert_allclose(found["w"], expected["w"], rtol=1e-3)


def test_before_any_update_structured_only_projects():
    optimizer = jadmm.as_optax(0.01, penalties.l1(1.0), penalties.nonnegative())
    params = {"w": jnp.array([0.5, -2]), "b": 0.25}
    state = optimizer.init(params)
    found = jax.jit(optimizer.structured)(params, state)
    assert (found["w"].tolist(), found["b"]) == ([0.5, 0], 0.25)
    assert jax.eval_shape(lambda: optimizer.update(params, state, params))[0]["b"].shape == ()


def test_bad_arguments_are_named():
    optimizer = jadmm.as_optax(0.1, penalties.l1(1.0))
    calls = {
        "needs params": lambda: optimizer.update(jnp.ones(6), None),
        "learning_rate must be": lambda: jadmm.as_optax(-1.0, *TERMS),
        "learning_rate first": lambda: jadmm.as_optax(*TERMS),
        "beta must be given": lambda: jadmm.as_optax(optax.adam(0.1), *TERMS),
        r"terms\[1\] does not fit": lambda: jadmm.as_optax(0.1, *TERMS).init(jnp.ones(5)),
        "state of one as_optax": lambda: optimizer.structured(jnp.ones(6), ()),
        "optimizer must be": lambda: jadmm.inexact_admm(optimizer=optax.adam),
        "steps must be": lambda: jadmm.inexact_admm(steps=0),
    }
    for message, call in calls.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize(
    ("optimizer", "dtype"),
    [
        (None, np.float64),
        pytest.param(None, np.float32, marks=full),
        (optax.adam(0.01), np.float64),
    ],
)
def test_an_optimiser_as_the_x_update(optimizer, dtype, expected):
    start = {"w": np.zeros(6, dtype), "b": np.zeros((), dtype)}
    pick = operators.from_function(lambda params: params["w"], start)
    problem = jadmm.composite(losses.from_function(error, start), *(t @ pick for t in TERMS))
    solution = jadmm.solve(problem, jadmm.inexact_admm(optimizer=optimizer), tol=1e-4)
    assert solution.x["w"].dtype == dtype
    for name, value in expected.items():
        np.testing.assert_allclose(solution.x[name], value, atol=1e-3)


@full
@pytest.mark.parametrize(
    "inner", [optax.lbfgs(), optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9))]
)
def test_a_line_search_on_the_loss_alone_is_refused(inner):
    def loss(w):
        return jnp.mean((X @ w - Y) ** 2) / 2

    optimizer, w = jadmm.as_optax(inner, *TERMS, beta=1.0), jnp.zeros(6)
    value, grad = jax.value_and_grad(loss)(w)
    with pytest.raises(ValueError, match="line search"), jax.numpy_dtype_promotion("standard"):
        optimizer.update(grad, optimizer.init(w), w, value=value, grad=grad, value_fn=loss)


def on_weights(w):
    return error({"w": w, "b": 2.0})


def test_injected_hyperparameters_may_warm_up_from_zero():
    rate = optax.linear_schedule(0.0, 0.3, 5)
    with jax.numpy_dtype_promotion("standard"):
        found, state = train(
            optax.inject_hyperparams(jadmm.as_optax)(rate, *TERMS), jnp.ones(6), 9, on_weights
        )
        expected, _ = train(jadmm.as_optax(rate, *TERMS), jnp.ones(6), 9, on_weights)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert state.hyperparams["learning_rate"] == pytest.approx(0.3)


@pytest.mark.parametrize("penalty", [penalties.l1(0.1), penalties.nuclear(0.1)])
def test_tree_map_params_finds_the_inner_moments(penalty):
    optimizer = jadmm.as_optax(optax.adam(0.1), penalty, beta=1.0)
    state = optax.tree_map_params(
        optimizer, jnp.ones_like, optimizer.init({"w": jnp.zeros((3, 2))})
    )
    assert state.inner[0].mu["w"].all() and not state.multiplier[0].any()


def test_a_partition_may_leave_its_label_unused():
    optimizer = optax.partition({"a": jadmm.as_optax(0.1, *TERMS), "b": optax.sgd(0.1)}, "b")
    found, expected = (train(o, jnp.ones(6), 3, on_weights)[0] for o in (optimizer, optax.sgd(0.1)))
    np.testing.assert_allclose(found, expected)


def test_accumulated_steps_equal_whole_ones():
    with jax.numpy_dtype_promotion("standard"):
        found, expected = (
            train(
                jadmm.as_optax(inner, *TERMS, beta=1.0, dual_step=1.0),
                jnp.ones(6),
                steps,
                on_weights,
            )[0]
            for inner, steps in ((optax.MultiSteps(optax.sgd(0.1), 3), 15), (optax.sgd(0.1), 5))
        )
    np.testing.assert_allclose(found, expected, atol=1e-7)  # MultiSteps averages in float32.
