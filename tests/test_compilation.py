"""The counter that other tests rely on."""

import jax
import numpy as np

from tests.compilation import compilations


def test_a_program_from_the_persistent_cache_counts_as_compiled():
    with compilations() as count:
        for _ in range(2):  # Two functions, and one program.
            jax.jit(lambda x: 3 * x + 1)(np.ones(7))
    assert count() == 2
