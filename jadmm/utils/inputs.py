"""The one way in for data on the host: lists, NumPy and masked arrays, pandas and polars.

A missing value becomes NaN, which the checks then refuse wherever it counts. A mask and a date are
never converted silently, since the numbers beneath them mean something else.
"""

import datetime
from typing import Any

import numpy as np
import scipy.sparse

TIMES = np.datetime64, np.timedelta64, datetime.date, datetime.timedelta


def is_frame(value: Any) -> bool:
    """Whether this is a pandas or a polars table."""
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def column_of(value: Any, index: int) -> Any:
    """One column of a table or a matrix, with its own dtype."""
    return value.iloc[:, index] if hasattr(value, "iloc") else value[:, index]


def _is_time(dtype: Any) -> bool:
    is_temporal = getattr(dtype, "is_temporal", None)  # polars
    return is_temporal() if is_temporal else getattr(dtype, "kind", "O") in "mM"


def time_columns(value: Any) -> list[int]:
    """The columns of a table or a matrix that hold dates or durations."""
    value = np.asarray(value, object) if isinstance(value, list | tuple) else value
    if not (is_frame(value) or isinstance(value, np.ndarray)) or len(value.shape) != 2:
        return []
    dtypes = list(value.dtypes) if is_frame(value) else [value.dtype] * value.shape[1]
    return [
        index
        for index, dtype in enumerate(dtypes)
        if _is_time(dtype)
        or (str(dtype) == "object" and _starts_with_time(column_of(value, index)))
    ]


def _starts_with_time(column: Any) -> bool:
    return isinstance(next(iter(column), None), TIMES)


def as_times(name: str, value: Any) -> np.ndarray | None:
    """A vector of dates, in UTC, or of durations; None if it holds neither."""
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:
        value = getattr(value, "dt", value).tz_convert(None)
    if not isinstance(value, list | tuple | np.ndarray) and not hasattr(value, "to_numpy"):
        return None
    refuse_masked(name, value)
    times = np.asarray(value)
    if times.dtype == object and times.ndim == 1 and _starts_with_time(times):
        times = np.array(list(map(_as_time, times)))
    if times.dtype.kind not in "mM":
        return None
    if np.isnat(times).any():
        raise ValueError(f"{name} holds NaT, a missing time, in row {np.argmax(np.isnat(times))}")
    return times


def _as_time(value: Any) -> Any:
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    is_duration = isinstance(value, np.timedelta64 | datetime.timedelta)
    return np.timedelta64(value) if is_duration else np.datetime64(value)


def as_numpy(name: str, value: Any) -> np.ndarray:
    """An array of numbers or booleans, which may share the memory of `value`."""
    refuse_masked(name, value)
    if is_frame(value) and (columns := time_columns(value)):
        raise TypeError(_about_times(f"column {value.columns[columns[0]]!r} of {name}"))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype == object and array.ndim == 0 and scipy.sparse.issparse(value):
        raise TypeError(f"{name} must be an array of real numbers, not a sparse matrix")
    entries = array.ravel() if array.dtype == object else ()
    if array.dtype.kind in "mM" or any(isinstance(entry, TIMES) for entry in entries):
        raise TypeError(_about_times(name))
    if array.dtype != object:
        return array
    kinds = set(map(type, entries))
    if kinds and kinds <= {bool, np.bool_}:
        return array.astype(bool)
    if missing := {kind for kind in kinds if kind.__name__ == "NAType"}:
        array = np.array([np.nan if type(e) in missing else e for e in entries]).reshape(
            array.shape
        )
    try:
        return array.astype(complex if kinds & {complex, np.complex128} else float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None


def _about_times(name: str) -> str:
    return (
        f"{name} must hold real numbers, but holds dates or durations; choose their unit, as in "
        '(t - t.min()) / numpy.timedelta64(1, "D")'
    )


def refuse_masked(name: str, value: Any) -> None:
    """Raises if `value` hides an entry, since converting it would expose what lies beneath."""
    parts = value if isinstance(value, list | tuple) else [value]
    masked = [part for part in parts if isinstance(part, np.ma.MaskedArray)]
    if hidden := sum(map(np.ma.count_masked, masked)):
        raise ValueError(
            f"{name} is a masked array whose mask hides {hidden} entries, which "
            "cannot be left out here; drop them, or fill them in with `.filled(value)`"
        )


def unmasked(name: str, value: Any) -> tuple[Any, np.ndarray | None]:
    """The array with a copy of a seen entry for each hidden one; and which are seen, if not all."""
    if not isinstance(value, np.ma.MaskedArray) or not np.ma.is_masked(value):
        return value, None
    if not value.count():
        raise ValueError(f"the mask of {name} hides all of it")
    return value.filled(value.compressed()[0]), ~np.ma.getmaskarray(value)


def unmasked_rows(name: str, value: Any) -> tuple[Any, np.ndarray | None]:
    """`unmasked`, for a matrix whose mask may hide only whole rows."""
    filled, seen = unmasked(name, value)
    if seen is None:
        return filled, None
    seen = seen.reshape(len(seen), -1)
    if np.any(partial := seen.any(axis=1) & ~seen.all(axis=1)):
        raise ValueError(
            f"the mask of {name} hides part of row {np.argmax(partial)}; mask whole rows with "
            "`numpy.ma.mask_rows`, or fill the entries in with `.filled(value)`"
        )
    return filled, seen[:, 0]


def without_missing(value: Any, excluded: np.ndarray) -> Any:
    """The data, with a copy of a known entry for each missing one where `excluded` holds.

    `excluded` covers the leading axes. Data that misses nothing there comes back as it is.
    """
    if scipy.sparse.issparse(value):
        matrix = scipy.sparse.coo_array(value)
        is_lost = ~np.isfinite(matrix.data)
        if matrix.shape[:1] != excluded.shape or not is_lost.any():
            return value
        data = np.where(is_lost & excluded[matrix.row], 0, matrix.data)
        return scipy.sparse.csr_array((data, matrix.coords), matrix.shape)
    if not isinstance(value, list | tuple | np.ndarray) and not hasattr(value, "to_numpy"):
        return value
    array = np.asarray(value)
    if array.shape[: excluded.ndim] != excluded.shape or excluded.all():
        return value
    is_lost = np.zeros(array.shape, bool)
    is_lost[excluded] = is_missing(array[excluded])
    if not is_lost.any():
        return value
    if is_frame(value) or hasattr(value, "iloc"):  # Whole rows, which keeps the names and dtypes.
        rows = is_lost.reshape(len(array), -1).any(axis=1)
        if excluded.ndim == 1:
            index = np.where(rows, np.argmin(excluded), np.arange(len(array)))
            return value.iloc[index] if hasattr(value, "iloc") else value[index]
    return np.where(is_lost, array[~excluded][0], array)


def is_missing(array: np.ndarray) -> np.ndarray:
    """Which entries are NaN, infinite, NaT, None or pandas's NA."""
    if array.dtype != object:
        return ~np.isfinite(array) if array.dtype.kind in "fcmM" else np.zeros(array.shape, bool)

    def is_lost(entry: Any) -> bool:
        is_marker = entry is None or type(entry).__name__ in ("NAType", "NaTType")
        return is_marker or (isinstance(entry, float) and not np.isfinite(entry))

    return np.vectorize(is_lost, [bool])(array)
