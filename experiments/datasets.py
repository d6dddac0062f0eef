"""Reads the real data sets."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse


class MissingData(Exception):
    """A data set is not in the data folder."""


def load(name: str, folder: Path | None) -> dict[str, Any]:
    """Reads NAME.npz; a sparse set's design matrix is CSR under "X"."""
    if folder is None or not (folder / f"{name}.npz").exists():
        raise MissingData(name)
    with np.load(folder / f"{name}.npz") as file:
        arrays = dict(file)
    if "indptr" in arrays:
        parts = tuple(arrays.pop(key) for key in ("data", "indices", "indptr"))
        arrays["X"] = scipy.sparse.csr_matrix(parts, shape=tuple(arrays.pop("shape")))
    return arrays
