"""Volumes, and pictures with gaps or several unknowns, which have no matrix to factor."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jadmm
from jadmm import losses, operators, penalties
from tests import oracles
from tests.marks import full


def noisy(*shape):
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    disc = sum(axis**2 for axis in axes) < 0.4
    return disc + 0.3 * axes[0] + 0.1 * np.random.default_rng(0).normal(size=shape)


def slopes(shape):
    """A sparse forward difference along each axis, which is zero at the far edge."""
    found = []
    for axis, n in enumerate(shape):
        one = np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:])
        before, after = (
            scipy.sparse.eye(int(np.prod(s))) for s in (shape[:axis], shape[axis + 1 :])
        )
        found.append(scipy.sparse.kron(scipy.sparse.kron(before, one), after).tocsr())
    return found


def l21(*parts):
    return cp.sum(cp.norm(cp.vstack(parts), axis=0))


def assert_solved(problem, x, objective, steps):
    found, best = jadmm.solve(problem, tol=1e-4), oracles.clarabel(objective)
    assert found.converged
    assert found.iterations <= steps
    x.value = np.asarray(found.x).reshape(x.shape)
    assert objective.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "share"), [((48, 48), 0.5), pytest.param((13, 13, 13), None, marks=full)]
)
def test_total_variation_of_a_picture_with_gaps_and_of_a_volume(shape, share):
    y = noisy(*shape)
    seen = share and 1.0 * (np.random.default_rng(1).random(shape) < share)
    loss = losses.squared_distance(y, sample_weight=seen)
    problem = jadmm.composite(loss, penalties.l21(0.1) @ operators.gradient(shape))
    x = cp.Variable(y.size)
    misfit = cp.sum_squares(cp.multiply(1 if seen is None else seen.ravel(), x - y.ravel())) / 2
    assert_solved(problem, x, misfit + 0.1 * l21(*(D @ x for D in slopes(shape))), steps=150)


@full
def test_total_generalised_variation():
    y = noisy(28, 28)
    shape, gradient = (3, *y.shape), operators.gradient(y.shape).apply

    def strain(u):
        (a, b), (c, d) = gradient(u[1]), gradient(u[2])
        return jnp.stack([a, d, (b + c) / 2**0.5])

    problem = jadmm.composite(
        losses.least_squares(operators.from_function(lambda u: u[0], shape), y, reduction="sum"),
        penalties.l21(0.1) @ operators.from_function(lambda u: gradient(u[0]) - u[1:], shape),
        penalties.l21(0.2) @ operators.from_function(strain, shape),
    )
    u, (D, E) = cp.Variable((3, y.size)), slopes(y.shape)
    objective = (
        cp.sum_squares(u[0] - y.ravel()) / 2
        + 0.1 * l21(D @ u[0] - u[1], E @ u[0] - u[2])
        + 0.2 * l21(D @ u[1], E @ u[2], (E @ u[1] + D @ u[2]) / 2**0.5)
    )
    assert_solved(problem, u, objective, steps=400)
