"""The solvers that every hard case is run on, and the small problem that most cases vary.

Numbers are leaves, so cases that differ only in their numbers share one compiled program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse

import jadmm
from jadmm import losses, operators, penalties, wrappers
from tests import oracles
from tests.marks import full

X, Y = oracles.base()
ZEROING_WEIGHT = np.abs(X.T @ Y).max() / 40
LIPSCHITZ = np.linalg.norm(X, 2) ** 2 / 40


def lasso(weight=0.1, X=X, y=Y):
    return jadmm.composite(losses.least_squares(X, y), penalties.l1(weight * np.ones(10)))


def blocks(weight=0.1, X=X, y=Y):
    """The lasso, with the residual as a second block."""
    coefficients = jadmm.block(penalties.l1(weight * np.ones(10)), X)
    residual = jadmm.block(penalties.squared_l2(1 / 80), operators.identity())
    return jadmm.separable([coefficients, residual], y)


@functools.cache
def optimum(weight=0.1):
    """Clarabel's objective and x for both forms."""
    return oracles.generalized_lasso("least_squares", X, Y, [(weight, None)])[:2]


def coefficients(solution):
    """x, or its first block."""
    return np.asarray(jax.tree.leaves(solution.x)[0])


class Method(NamedTuple):
    """A solver as a function of an optional β, and the form of problem that it takes.

    `accuracy` bounds the error of x. It and `tol` are looser for a method whose error falls only
    as a power of the steps.
    """

    make: Callable[..., Any]
    build: Callable[..., Any] = lasso
    tol: float | None = None
    accuracy: float = 1e-5

    def solve(self, problem, solver=None, *, tol=None, max_iter=100_000, seed=0, **options):
        """Passes every option, so that no choice of them compiles another program."""
        if tol is None:
            tol = self.tol or (1e-6 if problem.dtype == np.float64 else 1e-4)
        solver, key = solver or self.make(), jax.random.key(seed)
        return jadmm.solve(problem, solver, tol=tol, max_iter=max_iter, key=key, **options)

    def run(self, weight=0.1, X=X, y=Y, **options):
        return self.solve(self.build(weight, X, y), **options)


def around(wrapper, algorithm, build=lasso, **limits):
    return Method(lambda *args, **options: wrapper(algorithm(*args, **options)), build, **limits)


ALGORITHMS = {
    "default": Method(lambda: None),
    "default_for_blocks": Method(lambda: None, blocks),
    "admm": Method(jadmm.admm),
    "ladmm": Method(jadmm.ladmm),
    "ada_ladmm": Method(jadmm.ada_ladmm),
    "la_admm": Method(jadmm.la_admm),
    "gist": Method(jadmm.gist),
    "ladmap": Method(jadmm.ladmap, blocks),
    "ladmpsap": Method(jadmm.ladmpsap, blocks),
    "sadmm": Method(jadmm.sadmm, tol=3e-2, accuracy=3e-2),
    "la_sadmm": Method(jadmm.la_sadmm, tol=3e-2, accuracy=3e-2),
    "svrg_admm": Method(jadmm.svrg_admm),
    "sag_admm": Method(jadmm.sag_admm),
    "saga_admm": Method(jadmm.saga_admm),
    "asvrg_admm": Method(jadmm.asvrg_admm),
}
WRAPPED = {
    "line_search": around(wrappers.line_search, jadmm.admm),
    "residual_balancing": around(wrappers.residual_balancing, jadmm.admm),
    "spectral": around(wrappers.spectral, jadmm.admm),
    "geometric": around(wrappers.geometric, jadmm.admm),
    "adaptive_penalty": around(wrappers.adaptive_penalty, jadmm.ladmpsap, blocks),
    "stages": around(wrappers.stages, jadmm.admm),
    "restarts": around(wrappers.restarts, jadmm.admm),
    "anderson": around(wrappers.anderson, jadmm.admm),
    "average": around(wrappers.average, jadmm.admm, tol=1e-3, accuracy=1e-2),
}
METHODS = ALGORITHMS | WRAPPED
DEFAULTS = ("default", "default_for_blocks")
STOCHASTIC = ("sadmm", "la_sadmm", "svrg_admm", "sag_admm", "saga_admm", "asvrg_admm")
# One of each family: a row that costs a program of its own takes only these in a quick run.
NAMED = ("admm", "ladmpsap", "saga_admm")
FAMILIES = (*DEFAULTS, *NAMED)


def each(names=METHODS, *, but=(), quick=ALGORITHMS):
    """Runs a test on these methods; those that are not in `quick` wait for a full run."""
    chosen = [name for name in names if name not in but]
    cases = [pytest.param(METHODS[n], id=n, marks=() if n in quick else full) for n in chosen]
    return pytest.mark.parametrize("method", cases)


# Zeros and ones, so that every container can hold it, with an empty row and an empty column.
BINARY = (np.random.default_rng(0).random((40, 10)) < 0.4).astype(float)
BINARY[7], BINARY[:, 4] = 0, 0


def with_duplicates(X):
    rows, columns = np.nonzero(X)
    halves = np.tile(X[rows, columns] / 2, 2)
    return scipy.sparse.coo_array((halves, (np.tile(rows, 2), np.tile(columns, 2))), X.shape)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "integer": lambda X: X.astype(int),
    "boolean": lambda X: X.astype(bool),
    "JAX": jnp.asarray,
    "pandas": lambda X: pytest.importorskip("pandas").DataFrame(X),
    "CSR": scipy.sparse.csr_array,
    "CSC": scipy.sparse.csc_matrix,
    "boolean CSR": lambda X: scipy.sparse.csr_array(X.astype(bool)),
    "COO with duplicates": with_duplicates,
    "BCOO": jax_sparse.BCOO.fromdense,
}
containers = pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
