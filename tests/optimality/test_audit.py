"""`jadmm.optimality`, on points from jadmm and from Clarabel."""

import numpy as np
import pytest

import jadmm
from jadmm import losses, operators, penalties
from tests import oracles
from tests.marks import full

X, Y = oracles.base()
D = oracles.difference_matrix(10)


@pytest.mark.parametrize(
    ("loss", "intercept", "sparsity"),
    [
        ("least_squares", False, None),
        ("logistic", True, 0.02),
        pytest.param("absolute", False, 0.02, marks=full),
    ],
)
def test_the_gap_bounds_the_true_one_and_closes_at_the_optimum(loss, intercept, sparsity):
    y = np.sign(Y - 0.5) if loss == "logistic" else Y
    terms = [penalties.l1(0.05) @ operators.difference(10)]
    terms += [] if sparsity is None else [penalties.l1(sparsity)]
    problem = jadmm.composite(getattr(losses, loss)(X, y, intercept=intercept), *terms)
    weights = [(0.05, D), (sparsity or 0, None)]
    least, x, b = oracles.generalized_lasso(loss, X, y, weights, intercept=intercept)

    found = jadmm.optimality(problem, x, intercept=b)
    assert max(found.primal_residual, found.dual_residual, found.duality_gap) < 1e-5
    for size in (1e-3, 0.1, 10):
        moved = x + size * np.random.default_rng(0).standard_normal(10)
        found = jadmm.optimality(problem, moved, intercept=b)
        assert found.objective - least <= found.duality_gap + 1e-9
        assert max(found.primal_residual, found.dual_residual) > size / (100 + 100 * size)


def test_it_repeats_a_solutions_residuals_and_offers_no_gap_without_convexity():
    problem = jadmm.composite(losses.least_squares(X, Y), penalties.mcp(0.1))
    solution = jadmm.solve(problem, jadmm.gist())
    found = jadmm.optimality(problem, solution)
    assert found.dual_residual == pytest.approx(float(solution.dual_residual), abs=1e-12)
    assert found.duality_gap is None


def test_bad_points_are_refused():
    problem = jadmm.composite(losses.least_squares(X, Y), penalties.l1(0.1))
    with pytest.raises(ValueError, match="the point must be finite"):
        jadmm.optimality(problem, np.full(10, np.nan))
    with pytest.raises(ValueError, match=r"x must have shape \(10,\)"):
        jadmm.optimality(problem, np.zeros(3))
