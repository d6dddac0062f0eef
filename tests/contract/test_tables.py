"""Tables of mixed dtypes, text and missing fold labels; and the estimators on a TPU."""

import datetime
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import losses, operators, penalties
from jadmm.estimators import FusedRegressor, TrendFilter, common
from jadmm.operators.sparse import Sparse, stored_entries
from jadmm.utils.inputs import as_numpy
from tests.marks import full

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(12, 2)), RNG.normal(size=12)
CODES = ["10", "30", "01"] * 4
TEXTS = {
    "pandas": pd.DataFrame({"a": Y, "code": CODES}),
    "categories": pd.DataFrame({"a": Y, "code": pd.Categorical(CODES)}),
    "polars": pl.DataFrame({"a": Y, "code": pl.Series(CODES, dtype=pl.Categorical)}),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_read_as_numbers_is_named(kind):
    with pytest.warns(UserWarning, match="column 'code' of X holds text") as caught:
        loss = losses.least_squares(TEXTS[kind], Y)
    assert len(caught) == 1
    assert_array_equal(loss.design.array, np.c_[Y, [10, 30, 1] * 4])
    for estimator in (FusedRegressor(), TrendFilter()):
        with pytest.raises(UserWarning, match="column 'code' of X holds text"):
            estimator.fit(TEXTS[kind], Y)
        with pytest.raises(UserWarning, match="y holds text"):
            estimator.fit(X, TEXTS[kind]["code"])


def test_other_text_is_refused_by_its_column():
    with pytest.raises(TypeError, match="column 'town' of X must be"):
        losses.least_squares(pd.DataFrame({"a": Y, "town": "Leeds"}), Y)


@pytest.mark.parametrize("missing", [np.nan, np.float32("nan"), None, pd.NA])
@pytest.mark.parametrize("labels", [[0, 1], ["a", "b"]])
def test_a_missing_fold_label_is_refused(labels, missing):
    def build(w):
        return jadmm.composite(losses.least_squares(X, Y), penalties.l1(w))

    with pytest.raises(ValueError, match="folds has no label for row 10"):
        jadmm.cross_validate(build, [0.1], folds=labels * 5 + [missing] * 2)


def test_a_boolean_column_makes_no_python_objects():
    numbers = RNG.normal(size=(5000, 40))
    frame = pd.DataFrame(numbers).assign(flag=numbers[:, 0] > 0)
    tracemalloc.start()
    found = as_numpy("X", frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * numbers.nbytes  # An object takes four times a number's bytes.
    assert_array_equal(found, np.c_[numbers, numbers[:, 0] > 0], strict=True)


def test_a_sparse_frame_stays_sparse():
    dummies = pd.get_dummies(pd.Series(np.arange(12) % 5), sparse=True)
    plain = pd.DataFrame.sparse.from_spmatrix(scipy.sparse.eye(12, 3).tocsr())
    for frame in (plain, dummies, dummies.assign(y=Y)):
        for design in (operators.as_operator(frame), losses.huber(frame, Y).design):
            assert isinstance(design, Sparse)
            assert_array_equal(stored_entries(design).toarray(), frame.to_numpy(float))
    gaps = pd.DataFrame({"a": pd.arrays.SparseArray([1.0, np.nan])})  # Its gaps are not zeros.
    with pytest.raises(ValueError, match="must be finite"):
        operators.as_operator(gaps)


def test_times_of_day_are_refused():
    frame = pl.DataFrame({"at": [datetime.time(hour) for hour in range(12)]})
    calls = [
        lambda: FusedRegressor().fit(frame, Y),
        lambda: TrendFilter().fit(frame, Y),
        lambda: losses.least_squares(frame, Y),
        lambda: losses.cox(X, frame["at"], Y > 0),
        lambda: operators.difference(12, 2, points=frame["at"]),
    ]
    for call in calls:
        with pytest.raises(TypeError, match=r"times of day|column 'at'"):
            call()


@pytest.fixture
def tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")


def test_a_tpu_is_given_no_float64(tpu):
    with common.device_precision():
        assert jax.dtypes.canonicalize_dtype(float) == np.float32
    with jax.default_device(jax.devices("cpu")[0]), common.device_precision():
        assert jax.dtypes.canonicalize_dtype(float) == np.float64


@full
def test_the_estimators_fit_in_a_tpus_precision(tpu):
    from sklearn.linear_model import Lasso

    offset = X + np.array([1e9, 0])
    found, expected = (kind.fit(offset, Y) for kind in (FusedRegressor(0.01, 0), Lasso(0.01)))
    assert_allclose(found.coef_, expected.coef_, atol=1e-3, strict=True)
    assert_array_equal(found.coef_, found.coef_.astype(np.float32))
    assert_allclose(found.predict(offset), expected.predict(offset), atol=1e-3)
    for order in (1, 2):
        trend = TrendFilter(100.0, order=order).fit(np.arange(12)[:, None], Y).trend_
        assert_allclose(trend, np.polyval(np.polyfit(range(12), Y, order), range(12)), atol=1e-2)
