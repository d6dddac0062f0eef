"""Missing values, dates, frames and arrays that are not on the host keep their meaning."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import losses, models, operators, penalties
from jadmm.estimators import FusedClassifier, FusedRegressor, TrendFilter
from jadmm.utils import padding
from tests import oracles
from tests.marks import full

X, Y = map(np.asarray, oracles.base())
KEPT, POINT = np.arange(40) % 7 != 3, np.linspace(-1, 1, 10)
GAPPY = np.where(KEPT[:, None] | (np.arange(10) > 1), X, np.nan)
FORMS = {
    "numpy": np.asarray,
    "list": lambda a: np.where(np.isnan(a), None, a).tolist(),
    "nullable": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a).convert_dtypes(),
    "polars": lambda a: (pl.DataFrame if a.ndim == 2 else pl.Series)(a).fill_nan(None),
    "jax": jnp.asarray,
    "sparse": lambda a: scipy.sparse.csr_array(a) if a.ndim == 2 else a,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("make", [losses.least_squares, losses.logistic])
def test_a_row_of_weight_zero_may_miss_values(make, form):
    y = Y if make is losses.least_squares else 1.0 * (Y > 0)
    data = FORMS[form](GAPPY), FORMS[form](np.where(KEPT, y, np.nan))
    found = make(*data, sample_weight=1.0 * KEPT).value_and_grad(POINT)
    for part, expected in zip(found, make(X[KEPT], y[KEPT]).value_and_grad(POINT), strict=True):
        assert_allclose(part, expected)
    with pytest.raises(ValueError, match="must be finite"):
        make(data[0], y, sample_weight=np.ones(40))


@full
def test_a_traced_gap_is_invalid_only_where_it_counts():
    @jax.jit
    def fit(X, weight):
        loss = losses.least_squares(X, Y, sample_weight=weight)
        return jadmm.solve(jadmm.composite(loss, penalties.l1(0.1)))

    assert_allclose(fit(GAPPY, 1.0 * KEPT).x, fit(X, 1.0 * KEPT).x, atol=1e-6)
    assert fit(GAPPY, np.ones(40)).status == jadmm.Status.INVALID_INPUT


@full
def test_other_losses_leave_such_rows_out_too():
    labels, time = np.where(KEPT, np.arange(40) % 3, np.nan), np.where(KEPT, np.exp(Y), np.nan)
    makers = [
        lambda rows, **o: losses.multinomial(GAPPY[rows], labels[rows], **o).value(X[:3].T),
        lambda rows, **o: losses.cox(GAPPY[rows], time[rows], (Y > 0)[rows], **o).value(POINT),
        lambda rows, **o: losses.per_sample(jnp.vdot, POINT, GAPPY[rows], **o).value(POINT),
    ]
    for value in makers:
        assert_allclose(value(slice(None), sample_weight=KEPT), value(KEPT))


@full
@pytest.mark.parametrize("form", ["numpy", "nullable", "polars"])
def test_estimators_leave_such_rows_out(form):
    found = FusedRegressor().fit(FORMS[form](GAPPY), FORMS[form](np.where(KEPT, Y, np.nan)), KEPT)
    assert_allclose(found.coef_, FusedRegressor().fit(X[KEPT], Y[KEPT]).coef_, atol=1e-7)


def test_a_missing_label_of_weight_zero_is_no_class():
    labels = pd.Series(np.where(Y > 0, "yes", "no")).where(KEPT)
    assert FusedClassifier().fit(X, labels, KEPT).classes_.tolist() == ["no", "yes"]


def test_a_completion_takes_a_nullable_frame():
    frame = FORMS["nullable"](GAPPY)
    found = models.matrix_completion(frame, frame.notna().convert_dtypes(), 1.0)
    assert_array_equal(found.b[0], np.nan_to_num(GAPPY))


def test_true_plus_true_is_true():
    twice = scipy.sparse.coo_array(([True, True], ([0, 0], [0, 0])), (1, 1))
    assert operators.as_operator(twice) @ [1.0] == 1
    assert losses.quadratic(twice, [0.0]).value(jnp.ones(1)) == 0.5


DAYS = np.datetime64("2020-01-01") + np.cumsum(1 + np.arange(40) % 3).astype("m8[D]")


@full
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_loss_refuses_dates_and_an_estimator_keeps_their_unit(frame):
    coarse, fine = (frame({"x": X[:, 0], "when": DAYS.astype(f"M8[{u}]")}) for u in ("ms", "ns"))
    with pytest.raises(TypeError, match="column 'when' of X"):
        losses.least_squares(coarse, Y)
    for model in (FusedRegressor(structure=None), TrendFilter(feature=1), TrendFilter()):
        model.fit(coarse, Y + np.arange(40))
        assert np.ptp(model.predict(fine)) > 1
        assert_allclose(model.predict(fine), model.predict(coarse))


def test_points_may_be_dates_in_any_form():
    days = (DAYS - DAYS[0]).astype(float)
    expected = operators.difference(40, 2, points=days * 39 / days[-1]) @ Y
    zoned = pd.Series(DAYS).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    for points in (DAYS, DAYS.astype("M8[ns]"), zoned, DAYS.astype(datetime.date).tolist()):
        assert_allclose(operators.difference(40, 2, points=points) @ Y, expected)


def test_a_large_array_on_an_accelerator_is_checked_there(monkeypatch):
    data, sizes, asarray = jax.device_put((X, np.sign(Y) + 1, abs(Y))), [], np.asarray

    def watched(value, *args, **options):
        sizes.append(value.size if isinstance(value, jax.Array) else 0)
        return asarray(value, *args, **options)

    monkeypatch.setattr(padding, "HOST", "none")
    monkeypatch.setattr(padding, "READABLE", 1)
    monkeypatch.setattr(np, "asarray", watched)
    loss = losses.logistic(*data[:2], sample_weight=data[2], intercept=True)
    jadmm.composite(loss, penalties.l1(abs(data[0][0])))
    with pytest.raises(ValueError, match="X must be finite"):
        losses.least_squares(data[0].at[0, 0].set(np.nan), data[1])
    assert max(sizes) == 1
