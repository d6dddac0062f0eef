"""The handover from one solver to another."""

import jax
import numpy as np

import jadmm
from jadmm.default.switching import Switch
from tests.hard_cases import lasso


def test_a_new_point_reaches_the_second_solver():
    problem, second = lasso(), jadmm.admm(1.0)
    solver = Switch(jadmm.gist(), second, 1)
    step, start = jax.jit(solver.step), second.init(problem, np.ones(10))
    late = step(problem, step(problem, solver.init(problem)))
    moved = solver.with_point(problem, late, start.x, start.z, start.multiplier)
    np.testing.assert_allclose(step(problem, moved).x, second.step(problem, start).x)
