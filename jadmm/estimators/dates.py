"""Dates and durations as numbers, whatever their unit or time zone."""

from typing import Any

import numpy as np


def time_column(X: Any, index: int) -> np.ndarray | None:
    """A column of an array or a frame, in UTC, if it holds dates or durations; else None."""
    X = np.asarray(X) if isinstance(X, list | tuple) else X
    if len(getattr(X, "shape", ())) != 2 or index >= X.shape[1]:
        return None
    if hasattr(X, "iloc"):
        column = X.iloc[:, index]
        if getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_convert(None)
    elif isinstance(X, np.ndarray) or hasattr(X, "columns"):
        column = X[:, index]
    else:
        return None
    column = np.asarray(column)
    if column.dtype == object and all(
        isinstance(t, np.datetime64 | np.timedelta64) for t in column
    ):
        column = np.array(list(column))
    if column.dtype.kind not in "mM":
        return None
    if np.isnat(column).any():
        raise ValueError(f"X holds NaT, a missing time, in row {np.argmax(np.isnat(column))}")
    return column


def in_units(times: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The times as floats that count the units of `dtype`."""
    if times.dtype.kind != dtype.kind:
        kinds = {"M": "dates", "m": "durations"}
        raise ValueError(
            f"X holds {kinds[times.dtype.kind]}, but the fit was to {kinds[dtype.kind]}"
        )
    is_monthly, to_monthly = (np.datetime_data(d)[0] in "YM" for d in (times.dtype, dtype))
    if is_monthly == to_monthly:
        return times.astype(float) * (_tick(times.dtype) / _tick(dtype))
    if is_monthly:
        return in_units(times.astype(f"{dtype.kind}8[D]"), dtype)
    # Months and years differ in length, so a time counts as its share of the one that it is in.
    whole = times.astype(dtype)
    start, end = whole.astype(times.dtype), (whole + _tick(dtype)).astype(times.dtype)
    return whole.astype(float) + (times - start) / (end - start)


def _tick(dtype: np.dtype) -> np.ndarray:
    return np.ones((), int).astype(dtype.str.replace("M8", "m8"))
