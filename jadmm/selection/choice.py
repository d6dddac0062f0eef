"""Choosing weights by an information criterion."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from chex import Numeric, PRNGKey

from jadmm.optimality.separation import separates
from jadmm.selection import fitting, sweeps
from jadmm.selection.criteria import CRITERIA, Model, model_of
from jadmm.selection.fitting import Build, Fitter
from jadmm.selection.freedom import check_problem
from jadmm.selection.grids import along, automatic_grid, is_count, simplicity_of
from jadmm.selection.paths import as_grids
from jadmm.selection.validation import refitted
from jadmm.solution import Solution, Status
from jadmm.solving.entry import portable
from jadmm.solving.padding import trim
from jadmm.solving.progress import counted
from jadmm.solving.run import Result
from jadmm.state import Solver
from jadmm.utils.checks import as_size, one_of
from jadmm.utils.pytree import Pytree, static
from jadmm.utils.types import Data

TRACED = "select cannot be traced; vmap solve and degrees_of_freedom over the weights instead"
MOST_DECADES = 16
NEGLIGIBLE = 0.5  # Of a criterion, in which a coefficient costs at least 2.


class Selection(Pytree):
    """The result of `select`, in NumPy arrays. It is laid out as a `CrossValidation` with no folds.

    Attributes:
        grids: The values tried, for each weight.
        scores: The criterion, with an axis for each grid. Only its differences have a meaning. It
            is infinite where a fit interpolates, and NaN where one failed.
        status: The `Status` of each fit, shaped as `scores`.
        solution: The `Solution` at the chosen `weights`.
        degrees_of_freedom: Those of each fit.
        criterion: Its name.
    """

    grids: tuple[np.ndarray, ...]
    scores: np.ndarray
    status: np.ndarray
    solution: Solution
    degrees_of_freedom: np.ndarray
    criterion: str = static()

    @property
    def mean(self) -> np.ndarray:
        """`scores`, under the name that a cross-validation gives this table."""
        return self.scores

    @property
    def index(self) -> tuple[int, ...]:
        """The place of the chosen weights in the grids."""
        return _least(self.grids, self.scores)

    @property
    def weights(self) -> tuple[float, ...]:
        """The chosen weights, one from each grid."""
        return tuple(float(grid[i]) for grid, i in zip(self.grids, self.index, strict=True))


def select(
    build: Build,
    *grids: Data,
    criterion: str = "bic",
    gamma: float = 0.5,
    samples: Data | None = None,
    ratio: float | None = None,
    solver: Solver | None = None,
    tol: Numeric | None = None,
    max_iter: Numeric | None = None,
    key: PRNGKey | None = None,
    progress: bool = False,
) -> Selection:
    """Fits every combination of weights to all of the data, and chooses one by a criterion.

    The criterion is −2·log likelihood plus a price on each of the `degrees_of_freedom`. Least
    squares, and the absolute, quantile and gamma losses, estimate their scale from each fit.
    Where there are over half as many coefficients as observations n, the price is raised by
    n/(n − df − 1), which rules out the fits that interpolate. A nonconvex penalty is charged for
    the coefficients that it leaves free. It runs eagerly, not under `jit`.

    −2·log likelihood is n·log of the mean squared error for least squares, 2n·log of the mean loss
    for the absolute and quantile losses, n·log of the mean deviance for gamma, and n·(⟨S, Θ⟩ − log
    det Θ) for the graphical lasso. For the logistic, binomial, multinomial, Poisson and Cox losses
    it is the deviance, and sample weights that average over one count as repeated rows: give a
    binomial's trials with `reduction="sum"`. For Cox's loss, BIC's log n counts the events.

    For p coefficients "ebic" adds 2·gamma·log C(p, df), which stops growing at df = p/2; for the
    graphical lasso, 4·gamma·edges·log nodes. An automatic grid ends where df reaches n/2, or where
    the score has stopped falling and df has levelled off or reached p/2.

    Args:
        build: A function from the weights to a composite problem whose loss is a likelihood, or
            to a graphical lasso.
        *grids: As for `cross_validate`. By default, one automatic grid of 50.
        criterion: "bic", at a price of log n; "aic", at 2; or "ebic", which adds to BIC the price
            of a search among many coefficients.
        gamma: The weight of that addition, usually from 0 to 1.
        samples: n; by default the number of targets of positive weight. The graphical lasso needs
            it: the rows behind the covariance, or behind each of a stack.
        ratio: The last weight of an automatic grid, as a share of the first. By default it goes
            down by tens, until the fits are saturated.
        solver: As for `solve`, and so are `tol` and `max_iter`.
        key: For a stochastic solver, and for any estimate of the degrees of freedom.
        progress: Whether to show a progress bar.

    Returns:
        A `Selection`, with one `ConvergenceWarning` if any fit that bears on it did not converge.

    >>> from jadmm import composite, losses, operators, penalties
    >>> loss = losses.squared_distance([0.1, -0.1, 0.1, -0.1, 5.1, 4.9, 5.1, 4.9])
    >>> def steps(w):
    ...     return composite(loss, penalties.l1(w) @ operators.difference(8))
    >>> result = select(steps, [20.0, 0.25, 0.02])
    >>> print(result.weights, result.degrees_of_freedom)
    (0.25,) [1. 2. 8.]
    """
    one_of("criterion", criterion, *CRITERIA)
    if np.ndim(gamma) or isinstance(gamma, str) or not 0 <= gamma < math.inf:
        raise ValueError(f"gamma must be a number of at least 0, got {gamma!r}")
    fit = Fitter(solver, tol, max_iter, key)
    given, problem = as_grids(build, grids or (50,), fit, TRACED)
    check_problem("select", problem)
    judge = Judge(model_of(problem, samples, key), criterion, float(gamma))
    (result,), status = choose([build], [judge], given, ratio, fit, progress)
    fitting.warn_of_failures("select", status)
    return result


class Judge(NamedTuple):
    """A criterion for one model."""

    model: Model
    criterion: str
    gamma: float = 0.5

    def __call__(self, problem: Any, found: Result) -> tuple[float, float]:
        """A fit's score and degrees of freedom."""
        solution = found.solution
        if (status := np.asarray(solution.status)) > Status.STALLED:
            return math.nan, math.nan
        deviance, df = self.model.measure(problem, found)
        if status != Status.CONVERGED and separates(problem, solution.x, solution.intercept):
            return math.inf, df  # Its likelihood has no maximum.
        return self.model.score(self.criterion, self.gamma, deviance, df), df


def choose(
    builds: Sequence[Build],
    judges: Sequence[Judge],
    grids: Sequence[Any],
    ratio: float | None,
    fit: Fitter,
    progress: bool = False,
) -> tuple[list[Selection], np.ndarray]:
    """One choice for models whose scores add up, and the statuses that bear on it."""
    sizes = [as_size("the number of weights", g) if is_count(g) else len(g) for g in grids]
    fitting.check_size("the table of scores", 20 * math.prod(sizes), "use coarser grids")
    axes = list(grids)
    for i in (i for i, grid in enumerate(grids) if is_count(grid)):
        lines = [along(build, i, [0.0] * len(grids)) for build in builds]
        ends = np.array([_ends(*pair, ratio, fit) for pair in zip(lines, judges, strict=True)])
        axes[i] = np.geomspace(ends.max(), ends.min(), sizes[i])
    found = [
        _fit_all(*pair, tuple(axes), fit, progress) for pair in zip(builds, judges, strict=True)
    ]
    scores = np.sum([result.scores for result in found], axis=0)
    index, results = _least(axes, scores), []
    for build, result in zip(builds, found, strict=True):
        if result.index != index:
            weights = [grid[i] for grid, i in zip(axes, index, strict=True)]
            result = result.replace(solution=refitted(build, axes[0], weights, fit))
        results.append(result.replace(scores=scores))
    return results, np.stack([result.status[scores != np.inf] for result in found])


def _ends(build: Build, judge: Judge, ratio: float | None, fit: Fitter) -> np.ndarray:
    """The first and the last weight of an automatic grid."""
    top, bottom = automatic_grid(build, 2, 0.1 if ratio is None else ratio, fit)
    if ratio is not None:
        return np.array([top, bottom])
    sweep, model, before = sweeps.Sweep(fit), judge.model, (math.inf, math.nan)
    for bottom in top * 0.1 ** np.arange(MOST_DECADES + 1):
        problem = fit.pad(build(bottom))
        score, df = judge(problem, sweep(problem))
        is_full = 2 * df >= model.size + model.fixed or abs(df - before[1]) < NEGLIGIBLE
        is_saturated = 2 * df >= model.entries or (is_full and score > before[0] - NEGLIGIBLE)
        if bottom < top and (is_saturated or not math.isfinite(score)):
            break
        before = score, df
    return np.array([top, bottom])


def _fit_all(
    build: Build, judge: Judge, grids: tuple[np.ndarray, ...], fit: Fitter, progress: bool
) -> Selection:
    """Goes down the first grid for each combination of the others, and keeps the best fit."""
    shape, order = tuple(map(len, grids)), np.argsort(-grids[0], kind="stable")
    scores, df, status = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, np.int32)
    simplicity = simplicity_of(grids).reshape(shape)
    best: Any = (math.inf, -math.inf), None, None

    def fits() -> Any:
        for places in np.ndindex(shape[1:]):
            others = [grid[place] for grid, place in zip(grids[1:], places, strict=True)]
            line = along(build, 0, [None, *others])
            first = line(grids[0][order[0]])
            for i, pair in zip(order, sweeps.down(line, grids[0][order], first, fit), strict=True):
                yield (i, *places), first, *pair

    for _, (index, first, problem, found) in zip(
        counted(range(scores.size), progress, "select"), fits(), strict=True
    ):
        (scores[index], df[index]), status[index] = judge(problem, found), found.solution.status
        if (rank := (scores[index], -simplicity[index], index)) < best[0]:
            best = rank, found.solution, first
    _least(grids, scores)  # It raises if there is no best.
    return Selection(grids, scores, status, portable(trim(*best[1:])), df, judge.criterion)


def _least(grids: Sequence[np.ndarray], scores: np.ndarray) -> tuple[int, ...]:
    """The place of the least score, and of the largest weights among equals."""
    cost = np.where(np.isnan(scores), np.inf, scores).ravel()
    if cost.min() == np.inf:
        raise ValueError(
            "no weights have a finite score, since every fit failed or interpolates the data; "
            "try larger ones"
        )
    chosen = np.lexsort((-simplicity_of(grids), cost))[0]
    return tuple(map(int, np.unravel_index(chosen, scores.shape)))
