"""The handover from one solver to another."""

import jax
import numpy as np
import pytest

import jadmm
from jadmm.default.subproblems import reduce_residuals
from jadmm.default.switching import Switch, Watched
from tests.hard_cases import lasso


def test_a_slow_solver_hands_over_and_a_new_point_then_reaches_the_second():
    problem, second = lasso(), jadmm.admm(1.0)
    solver = Switch(Watched(jadmm.ladmm(1e3), 2), second)
    step, state = jax.jit(solver.step), jax.jit(solver.init)(problem)
    for _ in range(5):
        state = step(problem, state)
    assert solver.handovers(state)[0] in (2, 4)

    start = jax.jit(second.init)(problem, np.ones(10))
    moved = jax.jit(solver.with_point)(problem, state, start.x, start.z, start.multiplier)
    np.testing.assert_allclose(step(problem, moved).x, jax.jit(second.step)(problem, start).x)


class Shrinking(jadmm.Solver):
    """Its residual falls tenfold in `decade` steps."""

    decade: float

    def step(self, problem, state):
        error = state.dual_residual * 10 ** (-1 / self.decade)
        return state.replace(primal_residual=error, dual_residual=error, count=state.count + 1)


@pytest.mark.parametrize(("decade", "steps", "is_slow"), [(9.1, 55, False), (41.0, 14, True)])
def test_an_inner_solver_keeps_its_model_for_as_long_as_it_gains_digits(decade, steps, is_slow):
    problem, solver = lasso(), Shrinking(decade)
    start = solver.init(problem).replace(primal_residual=np.ones(()), dual_residual=np.ones(()))
    end, gave_up = reduce_residuals(solver, problem, start, 1e-6, 10, per_digit=10)
    assert (end.count, gave_up) == (steps, is_slow)
