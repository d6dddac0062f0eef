"""A seeded slice of the robustness study, and the timing studies in their quick form."""

import jax
import numpy as np
import pytest

import jadmm
from experiments import local_minima, random_problems
from experiments.context import Context
from experiments.studies import (
    benchmark,
    nonconvex_speed,
    overheads,
    programs,
    robustness,
    scaling,
    survey,
)
from jadmm import losses, penalties
from tests.marks import full

pytestmark = pytest.mark.filterwarnings(
    "ignore::jadmm.ConvergenceWarning", "ignore:Solution may be"
)


@pytest.fixture
def context(tmp_path):
    return Context(None, tmp_path, quick=True, only=("convex",))


@full
def test_no_random_convex_problem_is_wrongly_called_solved():
    family = robustness.Family(24, random_problems.STRUCTURES[1:5:3])
    double, eager, traced, widened = robustness.convex(family, 32_000)
    assert double[1:5] == eager[1:5] == widened[1:5] == [24, 24, 0, 0]
    assert traced[2] >= 18
    assert traced[3:5] == [0, 0]


@full
@pytest.mark.parametrize("name", ["unpenalised", "regressions", "signals", "separable"])
def test_nor_is_one_of_the_other_families(name):
    family = robustness.families()[name]
    runs = {"float64": family.runs["float64"]}
    family = family._replace(count=16, structures=family.structures[:2], runs=runs)
    assert robustness.convex(family, 32_000)[0][1:5] == [16, 16, 0, 0]


@full
@pytest.mark.parametrize("terms", [(), (penalties.l1(0.0),)], ids=["no term", "zero weight"])
def test_a_flat_direction_that_no_penalty_sees_hides_no_gap(terms):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((n, 12)))[0] for n in (60, 12))
    X = (U * np.append(np.ones(11), 1e-9)) @ V.T
    y = U @ np.append(np.ones(11), 0.01) + 1e-3 * rng.standard_normal(60)
    problem = jadmm.composite(losses.least_squares(X, y), *terms)
    best, lazy = (np.linalg.lstsq(X, y, rcond)[0] for rcond in (1e-12, 1e-6))
    assert np.linalg.norm(X.T @ (X @ lazy - y)) < 1e-11 * np.linalg.norm(X.T @ y)
    gap = 1 - np.sum((X @ best - y) ** 2) / np.sum((X @ lazy - y) ** 2)
    assert gap > 0.5
    assert jadmm.optimality(problem, lazy).dual_residual == pytest.approx(gap, rel=0.01)
    assert not jadmm.solve(problem, init=lazy, max_iter=0).converged


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_exact_fit_under_bounds_is_not_refused(dtype):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(40, 100)).astype(dtype), rng.normal(size=40)
    solution = jadmm.solve(jadmm.composite(losses.least_squares(X, y), penalties.nonnegative()))
    assert solution.converged
    assert solution.x.min() >= 0
    np.testing.assert_allclose(X @ solution.x, y, atol=1e-3 if dtype == "float32" else 1e-7)


@full
def test_second_differences_on_nearly_equal_columns_in_float32():
    for seed in range(32_003, 33_024, 16):
        case = random_problems.instance(seed)
        if "correlated" in case.note:
            single, double = (
                jax.jit(jadmm.solve)(case.problem("float32")),
                jadmm.solve(case.problem()),
            )
            value, optimum = (case.objective(s.x, None) for s in (single, double))
            assert double.converged
            assert not single.converged or value <= 1.01 * optimum
            eager = jadmm.solve(case.problem("float32"))
            assert eager.converged
            assert case.value(eager) <= 1.01 * optimum


@full
def test_a_very_weak_penalty_on_a_wide_design_is_certified_in_float32():
    seeds = range(576_001, 580_000, len(random_problems.STRUCTURES))
    cases = [case for case in map(random_problems.instance, seeds) if "weight 1e-5" in case.note]
    runs = {"traced": robustness.DEFAULT["float32, under jit"]}
    statuses = [robustness.judged(case, runs, False)["traced"][0] for case in cases]
    assert set(statuses) <= {"CONVERGED", "STALLED", "MAX_ITER"}
    assert statuses.count("CONVERGED") >= 0.7 * len(cases)


@full
@pytest.mark.parametrize("distance", [1e-4, 3e-5, 3e-6])
def test_an_optimum_far_along_a_weak_direction_is_not_missed_in_float32(distance):
    rng = np.random.default_rng(3)
    X, signal = rng.normal(size=(60, 12)), rng.normal(size=60)
    X[:, 1] = X[:, 0] + distance * signal
    X, y = np.float32(X), np.float32(X[:, 2:].sum(axis=1) + signal + 0.1 * rng.normal(size=60))
    exact = np.linalg.lstsq(X.astype(float), y.astype(float))[0]
    for weight in (1e-7, 1e-8, 1e-10):
        problem = jadmm.composite(losses.least_squares(X, y), penalties.l1(weight))
        solution = robustness.DEFAULT["float32, under jit"].solve(problem)
        points = np.asarray(solution.x, float), exact
        own, other = (np.mean((X @ x - y) ** 2) / 2 + weight * abs(x).sum() for x in points)
        assert not solution.converged or own <= 1.01 * other


@full
def test_a_saturated_loss_has_little_rounding_to_excuse():
    rng = np.random.default_rng(0)
    X, signal = np.tile(rng.normal(size=(30, 60))[:, :15], 4), rng.normal(size=30)
    y = np.sign(X @ rng.normal(size=60) / 60**0.5 + signal + rng.logistic(size=30))
    X, terms = np.float32(X).astype(float), ("l1", "chain")
    unused = X, np.array([[0, 1]]), ""
    case = random_problems.Instance("logistic", terms, False, X, y, (1e-6,) * 2, 1, 1, *unused)
    solution = jadmm.solve(case.problem("float32"))
    assert solution.converged
    assert case.value(solution) <= (1 + 1e-3) * case.optimum()


@full
def test_ties_survive_columns_of_very_different_sizes():
    case = random_problems.instance(461)
    solution = jadmm.solve(case.problem())
    assert solution.converged
    optimum = random_problems.reference(case)[0]
    assert case.objective(solution.x, solution.intercept) <= optimum + 1e-6 * abs(optimum)


@full
def test_a_large_sparse_design_with_a_tiny_weight_falls_back_on_newton():
    case = random_problems.instance(34, random_problems.LARGE)
    solution = jadmm.solve(case.problem())
    assert solution.converged
    assert solution.iterations < 1100
    assert case.objective(solution.x, None) <= (1 + 1e-5) * random_problems.reference(case)[0]


@full
def test_tiny_nonconvex_problems_reach_the_global_minimum(context):
    (row,) = local_minima.small(context)
    assert row[2:] == [4, 4, 0, 4, "8 of 8"]


@full
@pytest.mark.parametrize(
    ("study", "word"),
    [
        (benchmark, "Clarabel"),
        (scaling, "CONVERGED"),
        (programs, "| jadmm | 1 | 1 | 0 |"),
        (overheads, "gradient"),
        (survey, "scikit-learn"),
        (nonconvex_speed, "scad_correlated"),
    ],
)
def test_the_timing_studies_write_their_tables(study, word, tmp_path):
    study.run(Context(None, tmp_path, quick=True))
    assert word in (tmp_path / f"{study.__name__.split('.')[-1]}.md").read_text(encoding="utf-8")


@full
@pytest.mark.parametrize(
    "note",
    [
        "least_squares wide l1, conditioned 1e5, weight 1e-5.0",
        "absolute tall l1, correlated 1e7, weight 1e-4.8",
        "absolute wide ridge, conditioned 1e6, weight 1e-6.0",
    ],
)
def test_a_weak_penalty_on_a_block_hides_no_gap_in_float32(note):
    cases = map(random_problems.in_blocks, range(192_000, 192_192))
    case, runs = next(case for case in cases if case.note == note), robustness.DEFAULT
    assert "wrong" not in [status for status, _ in robustness.judged(case, runs, False).values()]
