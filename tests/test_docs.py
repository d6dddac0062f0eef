"""Runs the examples of the README and of each page of the docs, in order within a page.

Those of the gallery run in `tests/fresh`.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.marks import full

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@full  # A quick run takes the README's, in tests/fresh.
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page.stem != "gallery"],
    ids=lambda page: page.stem,
)
def test_the_examples_run(page):
    namespace = {"__name__": page.stem}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
