"""The fused linear model behind the regressors and the classifiers."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

from jadmm import losses, operators, penalties
from jadmm.estimators import common
from jadmm.operators.conversion import to_scipy
from jadmm.problems import composite
from jadmm.selection import validation
from jadmm.selection.fitting import Build, Fitter
from jadmm.solution import Solution, Status
from jadmm.utils import compat
from jadmm.utils.checks import one_of
from jadmm.utils.inputs import refuse_masked

ARRAYS: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}
STRUCTURES = 'None, "chain", ("graph", edges), ("groups", lists of indices) or ("matrix", F)'


class FusedModel(BaseEstimator):
    """Fits one coefficient vector for each target. A subclass holds the parameters."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model to a dense or sparse X, or a DataFrame."""
        self._learn(*common.without_masks(X, y, sample_weight), None)
        return self

    def _fit(self, X: Any, targets: Sequence[np.ndarray], weight: np.ndarray, data: tuple) -> Any:
        """Returns the coefficients and the intercepts, with a row for each target.

        `data` holds a splitter's arguments: X, y and the groups.
        """
        with compat.enable_x64(True):  # For this thread and this call alone.
            builds, is_small = self._builds(X, targets, weight)
            solutions = self._solve(builds, common.fitter(self, is_small, X.dtype), data)
            for solution in solutions:
                common.check_convergence(self, solution, "Raise max_iter or tol, or scale X.")
        self.n_iter_ = max(int(solution.iterations) for solution in solutions)
        intercepts = [0 if s.intercept is None else float(s.intercept) for s in solutions]
        coefficients = [np.asarray(solution.x)[: X.shape[1]] for solution in solutions]
        return np.array(coefficients), np.array(intercepts, X.dtype)

    def _solve(self, builds: Sequence[Build], fit: Fitter, data: tuple) -> list[Solution]:
        alpha = common.check_weight("alpha", self.alpha)
        fusion = common.check_weight("fusion", self.fusion)
        return [fit(build(alpha, fusion or None), None) for build in builds]

    def _builds(self, X: Any, targets: Sequence[np.ndarray], weight: np.ndarray) -> Any:
        """For each target, the problem as a function of the weights; and whether it is small."""
        one_of("loss", self.loss, *self._losses)
        penalty, (rows, columns) = common.named_penalty(self.penalty, self.concavity), X.shape
        is_small = rows <= common.SMALL_ROWS and columns <= common.SMALL_COLUMNS
        if is_small:  # The padding repeats real rows, at a weight of zero.
            index = np.arange(common.SMALL_ROWS) % rows
            X = (X.toarray() if scipy.sparse.issparse(X) else X)[index]
            targets = [target[index] for target in targets]
            weight = np.pad(weight, (0, len(index) - rows))
        if is_small and isinstance(self.structure, str | None):
            X = np.pad(X, ((0, 0), (0, common.SMALL_COLUMNS - columns)))
        structure = _structure(self.structure, penalty, columns, X.shape[1])
        design = operators.as_operator(X, name="X")

        def builder(target: np.ndarray) -> Build:
            options = {"sample_weight": weight, "intercept": bool(self.fit_intercept)}
            loss = getattr(losses, self.loss)(design, target, **options)

            def build(alpha: Any, fusion: Any) -> Any:
                terms = [] if structure is None or fusion is None else [structure(fusion)]
                terms += [penalties.nonnegative()] if self.positive else []
                return composite(loss, penalty(alpha), *terms)

            return build

        return list(map(builder, targets)), is_small

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        refuse_masked("X", X)
        X = validate_data(self, to_scipy(X), reset=False, **ARRAYS)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class FusedModelCV(FusedModel):
    """Chooses both weights by the held-out loss, averaged over the targets."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Chooses the weights and refits. `groups` labels the rows for a splitter that needs it."""
        self._learn(*common.without_masks(X, y, sample_weight), groups)
        return self

    def _solve(self, builds: Sequence[Build], fit: Fitter, data: tuple) -> list[Solution]:
        one_of("rule", self.rule, *validation.RULES)
        folds = list(check_cv(self.cv, data[1], classifier=is_classifier(self)).split(*data))
        fusions = [0.0] if self.structure is None else self.fusions
        given = common.check_grid("alphas", self.alphas), common.check_grid("fusions", fusions)
        grids, parts = validation.plan(builds, given, folds, self.ratio, fit, "cv")
        found = [validation.evaluate(build, grids, parts, fit) for build in builds]
        scores, status = (np.stack(table) for table in zip(*found, strict=True))
        # A stall at the extra accuracy that small data gets is no failure.
        lenient = self.tol is None and fit.tol == common.SMALL_TOLERANCE
        failed = np.sum((status != Status.CONVERGED) & ~(lenient & (status == Status.STALLED)))
        if failed:
            common.warn(self, f"had {failed} of {status.size} fits to folds that did not converge.")

        self.alphas_, self.fusions_ = map(np.array, grids)
        self.cv_losses_ = scores.mean(axis=0)
        result = validation.CrossValidation(grids, self.cv_losses_, status, None, self.rule, False)
        self.alpha_, self.fusion_ = result.weights
        return [validation.refitted(build, grids[0], result.weights, fit) for build in builds]


def _structure(
    structure: Any, penalty: Callable[[Any], Any], columns: int, padded: int
) -> Callable[[Any], Any] | None:
    """The second term, as a function of its weight."""
    if structure is None:
        return None
    if isinstance(structure, str) and structure == "chain":
        if padded == 1:
            return None
        real = 1.0 if padded == columns else np.arange(padded - 1) < columns - 1
        return lambda weight: penalty(weight * real) @ operators.difference(padded)
    is_pair = isinstance(structure, tuple | list) and len(structure) == 2
    kind, data = structure if is_pair and isinstance(structure[0], str) else (None, ())
    if kind == "groups":
        penalties.group_l2(1.0, data).lifted((columns,))  # A fusion of zero would skip its checks.
        return lambda weight: penalties.group_l2(weight, data)
    if kind not in ("graph", "matrix"):
        raise ValueError(f"structure must be {STRUCTURES}")
    if kind == "graph":
        operator = operators.graph(data, columns)
    else:
        operator = operators.as_operator(data, name="the structure's matrix")
        if operator.in_shape not in (None, (columns,)):
            raise ValueError(f"the structure's matrix must have X's {columns} columns")
    return lambda weight: penalty(weight) @ operator
