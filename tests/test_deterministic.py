"""The deterministic methods and their wrappers reach the optimum, or refuse clearly."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import admm, gist, ladmm, losses, operators, penalties, wrappers
from tests import oracles

X, Y = oracles.base()
EDGES = oracles.cyclic_edges(10)
G, D = oracles.graph_matrix(EDGES, 10), oracles.difference_matrix(10)


@functools.cache
def graph_problem(loss):
    """The problem and its optimal value."""
    y = np.sign(Y) if loss in ("logistic", "hinge") else Y
    y = np.round(np.exp(Y)) if loss == "poisson" else y
    intercept = loss in ("logistic", "poisson")
    problem = jadmm.composite(
        getattr(losses, loss)(X, y, intercept=intercept),
        penalties.l1(0.01),
        penalties.l1(0.02) @ operators.graph(EDGES, 10),
    )
    terms = [(0.01, None), (0.02, G)]
    return problem, oracles.generalized_lasso(loss, X, y, terms, intercept=intercept)[0]


def check(solver, loss):
    problem, best = graph_problem(loss)
    solution = jadmm.solve(problem, solver)  # Any other status warns, which is an error here.
    assert_allclose(solution.objective, best, rtol=2e-6)
    return solution


METHODS = {
    "admm": admm,
    "ladmm": ladmm,
    "linearized": lambda: ladmm(linearize_constraint=True),
    "ada_ladmm": jadmm.ada_ladmm,
    "la_admm": jadmm.la_admm,
}


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("name", METHODS)
def test_each_method_with_no_argument_reaches_the_optimum(name, loss):
    check(METHODS[name](), loss)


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


@pytest.mark.parametrize("rule", [wrappers.residual_balancing, wrappers.spectral])
def test_any_first_beta_gives_one_answer(rule):
    found = [check(rule(admm(10.0**k)), "least_squares") for k in range(-5, 6)]
    assert np.ptp([solution.x for solution in found], axis=0).max() < 1e-4
    assert max(solution.iterations for solution in found) < 400


COMPOSITIONS = {
    "anderson_outside": lambda: wrappers.anderson(wrappers.spectral(admm(relaxation=1.6))),
    "anderson_inside": lambda: wrappers.geometric(wrappers.anderson(ladmm(0.01)), every=5),
    "stages_on_anderson": lambda: wrappers.restarts(wrappers.anderson(ladmm())),
    "adaptive_penalty": lambda: wrappers.adaptive_penalty(ladmm(1e-3, metric="bound")),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_compositions_reach_the_optimum(name):
    check(COMPOSITIONS[name](), "least_squares")


RULES = {
    "line_search": wrappers.line_search,
    "residual_balancing": wrappers.residual_balancing,
    "spectral": wrappers.spectral,
    "geometric": wrappers.geometric,
    "adaptive_penalty": wrappers.adaptive_penalty,
    "stages": wrappers.stages,
    "restarts": wrappers.restarts,
    "scheduled": lambda solver: wrappers.scheduled(solver, lambda count: 1.0),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_composes_inside_and_outside_other_wrappers(rule):
    problem, _ = graph_problem("least_squares")
    inner = admm()
    for solver in (wrappers.anderson(RULES[rule](inner)), RULES[rule](wrappers.average(inner))):
        state = jax.eval_shape(solver.init, problem)
        after = jax.eval_shape(solver.step, problem, state)
        assert jax.tree.flatten(after) == jax.tree.flatten(state)


@pytest.mark.parametrize("outer", RULES)
def test_two_rules_for_beta_are_refused(outer):
    for inner in RULES.keys() - ({"stages"} if outer == "restarts" else set()):
        with pytest.raises(TypeError, match=f"{outer} steers β"):
            RULES[outer](RULES[inner](admm()))
    with pytest.raises(TypeError, match="Geometric sets its own"):
        RULES[outer](wrappers.anderson(wrappers.geometric(admm())))
    with pytest.raises(TypeError, match="GIST sets its own"):
        RULES[outer](gist())
    with pytest.raises(TypeError, match="takes a solver"):
        RULES[outer](admm)


def test_beta_follows_an_optax_schedule():
    problem, best = graph_problem("least_squares")
    schedule = optax.exponential_decay(0.01, 10, 2.0, end_value=0.5)
    run = jadmm.trace(problem, admm(schedule), 200)
    assert_allclose(
        run.history.beta[:, 0], np.minimum(0.01 * 2 ** (np.arange(1, 201) / 10), 0.5), 1e-6
    )
    assert_allclose(run.objective, best, rtol=1e-6)


def test_balancing_leaves_beta_alone_once_the_residuals_are_noise():
    r = penalties.scad(0.1)
    problem = jadmm.composite(losses.least_squares(X, Y), r, r @ operators.difference(10))
    run = jadmm.trace(problem, admm(), 10_000, every=1000)
    assert run.converged and np.ptp(np.asarray(run.history.beta), axis=0).max() == 0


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
