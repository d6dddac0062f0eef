"""The check of an accelerator, the gallery, and the benchmark's cases."""

import jax
import pytest

from experiments import routes
from experiments.context import Context
from experiments.studies import accelerator, benchmark, gallery
from tests.experiments.outputs import assert_is_drawn, table
from tests.marks import full

CHECKED = (*routes.ROUTES, "admm", "gist", "saga_admm")


@full
@pytest.mark.parametrize("name", ["signal", *(n for n in CHECKED if n != "signal")])
def test_an_accelerators_forms_agree_with_the_cpus(name, tmp_path, capsys):
    accelerator.run(Context(None, tmp_path, only=(name,)))
    (row,) = table(tmp_path / "accelerator.md")
    assert row["status"] == row["CPU's status"] == "CONVERGED"
    assert row["relative difference of the objectives"] < 1e-3
    assert row["repeats exactly"] == "yes"
    assert "All agree" in capsys.readouterr().out


@full
def test_the_check_names_a_route_whose_accelerator_form_is_wrong(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(jax.lax, "cumsum", lambda values: values)
    accelerator.run(Context(None, tmp_path, quick=True))
    assert "These differ from the CPU: signal." in capsys.readouterr().out


@full
def test_the_gallery_saves_a_picture_and_restores_the_precision(tmp_path):
    gallery.run(Context(None, tmp_path, quick=True))
    assert_is_drawn(tmp_path / "gallery_basis_pursuit.png")
    assert jax.config.jax_enable_x64


@pytest.mark.parametrize("name", ["multinomial", "cox", "slope"])
def test_a_case_poses_its_numpy_objective(name, tmp_path):
    case = benchmark.CASES[name](Context(None, tmp_path, quick=True))
    problem = case.build()
    x = 0.1 * jax.random.normal(jax.random.key(0), problem.like.shape)
    assert float(problem.objective(x)) == pytest.approx(case.objective(jax.device_get(x)))
