"""`precision="float64"` on float32 data, with JAX's 64-bit mode off."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from experiments import routes
from jadmm import Status, losses, operators, penalties
from jadmm.utils import compat
from jadmm.utils.pytree import same_layout
from tests import oracles
from tests.marks import full, in_full

PRICES = np.float32(5 + np.cumsum(0.01 * np.random.default_rng(0).normal(size=400)))


@pytest.fixture(autouse=True)
def in_32_bit_mode():
    with compat.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def trend(weight, y=PRICES):
    term = penalties.l1(weight) @ operators.difference(400, 3)
    return jadmm.composite(losses.squared_distance(y), term)


def wide(problem, **options):
    return jadmm.solve(problem, precision="float64", **options)


def optimum(weight):
    x = cp.Variable(400)
    objective = cp.sum_squares(x - PRICES) / 2 + weight * cp.norm1(cp.diff(x, 3))
    return oracles.clarabel(objective, tol=1e-9), x.value


def test_each_lane_of_a_traced_solve_reaches_what_float32_cannot():
    weights = np.float32([30.0, 300.0, -1.0])
    found = jax.vmap(jax.jit(lambda w: wide(trend(w))))(weights)
    assert found.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID_INPUT]
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(found)} <= {1, 4}
    for lane, weight in enumerate(weights[:2]):
        least, x = optimum(weight)
        assert float(found.objective[lane]) == pytest.approx(least, rel=1e-3)
        np.testing.assert_allclose(found.x[lane], x, atol=2e-3)


@full
def test_float32_alone_does_not_reach_it():
    assert not jax.jit(jadmm.solve)(trend(300.0)).converged


@pytest.mark.parametrize(
    "derive",
    [
        lambda f: jax.jit(jax.grad(f)),
        *in_full(jax.grad, lambda f: jax.grad(jax.jit(f)), lambda f: jax.jit(jax.jacfwd(f))),
    ],
)
def test_it_has_derivatives(derive):
    def total(y):
        return wide(jadmm.composite(losses.squared_distance(y), penalties.l1(1.0))).x @ scale

    scale = jnp.array([1.0, 2.0, 3.0])
    slope = derive(total)(jnp.array([3.0, 0.5, -2.0]))
    assert slope.dtype == np.float32
    np.testing.assert_allclose(slope, [1, 0, 3], atol=1e-5)


@full
def test_a_scan_of_warm_starts_under_vmap_and_grad():
    def last(weight):
        def step(start, shift):
            found = wide(trend(weight, PRICES + shift), init=start)
            return found, found.status

        end, status = jax.lax.scan(step, wide(trend(weight)), jnp.array([0.0, 1.0]))
        return end.objective, (status, end.x)

    slope, (status, x) = jax.jit(jax.vmap(jax.grad(last, has_aux=True)))(jnp.array([0.1, 0.3]))
    assert not status.any()
    for lane, weight in enumerate([0.1, 0.3]):
        expected = optimum(weight)[1]
        np.testing.assert_allclose(x[lane] - 1, expected, atol=2e-3)
        assert float(slope[lane]) == pytest.approx(abs(np.diff(expected, 3)).sum(), rel=0.05)


@pytest.mark.parametrize(
    "name", in_full("working_sets", "sparse_working_sets", "program", "projected_blocks", "admm")
)
def test_other_routes_give_the_plain_answer_and_layout(name):
    problem, solver = routes.posed(name, np.float32)
    plain, found = jadmm.solve(problem, solver), jax.jit(wide)(problem, solver=solver)
    assert found.converged
    assert float(found.objective) == pytest.approx(float(plain.objective), rel=1e-3)
    assert same_layout(found, plain)


def test_what_cannot_be_widened_is_refused():
    with pytest.raises(ValueError, match="precision must be one of None, 'float64'"):
        jadmm.solve(trend(1.0), precision="double")
    loss = losses.from_function(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2))
    with pytest.raises(ValueError, match="cannot widen a function"):
        wide(jadmm.composite(loss))
