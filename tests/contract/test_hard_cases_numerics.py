"""Hard numbers, for every algorithm and wrapper: scales, zeros, β, steps and constraints."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jadmm
from jadmm import Status, losses, operators, penalties, wrappers
from tests import oracles
from tests.hard_cases import (
    DEFAULTS,
    FAMILIES,
    LIPSCHITZ,
    METHODS,
    STOCHASTIC,
    ZEROING_WEIGHT,
    Method,
    X,
    Y,
    around,
    blocks,
    coefficients,
    each,
    lasso,
    optimum,
)
from tests.marks import full, in_full

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")

SCALES = np.logspace(-4, 4, 10)
SCALAR_STEP = ("ladmm", "ada_ladmm", "la_admm", "gist")  # As in their papers.
SLOW = ("sadmm", "la_sadmm", "average")  # Their error falls as a power of the steps.
UNFINISHED = (Status.MAX_ITER, Status.STALLED)


def assert_solved(method, solution, units=1.0):
    assert solution.converged
    assert_allclose(coefficients(solution) / units, optimum()[1], atol=method.accuracy)


@each()
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rescaled_data_gives_the_rescaled_solution_in_as_many_steps(method, scale):
    steps = int(method.run().iterations)
    for X_scale, y_scale in ((1, scale), (scale, 1)):
        solution = method.run(0.1 * scale, X * X_scale, Y * y_scale)
        assert_solved(method, solution, y_scale / X_scale)
        assert int(solution.iterations) <= 1.2 * steps + 2


def assert_blind_to_column_scales(method):
    solution = method.run(0.1 * SCALES, X * SCALES)
    assert_solved(method, solution, 1 / SCALES)
    assert solution.iterations <= 2 * method.run().iterations


@each(but=SCALAR_STEP)
def test_uneven_columns(method):
    assert_blind_to_column_scales(method)


@each(SCALAR_STEP)
def test_a_scalar_step_on_uneven_columns_claims_nothing(method):
    solution = method.run(0.1 * SCALES, X * SCALES, max_iter=5000)
    assert solution.status in UNFINISHED
    assert 2 * optimum()[0] < solution.objective < np.inf


BOUND = functools.partial(jadmm.ladmm, metric="bound")


@pytest.mark.parametrize(
    "method",
    [
        Method(BOUND),
        Method(functools.partial(jadmm.gist, equilibrate=True)),
        *in_full(around(wrappers.line_search, BOUND), around(wrappers.restarts, BOUND)),
    ],
    ids=["ladmm", "gist", "ada_ladmm", "la_admm"],
)
def test_each_scalar_step_has_a_form_for_uneven_columns(method):
    assert_blind_to_column_scales(method)


def chained_across_scales(method, seed):
    """The solution of a fused lasso whose neighbours differ in scale, and its relative gap."""
    scales = np.random.default_rng(seed).permutation(SCALES)
    loss, chain = losses.least_squares(X * scales, Y), penalties.l1(0.1) @ operators.difference(10)
    solution = method.solve(jadmm.composite(loss, penalties.l1(0.1), chain))
    # The oracle gets the same problem in the variables scales·x.
    terms = [(0.1, np.diag(1 / scales)), (0.1, oracles.difference_matrix(10) @ np.diag(1 / scales))]
    least = oracles.generalized_lasso("least_squares", X, Y, terms)[0]
    return solution, abs(float(solution.objective) / least - 1)


@each(["default", "spectral", *STOCHASTIC], but=SLOW, quick=["spectral", "saga_admm"])
@pytest.mark.parametrize("seed", range(4))
def test_uneven_columns_under_a_fused_term(method, seed):
    solution, gap = chained_across_scales(method, seed)
    assert solution.converged
    assert gap < 1e-5


@each(["admm", "sadmm", "la_sadmm"], quick=())
@pytest.mark.parametrize("seed", range(4))
def test_slower_methods_claim_no_more_than_they_reach_there(method, seed):
    solution, gap = chained_across_scales(method, seed)
    assert gap < method.accuracy if solution.converged else solution.status in UNFINISHED
    assert gap < 1e-3 or method is not METHODS["admm"]


@full
@each(["default_for_blocks", "ladmpsap"], quick=["default_for_blocks"])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_stacked_blocks_of_uneven_scales_and_columns(method, container):
    def split(scales):
        parts = [slice(0, 5), slice(5, 10)]
        halves = [
            jadmm.block(penalties.l1(0.1 * scales[i]), container((X * scales)[:, i])) for i in parts
        ]
        residual = jadmm.block(penalties.squared_l2(1 / 80), operators.identity())
        return method.solve(jadmm.separable([*halves, residual], Y))

    solution = split(SCALES)
    assert solution.converged
    assert_allclose(np.concatenate(solution.x[:2]) * SCALES, optimum()[1], atol=1e-5)
    assert solution.iterations <= 2 * split(np.ones(10)).iterations


@each()
def test_zero_data_gives_zeros_at_once(method):
    solution = method.run(y=0 * Y)
    assert (solution.status, solution.iterations, solution.objective) == (Status.CONVERGED, 1, 0)
    assert not any(np.any(x) for x in jax.tree.leaves((solution.x, solution.multiplier)))


@each()
def test_a_zero_design_gives_zeros(method):
    solution = method.run(X=0 * X)
    assert solution.converged
    assert not coefficients(solution).any()
    assert float(solution.objective) == pytest.approx(np.mean(Y**2) / 2, rel=method.accuracy)


@each()
def test_zeros_are_exact(method):
    above = method.run(1.001 * ZEROING_WEIGHT)
    assert above.converged
    assert not coefficients(above).any()
    if method is not METHODS["average"]:  # It remembers every entry that was ever nonzero.
        np.testing.assert_array_equal(coefficients(method.run()) == 0, abs(optimum()[1]) < 1e-7)


FREE_BETA = {"admm": lasso, "ladmm": lasso, "ladmap": blocks, "ladmpsap": blocks}
TWO_WAY_RULES = [
    pytest.param(
        around(getattr(wrappers, rule), getattr(jadmm, name), build),
        id=f"{rule}-{name}",
        marks=() if name in FAMILIES else full,
    )
    for rule in ("residual_balancing", "spectral")
    for name, build in FREE_BETA.items()
]


@pytest.mark.parametrize("method", [*TWO_WAY_RULES, pytest.param(METHODS["gist"], id="gist")])
@pytest.mark.parametrize("beta", [1e-4, 1.0, 1e4])
def test_any_first_beta_gives_one_answer(method, beta):
    assert_solved(method, method.run(solver=method.make(beta), max_iter=2000))


@each(["ada_ladmm", "line_search", "adaptive_penalty"], quick=["ada_ladmm"])
def test_a_rule_that_only_raises_beta_mends_a_small_one(method):
    for beta in (1e-4, 1.0):
        assert_solved(method, method.run(solver=method.make(beta)))
    assert method.run(solver=method.make(1e4), max_iter=2000).status in UNFINISHED


@each(but=DEFAULTS, quick=(*FAMILIES, "ada_ladmm", "gist"))
@pytest.mark.parametrize("beta", [1e-8, 1e-4, 1e4, 1e8, 1e14])
def test_no_beta_gives_a_false_convergence(method, beta):
    solution = method.run(solver=method.make(beta), max_iter=3000)
    error = abs(coefficients(solution) - optimum()[1]).max()
    assert solution.status in UNFINISHED or (solution.converged and error < method.accuracy)
    assert np.isfinite(error)


SHORT = LIPSCHITZ / 100
LONG_STEPS = {
    "ladmm": lambda: jadmm.ladmm(SHORT, delta=SHORT),
    "ada_ladmm": lambda: jadmm.ada_ladmm(SHORT, delta=SHORT, lipschitz=SHORT),
    "ladmpsap": lambda: jadmm.ladmpsap(1.0, eta=[80 * SHORT, 0.02]),
    **{
        name: functools.partial(getattr(jadmm, name), step_size=1 / SHORT)
        for name in STOCHASTIC
        if name != "la_sadmm"
    },
    **{
        name: lambda name=name: getattr(wrappers, name)(jadmm.ladmm(SHORT, delta=SHORT))
        for name in ("stages", "restarts", "average")
    },
}


@pytest.mark.parametrize("dtype", [np.float32, *in_full(np.float64)])
@pytest.mark.parametrize(
    "name", [name if name in (*FAMILIES, "ladmm") else in_full(name)[0] for name in LONG_STEPS]
)
def test_a_step_100_times_too_long_diverges_to_a_finite_point(name, dtype):
    solution = METHODS[name].run(X=X.astype(dtype), solver=LONG_STEPS[name]())
    assert solution.status == Status.DIVERGED
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((solution.x, solution.objective)))
    assert solution.iterations < 1000


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("gist", jadmm.gist(SHORT)),
        pytest.param("la_sadmm", jadmm.la_sadmm(step_size=1 / SHORT), marks=full),
    ],
)
def test_a_method_that_shortens_its_steps_recovers_from_a_long_one(name, solver):
    assert_solved(METHODS[name], METHODS[name].run(solver=solver))


@full
def test_acceleration_may_hold_a_long_step_back_but_claims_nothing():
    solver = wrappers.anderson(LONG_STEPS["ladmm"]())
    solution = METHODS["anderson"].run(solver=solver, max_iter=5000)
    assert solution.status in (Status.DIVERGED, *UNFINISHED)
    assert np.isfinite(solution.x).all()


def sums_to(method, total):
    """The nearest point to (3, −1) with x ≥ 0 and x₁ + x₂ = total."""
    if method.build is lasso:
        line = penalties.box(total, total) @ np.ones((1, 2))
        loss = losses.least_squares(np.eye(2), [3.0, -1.0])
        return jadmm.composite(loss, penalties.nonnegative(), line)
    parts = [losses.squared_distance([target]) for target in (3.0, -1.0)]
    return jadmm.separable(
        [jadmm.block(penalties.nonnegative(), [[1.0]], part) for part in parts], [total]
    )


@each(but=["gist"], quick=FAMILIES)
def test_contradictory_constraints_are_infeasible(method):
    solution = method.solve(sums_to(method, -1.0))
    assert solution.status == Status.INFEASIBLE
    assert np.isfinite(solution.state.beta).all()
    assert solution.iterations < 10_000
    feasible = method.solve(sums_to(method, 1.0))
    assert feasible.converged
    assert_allclose(np.hstack(feasible.x), [1, 0], atol=method.accuracy)


@each(quick=FAMILIES)
def test_a_constraint_holds_whenever_the_run_stops(method):
    y = np.array([-1, 2e4, -3])
    if method.build is lasso:
        problem = jadmm.composite(losses.least_squares(np.eye(3), y), penalties.nonnegative())
    else:
        parts = penalties.nonnegative(), penalties.squared_l2(0.5)
        problem = jadmm.separable([jadmm.block(part, operators.identity()) for part in parts], y)
    for steps in (0, 1, 3):
        assert coefficients(method.solve(problem, max_iter=steps)).min() >= 0
    solution = method.solve(problem)
    assert solution.converged or method is METHODS["average"]
    assert coefficients(solution).min() >= 0
    assert_allclose(coefficients(solution), [0, 2e4, 0], rtol=method.accuracy, atol=1e-3)


@full
@each(but=SLOW, quick=FAMILIES)
def test_an_unreachable_tolerance_stalls_at_the_best_point(method):
    solution = method.run(X=np.float32(X), tol=1e-20, max_iter=10**6)
    assert solution.status == Status.STALLED
    assert solution.iterations < 50_000
    assert_allclose(coefficients(solution), optimum()[1], atol=1e-5)


@each(SLOW, quick=())
def test_a_slow_method_runs_out_of_steps_near_the_optimum(method):
    solution = method.run(X=np.float32(X), tol=1e-12, max_iter=20_000)
    assert solution.status == Status.MAX_ITER
    assert_allclose(coefficients(solution), optimum()[1], atol=method.accuracy)


@full
@pytest.mark.parametrize("algorithm", [jadmm.admm, jadmm.ladmm])
def test_plain_admm_nears_a_hinge_optimum_and_acceleration_certifies_it(algorithm):
    design, scores = oracles.base(3, 200, 20)
    labels = np.sign(scores + np.random.default_rng(3).standard_normal(200))
    problem = jadmm.composite(losses.hinge(design, labels), penalties.l1(0.1))
    least = oracles.generalized_lasso("hinge", design, labels, [(0.1, None)])[0]
    plain = jadmm.solve(problem, algorithm())
    accelerated = jadmm.solve(problem, wrappers.anderson(algorithm()))
    assert plain.status in (Status.CONVERGED, Status.MAX_ITER)
    assert accelerated.converged
    assert_allclose([plain.objective, accelerated.objective], least, rtol=1e-5)
