"""Each structured solve against `numpy.linalg.solve`."""

import functools

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
from numpy.testing import assert_allclose

from jadmm import linalg
from jadmm import operators as ops
from jadmm.operators.gram import Gram
from jadmm.utils.spectrum import smallest_positive_eigenvalue
from tests import oracles

P, GRID = 150, (10, 15)
rng = np.random.default_rng(0)
WIDE, KERNEL = rng.standard_normal((12, P)), np.outer([1.0, 2, 1], [1.0, 2, 1]) / 16
SPARSE = sp.random_array((200, P), density=0.05, random_state=rng)


def tabulated(function):
    return np.stack([function(unit.reshape(GRID)).ravel() for unit in np.eye(P)], axis=1)


def grid(periodic):
    def differences(x):
        ends = [np.take(x, [0 if periodic else -1], axis) for axis in (0, 1)]
        return np.stack([np.diff(x, axis=axis, append=ends[axis]) for axis in (0, 1)])

    return ops.gradient(GRID, periodic=periodic), tabulated(differences), np.float64(2.0)


def blur(mode):
    matrix = tabulated(lambda x: scipy.ndimage.convolve(x, KERNEL, mode=mode))
    return ops.convolution(KERNEL, GRID, mode=mode), matrix, np.float64(0.7)


def chain(order):
    matrix = oracles.difference_matrix(P, order).toarray()
    return ops.difference(P, order), matrix, 0.1 + rng.random(P - order)


def ring():
    edges = oracles.cyclic_edges(P)
    return ops.graph(edges, P), oracles.graph_matrix(edges, P).toarray(), np.float64(1.5)


def design(matrix):
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    return ops.left(matrix), dense, 0.1 + rng.random(len(dense))


def picks():
    return ops.select([3, 3, 7], P), np.eye(P)[[3, 3, 7]], np.arange(1.0, 4.0)


# The terms, the unknown's shape, the method, and whether "auto" picks it.
SYSTEMS = {
    "diagonal": (lambda: [picks()], (P,), "diagonal", True),
    "tridiagonal": (lambda: [chain(1), picks()], (P,), "banded", True),
    "banded": (lambda: [chain(1), chain(3)], (P,), "banded", True),
    "cosine": (lambda: [grid(False), blur("reflect")], GRID, "spectral", True),
    "fourier": (lambda: [grid(True), blur("wrap")], GRID, "spectral", True),
    "dense": (lambda: [design(SPARSE), ring()], (P,), "dense", True),
    "woodbury": (lambda: [design(WIDE), chain(1)], (P,), "woodbury", True),
    "woodbury_graph": (lambda: [design(WIDE), ring()], (P,), "woodbury", False),
    "cg_chain": (lambda: [design(SPARSE), chain(2)], (P,), "cg", False),
    "cg_grid": (lambda: [blur("constant"), grid(True)], GRID, "cg", False),
}


@functools.partial(jax.jit, static_argnames=("method", "reuse"))
def solve(grams, shift, rhs, method, reuse=True):
    factor = linalg.factor(grams, shift, rhs, method, reuse=reuse)
    return (factor.replace(tolerance=1e-12) if method == "cg" else factor).solve(rhs)


def system(terms):
    grams = [Gram(op, weight) for op, _, weight in terms]
    return grams, sum(F.T @ (np.reshape(weight, (-1, 1)) * F) for _, F, weight in terms)


@pytest.mark.parametrize("name", SYSTEMS)
def test_solve_matches_numpy(name):
    terms, shape, method, is_automatic = SYSTEMS[name]
    (grams, matrix), rhs = system(terms()), np.random.default_rng(1).standard_normal(shape)
    expected = np.linalg.solve(matrix + 0.3 * np.eye(P), rhs.ravel()).reshape(shape)
    assert_allclose(solve(grams, 0.3, rhs, method), expected, atol=1e-9)
    assert (linalg.choose(grams, rhs) == method) == is_automatic
    assert not np.any(solve(grams, 0.3, 0 * rhs, method))
    assert np.isnan(solve(grams, 0.3, np.nan * rhs, method)).all() or method == "cg"

    # With no shift the matrix may be singular; a consistent system must still be solved.
    image = (matrix @ rhs.ravel()).reshape(shape)
    found = np.asarray(solve(grams, 0.0, image, method)).ravel()
    assert_allclose(matrix @ found, image.ravel(), atol=1e-4 * abs(image).max())


@pytest.mark.parametrize("method", ["banded", "dense", "woodbury"])
def test_several_columns_and_a_diagonal_shift(method):
    terms = [chain(2)] if method == "banded" else [chain(2), design(WIDE)]
    grams, matrix = system([(op, F, np.float64(0.5)) for op, F, _ in terms])
    rhs, shift = np.random.default_rng(2).random((2, P, 2)) + 0.1
    expected = [np.linalg.solve(matrix + np.diag(shift[:, k]), rhs[:, k]) for k in (0, 1)]
    found = solve(grams, shift, rhs, method, reuse=False)
    assert_allclose(found, np.transpose(expected), atol=1e-9)


def test_a_method_that_does_not_fit_is_refused():
    grams, _ = system([ring()])
    for method in ("diagonal", "banded", "spectral", "woodbury"):
        with pytest.raises(ValueError, match=f'linear_solver="{method}"'):
            linalg.factor(grams, 1.0, np.zeros(P), method)
    with pytest.raises(ValueError, match=r'limit of 20000.*"cg"'):
        linalg.factor([Gram(ops.difference(10**6), 1.0)], 1.0, np.zeros(10**6), "dense")


def test_smallest_positive_eigenvalue_skips_the_null_space():
    grams, matrix = system([ring()])
    found = jax.jit(lambda g: smallest_positive_eigenvalue(g.apply, np.zeros(P)))(grams[0])
    assert_allclose(found, np.linalg.eigvalsh(matrix)[1], rtol=1e-9)
