"""The low-rank studies and benchmark cases, at their quick sizes."""

import itertools

import jax
import numpy as np
import pytest

import jadmm
from experiments.baselines import multi_block
from experiments.benchmarks import low_rank
from experiments.context import Context
from experiments.studies import lin2015, xu2017_low_rank
from tests.marks import full


def rows(path):
    cells = [line.strip("| ").split(" | ") for line in path.read_text().splitlines()[2:]]
    return {name: list(map(float, values)) for name, *values in cells}


@full
def test_the_overlapping_groups_are_recovered(tmp_path):
    lin2015.run(Context(None, tmp_path, quick=True, only=("divergence", "groups")))
    table = rows(tmp_path / "lin2015_groups.md")
    assert table["proximal LADMPSAP"][-2:] == [0, 0]  # None missed, and none spurious.
    assert all(0 <= values[2] + 1e-5 < 0.01 for values in table.values())


@full
def test_la_admm_mends_a_poor_first_beta(tmp_path):
    xu2017_low_rank.run(Context(None, tmp_path, quick=True, only=("regression",)))
    table = rows(tmp_path / "xu2017_regression.md")
    assert table["LA-ADMM"][-1] < table["fixed at the others' first β = 0.001"][-1]


@full
@pytest.mark.parametrize("make", [low_rank.latent_lrr, low_rank.inpainting])
def test_the_baselines_reach_the_solvers_optimum(make, tmp_path):
    case = make(Context(None, tmp_path, quick=True))
    solution = jadmm.solve(case.build())
    assert case.objective(solution.x) == pytest.approx(float(solution.objective), rel=1e-4)
    point, _ = case.peers[0].run(3000)
    assert case.objective(point) == pytest.approx(float(solution.objective), rel=case.gap * 10)
    assert min(case.work(solution)) > 0


@full
@pytest.mark.parametrize("make", [low_rank.ratings, low_rank.hopkins])
def test_the_baselines_in_factors_reach_the_solvers_optimum(make, tmp_path):
    case = make(Context(None, tmp_path, quick=True))
    best = case.objective(jax.tree.map(np.asarray, case.point(case.solve(case.build(), tol=None))))
    assert case.objective(case.peers[0].run(1000)[0]) == pytest.approx(best, rel=case.gap)


@full
def test_the_toy_motions_are_told_apart(tmp_path):
    lin2015.run(Context(None, tmp_path, quick=True, only=("segmentation",)))
    table = rows(tmp_path / "lin2015_segmentation.md")
    assert all(values[:2] == [1, 1] and values[-1] < 20 for values in table.values())


@full
def test_the_latent_baselines_agree():
    X = np.random.default_rng(0).standard_normal((4, 6))
    methods = (
        multi_block.ladmpsap(X, 0.3),
        multi_block.apg(X, X, 0.3),
        multi_block.naive_adm(X, X, 0.3),
        multi_block.ladm(X, X, 0.3, back_substitution=False),
        multi_block.ladm(X, X, 0.3, back_substitution=True),
    )
    values = [
        np.linalg.norm(Z, "nuc") + np.linalg.norm(L, "nuc") + 0.3 * abs(X - X @ Z - L @ X).sum()
        for Z, L, _ in (next(itertools.islice(method, 3000, None)) for method in methods)
    ]
    np.testing.assert_allclose(values, min(values), rtol=1e-2)
