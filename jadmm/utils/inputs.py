"""The one way in for data on the host: lists, NumPy and masked arrays, pandas and polars.

A missing value becomes NaN, which the checks then refuse wherever it counts. A mask and a date are
never converted silently, since the numbers beneath them mean something else; nor is text.
"""

import contextlib
import datetime
import warnings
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
    if not _is_on_host(value):
        return None
    refuse_masked(name, value)
    times = np.asarray(value)
    if times.dtype == object and isinstance(next(times.flat, None), datetime.time):
        raise TypeError(f"{name} holds times of day; give them as durations since midnight")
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
    if _is_mixed(value):  # Converted whole, each of its entries would become a Python object.
        table = np.stack([as_numpy(*column) for column in _named_columns(name, value)]).T
        return table if table.dtype == bool else np.asarray(table, np.result_type(table, float))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype == object and array.ndim == 0 and scipy.sparse.issparse(value):
        raise TypeError(f"{name} must be an array of real numbers, not a sparse matrix")
    entries = array.ravel() if array.dtype == object else ()
    kinds = set(map(type, entries))
    if array.dtype.kind in "mM" or any(issubclass(kind, TIMES) for kind in kinds):
        raise TypeError(_about_times(name))
    if array.dtype != object:
        return array
    if kinds and kinds <= {bool, np.bool_}:
        return array.astype(bool)
    if missing := {kind for kind in kinds if kind.__name__ == "NAType"}:
        array = np.array([np.nan if type(e) in missing else e for e in entries]).reshape(
            array.shape
        )
    try:
        numbers = array.astype(complex if kinds & {complex, np.complex128} else float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if any(issubclass(kind, str | bytes) for kind in kinds):
        advice = "convert it if it is numbers, and encode it if it is categories"
        warnings.warn(f"{name} holds text, which is read as numbers; {advice}", stacklevel=2)
    return numbers


def _named_columns(name: str, frame: Any) -> list[tuple[str, Any]]:
    pairs = frame.items() if hasattr(frame, "iloc") else zip(frame.columns, frame, strict=True)
    return [(f"column {label!r} of {name}", column) for label, column in pairs]


def _is_mixed(value: Any) -> bool:
    """Whether this is a table whose columns share no dtype of numbers."""
    return is_frame(value) and all(value.shape) and np.asarray(value.head(1)).dtype == object


def warn_of_text(name: str, value: Any) -> None:
    """Gives the warning of `as_numpy`, for data that another library converts or refuses."""
    with contextlib.suppress(TypeError, ValueError):
        if _is_mixed(value):
            as_numpy(name, value)
        elif not is_frame(value) and _is_on_host(value) and np.asarray(value).dtype.kind in "OSU":
            as_numpy(name, np.asarray(value, object))


def _is_on_host(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) or hasattr(value, "to_numpy")


def from_frame(name: str, value: Any) -> Any:
    """A table as SciPy's matrix if most of its columns are sparse, and else as NumPy's.

    Anything else passes through.
    """
    if not is_frame(value):
        return value
    fills = [getattr(dtype, "fill_value", None) for dtype in value.dtypes]
    is_sparse = [
        isinstance(fill, int | float | np.number | np.bool_) and fill == 0 for fill in fills
    ]
    if 2 * sum(is_sparse) <= len(is_sparse):
        return as_numpy(name, value)
    values, rows = [], []
    for (label, column), skips_zeros in zip(_named_columns(name, value), is_sparse, strict=True):
        values.append(as_numpy(label, column.array.sp_values if skips_zeros else column))
        rows.append(column.array.sp_index.indices if skips_zeros else np.arange(len(column)))
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(
        (np.concatenate(values), np.concatenate(rows), starts), value.shape
    )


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
    if not _is_on_host(value):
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
        may_be_lost = isinstance(entry, float | np.floating | np.datetime64 | np.timedelta64)
        return is_marker or (may_be_lost and not np.isfinite(entry))

    return np.vectorize(is_lost, [bool])(array)
