"""The wrappers compose, and reach the optimum."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import admm, gist, ladmm, losses, operators, penalties, wrappers
from tests.graph_problems import X, Y, check, graph_problem
from tests.marks import full


@full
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


@full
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


@full
def test_beta_follows_an_optax_schedule():
    problem, best = graph_problem("least_squares")
    schedule = optax.exponential_decay(0.01, 10, 2.0, end_value=0.5)
    run = jadmm.trace(problem, admm(schedule), 200)
    assert_allclose(
        run.history.beta[:, 0], np.minimum(0.01 * 2 ** (np.arange(1, 201) / 10), 0.5), 1e-6
    )
    assert_allclose(run.objective, best, rtol=1e-6)


@full
def test_balancing_leaves_beta_alone_once_the_residuals_are_noise():
    r = penalties.scad(0.1)
    problem = jadmm.composite(losses.least_squares(X, Y), r, r @ operators.difference(10))
    run = jadmm.trace(problem, admm(), 10_000, every=1000)
    assert run.converged and np.ptp(np.asarray(run.history.beta), axis=0).max() == 0
