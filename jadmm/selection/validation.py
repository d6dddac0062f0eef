"""Cross-validation over a grid of one or several weights."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from chex import Numeric, PRNGKey
from jax import Array

from jadmm.default import share
from jadmm.default.working_set.sharing import downdate
from jadmm.losses.linear import LinearModel
from jadmm.losses.pointwise import Pointwise
from jadmm.losses.survival import Cox
from jadmm.optimality.separation import may_separate
from jadmm.problems import Problem
from jadmm.selection import fitting, sweeps
from jadmm.selection.cells import Observed, is_completion
from jadmm.selection.fitting import Build, Fitter
from jadmm.selection.folds import Fold, linear_loss, make_folds, restricted
from jadmm.selection.grids import along, automatic_grid, is_count, simplicity_of
from jadmm.selection.paths import as_grids
from jadmm.solution import Solution, Status
from jadmm.solving.entry import portable
from jadmm.solving.padding import trim
from jadmm.solving.progress import counted
from jadmm.solving.run import Result
from jadmm.solving.starting import warm_start
from jadmm.state import Solver
from jadmm.utils.checks import one_of
from jadmm.utils.padding import lengthened, rung
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Pytree, static
from jadmm.utils.types import Data

RULES = ("best", "one_standard_error")
TRACED = "cross_validate cannot be traced; vmap solve over sample weights instead"


class CrossValidation(Pytree):
    """The result of `cross_validate`, in NumPy arrays.

    Attributes:
        grids: The values tried, for each weight.
        scores: The held-out scores, with an axis for each grid and a last one for the folds.
        status: The `Status` of each fit, shaped as `scores`.
        solution: The `Solution` on all rows at the chosen `weights`; None without a refit.
        rule: How `weights` is chosen.
        maximize: Whether a higher score is better.
    """

    grids: tuple[np.ndarray, ...]
    scores: np.ndarray
    status: np.ndarray
    solution: Solution | None
    rule: str = static()
    maximize: bool = static()

    @property
    def mean(self) -> np.ndarray:
        """The mean score over the folds."""
        return np.mean(self.scores, axis=-1)

    @property
    def standard_error(self) -> np.ndarray:
        """The standard error of `mean`; zero if there is one fold."""
        folds = self.scores.shape[-1]
        with np.errstate(invalid="ignore"):
            return np.std(self.scores, axis=-1) / math.sqrt(max(folds - 1, 1))

    @property
    def index(self) -> tuple[int, ...]:
        """The place of the chosen weights in the grids."""
        one_of("rule", self.rule, *RULES)
        cost = np.where(np.isnan(self.mean), np.inf, -self.mean if self.maximize else self.mean)
        if cost.min() == np.inf:
            raise ValueError("no weights have a finite score in every fold; see `status`")
        simplicity = simplicity_of(self.grids)
        chosen = np.lexsort((-simplicity, cost.ravel()))[0]
        if self.rule == "one_standard_error":
            outside = cost.ravel() > cost.min() + self.standard_error.ravel()[chosen]
            chosen = np.lexsort((cost.ravel(), -simplicity, outside))[0]
        return tuple(map(int, np.unravel_index(chosen, cost.shape)))

    @property
    def weights(self) -> tuple[float, ...]:
        """The chosen weights, one from each grid."""
        return tuple(float(grid[i]) for grid, i in zip(self.grids, self.index, strict=True))


def cross_validate(
    build: Build,
    *grids: Data,
    folds: Data = 5,
    score: Callable[..., Any] | None = None,
    maximize: bool = False,
    rule: str = "best",
    refit: bool = True,
    ratio: float = 1e-3,
    max_bytes: float = 2**30,
    solver: Solver | None = None,
    tol: Numeric | None = None,
    max_iter: Numeric | None = None,
    key: PRNGKey | None = None,
    progress: bool = False,
) -> CrossValidation:
    """Scores every combination of weights on held-out rows, chooses one, and refits with it.

    A fold sets the sample weights of its held-out rows to zero, and scales the others to keep
    their total. So every fit has the same shapes, and a weight means the same in a fold as in
    the refit. Fits are warm-started down the first grid. It runs eagerly, not under `jit`.

    - The loss must be a sum over rows. For `cox` the default score is Verweij and van Houwelingen's
      cross-validated partial likelihood. For a completion it is half the mean squared error, and a
      cell's repeated measurements are held out together.
    - A `score` gets the linear predictor, so for `poisson` wrap a metric as `lambda y, t: metric(y,
      np.exp(t))`.
    - With several weights, "one_standard_error" takes the largest sum of ranks in the grids.
    - All folds share the whole data's centring, so a row of huge placeholder values can stall them
      unless its sample weight is zero.
    - A nonconvex minimum can depend on the warm starts, so the refit takes the same route down the
      first grid. Weights at which a fit diverged are never chosen.

    Args:
        build: A function from the weights to a composite problem on all rows. Or to a matrix
            completion, dense or sparse, whose observed cells then stand for rows.
        *grids: For each weight an array, or a count for an automatic grid as in `path`, found
            with the other weights at zero. By default, one automatic grid of 30.
        folds: A count, for which rows are dealt out in turn (class by class for labels);
            a fold label for each row; or (train, test) pairs of row indices or masks. Cells are
            dealt out in a fixed random order, or take a matrix of labels.
        score: Any function `score(y, prediction)` of the held-out rows as NumPy arrays, such as
            a scikit-learn metric. It also gets `sample_weight=` if their weights differ. Binary
            labels are −1 and 1, multinomial ones count from 0, and Cox's y has the columns time and
            event. A prediction is X x + intercept + offset. By default, the mean loss.
        maximize: Whether a higher score is better.
        rule: "best", or "one_standard_error" for the largest weights whose mean score is within
            one standard error of the best.
        refit: Whether to solve on all rows at the chosen weights.
        ratio: As for `path`.
        max_bytes: Fits run one at a time, and so keep within any limit that one of them does.
        solver: As for `solve`, and so are `tol`, `max_iter` and `key`.
        progress: Whether to show a progress bar.

    Returns:
        A `CrossValidation`, with one `ConvergenceWarning` if any fit did not converge.

    >>> from jadmm import composite, losses, penalties
    >>> loss = losses.least_squares([[1.0], [2.0], [3.0], [4.0]], [1.0, 2.0, 3.0, 4.0])
    >>> def lasso(w):
    ...     return composite(loss, penalties.l1(w))
    >>> cross_validate(lasso, [1.0, 0.5], folds=2).weights
    (0.5,)
    """
    one_of("rule", rule, *RULES)
    if not max_bytes >= 0:
        raise ValueError(f"max_bytes must be at least 0, got {max_bytes!r}")
    fit = Fitter(solver, tol, max_iter, key)
    axes, parts = plan([build], grids or (30,), folds, ratio, fit)
    scores, status, separated = evaluate(build, axes, parts, fit, score, progress)
    result = CrossValidation(axes, scores, status, None, rule, bool(maximize))
    status = bearing(status, separated, result)
    if refit:
        solution = refitted(build, axes[0], result.weights, fit)
        result, status = result.replace(solution=solution), np.append(status, solution.status)
    fitting.warn_of_failures("cross_validate", status)
    return result


def plan(
    builds: Sequence[Build],
    grids: Sequence[Any],
    folds: Any,
    ratio: float,
    fit: Fitter,
    folds_name: str = "folds",
) -> tuple[tuple[np.ndarray, ...], list[Fold]]:
    """Checks and converts the grids and the folds, for models of the same rows."""
    given, problem = as_grids(builds[0], grids, fit, TRACED)
    parts = _observations(problem).folds(folds, folds_name)
    fitting.check_size(
        "the table of scores",
        12 * len(parts) * math.prod(int(g) if is_count(g) else len(g) for g in given),
        "use coarser grids, or tune many weights by gradient descent through solve",
    )
    for i, grid in enumerate(given):
        if is_count(grid):
            found = [
                automatic_grid(along(b, i, [0.0] * len(given)), grid, ratio, fit) for b in builds
            ]
            given[i] = np.max(found, axis=0)
    return tuple(given), parts


def evaluate(
    build: Build,
    grids: Sequence[np.ndarray],
    folds: Sequence[Fold],
    fit: Fitter,
    score: Any = None,
    progress: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each fit's score, NaN if it failed outright; its status; and whether it separates classes."""
    shape = (*map(len, grids), len(folds))
    scores, status = np.full(shape, np.nan), np.zeros(shape, np.int32)
    problem, separated = build(*(grid[0] for grid in grids)), np.zeros(shape, bool)
    seen = _observations(problem)
    scorer = _scorer(loss := seen.loss, score)
    for index, predicted, code in _fit_all(build, seen, grids, folds, fit, progress):
        status[index] = code
        if code <= Status.STALLED:
            scores[index] = scorer(predicted, folds[index[-1]])
            if code != Status.CONVERGED and may_separate(problem):
                separated[index] = _is_separated(loss, predicted, folds[index[-1]])
    return scores, status, separated


class Rows:
    """The rows of a problem's loss. `Observed` has the same methods for a completion's cells."""

    def __init__(self, problem: Problem) -> None:
        self.loss = linear_loss(problem, "cross_validate needs a matrix completion, or")

    def folds(self, folds: Any, name: str) -> list[Fold]:
        return make_folds(folds, self.loss, name)

    def restricted(self, problem: Problem, counts: np.ndarray) -> Problem:
        return restricted(problem, counts)

    def predict(self, problem: Problem, found: Result) -> np.ndarray:
        return np.asarray(_predict(linear_loss(problem).design, found.variable))[: len(self.loss.y)]


def _observations(problem: Problem) -> Rows | Observed:
    return Observed(problem) if is_completion(problem) else Rows(problem)


def _fit_all(
    build: Build,
    seen: Rows | Observed,
    grids: Sequence[np.ndarray],
    folds: Sequence[Fold],
    fit: Fitter,
    progress: bool,
) -> Iterator[tuple[tuple[int, ...], np.ndarray, Any]]:
    """Each fit's index into the grids and the folds, its predictions and its status."""
    order = np.argsort(-grids[0], kind="stable")
    for places in counted(list(np.ndindex(*map(len, grids[1:]))), progress, "paths"):
        others = [grid[place] for grid, place in zip(grids[1:], places, strict=True)]
        line = along(build, 0, [None, *others])
        first = line(grids[0][order[0]])
        rows, terms = len(seen.loss.y), sweeps.terms_along(line, grids[0][order], first)
        whole = fit.pad(first)
        gram = share(whole, len(order) * len(folds)) if terms and fit.solver is None else None
        for part, fold in enumerate(folds):
            counts = fold.counts(rows).astype(np.int32)
            own = fit.pad(seen.restricted(first, counts))
            shared = gram and downdate(own.loss, whole.loss.weight, gram)
            sweep = sweeps.Sweep(fit, terms is not None, shared)
            for k, i in enumerate(order):
                if terms is None:
                    own = fit.pad(seen.restricted(line(grids[0][i]), counts))
                found = sweep(own if terms is None else own.replace(terms=terms[k]))
                yield (
                    (i, *places, part),
                    seen.predict(own, found),
                    np.asarray(found.solution.status),
                )


@Program
def _predict(design: Any, variable: Array) -> Array:
    return design.apply(variable)


def _is_separated(loss: LinearModel, predicted: np.ndarray, fold: Fold) -> bool:
    labels = np.sign(predicted) if loss.pointwise.binary else predicted.argmax(axis=1)
    weight = np.broadcast_to(loss.weight, loss.y.shape).reshape(len(labels), -1).max(axis=1)
    return bool(np.all((labels == loss.targets())[fold.counts(len(labels)) * weight > 0]))


def bearing(status: np.ndarray, separated: np.ndarray, result: CrossValidation) -> np.ndarray:
    """The statuses to warn of. A fit that separates the classes matters only if it is chosen."""
    if not separated.any():
        return status
    matters: Any = ~separated
    matters[..., *result.index, :] = True
    return np.where(matters, status, Status.CONVERGED.value)


def refitted(build: Build, grid: np.ndarray, weights: Sequence[float], fit: Fitter) -> Solution:
    """The solution on all rows. A nonconvex one is reached as in the folds, down the first grid."""
    problem, sweep = build(*weights), sweeps.Sweep(fit)
    if not problem.convex:
        for weight in np.sort(grid[grid > weights[0]])[::-1]:
            sweep(fit.pad(build(weight, *weights[1:])))
    start = sweep.last and warm_start(trim(sweep.last, problem))
    return portable(fit(problem, start))


def _scorer(loss: LinearModel, score: Any) -> Callable[[np.ndarray, Fold], float]:
    y, weight = loss.targets(), np.broadcast_to(loss.weight, loss.y.shape)
    row_weight = weight.reshape(len(y), -1).mean(axis=1)
    offset = 0 if loss.offset is None or loss.pointwise.of_residual else np.asarray(loss.offset)
    # These entries add up to one sample's loss.
    entries = loss.y.shape[-1] if loss.pointwise.couples_rows or loss.is_complex else 1

    def scorer(predicted: np.ndarray, fold: Fold) -> float:
        rows = fold.test[row_weight[fold.test] > 0]
        if score is not None:
            options = {"sample_weight": row_weight[rows]} if np.ptp(row_weight[rows]) else {}
            return float(score(y[rows], loss.predictions(predicted)[rows], **options))
        if isinstance(loss, Cox):
            counts = fold.counts(len(y)), np.bincount(rows, minlength=len(y))
            shares = (count.astype(predicted.dtype) for count in counts)
            return float(_held_out(loss.replace(design=None), predicted, *shares))
        pair = (lengthened(np.asarray(a), rung(len(y)), None) for a in (predicted + offset, loss.y))
        values = np.asarray(_losses(loss.pointwise, *pair))
        return entries * float(np.average(values[rows], weights=weight[rows]))

    return scorer


@Program
def _losses(pointwise: Pointwise, predicted: Array, y: Array) -> Array:
    return pointwise.value(predicted, y)


_held_out = Program(Cox.held_out)
