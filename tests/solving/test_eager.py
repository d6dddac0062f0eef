"""However an eager solve is cut into programs and stretches, it takes a traced solve's steps."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import Status, losses, operators, penalties
from jadmm.default import composite
from jadmm.solving import eager
from tests.compilation import compilations

OPENING = 300


def fused(weight, smoothing=0.0, scale=1.0):
    """Too large to start with Newton steps, and large enough to be multiplied in float32."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((330, 800))
    X += smoothing * np.cumsum(X, axis=1)
    X /= np.linalg.norm(X, axis=0)
    y = X @ np.repeat([0.0, 2, 0, 0, -1, 0, 0, 0], 100) + 0.2 * rng.standard_normal(330)
    terms = penalties.l1(weight), penalties.l1(weight) @ operators.difference(800)
    return jadmm.composite(losses.least_squares(scale * X, y, reduction="sum"), *terms)


def solve(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        return jadmm.solve(*args, **options)


traced = jax.jit(jadmm.solve)


def test_a_brief_opening_is_one_program():
    problem, other = fused(0.3), fused(0.2)
    jax.clear_caches()
    with compilations() as count:
        found = solve(problem)
        solve(other)
    assert count() == 1
    expected = traced(problem)
    assert found.converged
    assert found.iterations < OPENING
    assert_allclose(found.x, expected.x, atol=1e-5)


def test_a_brief_opening_hands_over():
    problem = fused(1e-3, smoothing=1.0)
    found, expected = solve(problem), traced(problem)
    assert found.converged
    assert OPENING < found.iterations < OPENING + 100
    assert float(found.objective) == pytest.approx(float(expected.objective), rel=1e-6)


@pytest.mark.parametrize("steps", [0, 3, OPENING, OPENING + 1])
def test_max_iter_holds_on_both_sides_of_the_handover(steps):
    found = solve(fused(1e-3, smoothing=1.0), max_iter=steps)
    assert found.status == Status.MAX_ITER
    assert found.iterations == found.state.count == steps


def test_a_design_too_large_to_square_takes_no_step():
    found = solve(fused(0.3, scale=1e200))
    assert found.status == Status.INVALID_INPUT
    assert found.iterations == 0


def test_a_brief_opening_resumes_exactly():
    problem = fused(0.3)
    whole = solve(problem, max_iter=9)
    resumed = solve(problem, max_iter=5, init=solve(problem, max_iter=4))
    assert_array_equal(resumed.state.x, whole.state.x)


def test_a_long_opening_pauses_and_takes_the_same_steps(monkeypatch, request):
    problem = fused(1e-3, smoothing=1.0)
    brief = solve(problem, max_iter=100)
    monkeypatch.setattr(composite, "BRIEF_WORK", 0)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    shown = []
    monkeypatch.setattr(eager.progress, "_show", lambda bar, steps, *_: shown.append(int(steps)))
    paused = solve(problem, max_iter=100, progress=True)
    assert shown[0] < shown[-1] == 100
    assert_array_equal(paused.state.x, brief.state.x)
