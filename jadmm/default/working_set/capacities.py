"""The sizes that a problem's working sets may have. They follow from shapes alone."""

from typing import Any, NamedTuple

from jadmm.default import settings
from jadmm.default.working_set.terms import has_runs, roles
from jadmm.operators.dense import Dense
from jadmm.problems import Composite
from jadmm.utils.sharding import may_be_sharded


class Level(NamedTuple):
    """A small problem's size and form.

    Attributes:
        has_gram: Whether its Hessian is multiplied out.
        is_whole: Whether it has all of the columns.
        stride: A Gram matrix may take just one row in this many.
    """

    capacity: int
    has_gram: bool
    is_whole: bool = False
    stride: int = 1


def reads_in_place(problem: Composite) -> bool:
    """Whether a set is read from a sparse matrix, at the cost of its nonzeros alone."""
    design = problem.loss.design_operator
    is_sparse = not isinstance(design, Dense)
    return is_sparse and not has_runs(problem) and design.shape[1] > settings.WHOLE_GRAM


def levels(problem: Composite, has_whole_gram: bool) -> list[Level]:
    """Smallest first. They stop where few solutions go, since each one is compiled."""
    (rows, size), kinds = problem.loss.design_operator.shape, {*(roles(problem) or ())}
    if reads_in_place(problem):
        some = max(settings.SPARSE_CAPACITY, size // 8)
        return [Level(capacity, False) for capacity in sorted({min(some, size), size})]
    most, found = rows * settings.SUPPORT[bool(kinds & {"ridge", "groups"})], []
    for k in settings.CAPACITIES["jumps" in kinds :]:
        if size <= settings.WHOLE_GRAM or 3 * k > 2 * size or k * rows > settings.MAX_COLUMNS:
            break
        found.append(_level(problem, k, has_whole_gram))
        if k >= most:
            return found
    return [*found, _level(problem, size, has_whole_gram)]


def _level(problem: Composite, k: int, has_whole_gram: bool) -> Level:
    loss: Any = problem.loss
    rows, size = loss.design.shape
    if has_whole_gram:
        return Level(k, True, k == size)
    # Coordinate descent and Newton steps need the matrix, and cope with a nearly square set.
    most = settings.CAPACITIES[-1] if rows <= 2 * k else settings.MOST_GRAM
    most = settings.WHOLE_GRAM if "groups" in (roles(problem) or ()) else most
    stride = 1
    # A sample would miss a sparse design's rare columns, or move sharded rows.
    if isinstance(loss.design, Dense) and not may_be_sharded(loss.design.array):
        stride = min(rows // (settings.ROWS_PER_ENTRY * k), k // settings.ENTRIES_PER_STRIDE)
    if k > most or stride < (settings.LEAST_STRIDE if loss.quadratic else 1):
        stride = 1
    return Level(k, k <= most, k == size, stride)
