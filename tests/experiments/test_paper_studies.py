"""The demo and the studies of the deterministic methods, in their quick form."""

import cvxpy as cp
import numpy as np
import pytest
from statsmodels.datasets import macrodata

from experiments.context import Context
from experiments.studies import demo, qiao2017, xiu2019
from tests import oracles
from tests.experiments.outputs import assert_is_drawn, table
from tests.marks import full

pytestmark = full
PRINTED = 1e-3  # A table has four digits.


@pytest.fixture
def context(tmp_path):
    return Context(None, tmp_path, quick=True)


def test_the_demo_reports_clarabels_fit_and_fewer_but_larger_jumps_for_scad(context):
    demo.run(context)
    convex, scad = table(context.out / "demo.md")
    y, x = macrodata.load_pandas().data.realint.to_numpy()[61:111], cp.Variable(50)
    size = cp.norm1(x) / np.sqrt(50) + cp.norm1(cp.diff(x))
    oracles.clarabel(cp.sum_squares(x - y) / 100 + convex["weight"] * size)
    jumps = abs(np.diff(x.value))
    assert convex["status"] == scad["status"] == "CONVERGED"
    assert convex["jumps"] == np.sum(jumps > 1e-5) > scad["jumps"]
    assert convex["largest jump"] == pytest.approx(jumps.max(), rel=PRINTED)
    assert scad["largest jump"] > convex["largest jump"]
    assert_is_drawn(context.out / "demo.png")


def test_xius_tables_have_clarabels_fused_lasso_and_a_lower_scad_fit(context):
    xiu2019.run(context)
    for kind, fits, ratios in (("gaussian", 2, 3), ("logistic", 4, 5)):
        rows, levels = (table(context.out / f"xiu2019_table{k}.md") for k in (fits, ratios))
        assert [row["σ"] for row in levels] == list(xiu2019.NOISES[kind][0])
        for convex, scad, level in zip(rows[::2], rows[1::2], levels, strict=True):
            data = xiu2019.sample(context, kind, level["σ"])
            terms = [(0.5, None), (0.5, oracles.difference_matrix(160))]
            least, x, _ = oracles.generalized_lasso(
                "least_squares", data.X, data.y, terms, reduction="sum", tol=1e-8
            )
            error = np.linalg.norm(x - data.truth) / np.linalg.norm(data.truth)
            assert convex["objective"] == pytest.approx(least, rel=PRINTED)
            assert convex["relative error"] == pytest.approx(error, rel=PRINTED)
            assert scad["objective"] < convex["objective"]
            ratio = data.truth.var() / data.noise.var()
            assert level["SNR (dB)"] == pytest.approx(10 * np.log10(ratio), rel=PRINTED)
    convex, scad = table(context.out / "xiu2019_table6.md")
    assert convex["status"] == "CONVERGED"
    assert scad["objective"] < convex["objective"]
    (tuned,) = table(context.out / "xiu2019_tuned.md")
    assert tuned["mean relative error"] < 1
    for number in range(2, 6):
        assert_is_drawn(context.out / f"xiu2019_figure{number}.png")


def test_qiaos_fits_beat_a_coin_and_a_cap_never_raises_the_objective(context):
    qiao2017.run(context)
    X = qiao2017.load(context, "generated")[0]
    X = X / np.linalg.norm(X, axis=1, keepdims=True)
    lipschitz, objective = (row["generated"] for row in table(context.out / "qiao2017_figure1.md"))
    assert lipschitz == pytest.approx(np.linalg.norm(X, 2) ** 2 / (4 * len(X)), rel=0.05)
    assert 0 < objective < 0.9 * np.log(2)
    for name, column in (
        ("figure2", "objective at step 20"),
        ("converged", "objective, first split"),
    ):
        convex, *capped = rows = table(context.out / f"qiao2017_{name}.md")
        assert len(capped) == len(qiao2017.CAPS)
        assert all(0 < row["test loss"] < 0.9 * np.log(2) for row in rows)
        assert all(row[column] <= convex[column] for row in capped)
    for number in (1, 2):
        assert_is_drawn(context.out / f"qiao2017_figure{number}.png")
