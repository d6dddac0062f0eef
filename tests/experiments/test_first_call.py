"""The first-call study runs, and its peers solve the problems that jadmm does."""

import numpy as np
import pytest

from experiments.benchmarks import control, first_jobs, first_peers
from experiments.context import Context
from experiments.studies import first_call
from tests.marks import full


@full
def test_cvxpy_is_given_the_same_fused_lasso():
    found = first_jobs.fused_lasso(20, 8)()
    assert float(found.objective) == pytest.approx(first_peers.fused_lasso(20, 8)(), rel=1e-4)


@full
def test_warm_starts_steer_the_masses_as_osqp_does():
    plant = control.plant(masses=4, horizon=5)
    own, peer = (
        control.closed_loop(plant, make(plant, 1e-8, False), 8)[1]
        for make in (control.with_jadmm, control.with_osqp)
    )
    np.testing.assert_allclose(own, peer, atol=1e-6)


@full
def test_the_study_writes_its_tables(tmp_path):
    first_call.run(Context(None, tmp_path, quick=True))
    assert {path.stem for path in tmp_path.iterdir()} == {"first_call_sizes", "first_call_control"}
