"""What a user's own functions and solvers get: exact zeros in a pytree, and errors that guide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import jadmm
from jadmm import losses, operators, penalties
from tests import oracles
from tests.marks import full

X, Y = oracles.base()


def lasso(y):
    return jadmm.composite(losses.least_squares(X, y), penalties.l1(0.1))


def test_a_term_on_a_leaf_gives_exact_zeros():
    like = {"w": jnp.zeros(10), "b": jnp.zeros(())}
    loss = losses.from_function(lambda p: jnp.mean((X @ p["w"] + p["b"] - Y) ** 2) / 2, like)
    term = penalties.l1(0.1) @ operators.from_function(lambda p: p["w"], like)
    found = jadmm.solve(jadmm.composite(loss, term), jadmm.admm()).x
    expected = Lasso(0.1, tol=1e-12).fit(X, Y).coef_
    assert_allclose(found["w"], expected, atol=1e-5)
    assert_array_equal(found["w"] == 0, expected == 0)


@full
def test_the_defaults_trace_says_to_name_a_solver_for_reverse_mode_alone():
    def total(y):
        return jadmm.trace(lasso(y), None, 6).x.sum()

    with pytest.raises(ValueError, match="name a solver"):
        jax.grad(total)(Y)
    slope = jax.jvp(total, (Y,), (X[:, 0],))[1]
    expected = (total(Y + 1e-4 * X[:, 0]) - total(Y - 1e-4 * X[:, 0])) / 2e-4
    assert_allclose(slope, expected, rtol=1e-4)


@full
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": np.zeros(5)}, r"state.x went from float64\[10\] to float64\[5\]"),
        ({"beta": np.float32(1)}, r"state.beta went from float64\[\] to float32\[\]"),
        ({"memory": {"old": np.ones(2)}}, r"state.memory\['old'\] went from nothing to float64"),
    ],
)
def test_a_step_that_changes_the_layout_is_told_which_leaf(changes, message):
    class Changing(jadmm.Solver):
        def step(self, problem, state):
            return state.replace(count=state.count + 1, **changes)

    with pytest.raises(TypeError, match=f"Changing.step .*{message}"):
        jadmm.solve(lasso(Y), Changing())
