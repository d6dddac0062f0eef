"""A solve under JAX's settings and contexts."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jadmm
from jadmm import losses, penalties
from jadmm.utils import compat
from tests import oracles
from tests.marks import full

X, Y = oracles.base(n=41)
OPTIMUM = oracles.generalized_lasso("least_squares", X, Y, [(0.1, None)])[0]


def lasso():
    return jadmm.composite(losses.least_squares(X, Y), penalties.l1(0.1))


@pytest.mark.parametrize("solver", [None, jadmm.admm()], ids=["default", "admm"])
def test_a_built_problem_solves_under_a_transfer_guard(solver):
    problem = lasso()
    with jax.transfer_guard("disallow"):
        found = jadmm.solve(problem, solver, tol=1e-7, max_iter=500)
    assert float(found.objective) == pytest.approx(OPTIMUM, rel=1e-6)


@full
def test_a_64_bit_problem_solves_outside_its_context_and_then_inside():
    problem = lasso()
    with compat.enable_x64(False):
        assert float(jadmm.solve(problem).objective) == pytest.approx(OPTIMUM, rel=1e-3)
    found = jadmm.solve(problem)
    assert found.x.dtype == np.float64
    assert float(found.objective) == pytest.approx(OPTIMUM, rel=1e-6)


PROGRAM = """
import jax, jadmm, numpy as np
for loss in (jadmm.losses.hinge, jadmm.losses.logistic):
    loss = loss(np.ones((9001, 40), "f"), np.arange(9001) % 2)
    program = jax.make_jaxpr(jadmm.solve)(jadmm.composite(loss, jadmm.penalties.l1(0.1)))
    print(str(program).count("\\n"), "9001,40" in str(program))
"""


@full
def test_a_second_device_that_holds_nothing_changes_no_program():
    def program(devices):
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)

    assert program(2) == program(1)
