"""What a newcomer runs: float32, XLA's optimiser on, no setting changed.

`make test` runs this folder in a process of its own, without conftest.py.
"""

import os

import jax
import numpy as np
import pytest

import jadmm
from tests import oracles, test_docs
from tests.contract.test_contract import CONTRACT, fused
from tests.hard_cases import FAMILIES, X, Y, lasso
from tests.promises import stored_cases


def test_nothing_is_set():
    assert not jax.config.jax_enable_x64
    assert "XLA_FLAGS" not in os.environ


def test_the_readme():
    test_docs.test_the_examples_run(test_docs.ROOT / "README.md")


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_of_methods_reaches_the_optimum(name):
    method = CONTRACT[name]
    terms = [(0.1, None)] + [(0.1, oracles.difference_matrix(10))] * (method.build is lasso)
    least = oracles.generalized_lasso("least_squares", X, Y, terms)[0]
    solution = jadmm.solve(fused(method), method.make(), tol=method.tol)
    assert solution.objective.dtype == np.float32
    assert float(solution.objective) == pytest.approx(least, rel=max(method.accuracy, 1e-3))


@pytest.mark.parametrize("name", ["dual newton", "before a switch", "working sets", "picture"])
def test_the_defaults_routes_reach_the_float64_optimum(name):
    found = jadmm.solve(stored_cases.ROUTES[name][0]())
    assert float(found.objective) == pytest.approx(stored_cases.optimum(name), rel=1e-3)
