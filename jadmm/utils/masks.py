"""NumPy's masked arrays, whose hidden values are never data."""

from typing import Any

import numpy as np


def refuse_masked(name: str, value: Any) -> None:
    """Raises if `value` hides an entry, since converting it would expose what lies beneath."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array whose mask hides {np.ma.count_masked(value)} entries, which "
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
