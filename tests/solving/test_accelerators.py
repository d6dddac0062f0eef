"""What can be shown of a GPU or a TPU without one: the programs that they would be given."""

import re

import jax
import numpy as np
import pytest

import jadmm
from experiments import routes
from jadmm.utils import compat
from tests.marks import in_full

QUICK = ("working_sets", "functions", "trend", "saga_admm")
NAMES = [*QUICK, *in_full(*(n for n in routes.ROUTES | routes.ALGORITHMS if n not in QUICK))]


def module(name):
    jax.clear_caches()  # A cached trace keeps the names of the functions that first called it.
    problem, solver = routes.posed(name, np.float32)
    solve = jax.jit(lambda problem, key: jadmm.solve(problem, solver, key=key).objective)
    exported = jax.export.export(solve, platforms=["cuda", "tpu"])(problem, jax.random.key(0))
    return exported.mlir_module()


@pytest.mark.parametrize("name", NAMES)
def test_the_program_suits_an_accelerator(name):
    """In 64-bit mode too, where float64 could slip in."""
    text = module(name)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [line for line in products if "HIGHEST" not in line] == []
    assert not re.search("callback|lapack", text)
    if name not in ("inexact_admm", "low_rank"):  # optax's L-BFGS and JAX's SVD have constants.
        assert not re.search(r"tensor<[\dx]+xf64>", text)
    if name not in ("fourier", "picture"):  # Complex numbers carry two sums through one CPU kernel.
        assert "complex<" not in text
    assert not re.search(
        r"_taut_string|_add_by_rows|_gram_in_blocks|\.sequential|_in_slices|in_turn|_sweep\b",
        text,
    )


@pytest.mark.parametrize(
    "name", ["working_sets", *in_full("sparse_working_sets", "low_rank", "picture")]
)
def test_no_64_bit_type_appears_as_jax_starts(name):
    with compat.enable_x64(False):
        assert not re.search(r"tensor<([\dx]+x)?f64>", module(name))
