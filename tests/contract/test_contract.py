"""What every algorithm and wrapper promises. A new one joins by a line in `hard_cases.py`."""

import inspect

import chex
import jax
import numpy as np
import pytest

import jadmm
from jadmm import Solver, operators, penalties, wrappers
from tests import oracles
from tests.hard_cases import METHODS, Method, X, Y, lasso, optimum

CONTRACT = METHODS | {
    "inexact_admm": Method(jadmm.inexact_admm),
    "ladmm, no solve": Method(lambda: jadmm.ladmm(linearize_constraint=True)),
    "scheduled": Method(lambda: wrappers.scheduled(jadmm.admm(), lambda count: 1.0)),
}
every = pytest.mark.parametrize("method", CONTRACT.values(), ids=CONTRACT)


def test_every_public_algorithm_and_wrapper_is_here():
    functions = [getattr(module, name) for module in (jadmm, wrappers) for name in module.__all__]
    makers = [
        f for f in filter(inspect.isfunction, functions) if f.__annotations__["return"] is Solver
    ]
    assert {f.__name__ for f in makers} - CONTRACT.keys() == {"default_solver", "steerable"}


def fused(method, dtype=np.float64):
    """The lasso with a chain term too, or as it is for a method that takes blocks."""
    problem = method.build(0.1, X.astype(dtype))
    if method.build is not lasso:
        return problem
    chain = penalties.l1(0.1) @ operators.difference(10)
    return jadmm.composite(problem.loss, penalties.l1(0.1), chain)


@every
def test_reaches_the_optimum_with_no_argument(method):
    terms = [(0.1, None)] + [(0.1, oracles.difference_matrix(10))] * (method.build is lasso)
    least = oracles.generalized_lasso("least_squares", X, Y, terms)[0]
    solution = jadmm.solve(fused(method), method.make(), tol=method.tol)
    assert solution.converged
    assert float(solution.objective) == pytest.approx(least, rel=method.accuracy)


@every
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_keeps_the_structure_and_dtypes_of_the_state(method, dtype):
    problem = fused(method, dtype)
    solver = method.make() or jadmm.default_solver(problem)
    first = jax.eval_shape(solver.init, problem)
    second = jax.eval_shape(solver.step, problem, first)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, second)


class ProximalGradient(Solver):
    """A newcomer's solver: a step, and nothing else."""

    def step(self, problem, state):
        point = state.x - 0.3 * problem.smooth(state.x)[1]
        x = problem.terms[0].penalty.prox(point, 0.3)
        return state.replace(x=x, z=(x,), multiplier=((point - x) / 0.3,), count=state.count + 1)


@pytest.mark.parametrize("wrap", [lambda solver: solver, wrappers.anderson])
def test_a_solver_needs_only_a_step(wrap):
    solution = jadmm.solve(lasso(), wrap(ProximalGradient()))
    np.testing.assert_allclose(solution.x, optimum()[1], atol=1e-5)
