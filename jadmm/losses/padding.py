"""A linear model with further rows of weight zero, which change neither its value nor its shape."""

from typing import Any

import jax

from jadmm.operators.dense import Dense
from jadmm.operators.intercept import Centered
from jadmm.operators.sparse import Chunks, Sparse
from jadmm.utils.padding import lengthened, namespace, rung
from jadmm.utils.sharding import may_be_sharded

MOST_ENTRIES = 2**19  # A copy of a larger design would take a good part of its solve's time.


def is_stored(design: Any) -> bool:
    """Whether a design is a dense or sparse matrix on one device."""
    matrix = design.inner if type(design) is Centered else design
    return type(matrix) in (Dense, Sparse) and not any(map(may_be_sharded, jax.tree.leaves(design)))


def padded_loss(loss: Any, rows: int | None = None) -> Any:
    """The linear model with a weight for each target, on this many rows or on a standard number."""
    design, y, weight, offset = loss.design, loss.y, loss.weight, loss.offset
    if rows is None and not is_stored(design):
        return loss
    weight = weight if weight.ndim else namespace(weight, y).broadcast_to(weight, y.shape)
    if (rows := rows or _standard_rows(design)) is None:
        return loss.replace(weight=jax.device_put(weight))
    return loss.replace(
        design=_design(design, rows),
        y=lengthened(y, rows, None),
        weight=jax.device_put(lengthened(weight, rows)),
        offset=None if offset is None else lengthened(offset, rows, None),
    )


def _standard_rows(design: Any) -> int | None:
    """None for a design that is too large to pad."""
    if type(design) is Centered:
        return _standard_rows(design.inner)
    if type(design) is Dense:
        return rung(*design.shape) if design.array.size <= MOST_ENTRIES else None
    # Not by its own mean length, which the padding would change.
    return rung(design.shape[0], 64) if design.by_row.values.size <= MOST_ENTRIES else None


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
