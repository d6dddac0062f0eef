"""A seeded slice of the robustness study, and the timing studies in their quick form."""

import pytest

from experiments.context import Context
from experiments.studies import benchmark, robustness, scaling

pytestmark = pytest.mark.filterwarnings(
    "ignore::jadmm.ConvergenceWarning", "ignore:Solution may be"
)


@pytest.fixture
def context(tmp_path):
    return Context(None, tmp_path, quick=True, only=("convex",))


def test_no_random_convex_problem_is_wrongly_called_solved(context):
    double, single = robustness.convex(context)
    assert double[1:4] == [24, 24, 0]
    assert single[2] >= 12
    assert single[3] == 0


def test_tiny_nonconvex_problems_reach_the_global_minimum(context):
    (row,) = robustness.nonconvex(context)
    assert row[2:] == [4, 4, 0, 4, "8 of 8"]


@pytest.mark.parametrize(("study", "word"), [(benchmark, "Clarabel"), (scaling, "CONVERGED")])
def test_the_timing_studies_write_their_tables(study, word, tmp_path):
    study.run(Context(None, tmp_path, quick=True))
    assert word in (tmp_path / f"{study.__name__.split('.')[-1]}.md").read_text(encoding="utf-8")
