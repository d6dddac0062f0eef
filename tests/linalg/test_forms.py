"""The forms that depend on a matrix's shape, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import penalties
from jadmm.linalg import singular
from tests.marks import in_full


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("is_wide", [False, *in_full(True)])
def test_a_thin_matrix_keeps_its_small_singular_values(dtype, is_wide):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    U, V = (np.linalg.qr(rng.normal(size=(n, 20)))[0] for n in (2000, 20))
    U, V = (V, U) if is_wide else (U, V)
    values = np.append(np.geomspace(1, eps**0.75, 17), [0, 0, 0])
    matrix = jnp.asarray(U * values @ V.T, dtype)
    assert singular.is_thin(matrix)
    np.testing.assert_allclose(jax.jit(singular.singular_values)(matrix), values, atol=30 * eps)
    prox = jax.jit(penalties.nuclear(1.0).prox)
    for step in (0.1, values[14]):
        expected = U * np.maximum(values - step, 0) @ V.T
        assert (
            np.linalg.norm(np.asarray(prox(matrix, np.asarray(step, dtype))) - expected) < 100 * eps
        )
    assert np.isnan(prox(matrix.at[0, 0].set(np.inf), np.asarray(0.1, dtype))).all()


def test_the_nuclear_norm_of_a_thin_matrix_has_its_gradient():
    matrix = np.random.default_rng(1).normal(size=(2000, 20))
    U, _, Vt = np.linalg.svd(matrix, full_matrices=False)
    np.testing.assert_allclose(jax.grad(penalties.nuclear(1.0).value)(matrix), U @ Vt, atol=1e-12)
