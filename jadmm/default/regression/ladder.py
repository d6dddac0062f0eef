"""The sizes and forms that a problem's working sets may take. They follow from shapes alone."""

from typing import Any, NamedTuple

import jax

from jadmm.default import settings
from jadmm.default.regression.terms import roles
from jadmm.operators.dense import Dense
from jadmm.operators.intercept import Centered
from jadmm.problems import Composite


class Level(NamedTuple):
    """A small problem's size and form.

    Attributes:
        has_gram: Whether its Hessian is multiplied out.
        polishes: Whether that is factored too.
        is_whole: Whether it has all of the columns.
        sweeps: Whether it goes by coordinate descent, on a platform that suits that.
        stride: A Gram matrix may take just one row in this many.
    """

    capacity: int
    has_gram: bool
    polishes: bool = False
    is_whole: bool = False
    sweeps: bool = False
    stride: int = 1

    def is_exact(self, loss: Any) -> bool:
        """Whether one Gram matrix stands for the loss."""
        return loss.quadratic and self.has_gram and self.stride == 1


class Rung(NamedTuple):
    """The forms for one size of set.

    Attributes:
        robust: The one for an ill-conditioned set. Its capacity is the rung's.
        decade: The cheap form gives up if a digit takes more steps than this.
    """

    cheap: Level
    robust: Level
    decade: float


def stored(design: Any) -> Any:
    """The dense or sparse matrix behind a design."""
    return design.inner if isinstance(design, Centered) else design


def has_runs(problem: Composite) -> bool:
    return "jumps" in (roles(problem) or ())


def rungs(problem: Composite, is_sweep: bool = False) -> list[Rung]:
    """Smallest first; the last has room for all columns. A sweep's differ only in their forms."""
    rows, size = problem.loss.design_operator.shape
    capacities = [
        k
        for k in settings.CAPACITIES[has_runs(problem) :]
        if size > settings.WHOLE_GRAM and 3 * k <= 2 * size and k * rows <= settings.MAX_COLUMNS
    ]
    if has_subsets(problem) and max(capacities, default=0) < _subset(size) < size:
        capacities.append(_subset(size))
    return [_rung(problem, k, is_sweep) for k in (*capacities, size)]


def levels(ladder: list[Rung]) -> list[Level]:
    """Each rung's two forms in turn. A plan names a place in this list."""
    return [level for rung in ladder for level in rung[:2]]


def has_subsets(problem: Composite) -> bool:
    """Whether a set is read from a sparse matrix, at the cost of its nonzeros alone."""
    design = problem.loss.design_operator
    is_sparse = not isinstance(design, Dense)
    return is_sparse and not has_runs(problem) and design.shape[1] > settings.WHOLE_GRAM


def _subset(size: int) -> int:
    return max(min(size, settings.SPARSE_CAPACITY), size // 8)


def _rung(problem: Composite, k: int, is_sweep: bool) -> Rung:
    loss, design = problem.loss, problem.loss.design_operator
    (rows, size), is_entrywise = design.shape, not {"jumps", "groups"} & {*(roles(problem) or ())}
    searches = not all(term.penalty.convex for term in problem.terms)
    is_whole, is_reused = k == size, is_sweep or searches
    stride = _stride(problem, k)
    if loss.quadratic and (is_whole or is_reused or stride < settings.LEAST_STRIDE):
        stride = 1
    robust = Level(k, True, True, is_whole, stride=1 if loss.quadratic else stride)

    # The robust form pays once a digit takes as many steps as its matrices cost.
    decade = k / settings.ENTRIES_PER_DECADE
    if has_subsets(problem):
        cheap = Level(_subset(size) if k <= _subset(size) else size, False, sweeps=is_entrywise)
        length = stored(design).by_column.values.size / size + settings.COLUMN_COST
        decade *= rows / (settings.SCALAR_COST * length)
    elif searches and has_runs(problem) and k <= settings.SEARCH_GRAM:
        cheap = robust  # A search along a chain soon needs factors, and would compile both.
    else:
        # Many solves share a Gram matrix, so it need only be the smaller to read.
        pays = is_reused and k <= min(1.5 * rows, settings.CAPACITIES[-1])
        pays &= loss.quadratic or not is_whole
        # A set of nearly as many columns as rows is too ill-conditioned for gradient steps.
        is_square = is_entrywise and rows <= 2 * k and not is_whole
        cheap = Level(k, False, is_whole=is_whole)
        if k <= settings.WHOLE_GRAM or pays or is_square:
            cheap = Level(k, True, False, is_whole, is_entrywise, stride)
    if k > settings.CAPACITIES[-1]:
        return Rung(cheap, cheap, settings.MODEL_STEPS)
    least = settings.DECADE if is_entrywise else settings.LEAST_DECADE
    return Rung(cheap, robust, max(decade, least))


def _stride(problem: Composite, k: int) -> int:
    design = problem.loss.design_operator
    if not isinstance(design, Dense) or jax.device_count() > 1:
        return 1  # A sample would miss a sparse design's rare columns, or move sharded rows.
    most = design.shape[0] // (settings.ROWS_PER_ENTRY * k)
    return max(min(most, k // settings.ENTRIES_PER_STRIDE), 1)


def tall_level(problem: Composite) -> Level | None:
    """The level with the Gram matrix of all columns, if that repays many solves."""
    (rows, size), ladder = problem.loss.design_operator.shape, rungs(problem, is_sweep=True)
    is_tall = size <= rows and isinstance(problem.loss.design_operator, Dense)
    level = ladder[-1].cheap
    return level if level.is_exact(problem.loss) and (is_tall or len(ladder) == 1) else None
