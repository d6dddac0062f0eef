"""What every algorithm promises. A new one joins by a line in `ALGORITHMS`."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Status, losses, operators, penalties
from tests import oracles
from tests.compilation import compilations

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")

X, Y = oracles.base()


def fused(weight, dtype=np.float64, y=Y):
    loss = losses.least_squares(X.astype(dtype), y.astype(dtype))
    chain = penalties.l1(weight) @ operators.difference(10)
    return jadmm.composite(loss, penalties.l1(weight), chain)


def blocks(weight, dtype=np.float64, y=Y):
    """The lasso, with the residual as a second block."""
    coefficients = jadmm.block(penalties.l1(weight), X.astype(dtype))
    residual = jadmm.block(penalties.squared_l2(1 / 80), operators.identity())
    return jadmm.separable([coefficients, residual], y.astype(dtype))


def optimum(build, weight):
    terms = [(weight, None)] + [(weight, oracles.difference_matrix(10))] * (build is fused)
    return oracles.generalized_lasso("least_squares", X, Y, terms)[0]


class Entry(NamedTuple):
    make: Any
    build: Any = fused
    tol: float | None = None  # For methods whose error falls only as a power of the steps.


ALGORITHMS = {
    "default": Entry(lambda: None),
    "default_for_blocks": Entry(lambda: None, blocks),
    "admm": Entry(jadmm.admm),
    "ladmm": Entry(jadmm.ladmm),
    "ada_ladmm": Entry(jadmm.ada_ladmm),
    "la_admm": Entry(jadmm.la_admm),
    "gist": Entry(jadmm.gist),
    "ladmap": Entry(jadmm.ladmap, blocks),
    "ladmpsap": Entry(jadmm.ladmpsap, blocks),
    "sadmm": Entry(jadmm.sadmm, tol=3e-2),
    "la_sadmm": Entry(jadmm.la_sadmm, tol=3e-2),
    "svrg_admm": Entry(jadmm.svrg_admm),
    "sag_admm": Entry(jadmm.sag_admm),
    "saga_admm": Entry(jadmm.saga_admm),
    "asvrg_admm": Entry(jadmm.asvrg_admm),
}


@pytest.fixture(params=ALGORITHMS)
def entry(request):
    return ALGORITHMS[request.param]


def run(entry, weight, dtype=np.float64, y=Y, **options):
    options.setdefault("tol", entry.tol)
    return jadmm.solve(entry.build(weight, dtype, y), entry.make(), **options)


def test_reaches_the_optimum_with_no_argument(entry):
    solution = run(entry, 0.1)
    assert solution.converged
    assert float(solution.objective) == pytest.approx(
        optimum(entry.build, 0.1), rel=entry.tol or 1e-5
    )


def test_new_values_compile_nothing(entry):
    run(entry, 0.1)
    with compilations() as count:
        objectives = [
            float(run(entry, w, y=Y + w).objective) for w in np.linspace(0.05, 0.5, 5).tolist()
        ]
    assert count() == 0
    assert len(set(objectives)) == 5


def test_rescaling_the_data_rescales_the_solution(entry):
    plain = run(entry, 0.1)
    for scale in (2.0**-20, 2.0**20):
        scaled = run(entry, 0.1 * scale, y=Y * scale)
        assert scaled.converged
        assert scaled.iterations <= 2 * plain.iterations + 10
        chex.assert_trees_all_close(
            jax.tree.map(lambda x, scale=scale: x / scale, scaled.x),
            plain.x,
            atol=entry.tol or 1e-5,
        )


def test_zero_data_gives_zeros_at_once(entry):
    solution = run(entry, 0.1, y=0 * Y)
    assert solution.converged
    assert not any(np.any(x) for x in jax.tree.leaves(solution.x))
    assert solution.iterations <= run(entry, 0.1).iterations


def test_a_weight_above_the_largest_useful_one_gives_exact_zeros(entry):
    margin = 1.01 if entry.tol is None else 2
    solution = run(entry, margin * float(np.abs(X.T @ Y).max()) / 40)
    assert solution.converged
    assert not np.any(jax.tree.leaves(solution.x)[0])


def test_resuming_continues_the_same_iterates(entry):
    whole = run(entry, 0.1, tol=0.0, max_iter=8)
    half = run(entry, 0.1, tol=0.0, max_iter=4)
    assert (half.status, half.iterations) == (Status.MAX_ITER, 4)
    chex.assert_trees_all_close(
        run(entry, 0.1, tol=0.0, max_iter=4, init=half).state.x, whole.state.x, atol=1e-13
    )
    again = run(entry, 0.1, init=run(entry, 0.1))
    assert (again.status, again.iterations) == (Status.CONVERGED, 0)


def test_each_lane_of_a_jitted_sweep_equals_its_single_run(entry):
    weights = [0.001, 0.1, 10.0]
    sweep = jax.jit(jax.vmap(lambda w: run(entry, w, max_iter=3000)))(jnp.array([*weights, np.nan]))
    for lane, weight in enumerate(weights):
        single = run(entry, weight, max_iter=3000)
        assert sweep.status[lane] == single.status
        chex.assert_trees_all_close(
            jax.tree.map(lambda x, i=lane: x[i], sweep.x), single.x, atol=1e-6
        )
    assert (sweep.status[3], sweep.iterations[3]) == (Status.INVALID_INPUT, 0)


def test_float32_converges_and_stays_float32(entry):
    solution = run(entry, 0.1, np.float32)
    assert solution.converged
    floats = [a for a in jax.tree.leaves(solution) if jnp.issubdtype(a.dtype, jnp.floating)]
    assert {a.dtype for a in floats} == {np.dtype("float32")}
    assert float(solution.objective) == pytest.approx(
        optimum(entry.build, 0.1), rel=entry.tol or 1e-3
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_keeps_the_structure_and_dtypes_of_the_state(entry, dtype):
    problem = entry.build(0.1, dtype)
    solver = entry.make() or jadmm.default_solver(problem)
    first = jax.eval_shape(solver.init, problem)
    second = jax.eval_shape(solver.step, problem, first)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, second)
