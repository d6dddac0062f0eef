"""The deterministic methods reach the optimum, or refuse clearly."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import admm, gist, ladmm, losses, operators, penalties, wrappers
from tests import oracles
from tests.graph_problems import D, X, Y, check, graph_problem
from tests.marks import full

METHODS = {
    "admm": admm,
    "ladmm": ladmm,
    "linearized": lambda: ladmm(linearize_constraint=True),
    "ada_ladmm": jadmm.ada_ladmm,
    "la_admm": jadmm.la_admm,
}


@full
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("name", METHODS)
def test_each_method_with_no_argument_reaches_the_optimum(name, loss):
    check(METHODS[name](), loss)


@full
@pytest.mark.parametrize("metric", ["scalar", "hessian"])
def test_a_loss_of_unbounded_curvature(metric):
    check(ladmm(metric=metric), "poisson")


def test_a_loss_that_is_flat_at_the_start():
    loss = losses.from_function(lambda x: jnp.sum(x**4 / 4 - 9 * x), np.zeros(2), convex=True)
    solution = jadmm.solve(jadmm.composite(loss, penalties.l1(1.0)), ladmm())
    assert_allclose(solution.x, 2, rtol=1e-5)


def test_gist_with_no_argument_reaches_the_optimum():
    terms = penalties.l1(0.01), penalties.l1(0.02) @ operators.difference(10)
    problem = jadmm.composite(losses.huber(X, Y, intercept=True), *terms)
    best, x, _ = oracles.generalized_lasso("huber", X, Y, [(0.01, None), (0.02, D)], intercept=True)
    solution = jadmm.solve(problem, gist())
    assert_allclose(solution.objective, best, rtol=1e-6)
    assert np.array_equal(solution.x == 0, abs(x) < 1e-7)


@full
@pytest.mark.parametrize(
    ("name", "penalty", "parameters"),
    [
        ("admm", "scad", (0.1,)),
        ("ladmm", "mcp", (0.1,)),
        ("ada_ladmm", "capped_l1", (0.05, 0.3)),
    ],
)
def test_nonconvex_results_are_stationary(name, penalty, parameters):
    r, phi = getattr(penalties, penalty)(*parameters), oracles.profile(penalty, *parameters)
    terms = [(phi, None), (phi, D)]
    for seed in range(5):
        X, y = oracles.base(seed)
        X = X + 0.5 * X[:, :1]
        problem = jadmm.composite(losses.least_squares(X, y), r, r @ operators.difference(10))
        x = np.asarray(jadmm.solve(problem, METHODS[name]()).x)
        assert oracles.stationarity(oracles.least_squares_gradient(X, y, x), x, terms) < 1e-4
        x = 1.01 * x  # The check must be able to fail.
        assert oracles.stationarity(oracles.least_squares_gradient(X, y, x), x, terms) > 1e-2


def start(solver, loss="least_squares"):
    return jax.eval_shape(solver.init, graph_problem(loss)[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: start(gist(), "hinge"), "gist needs a gradient; use admm"),
        (lambda: start(gist()), "one joint proximal map; use admm"),
        (lambda: start(ladmm("bound"), "hinge"), "needs a smooth loss"),
        (lambda: start(ladmm([1.0, 2.0, 3.0])), "beta must be a number, or 2"),
        (lambda: start(ladmm(linearize_constraint=True, keep=1)), "keep must be"),
        (lambda: start(ladmm(delta=[1.0, 2.0])), "delta must be a number"),
        (lambda: ladmm(0.0), "beta must be"),
        (lambda: ladmm("auto"), "beta, as a string"),
        (lambda: ladmm(lambda count: -1.0), "schedule's first beta"),
        (lambda: ladmm("bound", delta=0.5, lipschitz=1.0), "delta must exceed"),
        (lambda: ladmm(metric="newton"), "metric must be one of"),
        (lambda: ladmm(metric="bound", linearize_constraint=True), 'needs metric="scalar"'),
        (lambda: ladmm(keep=0), "keep needs"),
        (lambda: jadmm.ada_ladmm(factor=1.0), "factor must be"),
        (lambda: jadmm.ada_ladmm(sigma=1.0), "sigma must be"),
        (lambda: jadmm.la_admm(length=0), "length must be"),
        (lambda: jadmm.la_admm(sharpness=2.0), "sharpness must be"),
        (lambda: wrappers.geometric(admm(), 0.5), "factor must be"),
        (lambda: wrappers.scheduled(admm(), 1.0), "schedule must be a function"),
        (lambda: wrappers.average(admm(), weighting="last"), "weighting must be one of"),
        (lambda: wrappers.line_search(jadmm.sadmm()), "needs a deterministic solver"),
        (lambda: wrappers.spectral(jadmm.sadmm()), "needs a deterministic solver"),
        (lambda: jadmm.stopping.relative_step(-1), "tol must be"),
    ],
)
def test_senseless_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


class PositivePart(penalties.Penalty):
    w: float

    entrywise = True

    def value(self, x):
        return self.w * jnp.sum(jnp.maximum(x, 0))

    def prox(self, v, step):
        return v - jnp.clip(v, 0, step * self.w)


class Softplus(losses.Loss):
    y: jax.Array

    def start(self):
        return jnp.zeros_like(self.y)

    def value(self, x):
        return jnp.sum(jax.nn.softplus(x - self.y) + jax.nn.softplus(self.y - x))


class Drops(operators.Operator):
    in_shape = (40,)

    def apply(self, x):
        return x[:-1] - x[1:]


@pytest.mark.parametrize("solver", [None, admm()], ids=["default", "admm"])
def test_a_users_own_penalty_loss_and_operator_solve(solver):
    x = cp.Variable(40)
    fit = cp.sum(cp.logistic(x - Y) + cp.logistic(Y - x))
    best = oracles.clarabel(fit + 0.3 * cp.sum(cp.pos(x[:-1] - x[1:])), tol=1e-8)
    solution = jadmm.solve(jadmm.composite(Softplus(Y), PositivePart(0.3) @ Drops()), solver)
    assert_allclose(solution.objective, best, rtol=1e-6)
