"""Fused regression."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from jadmm.estimators.common import ScoresSeenRows, row_weights
from jadmm.estimators.fused import ARRAYS, FusedModel, FusedModelCV
from jadmm.utils.inputs import warn_of_text

LOG_LINK = ("poisson", "gamma")


class _Regressor(ScoresSeenRows, RegressorMixin, FusedModel):
    _losses = ("least_squares", "huber", "absolute", "quantile", "poisson", "gamma")
    quantile = 0.5

    def _learn(self, X: Any, y: Any, sample_weight: Any, split: dict[str, Any]) -> None:
        warn_of_text("y", y)
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=True, **ARRAYS)
        targets = list(check_array(y, ensure_2d=False, input_name="y").reshape(len(y), -1).T)
        found = self._fit(X, targets, row_weights(sample_weight, len(y)), (X, y, split))
        self.coef_, self.intercept_ = (part if len(targets) > 1 else part[0] for part in found)

    def predict(self, X: Any) -> np.ndarray:
        """X coef_ + intercept_; its exponential, for the Poisson and gamma losses."""
        return np.exp(self._linear(X)) if self.loss in LOG_LINK else self._linear(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss in LOG_LINK
        return tags


class FusedRegressor(_Regressor):
    """Minimises the mean loss + penalty(alpha) on the coefficients + penalty(fusion) on F coef.

    With `structure=None` and the default penalty it is scikit-learn's `Lasso`. Each column of y
    gets a fit of its own.

    A weight of "bic", "aic" or "ebic" is chosen among 50 values of one weight, or 20 x 10 of both,
    and all targets share the choice. A loss that is no likelihood, such as Huber's or a
    classifier's hinge, needs cross-validation. `SelectFromModel` cuts at 1e-5 under any penalty, as
    for a lasso.

    Args:
        alpha: The weight of the penalty on the coefficients. Or "bic", "aic" or "ebic", to choose
            it as `select` does.
        fusion: The same for the penalty on the structure.
        penalty: "l1", "scad", "mcp", "capped_l1", "log_sum", "l_half" or "l0".
        concavity: The `a` of SCAD and MCP, by default 3.7 and 3; or the `theta` that capped ℓ1
            and log-sum need.
        structure: "chain" for differences of neighbouring columns, ("graph", edges),
            ("matrix", F), ("groups", lists of indices), or None. Groups may overlap, and are
            penalised by their Euclidean norms whatever `penalty` is.
        loss: "least_squares", "huber", "absolute", "quantile", "poisson" or "gamma".
        quantile: The level of the quantile loss.
        l1_ratio: The share of `alpha` that goes to `penalty`. The rest weighs ½‖coef‖², as in
            `ElasticNet`.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        positive: Whether to keep the coefficients nonnegative.
        tol: As for `solve`. By default small float64 data is solved further, to 1e-10.
        max_iter: As for `solve`.
        standardize: Whether the penalties see the coefficients of columns scaled to a variance
            of one. `coef_` is in the data's units all the same, and a sparse X stays sparse.

    Attributes:
        coef_: The coefficients; a row for each target, if there are several.
        intercept_: The intercept, or zero.
        alpha_: `alpha`, or the weight that its criterion chose; `fusion_` likewise.
        n_iter_: The steps that the solver took.
    """

    def __init__(
        self,
        alpha: float | str = 0.01,
        fusion: float | str = 0.01,
        *,
        penalty: str = "l1",
        concavity: float | None = None,
        structure: Any = "chain",
        loss: str = "least_squares",
        quantile: float = 0.5,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        standardize: bool = False,
    ) -> None:
        self.alpha = alpha
        self.fusion = fusion
        self.penalty = penalty
        self.concavity = concavity
        self.structure = structure
        self.loss = loss
        self.quantile = quantile
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize


class FusedRegressorCV(_Regressor, FusedModelCV):
    """`FusedRegressor`, with both weights chosen by cross-validation of its loss.

    With `structure=None` it is `LassoCV`, whose `mse_path_` is twice `cv_losses_`.

    Args:
        alphas: The values of `alpha` to try, or a count for an automatic grid.
        fusions: The same for `fusion`.
        cv: A number of folds, a scikit-learn splitter, or (train, test) pairs. A splitter gets the
            `groups` that `fit` is given.
        rule: "best" or "one_standard_error", as for `cross_validate`.
        ratio: The last weight of an automatic grid, as a share of the first.

    Attributes:
        alpha_: The chosen `alpha`.
        fusion_: The chosen `fusion`.
        alphas_: The values of `alpha` that were tried.
        fusions_: Those of `fusion`.
        cv_losses_: The held-out losses, of shape (alphas, fusions, folds).

    The other arguments and attributes are those of `FusedRegressor`. With `standardize`, each
    fold is scaled by the rows that it fits.
    """

    def __init__(
        self,
        alphas: Any = 10,
        fusions: Any = 5,
        *,
        penalty: str = "l1",
        concavity: float | None = None,
        structure: Any = "chain",
        loss: str = "least_squares",
        quantile: float = 0.5,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        positive: bool = False,
        cv: Any = 5,
        rule: str = "best",
        ratio: float = 1e-3,
        tol: float | None = None,
        max_iter: int | None = None,
        standardize: bool = False,
    ) -> None:
        self.alphas = alphas
        self.fusions = fusions
        self.penalty = penalty
        self.concavity = concavity
        self.structure = structure
        self.loss = loss
        self.quantile = quantile
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.cv = cv
        self.rule = rule
        self.ratio = ratio
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize
