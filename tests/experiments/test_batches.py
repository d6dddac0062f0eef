"""The study of batches, and the oracles that it judges by."""

import numpy as np
import pytest

from experiments import oracles
from experiments.batch_jobs import JOBS
from experiments.context import Context
from experiments.studies import accelerator, batches
from tests.experiments.outputs import table
from tests.marks import full


def test_the_lassos_oracle_meets_the_optimality_conditions():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 40)), 30 * rng.normal(size=20)
    x = oracles.lasso(X, y, 50.0)
    slopes = (y - X @ x) @ X / 50
    assert 0 < np.count_nonzero(x) < 20 and abs(slopes).max() < 1 + 1e-9
    np.testing.assert_allclose(slopes[x != 0], np.sign(x[x != 0]), atol=1e-9)


@pytest.mark.parametrize("name", ["program_layer", "signal_layer"])
def test_a_layers_exact_gradient_is_that_of_differences(name):
    def error(key, change):
        moved = JOBS[name](size=0.2)
        moved.wide[key] = moved.wide[key] + change
        return np.sum((moved.exact.x - moved.wide["target"]) ** 2)

    for key, gradient in JOBS[name](size=0.2).exact.gradient.items():
        change = 1e-7 * np.random.default_rng(1).normal(size=np.shape(gradient))
        change = change + change.T if key == "Q" else change
        slope = (error(key, change) - error(key, -change)) / 2
        assert slope == pytest.approx(np.sum(gradient * change), rel=1e-4)


@full
def test_the_study_writes_its_tables(tmp_path):
    batches.run(Context(None, tmp_path, quick=True, only=("program_layer", "plain")))
    own, plain = table(tmp_path / "batches_solvers.md")
    assert own["gap"] <= 1e-4 and plain["gap"] <= 1e-4
    check = table(tmp_path / "batches_checks.md")[-1]
    assert check["share converged"] == 1 and check["converged but off"] == 0
    assert check["gradient's error"] < 1e-3
    assert table(tmp_path / "batches.md")[0]["ratio to plain"] > 0


@full
def test_a_layer_agrees_in_an_accelerators_forms(tmp_path, capsys):
    accelerator.run(Context(None, tmp_path, only=("signal_layer",), size=0.25))
    assert table(tmp_path / "accelerator.md")[0]["status"] == "CONVERGED"
    assert "All agree" in capsys.readouterr().out
