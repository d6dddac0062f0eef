"""The handover from one solver to another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm.phases import Phase, Phases
from jadmm.state import Budget
from tests.hard_cases import lasso, optimum

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")


class Shrinking(jadmm.Solver):
    """It stays where it is, and its estimate falls tenfold in `steps` steps."""

    steps: float

    def step(self, problem, state):
        error = 10 ** (-(state.count + 1).astype(self.steps.dtype) / self.steps)
        return state.replace(primal_residual=error, dual_residual=error, count=state.count + 1)

    def budget(self, problem):
        return Budget(block=2)


def chain(steps):
    return Phases((Phase(Shrinking(jnp.asarray(steps)), 10), Phase(jadmm.admm(1.0))))


def after(steps, solver, **options):
    return jadmm.solve(lasso(), solver, tol=0.0, max_iter=steps, **options)


def test_a_phase_hands_over_only_once_a_digit_takes_too_long():
    assert not after(40, chain(7.0)).state.x.any()
    np.testing.assert_allclose(after(17, chain(12.0)).state.x, after(7, jadmm.admm(1.0)).state.x)


def test_a_handover_does_not_depend_on_who_takes_the_steps_or_where_they_pause():
    solver, expected = chain(12.0), after(17, chain(12.0)).state.x
    for pause in (9, 10, 11):
        resumed = after(17 - pause, solver, init=after(pause, solver))
        np.testing.assert_allclose(resumed.state.x, expected, atol=1e-13)
    np.testing.assert_allclose(jadmm.trace(lasso(), solver, 17).state.x, expected, atol=1e-13)


def test_each_lane_has_its_own_phase():
    found = jax.jit(jax.vmap(lambda steps: after(60, chain(steps))))(np.array([7.0, 12.0]))
    assert not found.state.x[0].any()
    np.testing.assert_allclose(found.x[1], optimum()[1], atol=1e-5)
