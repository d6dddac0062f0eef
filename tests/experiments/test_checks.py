"""The gallery and the check of an accelerator run, in their quick form."""

import jax
import pytest

from experiments.context import Context
from experiments.studies import accelerator, benchmark, gallery
from tests.marks import full


def test_the_cpu_agrees_with_itself(tmp_path, capsys):
    accelerator.run(Context(None, tmp_path, quick=True))
    assert "All agree" in capsys.readouterr().out
    assert (
        "| signal | CONVERGED | CONVERGED | 0 | yes |" in (tmp_path / "accelerator.md").read_text()
    )


@full
def test_the_gallery_saves_a_picture_and_restores_the_precision(tmp_path):
    gallery.run(Context(None, tmp_path, quick=True))
    assert (tmp_path / "gallery_basis_pursuit.png").stat().st_size
    assert jax.config.jax_enable_x64


@pytest.mark.parametrize("name", ["multinomial", "cox", "slope"])
def test_a_case_poses_its_numpy_objective(name, tmp_path):
    case = benchmark.CASES[name](Context(None, tmp_path, quick=True))
    problem = case.build()
    x = 0.1 * jax.random.normal(jax.random.key(0), problem.like.shape)
    assert float(problem.objective(x)) == pytest.approx(case.objective(jax.device_get(x)))
