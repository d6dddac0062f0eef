"""The change of variables behind an intercept must not show in a fit."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jadmm
from jadmm import losses, penalties
from jadmm.algorithms.stochastic.estimators import Minibatch
from jadmm.algorithms.stochastic.sampling import Batch
from jadmm.losses.sums import LinearSum
from tests import oracles

X, Y = oracles.base()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("make", [losses.least_squares, losses.absolute])
def test_a_row_of_no_weight_has_no_say_in_the_units(form, make):
    design, y, weight = X.astype("f4"), Y.astype("f4"), np.arange(40) % 3
    design[0], y[0] = 99999, 99999
    found, expected = (
        make(form(design[k:]), y[k:], sample_weight=weight[k:], intercept=True) for k in (0, 1)
    )
    np.testing.assert_allclose(found.centering.mean, np.average(X, 0, weight), atol=1e-6)
    units = jax.jit(lambda loss: loss.curvature().diagonal(loss.start()))
    np.testing.assert_allclose(units(found), units(expected), rtol=1e-5)


def test_absolute_loss_far_from_the_origin():
    near, far = (
        jadmm.solve(
            jadmm.composite(losses.absolute(X, Y + shift, intercept=True), penalties.l1(0.1))
        )
        for shift in (0, 1e8)
    )
    np.testing.assert_allclose(far.x, near.x, atol=1e-5)
    np.testing.assert_allclose(far.intercept - 1e8, near.intercept, atol=1e-5)
    value = np.mean(abs(X @ near.x + near.intercept - Y)) + 0.1 * abs(near.x).sum()
    np.testing.assert_allclose(near.objective, value)


def test_a_stream_keeps_the_first_batch_as_its_origin():
    first = losses.absolute(X[:20], Y[:20], intercept=True)
    later = losses.absolute(X[20:] + 1, Y[20:] + 2, intercept=True)
    batch = Batch(LinearSum(later), np.arange(20), np.ones(20))
    found, _ = Minibatch().estimate(batch, first.pack(np.zeros(10), 2.0), first.centering)
    slopes = np.sign(-Y[20:]) / 20
    np.testing.assert_allclose(found[:-1], slopes @ (X[20:] + 1 - X[:20].mean(0)), atol=1e-12)
