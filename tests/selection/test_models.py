"""Automatic grids for the models, and cross-validation over a completion's cells."""

import numpy as np
import pytest
import scipy.sparse

import jadmm
from jadmm import cross_validate, models, zeroing_weight
from jadmm.selection.cells import Observed
from tests.marks import full, in_full

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(20, 2)) @ RNG.normal(size=(2, 15))
M = TRUTH + 0.5 * RNG.normal(size=TRUTH.shape)
SEEN = RNG.random(M.shape) < 0.7
SHUFFLE = RNG.permutation(SEEN.sum())
SPARSE = scipy.sparse.coo_array((M[SEEN][SHUFFLE], np.argwhere(SEEN)[SHUFFLE].T), M.shape)
S = np.cov(M[:, :4].T)
COMPLETIONS = {
    "dense": lambda mu: models.matrix_completion(np.where(SEEN, M, np.nan), SEEN, mu),
    "sparse": lambda mu: models.sparse_completion(SPARSE, mu),
}


def assert_just_above(found, least):
    assert least * (1 - 1e-6) <= found <= least * 1.0011


def soft_impute(seen, mu):
    """Mazumder, Hastie and Tibshirani's iteration."""
    X = np.zeros(M.shape)
    for _ in range(3000):
        left, values, right = np.linalg.svd(np.where(seen, M, X), full_matrices=False)
        X = left * np.maximum(values - mu, 0) @ right
    return X


@full
def test_a_graph_starts_from_no_edges():
    found = jadmm.path(lambda w: models.graphical_lasso(S, 2 * w), 3, ratio=0.5)
    assert_just_above(2 * found.weights[0], abs(np.triu(S, 1)).max())
    assert np.count_nonzero(found.x[0][0]) == 4 < np.count_nonzero(found.x[0][1])


@full
def test_bic_finds_a_chain_with_fewer_rows_than_nodes():
    precision = np.eye(50) + 0.49 * (np.eye(50, k=1) + np.eye(50, k=-1))
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(50), np.linalg.inv(precision), 45)
    result = jadmm.select(lambda w: models.graphical_lasso(np.corrcoef(rows.T), w), 15, samples=45)
    edges = np.triu(result.solution.x[0], 1) != 0
    assert np.diagonal(edges, 1).sum() > 40 and edges.sum() < 0.2 * 50 * 49 / 2


@pytest.mark.parametrize("kind", COMPLETIONS)
def test_a_completion_starts_from_the_spectral_norm(kind):
    assert_just_above(zeroing_weight(COMPLETIONS[kind]), np.linalg.norm(M * SEEN, 2))


@full
def test_offsets_come_out_first():
    design = np.hstack([np.eye(20)[SPARSE.row], np.eye(15)[SPARSE.col]])
    left = SPARSE.data - design @ np.linalg.lstsq(design, SPARSE.data)[0]
    norm = np.linalg.norm(scipy.sparse.coo_array((left, SPARSE.coords)).toarray(), 2)
    assert_just_above(
        zeroing_weight(lambda mu: models.sparse_completion(SPARSE, mu, offsets=True)), norm
    )


@pytest.mark.parametrize("model", in_full("robust_pca", "robust_regression", "representation"))
def test_the_low_rank_models_start_where_their_block_vanishes(model):
    left, values, right = np.linalg.svd(M, full_matrices=False)
    build, least = {
        "robust_pca": (lambda w: models.robust_pca(M, w), abs(left @ right).max()),
        "robust_regression": (
            lambda w: models.robust_regression(M[:, :5], M[:, 5:], w),
            np.linalg.norm(M[:, :5].T @ np.sign(M[:, 5:]), 2),
        ),
        "representation": (
            lambda w: models.low_rank_representation(M.T, w),
            np.linalg.norm(left / values, axis=1).max(),
        ),
    }[model]
    assert zeroing_weight(build) == pytest.approx(least, rel=0.01)


@full
@pytest.mark.parametrize("kind", COMPLETIONS)
def test_held_out_cells_are_scored_as_soft_impute_predicts_them(kind):
    labels, grid = np.random.default_rng(1).integers(2, size=M.shape), [6.0, 2.0]
    folds = scipy.sparse.csr_array(labels) if kind == "sparse" else labels
    result = cross_validate(COMPLETIONS[kind], grid, folds=folds, tol=1e-9)
    for (i, fold), score in np.ndenumerate(result.scores):
        train, test = SEEN & (labels != fold), SEEN & (labels == fold)
        errors = soft_impute(train, grid[i] * train.sum() / SEEN.sum()) - M
        assert score == pytest.approx(np.mean(errors[test] ** 2) / 2, rel=1e-5)
    x = result.solution.x
    fitted = x[0] if kind == "dense" else x.at(*np.indices(M.shape))
    np.testing.assert_allclose(fitted, soft_impute(SEEN, *result.weights), atol=1e-6)


@pytest.mark.parametrize("is_counted", [True, False])
def test_the_repeated_measurements_of_a_cell_share_a_fold(is_counted):
    places, held = tuple(np.tile(SPARSE.coords, 2)), []
    observed = scipy.sparse.coo_array((np.tile(SPARSE.data, 2), places), M.shape)
    labels = 1 + np.arange(SPARSE.nnz) % 2
    folds = 2 if is_counted else scipy.sparse.coo_array((np.tile(labels, 2), places), M.shape)
    cells = Observed(models.sparse_completion(observed, 1.0))
    for fold in cells.folds(folds, "folds"):
        held.append(set(zip(cells.rows[fold.test], cells.columns[fold.test], strict=True)))
    assert len(held) == 2 and not held[0] & held[1]
    assert is_counted or held[0] == set(zip(*np.array(SPARSE.coords)[:, ::2], strict=True))


@full
def test_both_completions_deal_out_the_same_folds_and_choose_an_inner_weight():
    dense, sparse = (
        cross_validate(b, 6, folds=3, ratio=0.01, tol=1e-9) for b in COMPLETIONS.values()
    )
    np.testing.assert_allclose(dense.scores, sparse.scores, rtol=1e-4)
    assert 0 < dense.index[0] < 5


@full
def test_a_nonnegative_completion_never_reads_its_held_out_cells():
    labels = np.random.default_rng(1).integers(2, size=M.shape)

    def predictions(data):
        found = []
        cross_validate(
            lambda mu: models.matrix_completion(data, SEEN, mu, nonnegative=True),
            [2.0],
            folds=labels,
            score=lambda y, t: found.append(t) or 0.0,
            tol=1e-9,
        )
        return found[0]

    first = predictions(abs(M))
    np.testing.assert_allclose(predictions(abs(M) + 5 * (labels == 0)), first, atol=1e-5)
    assert first.min() >= 0 < first.max()


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "folds must be an integer"),
        (1000, "at most the .* cells seen"),
        (np.arange(SEEN.sum()) % 2, r"matrix of shape \(20, 15\)"),
        (np.zeros(M.shape), "two or more labels"),
        (np.full(M.shape, np.nan), "a label for each cell seen"),
    ],
)
def test_refusals(folds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(COMPLETIONS["dense"], [1.0], folds=folds)


def test_other_models_have_no_cells():
    with pytest.raises(TypeError, match="needs a matrix completion, or a composite problem"):
        cross_validate(lambda w: models.robust_pca(M, w), [1.0])
