"""A linear model with further rows of weight zero, which change neither its value nor its shape."""

from typing import Any

import jax

from jadmm.operators.dense import Dense
from jadmm.operators.intercept import Centered
from jadmm.operators.sparse import Chunks, Sparse
from jadmm.utils.padding import MOST_ENTRIES, lengthened, namespace, rung


def padded_rows(design: Any) -> int | None:
    """The number of rows to pad a design to; None if it is not to be padded."""
    if jax.device_count() > 1:  # Its rows may be sharded, which a traced array would not show.
        return None
    if type(design) is Centered:
        return padded_rows(design.inner)
    if type(design) is Dense:
        return rung(*design.shape) if design.array.size <= MOST_ENTRIES else None
    if type(design) is Sparse and design.by_row.values.size <= MOST_ENTRIES // 4:
        return rung(design.shape[0], 64)  # Not its own mean length, which the padding would change.
    return None


def padded_loss(loss: Any, rows: int | None = None) -> Any:
    """The linear model with a weight for each target, on this many rows or on `padded_rows`."""
    if (rows := rows or padded_rows(loss.design)) is None:
        return loss
    y, weight, offset = loss.y, loss.weight, loss.offset
    weight = weight if weight.ndim else namespace(weight).broadcast_to(weight, y.shape)
    return loss.replace(
        design=_design(loss.design, rows),
        y=lengthened(y, rows, None),
        weight=jax.device_put(lengthened(weight, rows)),
        offset=None if offset is None else lengthened(offset, rows, None),
    )


def _design(design: Any, rows: int) -> Any:
    if isinstance(design, Centered):
        return design.replace(inner=_design(design.inner, rows))
    if isinstance(design, Dense):
        return design.replace(array=lengthened(design.array, rows))
    pairs, by_row = design.pairs, _chunks(design.by_row, rows)
    if pairs is not None:
        spare = rung(pairs.shape[1], 64) - pairs.shape[1]
        pairs = namespace(pairs).pad(pairs, ((0, 0), (0, spare))) if spare else pairs
    by_column = _chunks(design.by_column, design.by_column.height)
    return design.replace(by_row=by_row, by_column=by_column, pairs=jax.device_put(pairs))


def _chunks(chunks: Chunks, height: int) -> Chunks:
    count = height if chunks.rows is None else rung(len(chunks.values), 64)
    return chunks.replace(
        values=lengthened(chunks.values, count),
        columns=lengthened(chunks.columns, count),
        rows=None if chunks.rows is None else lengthened(chunks.rows, count, None),
        height=height,
    )
