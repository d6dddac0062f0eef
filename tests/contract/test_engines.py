"""The hard cases and the driver's properties on each engine of the default, eager and traced."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jadmm import Status
from tests.compilation import compilations
from tests.engines import ENGINES, ONE_OF_EACH, OUTER_LOOP, each
from tests.hard_cases import coefficients
from tests.marks import full

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")

WITH_ZEROS = [name for name, engine in ENGINES.items() if engine.has_zeros]
# A start, or float32, makes other programs.
in_other_programs = each(eager=ONE_OF_EACH, traced=())
in_float32 = each(eager=("lasso",), traced=("trend",))


def rescalings(engine, scale):
    """Factors for the problem, and the factor that they give x."""
    if "X" in engine.scales:
        yield {"weight": scale, "X": scale}, 1 / scale
    if "y" in engine.scales:
        yield {"weight": scale, "y": scale}, scale


@each()
def test_the_answer_is_the_oracles_in_few_steps(engine, way):
    engine.assert_solved(engine.solve(engine.problem(), way))


@each()
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rescaled_data_gives_the_rescaled_solution_in_few_steps(engine, way, scale):
    for factors, units in rescalings(engine, scale):
        engine.assert_solved(engine.solve(engine.problem(**factors), way), units)


@each([name for name, engine in ENGINES.items() if "y" in engine.scales])
def test_zero_data_gives_zeros(engine, way):
    found = engine.solve(engine.problem(y=0.0), way)
    assert (found.status, found.objective) == (Status.CONVERGED, 0)
    assert found.iterations <= engine.steps
    assert not coefficients(found).any()


@each(WITH_ZEROS)
@pytest.mark.parametrize("factors", [{"X": 0.0}, {"weight": 1e3}], ids=["zero X", "heavy weight"])
def test_a_fit_with_nothing_to_gain_is_zero(engine, way, factors):
    found = engine.solve(engine.problem(**factors), way)
    assert found.converged
    assert found.iterations <= engine.steps
    assert not coefficients(found).any()


@each([name for name in WITH_ZEROS if name not in OUTER_LOOP])
def test_zeros_are_exact(engine, way):
    x, expected = coefficients(engine.solve(engine.problem(), way)), engine.optimum[1]
    assert 0 < np.count_nonzero(x) < x.size
    assert_array_equal(x == 0, abs(expected) < 1e-6)


@each()
@pytest.mark.parametrize("steps", [0, 1, 2])
def test_max_iter_holds(engine, way, steps):
    found = engine.solve(engine.problem(), way, tol=0.0, max_iter=steps)
    assert (found.status, found.iterations, found.state.count) == (Status.MAX_ITER, steps, steps)
    assert np.isfinite(coefficients(found)).all()


@each()
def test_new_numbers_compile_nothing(engine, way):
    first = engine.solve(engine.problem(), way)
    with compilations() as count:
        second = engine.solve(engine.problem(1.001, 0.999, 1.001), way, max_iter=1999)
    assert count() == 0
    assert second.converged
    assert second.objective != first.objective


# A picture takes minutes to stall, and eager working sets compile their fallback.
@each([name for name in ENGINES if name != "picture"], eager=(*ONE_OF_EACH[1:], "blocks"))
def test_an_unreachable_tolerance_stalls_at_the_best_point(engine, way):
    found = engine.solve(engine.problem(), way, tol=1e-30, max_iter=5000)
    assert found.status == Status.STALLED
    engine.assert_optimal(coefficients(found))


@in_other_programs
def test_resuming_continues_the_same_iterates(engine, way):
    def run(steps, **options):
        return engine.solve(engine.problem(), way, tol=0.0, max_iter=steps, **options)

    resumed, whole = run(2, init=run(1)), run(3)
    assert (resumed.iterations, resumed.state.count) == (2, 3)
    chex.assert_trees_all_close(resumed.state.x, whole.state.x, rtol=0, atol=1e-12)


@in_other_programs
def test_a_restart_from_a_solution_takes_no_step(engine, way):
    found = engine.solve(engine.problem(), way)
    again = engine.solve(engine.problem(), way, init=found)
    assert (again.status, again.iterations) == (Status.CONVERGED, 0)
    chex.assert_trees_all_close(again.x, found.x, rtol=0, atol=1e-12)


@in_float32
def test_float32_is_kept(engine, way):
    found = engine.solve(engine.problem(dtype=np.float32), way)
    floats = [a for a in jax.tree.leaves(found) if jnp.issubdtype(a.dtype, jnp.floating)]
    assert {a.dtype for a in floats} == {np.dtype(np.float32)}
    assert found.converged
    engine.assert_optimal(coefficients(found), 1e-3)


@in_float32
def test_data_whose_squares_leave_float32_is_never_wrongly_converged(engine, way):
    for scale in (1e-25, 1e-19, 1e-15, 1e15, 1e20):
        for factors, units in rescalings(engine, scale):
            found = engine.solve(engine.problem(**factors, dtype=np.float32), way, max_iter=300)
            assert found.status != Status.INFEASIBLE
            if found.converged:
                engine.assert_optimal(coefficients(found).astype(float) / units, 1e-3)


@pytest.mark.parametrize(
    "engine",
    [pytest.param(e, id=n, marks=() if n == "lasso" else full) for n, e in ENGINES.items()],
)
def test_a_bad_lane_stops_at_once_and_leaves_the_others_alone(engine):
    weights, y = engine.weight * np.array([1, 2, np.nan, 1, 1]), np.stack(5 * [engine.y])
    y[3].flat[2], y[4].flat[3] = np.nan, np.inf
    sweep = jax.jit(jax.vmap(lambda w, y: engine.solve(engine.build(w, engine.X, y))))(weights, y)
    assert_array_equal(sweep.status, 2 * [Status.CONVERGED] + 3 * [Status.INVALID_INPUT])
    assert_array_equal(sweep.iterations[2:], 0)
    assert np.isnan(coefficients(sweep)[2:]).all()
    engine.assert_solved(jax.tree.map(lambda leaf: np.asarray(leaf)[0], sweep))
    assert_allclose(sweep.objective[1], engine.solve(engine.problem(2.0)).objective, rtol=1e-5)
