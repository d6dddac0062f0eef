"""Fused classification."""

from typing import Any

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from jadmm.estimators.common import ScoresSeenRows, row_weights
from jadmm.estimators.fused import ARRAYS, FusedModel, FusedModelCV
from jadmm.operators.conversion import to_scipy


class _Classifier(ScoresSeenRows, ClassifierMixin, FusedModel):
    _losses = ("logistic", "squared_hinge", "hinge")

    def _learn(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        X, y = validate_data(self, to_scipy(X), y, **ARRAYS)
        check_classification_targets(y)
        weight = row_weights(sample_weight, len(y))
        classes = np.unique(y[weight > 0])
        if len(classes) < 2:
            raise ValueError("y must hold two or more classes of positive weight, got one class")
        targets = [y == label for label in (classes[1:] if len(classes) == 2 else classes)]
        self.coef_, self.intercept_ = self._fit(X, targets, weight, (X, y, groups))
        self.classes_ = classes

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; with two classes, that of `classes_[1]` alone."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score."""
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss == "logistic")
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return scipy.special.log_softmax(scipy.special.log_expit(self._scores(X)), axis=1)

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability against the rest, scaled to sum to one."""
        return np.exp(self.predict_log_proba(X))

    def _scores(self, X: Any) -> np.ndarray:
        scores = self._linear(X)
        return np.hstack([-scores, scores]) if len(self.classes_) == 2 else scores


class FusedClassifier(_Classifier):
    """`FusedRegressor`'s model for labels. With over two classes, each is fitted against the rest.

    With `structure=None` and two classes it is scikit-learn's ℓ1 `LogisticRegression`, at
    C = 1/(alpha · rows).

    Args:
        loss: "logistic", "squared_hinge" or "hinge". Only the first gives probabilities.

    Attributes:
        classes_: The labels, sorted.
        coef_: A row of coefficients for each class; one row if there are two classes.
        intercept_: An intercept for each row of `coef_`.
        n_iter_: The most steps that the solver took for a class.

    The other arguments are those of `FusedRegressor`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        fusion: float = 0.01,
        *,
        penalty: str = "l1",
        concavity: float | None = None,
        structure: Any = "chain",
        loss: str = "logistic",
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.fusion = fusion
        self.penalty = penalty
        self.concavity = concavity
        self.structure = structure
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter


class FusedClassifierCV(_Classifier, FusedModelCV):
    """`FusedClassifier`, with both weights chosen as in `FusedRegressorCV`.

    A number of folds gives stratified ones. All classes share the chosen weights.
    """

    def __init__(
        self,
        alphas: Any = 10,
        fusions: Any = 5,
        *,
        penalty: str = "l1",
        concavity: float | None = None,
        structure: Any = "chain",
        loss: str = "logistic",
        fit_intercept: bool = True,
        positive: bool = False,
        cv: Any = 5,
        rule: str = "best",
        ratio: float = 1e-3,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.alphas = alphas
        self.fusions = fusions
        self.penalty = penalty
        self.concavity = concavity
        self.structure = structure
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.cv = cv
        self.rule = rule
        self.ratio = ratio
        self.tol = tol
        self.max_iter = max_iter
