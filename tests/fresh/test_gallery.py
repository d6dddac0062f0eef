"""The gallery's examples, each of which asserts that it converged."""

import os

import matplotlib
import matplotlib.pyplot as plt
import pytest

from experiments.studies.gallery import EXAMPLES, OPENING

matplotlib.use("Agg")


@pytest.mark.parametrize(("code", "name"), EXAMPLES, ids=[name for _, name in EXAMPLES])
def test_an_example_converges_and_draws(code, name):
    if not os.environ.get("JADMM_FULL") and name not in ("colour", "quantile_trends"):
        pytest.skip("slow; set JADMM_FULL=1")
    exec(OPENING[0] + code, {})
    assert plt.gca().has_data()
    plt.close("all")
