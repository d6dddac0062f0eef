"""Trend filtering on points that need not be evenly spaced.

The differences are those of Tibshirani, "Adaptive piecewise polynomial estimation via trend
filtering": D⁽¹⁾ takes first differences, and D⁽ᵏ⁺¹⁾ = D⁽¹⁾ diag(k/(tᵢ₊ₖ − tᵢ)) D⁽ᵏ⁾.

From order 2 on, close points make that product too ill-conditioned to solve with. There the
scaled differences g⁽ᵏ⁾ are variables too, from g⁽⁰⁾ = f, with constraints that divide by no gap:

    g⁽ᵏ⁻¹⁾ᵢ₊₁ − g⁽ᵏ⁻¹⁾ᵢ = g⁽ᵏ⁾ᵢ (tᵢ₊ₖ − tᵢ)/k
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_scalar, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from jadmm import losses, operators, penalties
from jadmm.estimators import common, dates
from jadmm.estimators.common import ScoresSeenRows
from jadmm.operators.conversion import to_scipy
from jadmm.operators.differences import Stencils
from jadmm.problems import Composite, composite
from jadmm.selection.choice import Judge, choose
from jadmm.selection.criteria import Model, least_loss
from jadmm.selection.patterns import held_rows
from jadmm.solving.run import Result
from jadmm.utils.inputs import refuse_masked, warn_of_text
from jadmm.utils.padding import rung

ARRAYS: dict[str, Any] = {"accept_sparse": "csc", "dtype": np.float64}


def _spaced(points: np.ndarray, size: int) -> np.ndarray:
    """The points scaled to be one apart on average, and continued to `size` of them."""
    gaps = np.diff(points) * (len(points) - 1) / (np.ptp(points) or 1)
    return np.cumsum(np.pad(gaps, (1, size - len(points)), constant_values=1))


def linked_differences(points: np.ndarray, order: int, length: float) -> np.ndarray:
    """Stencils on the variables lengthᵏ g⁽ᵏ⁾ᵢ, stored point by point.

    Row (i, k) is a constraint's residual, or at k = order, row i of D⁽ᵒʳᵈᵉʳ⁺¹⁾ f.
    """
    rows = np.zeros((len(points) - 1, order + 1, order + 2))
    rows[..., 0], rows[..., -1] = -1, 1
    for k in range(1, order + 1):
        rows[: len(points) - k, k - 1, 1] = (points[:-k] - points[k:]) / (k * length)
    rows[:, order] /= length**order
    return rows.reshape(-1, order + 2)


class TrendFilter(ScoresSeenRows, RegressorMixin, BaseEstimator):
    """Fits a piecewise polynomial function of one column of X, choosing the knots itself.

    It minimises ½ Σ weight·(y − f)² + penalty(alpha) on the differences of f of order
    `order + 1`, with the column scaled so that its distinct values are one apart on average.

    The dtype of y sets the precision. From order 2 on it solves for the differences along with the
    trend, since points that nearly coincide make the plain problem ill-conditioned. Under a
    criterion, a cubic trend on thousands of points is slow at the largest weights, and may warn
    that fits there did not converge.

    Args:
        alpha: The weight of the penalty. Or "bic", "aic" or "ebic", to choose it as `select` does.
        order: The degree of the pieces: 0 for steps, 1 for a broken line, and so on.
        feature: The column of X that f is a function of. Any others are ignored.
        penalty: As for `FusedRegressor`, and so are `concavity`, `tol` and `max_iter`.
        positive: Whether to keep f nonnegative.

    Attributes:
        points_: The column's distinct values, sorted.
        time_dtype_: If the column held dates or durations, the dtype whose units `points_` counts.
        trend_: f at these points.
        alpha_: `alpha`, or the weight that its criterion chose.
        n_iter_: The steps that the solver took.
    """

    def __init__(
        self,
        alpha: float | str = 1.0,
        *,
        order: int = 1,
        feature: int = 0,
        penalty: str = "l1",
        concavity: float | None = None,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.order = order
        self.feature = feature
        self.penalty = penalty
        self.concavity = concavity
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1.0 kept no unit, and so takes dates in the one that it was fitted to.
        super().__setstate__({"time_dtype_": None} | state if "trend_" in state else state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the trend, in float32 only if y is. Rows may come in any order, and share points."""
        X, y, sample_weight = common.without_masks(X, y, sample_weight)
        warn_of_text("y", y)
        check_scalar(self.order, "order", numbers.Integral, min_val=0)
        check_scalar(self.feature, "feature", numbers.Integral, min_val=0)
        if (times := dates.time_column(X, self.feature)) is None:
            X, y = validate_data(self, dates.as_numbers(X, {}), y, y_numeric=True, **ARRAYS)
            check_scalar(self.feature, "feature", numbers.Integral, max_val=X.shape[1] - 1)
            column, self.time_dtype_ = self._column(X), None
        else:
            validate_data(self, X, y, skip_check_array=True)
            column, self.time_dtype_ = times.astype(float), times.dtype
            y = check_X_y(column[:, None], y, y_numeric=True)[1]
        weight = common.row_weights(sample_weight, len(y))
        points, place = np.unique(column[weight > 0], return_inverse=True)
        total = np.bincount(place, weight[weight > 0])
        means = np.bincount(place, (weight * y)[weight > 0]) / total

        means = means.astype(np.float32 if y.dtype == np.float32 else np.float64)
        is_small = len(points) <= common.SMALL_ROWS
        size = common.SMALL_ROWS if is_small else rung(len(points), 64)
        alpha, spaced = common.check_choice("alpha", self.alpha), _spaced(points, size)
        level = 0.0 if self.order < 2 else np.average(means, weights=total)

        def build(alpha: Any) -> Composite:
            if self.order < 2:
                return self._problem(alpha, spaced, means, total)
            return self._linked_problem(alpha, spaced, means, total, level)

        def trend(x: Any) -> np.ndarray:
            return level + np.asarray(x).reshape(size, -1)[: len(points), 0]

        with common.device_precision():
            fit = common.fitter(self, is_small, means.dtype)
            if isinstance(alpha, str):
                model = self._model(y[weight > 0], weight[weight > 0], place, trend)
                (result,), status = choose([build], [Judge(model, alpha)], (50,), None, fit)
                common.check_sweep(self, fit, status, "fits along its path")
                (alpha,), solution = result.weights, result.solution
            else:
                solution = fit(build(alpha), None)
            common.check_convergence(self, solution, "Raise max_iter or tol, or lower order.")
        self.points_, self.alpha_ = points, alpha
        self.trend_ = trend(solution.x).astype(means.dtype)
        self.n_iter_ = int(solution.iterations)
        return self

    def _model(self, y: Any, weight: Any, place: Any, trend: Callable[..., Any]) -> Model:
        """The Gaussian likelihood of the rows, each of which has this place among the points."""
        count, order = int(place.max()) + 1, int(self.order)
        floor = least_loss(y.astype(np.result_type(y, np.float32)))

        def measure(problem: Any, found: Result) -> tuple[float, float]:
            f, held = (
                trend(found.variable),
                held_rows(problem, found.variable, found.solution.multiplier),
            )
            # The padding and the links have a weight of zero, and so the penalty holds none.
            df = count - int(np.count_nonzero(held[0].is_held))
            if self.positive:  # A stretch at zero loses the freedom of its polynomial.
                is_zero = np.asarray(held[-1].is_held).reshape(-1, 1 if order < 2 else order + 1)
                ends = np.flatnonzero(np.diff(np.pad(is_zero[:count, 0], 1)))
                df = max(df - np.minimum(ends[1::2] - ends[::2], order + 1).sum(), 0)
            misfit = np.average((y - f[place]) ** 2, weights=weight)
            return len(y) * math.log(max(misfit, floor)), float(df)

        return Model(measure, len(y), len(y), count, min(order + 1, count))

    def _problem(self, alpha: Any, points: Any, means: Any, total: Any) -> Composite:
        """The problem on padded points, of which those past the real ones are not coupled."""
        size, count, order = len(points), len(means), int(self.order)
        extra = (0, size - count)
        loss = losses.squared_distance(
            np.pad(means, extra), sample_weight=np.pad(total, extra, constant_values=total.mean())
        )
        weights = alpha * (np.arange(size - order - 1) < count - order - 1)
        operator = operators.difference(size, order + 1, points=points)
        term = common.named_penalty(self.penalty, self.concavity)(weights) @ operator
        return composite(loss, term, *([penalties.nonnegative()] if self.positive else []))

    def _linked_problem(
        self, alpha: float, points: Any, means: Any, total: Any, level: float
    ) -> Composite:
        """The same problem, with f − level and its differences as the variables."""
        size, count, order = len(points), len(means), int(self.order)
        # The variables are alike in size when the unit of t is about the length of a piece.
        # Too long a unit stalls the solver and too short a one only slows it, hence the 0.4.
        spread = total.mean() * np.sqrt(np.cov(means, aweights=total, ddof=0))
        length = np.clip(0.4 * (alpha / (spread or 1)) ** (1 / (order + 1.5)), 1, count)
        operator = Stencils(jnp.asarray(linked_differences(points, order, length)))

        i, k = np.indices((size, order + 1))
        target, weight = np.zeros(i.shape, means.dtype), total.mean() * (i + k >= count)
        target[:count, 0], weight[:count, 0] = means - level, total
        loss = losses.squared_distance(target.ravel(), sample_weight=weight.ravel())
        is_real, is_last = (i + k + 1 < count)[:-1].ravel(), (k == order)[:-1].ravel()
        slack = np.where(is_real & ~is_last, 0, np.inf)
        penalty = common.named_penalty(self.penalty, self.concavity)(alpha * (is_real & is_last))
        terms: list[Any] = [penalty @ operator, penalties.box(-slack, slack) @ operator]
        if self.positive:
            terms.append(penalties.box(np.where(k == 0, -level, -np.inf).ravel(), np.inf))
        return composite(loss, *terms)

    def predict(self, X: Any) -> np.ndarray:
        """f, linear between the points (the nearest one's at order 0) and level beyond them."""
        check_is_fitted(self, "trend_")
        refuse_masked("X", X)
        if (times := dates.time_column(X, self.feature)) is None:
            X = dates.as_numbers(to_scipy(X), {})
            column = self._column(validate_data(self, X, reset=False, **ARRAYS))
        else:
            validate_data(self, X, reset=False, skip_check_array=True)
            column = dates.in_units(
                times, times.dtype if self.time_dtype_ is None else self.time_dtype_
            )
        if self.order == 0:
            return self.trend_[np.searchsorted((self.points_[1:] + self.points_[:-1]) / 2, column)]
        return np.interp(column, self.points_, self.trend_)

    def _column(self, X: Any) -> np.ndarray:
        column = X[:, [self.feature]]
        return (column.toarray() if scipy.sparse.issparse(column) else column)[:, 0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # It sees one column of the checks' data.
        return tags
