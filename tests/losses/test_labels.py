"""A label has one meaning in a whole problem, and a measurement is no label."""

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jadmm
from jadmm import composite, losses, models, penalties
from jadmm.utils.checks import is_valid
from tests.marks import full, in_full

RNG = np.random.default_rng(0)
X, POINT = RNG.normal(size=(3, 12, 4)), RNG.normal(size=(4, 3))
BITS = np.arange(12) % 2
JOINS = {"composite": lambda parts: composite(*parts), "consensus": models.consensus}


def logistic(signs):
    return sum(
        np.logaddexp(0, -s * (x @ POINT[:, 0])).mean() for x, s in zip(X, signs, strict=False)
    )


@pytest.mark.parametrize("join", JOINS)
@pytest.mark.parametrize(
    ("labels", "signs"),
    [
        ([BITS + 3, 0 * BITS + 3], [2 * BITS - 1, -1]),
        ([0 * BITS + 4, BITS + 3], [1, 2 * BITS - 1]),
        ([0 * BITS + 7, 0 * BITS + 2], [1, -1]),
        ([BITS, 2 * BITS - 1], [2 * BITS - 1] * 2),
    ],
)
def test_a_site_learns_its_sign_from_the_others(join, labels, signs):
    problem = JOINS[join]([losses.logistic(*pair) for pair in zip(X, labels, strict=False)])
    assert_allclose(problem.objective(POINT[:, 0]), logistic(signs))


@pytest.mark.parametrize("join", JOINS)
@pytest.mark.parametrize("make", [losses.logistic, losses.hinge])
def test_labels_that_contradict_are_refused(join, make):
    for other in (BITS + 1, 0 * BITS + 2):
        with pytest.raises(ValueError, match="label their classes differently"):
            JOINS[join]([make(X[0], BITS), make(X[1], other)])


@pytest.mark.parametrize("join", ["composite", *in_full("consensus")])
def test_traced_labels_are_compared_too(join):
    @jax.jit
    def check(*labels):
        problem = JOINS[join]([losses.logistic(*pair) for pair in zip(X, labels, strict=False)])
        return is_valid(problem), problem.objective(POINT[:, 0])

    assert_allclose(check(BITS, 0 * BITS), (True, logistic([2 * BITS - 1, -1])))
    assert not check(BITS, BITS + 1)[0]
    assert not check(0 * BITS, 0 * BITS)[0]


@pytest.mark.parametrize("make", [losses.logistic, losses.multinomial])
def test_a_problem_of_one_class_is_refused(make):
    loss = make(X[0], np.ones(12))
    for call in (
        lambda: composite(loss),
        lambda: models.consensus([loss, loss]),
        lambda: jadmm.block(None, jadmm.operators.identity(), loss),
    ):
        with pytest.raises(ValueError, match=r"two.* classes.*got 1"):
            call()


def test_labels_that_float32_would_merge_stay_apart():
    problem = composite(losses.logistic(X[0].astype(np.float32), BITS + 1e9))
    assert_allclose(problem.objective(POINT[:, 0]), logistic([2 * BITS - 1]), 1e-5)


@pytest.mark.parametrize("intercept", [False, *in_full(True)])
def test_a_site_may_lack_some_of_many_classes(intercept):
    index = [2 * BITS, np.arange(12) % 3, 0 * BITS + 1]
    options = {"sample_weight": 1.0 + BITS, "intercept": intercept}
    names = np.array(["a", "b", "c"])[index]
    problem = models.consensus(
        losses.multinomial(*pair, **options) for pair in zip(X, names, strict=True)
    )
    logs = scipy.special.log_softmax(X @ POINT + intercept * POINT[0], axis=2)
    expected = -np.sum(logs * np.eye(3)[index], axis=(0, 2)) @ (1 + BITS) / 18
    assert_allclose(problem.objective(POINT, POINT[0] if intercept else None), expected)


@full
def test_sites_of_one_class_each_give_the_fit_to_all_rows():
    from sklearn.linear_model import LogisticRegression

    labels = np.repeat([[0], [1], [0]], 12, axis=1)
    parts = [
        losses.logistic(*pair, intercept=True, reduction="sum")
        for pair in zip(X, labels, strict=True)
    ]
    found = jadmm.solve(models.consensus(parts, penalties.squared_l2(0.5)))
    expected = LogisticRegression(tol=1e-10).fit(X.reshape(36, 4), labels.ravel())
    assert found.converged
    assert_allclose(
        np.append(found.x, found.intercept),
        np.append(expected.coef_, expected.intercept_),
        atol=1e-4,
    )


def test_continuous_classes_are_refused():
    spiked = np.maximum(RNG.normal(size=100) - 0.5, 0)
    for y in (RNG.normal(size=20), RNG.normal(size=30_000), np.arange(30_000), spiked):
        with pytest.raises(ValueError, match="continuous"):
            losses.multinomial(np.ones((len(y), 1)), y)
    for y in ([0.5, 1.5, 2.5, 0.5], [0.0, 1.0, 2.0], [0.1, 0.2, 0.3] * 9):
        assert losses.multinomial(np.ones((len(y), 1)), y).shape == (1, 3)
