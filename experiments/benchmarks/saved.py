"""Keeps the runs of peers and of the baseline in the output folder, for `--reuse`."""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from experiments.benchmarks.race import Record
from experiments.benchmarks.regression import Regression
from experiments.context import Context


def _path(context: Context, key: str) -> Path:
    return context.out / "saved" / f"{key}{'-quick' if context.quick else ''}.json"


def _fingerprint(model: Regression) -> float:
    """The objective at a fixed point, which changes with any part of the problem."""
    size = model.X.shape[1] + model.intercept
    return float(np.sum(model.objective(np.sin(np.arange(size)) / np.sqrt(size))))


def load(context: Context, key: str, model: Regression) -> list[Record]:
    """The saved runs, if `--reuse` was given and they are of this very problem."""
    if not context.reuse or not _path(context, key).is_file():
        return []
    content = json.loads(_path(context, key).read_text(encoding="utf-8"))
    if not np.isclose(content["fingerprint"], _fingerprint(model), rtol=1e-10, atol=0):
        return []
    records = [Record(**fields) for fields in content["records"]]
    for record in records:
        record.runs = {int(k): (t, np.array(value)) for k, (t, value) in record.runs.items()}
    return records


def save(context: Context, key: str, model: Regression, records: Iterable[Record]) -> None:
    content = {"fingerprint": _fingerprint(model), "records": [*map(dataclasses.asdict, records)]}
    path = _path(context, key)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, default=np.ndarray.tolist), encoding="utf-8")
