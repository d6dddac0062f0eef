"""The gallery's examples, each of which asserts that it converged."""

import os

import matplotlib
import matplotlib.pyplot as plt
import pytest

from experiments.studies.gallery import EXAMPLES, OPENING
from tests.marks import full

matplotlib.use("Agg")

# conftest.py, which skips the other slow tests, is not loaded here.
SLOW = full, pytest.mark.skipif(not os.environ.get("JADMM_FULL"), reason="slow; set JADMM_FULL=1")


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=name, marks=() if name == "quantile_trends" else SLOW)
        for code, name in EXAMPLES
    ],
)
def test_an_example_converges_and_draws(code):
    exec(OPENING[0] + code, {})
    assert plt.gca().has_data()
    plt.close("all")
