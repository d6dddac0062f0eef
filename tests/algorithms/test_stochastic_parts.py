"""The parts of the stochastic step: rows, sampling and gradient estimators."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from jax.experimental.sparse import BCOO

from jadmm import losses
from jadmm.algorithms.stochastic import estimators, sampling
from jadmm.losses.sums import as_sum
from jadmm.operators import picking, rows

RNG = np.random.default_rng(0)
X, Y, WEIGHTS = RNG.normal(size=(4, 3)), RNG.normal(size=4), np.array([1.0, 5.0, 0.0, 2.0])
POINT, OTHER = RNG.normal(size=(2, 3))
ESTIMATORS = {
    "minibatch": estimators.Minibatch(),
    "svrg": estimators.SVRG(),
    "saga": estimators.Tabulated(biased=False),
    "sag": estimators.Tabulated(biased=True),
}


def gradient(x):
    return X.T @ (WEIGHTS * (X @ x - Y)) / WEIGHTS.sum()


def squares(kind):
    if kind == "linear":
        return losses.least_squares(X, Y, sample_weight=WEIGHTS)
    return losses.per_sample(
        lambda x, row: (row[0] @ x - row[1]) ** 2 / 2, np.zeros(3), (X, Y), sample_weight=WEIGHTS
    )


def every_estimate(name, kind, importance):
    """The estimates from every batch of two: at POINT after a start at OTHER, and at OTHER."""
    terms, estimator = as_sum(squares(kind)), ESTIMATORS[name]
    slots = range(4 if importance is None else 4 * sampling.SLOTS)

    @jax.jit
    def estimates(draws):
        sampler = sampling.sampler(terms, 2, None, importance)
        memory = estimator.init(terms, jnp.asarray(OTHER), 2)

        def one(drawn):
            batch = sampler.batch(terms, drawn)
            return [estimator.estimate(batch, jnp.asarray(x), memory)[0] for x in (POINT, OTHER)]

        return jax.vmap(one)(draws)

    return map(np.asarray, estimates(np.sort(list(itertools.product(slots, slots)))))


@pytest.mark.parametrize("name", ["minibatch", "svrg", "saga"])
@pytest.mark.parametrize(
    ("kind", "importance"), [("linear", np.array([9.0, 1.0, 0.0, 3.0])), ("function", None)]
)
def test_estimates_are_unbiased_and_reduced_ones_exact_where_memory_is(name, kind, importance):
    away, settled = every_estimate(name, kind, importance)
    np.testing.assert_allclose(away.mean(axis=0), gradient(POINT), atol=1e-13)
    np.testing.assert_allclose(settled.mean(axis=0), gradient(OTHER), atol=1e-13)
    assert away.std(axis=0).min() > 0.01
    assert (settled.std(axis=0).max() < 1e-13) == (name != "minibatch")


def test_sag_is_biased():
    away, _ = every_estimate("sag", "linear", None)
    np.testing.assert_allclose(away.mean(axis=0), (1 - 0.75**2) * gradient(POINT), atol=1e-13)


def test_slots_follow_importance_and_miss_no_sample():
    importance = np.append(RNG.lognormal(0, 2, 999), 0)
    terms = as_sum(losses.least_squares(np.ones((1000, 1)), np.ones(1000)))
    sampler = jax.jit(lambda: sampling.sampler(terms, 1, None, importance))()
    index, shares = np.asarray(sampler.slots).T
    counts = np.bincount(index)
    np.testing.assert_array_equal(counts[index], shares)
    due = 1 + (sampling.SLOTS - 1) * 1000 * importance / importance.sum()
    assert counts.min() == 1 and abs(counts - due).max() <= 1


@pytest.mark.parametrize("key", [(0, 0), (1, 2), (3141592653, 271828182)])
def test_draws_are_uniform_and_independent(key):
    draw = jax.vmap(lambda count: sampling.integers(jnp.array(key, jnp.uint32), count, 3, 13))
    drawn = np.asarray(jax.jit(draw)(jnp.arange(60_000, dtype=jnp.int32)))
    within = drawn @ [1, 13, 169]
    across = drawn[:, 0].reshape(-1, 3) @ [1, 13, 169]
    for triples in (within, across):
        assert scipy.stats.chisquare(np.bincount(triples, minlength=13**3)).pvalue > 1e-4


@pytest.mark.parametrize("size", [1, 4, 7])
def test_a_few_rows_of_a_large_array_are_read_written_and_differentiated(size):
    rng = np.random.default_rng(size)
    table, index = rng.normal(size=(20_000, 3)), rng.choice(20_000, size, replace=False)
    new, index = rng.normal(size=(size, 3)), index.astype(np.int32)

    def parts(table):
        slope = jax.grad(lambda table: jnp.sum(new * picking.pick(table, index)))(table)
        return picking.pick((table, table[:, 0]), index), picking.place(table, index, new), slope

    (whole, first), written, slope = jax.jit(parts)(table)
    np.testing.assert_array_equal(whole, table[index])
    np.testing.assert_array_equal(first, table[index, 0])
    for found, expected in ((written, table.copy()), (slope, 0 * table)):
        expected[index] = new
        np.testing.assert_array_equal(found, expected)


def sparse_matrix(ragged):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 50)) * (rng.random((30, 50)) < 0.06)
    matrix[3], matrix[:, 5] = 0, 0
    if ragged:
        matrix[7, 6:] = 1
    return matrix


@pytest.mark.parametrize("layout", ["dense", "padded", "ragged", "traced"])
@pytest.mark.parametrize("by_halves", [False, True])
def test_rows_of_any_layout_match_numpy(layout, by_halves, monkeypatch):
    monkeypatch.setattr(picking, "_is_overrated", lambda *_: by_halves)
    matrix, index = sparse_matrix(layout == "ragged"), np.array([7, 3, 29, 7, 0], np.int32)
    x, y = RNG.normal(size=(51, 2)), RNG.normal(size=(5, 2))

    def parts(design):
        picked = rows.take_rows(design, index, rows.directory(design))[0]
        return picked.apply(jnp.asarray(x)), picked.adjoint(jnp.asarray(y)), rows.kurtosis(design)

    def design(matrix):
        return losses.least_squares(matrix, np.ones(30), intercept=True).design

    if layout == "traced":
        coo = scipy.sparse.coo_array(scipy.sparse.csc_array(matrix))  # Not sorted by row.
        given = BCOO((coo.data, np.stack(coo.coords, axis=1)), shape=coo.shape)
        found = jax.jit(lambda given: parts(design(given)))(given)
    else:
        built = design(matrix if layout == "dense" else scipy.sparse.csr_array(matrix))
        assert layout == "dense" or (rows.directory(built) is None) == (layout == "padded")
        found = jax.jit(parts)(built)
    centered = matrix - matrix.mean(axis=0)
    full = np.column_stack([centered, np.full(30, np.sqrt(np.mean(centered**2)))])
    np.testing.assert_allclose(found[0], full[index] @ x, atol=1e-12)
    np.testing.assert_allclose(found[1], full[index].T @ y, atol=1e-12)
    kurtosis = np.mean(full**4, axis=0) / np.maximum(np.mean(full**2, axis=0) ** 2, 1e-300)
    np.testing.assert_allclose(found[2], np.maximum(kurtosis, 1))


def test_smoothness_of_a_function_matches_the_linear_model():
    metric = np.array([1.0, 4.0, 0.1])
    expected = WEIGHTS / WEIGHTS.sum() * (X**2 / metric).sum(axis=1)
    for kind in ("linear", "function"):
        found = jax.jit(as_sum(squares(kind)).smoothness)(jnp.zeros(3), metric)
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (X, Y[:3])}, "data must hold arrays with one nonzero number of rows"),
        ({"data": (X[:0], Y[:0])}, "data must hold arrays with one nonzero number of rows"),
        ({"data": (X, Y * np.nan)}, "data must be finite"),
        ({"data": (scipy.sparse.csr_array(X), Y)}, "data must hold dense arrays"),
        ({"sample_weight": -WEIGHTS}, "sample_weight must be finite and at least 0"),
        ({"sample_weight": WEIGHTS[:2]}, "sample_weight must have shape"),
        ({"f": lambda x, row: x * row[0]}, "f must return a scalar"),
        ({"reduction": "max"}, "reduction"),
    ],
)
def test_per_sample_refuses_bad_input(change, message):
    good = {"f": lambda x, row: row[0] @ x, "x0": np.zeros(3), "data": (X, Y)}
    with pytest.raises((ValueError, TypeError), match=message):
        losses.per_sample(**{**good, **change})
