"""Quadratic and linear programs, and the certificate on rows and losses that vanish."""

from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import jadmm
from experiments.benchmarks import control
from experiments.datasets import MissingData
from experiments.studies import programs
from jadmm import losses, penalties
from tests.marks import full, in_full


@full
def test_a_degenerate_linear_program_in_any_units():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(8, 20))
    A = np.r_[A, A[:2] + A[2:4]]
    b, c = A @ (rng.random(20) * (np.arange(20) < 5)), rng.random(20)
    least = scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun
    for size, price in [(1.0, 1.0), (1e6, 1e-4), (1e-5, 1e5)]:
        loss, rows = (
            losses.quadratic(np.zeros((20, 20)), price * c),
            penalties.box(size * b, size * b),
        )
        found = jadmm.solve(jadmm.composite(loss, rows @ A, penalties.nonnegative()))
        assert found.converged
        assert found.iterations < 80
        assert c @ found.x / size == pytest.approx(least, rel=1e-5)
        np.testing.assert_allclose(A @ found.x / size, b, atol=1e-5)


@full
def test_control_of_masses_that_are_at_rest():
    plant = control.plant(6, 4)
    size, b = len(plant.limit), plant.b(0.01 * np.eye(12)[0])
    A = np.r_[plant.A.toarray(), np.eye(size)[-1:]]  # The last row has one term, pinned at zero.
    rows = penalties.box(np.append(b, 0), np.append(b, 0)) @ A
    bounds = penalties.box(-plant.limit, plant.limit)
    found = jadmm.solve(jadmm.composite(losses.quadratic(plant.P, np.zeros(size)), bounds, rows))
    assert found.converged
    np.testing.assert_allclose(found.x, np.linalg.lstsq(A, np.append(b, 0))[0], atol=1e-7)


@full
def test_a_point_of_a_polytope_with_no_objective():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(8, 20))
    b, loss = A @ rng.random(20), losses.quadratic(np.zeros((20, 20)), np.zeros(20))
    found = jadmm.solve(jadmm.composite(loss, penalties.box(b, b) @ A, penalties.nonnegative()))
    assert found.converged
    assert found.x.min() >= 0
    np.testing.assert_allclose(A @ found.x, b, atol=1e-5)


@pytest.mark.parametrize("name", ["LOTSCHD", *in_full("QSHARE2B", "QSCORPIO", "QCAPRI")])
def test_a_program_of_maros_and_meszaros(name):
    try:
        program, optimum = programs.programs(Path(__file__).parents[3] / "shared" / "data")[name]
    except MissingData:
        pytest.skip("the data is absent")
    found = jadmm.solve(program.problem())
    assert found.converged
    assert program.error(found.x, optimum) < 1e-5


@full
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_huge_unknown_hides_no_violation(dtype):
    loss, A = losses.squared_distance(np.array([1e9, 0, 0], dtype)), [[0.0, 1, 1], [0, 1, 1]]
    found = jadmm.solve(jadmm.composite(loss, penalties.box([1, -np.inf], [np.inf, 2]) @ A))
    np.testing.assert_allclose(found.x[1:], 0.5, atol=1e-3)
    with pytest.warns(jadmm.ConvergenceWarning):
        jadmm.solve(jadmm.composite(loss, penalties.box([1, -np.inf], [np.inf, 0.9]) @ A))
