"""The demo and the studies of the deterministic methods run, in their quick form."""

import pytest

from experiments.context import Context
from experiments.studies import demo, qiao2017, xiu2019

OUTPUTS = {
    demo: ["demo.md", "demo.png"],
    xiu2019: [
        *(f"xiu2019_table{number}.md" for number in range(2, 7)),
        *(f"xiu2019_figure{number}.png" for number in range(2, 6)),
        "xiu2019_tuned.md",
    ],
    qiao2017: [
        *(f"qiao2017_figure{number}.{kind}" for number in (1, 2) for kind in ("md", "png")),
        "qiao2017_converged.md",
    ],
}


@pytest.mark.parametrize("study", OUTPUTS, ids=lambda study: study.__name__.split(".")[-1])
def test_study_writes_its_tables_and_figures(study, tmp_path):
    study.run(Context(None, tmp_path, quick=True))
    assert all((tmp_path / name).stat().st_size for name in OUTPUTS[study])
    assert not any("nan" in path.read_text(encoding="utf-8") for path in tmp_path.glob("*.md"))
