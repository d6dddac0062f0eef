"""The handover from one solver to another."""

import jax
import numpy as np

import jadmm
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
