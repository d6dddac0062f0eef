"""Each operator, and each of its hints of structure, against a dense NumPy matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse as sp
from jax.experimental import sparse as jsparse
from numpy.testing import assert_allclose, assert_array_equal

from jadmm import operators as ops
from jadmm.operators.intercept import Leading, with_intercept
from tests import oracles
from tests.marks import full

rng = np.random.default_rng(0)
A, B = rng.standard_normal((4, 6)), rng.standard_normal((3, 5))
HOLEY = np.round(3 * rng.standard_normal((7, 6))) * (rng.random((7, 6)) < 0.6)
HOLEY[2], HOLEY[:, 4] = 0, 0
RAGGED = rng.standard_normal((30, 50)) * (
    rng.random((30, 50)) < np.linspace(0, 1, 30)[:, None] ** 4
)
EDGES = np.array([(0, 1), (1, 2), (2, 0), (5, 3), (4, 4), (0, 1)])
LOADS = np.array([1.0, -2.0, 0.0, 0.5, 3.0, 1.0])
KEEP = rng.random((4, 3)) < 0.5
EVEN, SKEW = np.outer([1.0, 2, 1], [1.0, 3, 1]), rng.standard_normal((2, 3))


def grid_differences(x, periodic=False):
    edge = 0 if periodic else -1
    return np.stack([np.diff(x, axis=a, append=np.take(x, [edge], axis=a)) for a in (0, 1)])


def convolution(kernel, mode):
    build = functools.partial(ops.convolution, kernel, (4, 5), mode=mode)
    return build, (4, 5), lambda x: scipy.ndimage.convolve(x, kernel, mode=mode)


def centred(x):
    return (HOLEY - HOLEY.mean(0)) @ x[:-1] + np.sqrt(HOLEY.var(0).mean()) * x[-1]


def edge_differences(x):
    return (LOADS * (x[EDGES[:, 0]] - x[EDGES[:, 1]]).T).T


# The operator, an input's shape, and the same map in NumPy.
CASES = {
    "identity": (ops.identity, (2, 3), lambda x: x),
    "dense": (lambda: ops.as_operator(A), (6,), lambda x: A @ x),
    "left": (lambda: ops.left(A), (6, 2), lambda x: A @ x),
    "right": (lambda: ops.right(B), (2, 3), lambda x: x @ B),
    "right_sparse": (lambda: ops.right(sp.csr_array(HOLEY)), (2, 7), lambda x: x @ HOLEY),
    "sparse": (lambda: ops.as_operator(sp.csr_array(RAGGED)), (50,), lambda x: RAGGED @ x),
    "sparse_columns": (lambda: ops.left(sp.csc_array(HOLEY)), (6, 2), lambda x: HOLEY @ x),
    "difference": (lambda: ops.difference(6), (6, 2), lambda x: np.diff(x, axis=0)),
    "difference3": (lambda: ops.difference(8, 3), (8,), lambda x: np.diff(x, 3)),
    "gradient": (lambda: ops.gradient((3, 4)), (3, 4, 2), grid_differences),
    "periodic": (
        lambda: ops.gradient((3, 4), periodic=True),
        (3, 4),
        lambda x: grid_differences(x, True),
    ),
    "periodic_thin": (
        lambda: ops.gradient((1, 2), periodic=True),
        (1, 2),
        lambda x: grid_differences(x, True),
    ),
    "graph": (lambda: ops.graph(EDGES, 6, weights=LOADS), (6, 2), edge_differences),
    "select": (lambda: ops.select([4, 0, 4], 6), (6, 2), lambda x: x[[4, 0, 4]]),
    "mask": (lambda: ops.mask(KEEP), (4, 3), lambda x: KEEP * x),
    "reflect": convolution(EVEN, "reflect"),
    "reflect_skew": convolution(SKEW, "reflect"),
    "wrap": convolution(SKEW, "wrap"),
    "constant": convolution(SKEW, "constant"),
    "function": (lambda: ops.from_function(jnp.cumsum, (5,)), (5,), np.cumsum),
    "scaled": (lambda: np.float64(-3) * ops.difference(5), (5,), lambda x: -3 * np.diff(x)),
    "adjoint": (lambda: ops.as_operator(A).T, (4,), lambda x: A.T @ x),
    "composed": (lambda: ops.difference(4) @ ops.left(A), (6,), lambda x: np.diff(A @ x)),
    "matrix_after": (lambda: A @ ops.difference(7), (7,), lambda x: A @ np.diff(x)),
    "two_sided": (lambda: ops.left(A) @ ops.right(B.T), (6, 5), lambda x: A @ x @ B.T),
    "picked": (
        lambda: ops.select([3, 0], 4) @ ops.difference(5),
        (5,),
        lambda x: np.diff(x)[[3, 0]],
    ),
    "banded_stack": (
        lambda: ops.stack(ops.difference(5), 2 * ops.identity()),
        (5,),
        lambda x: np.append(np.diff(x), 2 * x),
    ),
    "mixed_stack": (
        lambda: ops.stack([ops.graph(EDGES, 6, weights=LOADS), A]),
        (6, 2),
        lambda x: np.vstack([edge_differences(x), A @ x]),
    ),
    "leading": (lambda: Leading(ops.difference(5)), (6,), lambda x: np.diff(x[:-1])),
    "centred": (lambda: jax.jit(with_intercept)(ops.left(HOLEY))[0], (7,), centred),
    "centred_sparse": (
        lambda: jax.jit(with_intercept)(ops.left(sp.csr_array(HOLEY)))[0],
        (7, 2),
        centred,
    ),
}


@jax.jit
def describe(op, x, y):
    """Everything that an operator computes, in one compilation."""
    return {
        "apply": op @ x,
        "adjoint": op.T @ y,
        "norm": op.norm_bound(),
        "matrix": op.matrix(x),
        "diagonal": op.gram_diagonal(y, x),
        "gram": op.gram_matrix(y, x),
        "rows": op.row_norms(x),
        "links": op.links(x),
    }


@pytest.mark.parametrize("name", CASES)
def test_operator_and_its_hints_match_a_dense_matrix(name):
    build, shape, reference = CASES[name]
    op, rng = build(), np.random.default_rng(1)
    x = rng.standard_normal(shape)
    y = rng.standard_normal(reference(x).shape)
    units = np.eye(x.size).reshape(-1, *shape)
    F = np.stack([reference(unit).ravel() for unit in units], axis=1)
    gram, found = F.T @ (y.reshape(-1, 1) * F), jax.tree.map(np.asarray, describe(op, x, y))

    close = functools.partial(assert_allclose, atol=1e-11, strict=True)
    close(found["apply"], reference(x))
    close(found["adjoint"], (F.T @ y.ravel()).reshape(shape))
    close(found["matrix"], F)
    close(found["gram"], gram)
    exact = np.s_[1:-1, 1:-1] if name.startswith("reflect") else ...
    close(found["diagonal"][exact], np.diag(gram).reshape(shape)[exact])
    close(found["rows"][exact], (F**2 @ x.ravel()).reshape(y.shape)[exact])
    assert 1 - 1e-14 <= found["norm"] / np.linalg.norm(F, 2) <= 1.5

    if (width := op.bandwidth(x)) is not None:
        assert_array_equal(np.triu(gram, width + 1), 0)
    if basis := op.basis(x):
        transform = scipy.fft.fftn if basis == "fft" else scipy.fft.dctn
        U = np.stack([transform(unit, norm="ortho").ravel() for unit in units], axis=1)
        rotated = U @ F.T @ F @ U.conj().T
        assert_allclose(rotated, np.diag(np.diag(rotated)), atol=1e-10)
    if found["links"] is not None:
        nodes = np.eye(x.size + 1)[:, :-1]
        assert found["links"][0].shape == found["links"][1].shape == y.shape
        for row, i, j in zip(F, *(ends.ravel() for ends in found["links"]), strict=True):
            if i != j:  # A link from an entry to itself claims nothing.
                link = nodes[i] - nodes[j]
                assert row @ link != 0
                assert_allclose(row, link * (row @ link) / (link @ link))


def test_the_structure_that_solvers_rely_on_is_claimed():
    def hints(name):
        op, like = CASES[name][0](), np.zeros(CASES[name][1])
        return op.bandwidth(like), op.basis(like), jax.eval_shape(op.links, like) is not None

    assert hints("difference3") == (3, None, False)
    assert hints("banded_stack") == hints("scaled") == (1, "dct", True)
    assert hints("periodic") == (None, "fft", True)
    assert hints("reflect") == (None, "dct", False)
    assert hints("graph") == hints("picked") == (None, None, True)


@full
def test_estimated_norms_are_upper_bounds_on_large_operators():
    rng, bound = np.random.default_rng(2), jax.jit(lambda op: op.norm_bound())
    noise = rng.standard_normal((150, 200))
    for matrix in (noise, 1e-8 * noise, np.eye(150, 200), np.ones((150, 200)), 0 * noise):
        true = np.linalg.norm(matrix, 2)
        assert true <= bound(ops.as_operator(matrix)) <= 1.03 * true
    true = np.linalg.norm(oracles.graph_matrix(oracles.cyclic_edges(300), 300).toarray(), 2)
    assert true <= bound(ops.graph(oracles.cyclic_edges(300), 300)) <= 1.03 * true


def with_duplicates():
    coo = sp.coo_array(HOLEY)
    parts = np.append(coo.data - 1, np.ones(coo.nnz)), (np.tile(coo.row, 2), np.tile(coo.col, 2))
    return sp.coo_array(parts, shape=HOLEY.shape)


def bcoo(padding=0):
    coo = with_duplicates()
    index = np.vstack([np.transpose(coo.coords), np.tile(HOLEY.shape, (padding, 1))])
    return jsparse.BCOO((np.append(coo.data, np.ones(padding)), index), shape=HOLEY.shape)


CONTAINERS = {
    "list": HOLEY.tolist,
    "fortran": lambda: np.asfortranarray(HOLEY),
    "integer": lambda: HOLEY.astype(np.int8),
    "pandas": lambda: pd.DataFrame(HOLEY).astype({0: "Int64", 1: int}),
    "csr_matrix": lambda: sp.csr_matrix(HOLEY),
    "csc_integer": lambda: sp.csc_array(HOLEY.astype(int)),
    "coo_duplicates": with_duplicates,
    "lil": lambda: sp.lil_array(HOLEY),
    "dok": lambda: sp.dok_array(HOLEY),
    "dia": lambda: sp.dia_array(HOLEY),
    "bsr": lambda: sp.bsr_array(HOLEY),
    "bcoo": bcoo,
    "bcoo_padded": lambda: bcoo(3),
    "bcsr": lambda: jsparse.BCSR.from_scipy_sparse(sp.csr_array(HOLEY)),
}
products = jax.jit(lambda op, x, y: (op @ x, op.T @ y, op.gram_diagonal(y, x)))


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_one_operator(name):
    matrix, x, y = CONTAINERS[name](), np.arange(6.0), np.arange(7.0)
    stored = getattr(matrix, "nnz", None)
    found = products(ops.as_operator(matrix), x, y)
    for result, expected in zip(found, (HOLEY @ x, y @ HOLEY, y @ HOLEY**2), strict=True):
        assert_allclose(result, expected, atol=1e-12)
    assert getattr(matrix, "nnz", None) == stored


def test_boolean_and_empty_matrices():
    for matrix in (HOLEY > 0, sp.csr_array(HOLEY > 0), sp.csr_array(HOLEY.shape)):
        dense = matrix.toarray() if sp.issparse(matrix) else matrix
        found = products(ops.as_operator(matrix), np.ones(6), np.ones(7))
        assert_array_equal(found[0], dense.sum(1))
    assert (ops.graph([], 3) @ np.ones(3)).shape == (0,)


def test_traced_sparse_matrices_work_under_jit_and_vmap():
    matrix, x, y = bcoo(3), np.arange(6.0), np.arange(7.0)

    def run(data):
        op = ops.as_operator(jsparse.BCOO((data, matrix.indices), shape=matrix.shape))
        return op @ x, op.T @ y, op.gram_matrix(y, x)

    found = jax.jit(jax.vmap(run))(np.outer([1, -2], matrix.data))
    assert_allclose(found[0], np.outer([1, -2], HOLEY @ x), atol=1e-12)
    assert_allclose(found[1], np.outer([1, -2], y @ HOLEY), atol=1e-12)
    assert_allclose(found[2][1], 4 * HOLEY.T @ (y[:, None] * HOLEY), atol=1e-11)


def test_a_huge_sparse_matrix_stays_small():
    matrix = sp.coo_array(([2.0, 3.0], ([0, 99_999], [5, 999_999])), shape=(10**5, 10**6))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(ops.as_operator(matrix))) < 2e7


def test_an_operator_keeps_its_own_copy_and_follows_the_input_dtype():
    matrix = A.copy()
    op = ops.as_operator(matrix)
    matrix[:] = 0
    single = op @ np.ones(6, np.float32)
    assert single.dtype == np.float32
    assert_allclose(single, A.sum(1), rtol=1e-5)


def test_a_function_of_a_pytree():
    op = ops.from_function(lambda p: 2 * p["w"], {"b": 0.0, "w": np.zeros(2)})
    assert_array_equal(op @ {"b": 5.0, "w": np.array([1.0, 2.0])}, [2, 4])
    assert_array_equal(op.T @ np.ones(2), [0, 2, 2])


def test_adjoint_error_finds_a_wrong_adjoint():
    class Shift(ops.Operator):
        in_shape = (5,)

        def apply(self, x):
            return jnp.roll(x, 1)

        def adjoint(self, y):
            return jnp.roll(y, 1)

    assert jax.jit(ops.adjoint_error)(Shift()) > 0.01
    assert jax.jit(ops.adjoint_error)(ops.gradient((3, 4))) < 1e-14


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ops.graph([(0, 3)], 3), "edges must hold indices from 0 to 2"),
        (lambda: ops.graph([(0, -1)], 3), "edges must hold indices"),
        (lambda: ops.graph([(0, 2**32 + 1)], 3), "edges must hold indices"),
        (lambda: ops.graph([(0.5, 1)], 3), "edges must hold integers"),
        (lambda: ops.graph([0, 1, 2], 3), "edges must have shape"),
        (lambda: ops.graph([(0, 1)], 3, weights=[1, 2]), "weights must have shape"),
        (lambda: ops.graph([(0, 1)], 3, weights=[np.nan]), "weights must be finite"),
        (lambda: ops.select([3], 3), "indices must hold indices"),
        (lambda: ops.select([True, False], 2), "indices must hold integers"),
        (lambda: ops.mask([1, 0]), "mask must be boolean"),
        (lambda: ops.difference(1, 2), "p must be an integer of at least 2"),
        (lambda: ops.difference(4, 0), "order must"),
        (lambda: ops.difference(4) @ np.ones(5), r"difference\(4\) expects"),
        (lambda: ops.difference(4) @ ops.difference(4) @ np.ones(4), r"difference\(4\) expects"),
        (lambda: ops.gradient((3, 0)), "shape must"),
        (lambda: ops.gradient(()), "shape must"),
        (lambda: ops.left([[np.inf]]), "A must be finite"),
        (lambda: ops.left(sp.csr_array([[np.nan]])), "A must be finite"),
        (lambda: ops.left([1.0, 2.0]), "A must be a matrix"),
        (lambda: ops.left([["1"]]), "A must hold real numbers"),
        (lambda: ops.right(B) @ np.ones((2, 4)), r"right\(A\)"),
        (lambda: ops.convolution([1.0], (3, 3)), "kernel must have 2"),
        (lambda: ops.convolution([1.0], (3,), mode="same"), "mode must be one of"),
        (lambda: ops.stack(ops.difference(3), A), "agree on the input's shape"),
        (lambda: ops.from_function(lambda x: x + 1, (3,)), "f must be linear"),
        (lambda: ops.from_function(jnp.abs, (3,)), "f must be linear"),
        (lambda: ops.from_function(lambda x: x.astype(int), 3), "f must return real"),
        (lambda: np.ones(3) * ops.identity(), "scaled by a number"),
        (lambda: np.nan * ops.identity(), "factor of an operator must be finite"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
