"""The fast methods of a whole x serve its parts too."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jadmm
from jadmm import composite, linalg, losses, operators, penalties
from jadmm.default.newton.proximal_point import DualNewton
from jadmm.default.structure import Structure
from jadmm.operators.dense import Dense
from jadmm.operators.gram import Gram
from jadmm.operators.joining import joined
from jadmm.operators.sparse import Sparse
from jadmm.penalties import l1
from tests import oracles
from tests.marks import full, in_full

RNG = np.random.default_rng(0)
SIZES = {"a": 300, "b": 4, "c": 200}
PART = operators.parts({name: np.zeros(size) for name, size in SIZES.items()})
A, B, C = (RNG.normal(size=(330, size)) for size in SIZES.values())
Y = A[:, 100:110].sum(1) + B.sum(1) + C[:, :6].sum(1) + 3 + RNG.normal(size=330)
GROUPS = np.arange(200).reshape(50, 4)


def chain(name, weight):
    return l1(weight) @ operators.difference(SIZES[name]) @ PART[name]


# Each gives the terms, and their cost and constraints in cvxpy.
TERMS = {
    "entrywise": lambda a, b, c: (
        [l1(0.1) @ PART["a"], l1(0.3) @ PART["c"], penalties.box(-2.0, 0.5) @ PART["b"]],
        0.1 * cp.norm1(a) + 0.3 * cp.norm1(c),
        [b >= -2, b <= 0.5],
    ),
    "groups": lambda a, b, c: (
        [
            penalties.group_l2(0.3, GROUPS.tolist()) @ PART["c"],
            l1(0.1) @ PART["a"],
            penalties.box(1.5, 2.0) @ PART["b"],
        ],
        0.1 * cp.norm1(a) + 0.3 * sum(cp.norm(c[group]) for group in GROUPS),
        [b >= 1.5, b <= 2],
    ),
    "chains": lambda a, b, c: (
        [chain("c", 0.5), l1(0.05) @ PART["a"], chain("a", 0.3), l1(0.1) @ PART["c"]],
        0.05 * cp.norm1(a) + 0.3 * cp.tv(a) + 0.5 * cp.tv(c) + 0.1 * cp.norm1(c),
        [],
    ),
    "a chain beside none": lambda a, b, c: (
        [chain("a", 0.5), l1(0.2) @ PART["c"], penalties.squared_l2(0.1) @ PART["b"]],
        0.5 * cp.tv(a) + 0.2 * cp.norm1(c) + 0.1 * cp.sum_squares(b),
        [],
    ),
}


def regression(name):
    a, b, c = map(cp.Variable, SIZES.values())
    terms, cost, constraints = TERMS[name](a, b, c)
    fit = cp.sum_squares(A @ a + B @ b - C @ c + cp.Variable() - Y) / (2 * len(Y))
    design = B @ PART["b"] + A @ PART["a"] - C @ PART["c"]
    problem = composite(losses.least_squares(design, Y, intercept=True), *terms)
    return problem, oracles.clarabel(fit + cost, constraints, tol=1e-8)


@pytest.mark.parametrize("name", in_full(*TERMS))
def test_working_sets_and_their_fallback_take_terms_on_parts(name):
    problem, best = regression(name)
    assert Structure(problem).is_sparse_regression
    for solver, most in ((None, 10), (DualNewton(), 100)):
        found = jadmm.solve(problem, solver)
        assert found.iterations <= most
        assert_allclose(problem.objective(found.x, found.intercept), best, rtol=1e-6)


@full
def test_a_concave_penalty_on_parts_finds_what_it_does_on_the_stacked_columns():
    design = A @ PART["a"] + B @ PART["b"] + C @ PART["c"]
    terms = (penalties.scad(w) @ PART[name] for name, w in (("a", 0.2), ("c", 0.3)))
    found = jadmm.solve(composite(losses.least_squares(design, Y - 3), *terms))
    weights = np.repeat([0.2, 0, 0.3], list(SIZES.values()))
    stacked = composite(losses.least_squares(np.c_[A, B, C], Y - 3), penalties.scad(weights))
    assert_allclose(np.concatenate(list(found.x.values())), jadmm.solve(stacked).x, atol=1e-6)


def test_only_a_stored_matrix_for_every_part_is_joined():
    a, b, c = PART.values()
    S, T = (sp.csr_array(M * (M > 1.5)) for M in (A, C))
    x = RNG.normal(size=504)
    for design, kind, matrix in [
        (2 * C @ c + A @ a - B @ b, Dense, np.c_[A, -B, 2 * C]),
        (S @ a + B @ b - T @ c, Sparse, np.c_[S.toarray(), B, -T.toarray()]),
        (A @ a - 2 * (B @ b - T @ c), Dense, np.c_[A, -2 * B, 2 * T.toarray()]),
    ]:
        found = joined(design, float)
        assert type(found) is kind
        assert_allclose(found @ x, matrix @ x)
    for design in (A @ a + B @ b, A @ a + B @ b + C @ c + A @ a):
        assert joined(design, float) is design


def test_the_transform_of_a_grid_solves_on_a_part():
    u, v = operators.parts((np.zeros((12, 20)), np.zeros(7)))
    grams = [Gram(operators.gradient((12, 20)) @ u, np.array(1e3)), Gram(v, RNG.random(7))]
    x = RNG.normal(size=247)

    @jax.jit
    def there_and_back(x):
        factor = linalg.factor(grams, 0.5, x, "cg").linear()
        return factor.solve(0.5 * x + sum(gram.apply(x) for gram in grams))

    assert_allclose(there_and_back(x), x, atol=1e-9)
