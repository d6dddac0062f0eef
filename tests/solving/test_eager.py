"""An eager solve, which runs in stages, ends where a traced one does."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import Status, losses, operators, penalties
from tests.compilation import compilations
from tests.marks import full


def fused(weight, smoothing=0.0):
    """Too large to start with Newton steps, and large enough to be multiplied in float32."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((330, 800))
    X += smoothing * np.cumsum(X, axis=1)
    X /= np.linalg.norm(X, axis=0)
    y = X @ np.repeat([0.0, 2, 0, 0, -1, 0, 0, 0], 100) + 0.2 * rng.standard_normal(330)
    terms = penalties.l1(weight), penalties.l1(weight) @ operators.difference(800)
    return jadmm.composite(losses.least_squares(X, y, reduction="sum"), *terms)


def solve(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        return jadmm.solve(*args, **options)


traced = jax.jit(jadmm.solve)


@full
def test_an_easy_solve_ends_where_a_traced_one_does_and_compiles_once():
    found = solve(fused(0.3))
    with compilations() as count:
        solve(fused(0.301))
    assert count() == 0
    expected = traced(fused(0.3))
    assert found.converged
    assert found.iterations == expected.iterations
    assert_allclose(found.x, expected.x, atol=1e-5)


@full
def test_a_hard_solve_ends_where_a_traced_one_does():
    problem = fused(1e-3, smoothing=1.0)
    found, expected = solve(problem), traced(problem)
    assert found.converged
    assert float(found.objective) == pytest.approx(float(expected.objective), rel=1e-6)


@pytest.mark.parametrize("steps", [0, 1])
def test_max_iter_holds(steps):
    found = solve(fused(0.3), max_iter=steps)
    assert found.status == Status.MAX_ITER
    assert found.iterations == found.state.count == steps
