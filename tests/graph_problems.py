"""Small graph-guided problems, each with Clarabel's optimum."""

import functools

import numpy as np
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, operators, penalties
from tests import oracles

X, Y = oracles.base()
EDGES = oracles.cyclic_edges(10)
G, D = oracles.graph_matrix(EDGES, 10), oracles.difference_matrix(10)


@functools.cache
def graph_problem(loss):
    """The problem and its optimal value."""
    y = np.sign(Y) if loss in ("logistic", "hinge") else Y
    y = np.round(np.exp(Y)) if loss == "poisson" else y
    intercept = loss in ("logistic", "poisson")
    problem = jadmm.composite(
        getattr(losses, loss)(X, y, intercept=intercept),
        penalties.l1(0.01),
        penalties.l1(0.02) @ operators.graph(EDGES, 10),
    )
    terms = [(0.01, None), (0.02, G)]
    return problem, oracles.generalized_lasso(loss, X, y, terms, intercept=intercept)[0]


def check(solver, loss):
    problem, best = graph_problem(loss)
    solution = jadmm.solve(problem, solver)  # Any other status warns, which is an error here.
    assert_allclose(solution.objective, best, rtol=2e-6)
    return solution
