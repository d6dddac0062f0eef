"""`TrendFilter` on dates means the same in any unit or time zone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jadmm.estimators import TrendFilter

DAYS = np.arange("2020-01-01", "2020-03-01", dtype="datetime64[D]")[:, None]
Y = abs(np.arange(60.0) - 20)


def test_any_unit_gives_the_fit_to_the_days_as_numbers():
    expected = TrendFilter().fit(np.arange(60.0)[:, None], Y).trend_
    fitted = TrendFilter().fit(DAYS.astype("datetime64[us]"), Y)
    for unit in ("D", "s", "ns"):
        assert_allclose(fitted.predict(DAYS.astype(f"datetime64[{unit}]")), expected, atol=1e-6)
    seconds = list(DAYS.astype("datetime64[s]"))
    boxed = np.array([[row[0]] for row in seconds], object)
    assert_allclose([fitted.predict(seconds), fitted.predict(boxed)], [expected] * 2, atol=1e-6)
    months = np.array([["2020-01"], ["2020-02"]], "datetime64[M]")
    assert_allclose(fitted.predict(months), expected[[0, 31]], atol=1e-6)


def test_a_day_is_its_share_of_a_month():
    months = np.arange("2020-01", "2020-07", dtype="datetime64[M]")[:, None]
    found = TrendFilter().fit(months, np.arange(6.0)).predict(DAYS[[0, 31, 41]])
    assert_allclose(found, [0, 1, 1 + 10 / 29], atol=1e-6)


def test_a_frame_may_have_another_zone_and_other_columns():
    frame = pd.DataFrame({"name": "a", "when": pd.to_datetime(DAYS[:, 0], utc=True), "level": 1.5})
    fitted = TrendFilter(feature=1).fit(frame, Y)
    moved = frame.assign(when=frame["when"].dt.tz_convert("Asia/Tokyo").dt.as_unit("ns"))
    assert_allclose(fitted.predict(moved), TrendFilter().fit(DAYS, Y).trend_, atol=1e-6)


def test_a_missing_date_or_a_duration_for_a_date_is_named():
    missing = DAYS.copy()
    missing[4] = np.datetime64("NaT", "D")
    with pytest.raises(ValueError, match="NaT, a missing time, in row 4"):
        TrendFilter().fit(missing, Y)
    with pytest.raises(ValueError, match="durations, but the fit was to dates"):
        TrendFilter().fit(DAYS, Y).predict(DAYS - DAYS[0])
