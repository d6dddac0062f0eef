"""Dates and durations as numbers, whatever their unit or time zone."""

from typing import Any

import numpy as np

from jadmm.utils import inputs


def time_column(X: Any, index: int) -> np.ndarray | None:
    """A column of an array or a frame, in UTC, if it holds dates or durations; else None."""
    if index not in inputs.time_columns(X):
        return None
    X = np.asarray(X, object) if isinstance(X, list | tuple) else X
    label = X.columns[index] if inputs.is_frame(X) else index
    return inputs.as_times(f"column {label!r} of X", inputs.column_of(X, index))


def time_dtypes(X: Any) -> dict[int, np.dtype]:
    """For each column of dates or durations, the dtype whose units a fit counts."""
    return {index: time_column(X, index).dtype for index in inputs.time_columns(X)}  # type: ignore[union-attr]


def as_numbers(X: Any, dtypes: dict[int, np.dtype]) -> Any:
    """X, with each column of times counted in the units of its dtype. It warns of any text."""
    inputs.warn_of_text("X", X)
    columns = {index: time_column(X, index) for index in inputs.time_columns(X)}
    if not columns:
        return X
    numbers = {i: in_units(t, dtypes.get(i, t.dtype)) for i, t in columns.items()}  # type: ignore[arg-type, union-attr]
    if hasattr(X, "with_columns"):  # polars
        return X.with_columns(**{X.columns[i]: values for i, values in numbers.items()})
    if hasattr(X, "isetitem"):
        X = X.copy()
        for index, values in numbers.items():
            X.isetitem(index, values)
        return X
    X = np.asarray(X, object)
    return np.column_stack([numbers.get(i, X[:, i]) for i in range(X.shape[1])])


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
