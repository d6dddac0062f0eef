"""Softmax regression."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.losses.arguments import linear_model
from jadmm.losses.base import Loss
from jadmm.losses.pointwise import Pointwise
from jadmm.operators import Operator
from jadmm.operators.gram import Gram
from jadmm.utils.checks import is_concrete
from jadmm.utils.inputs import is_missing, unmasked
from jadmm.utils.pytree import Requirement, static
from jadmm.utils.types import Data

MOST_ENTRIES = 2**27  # Of a one-hot y, if its labels seldom repeat.


class Covariance(Operator):
    """weight·(diag(p) − p pᵀ) in each row: the Hessian in that row's scores."""

    p: Array
    weight: Array

    def apply(self, x: Array) -> Array:
        return self.weight * self.p * (x - jnp.sum(self.p * x, axis=1, keepdims=True))

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


class SoftmaxGram(Gram):
    def diagonal(self, like: Array) -> Array:
        inner: Any = self.weight
        return self.operator.gram_diagonal(inner.weight * inner.p * (1 - inner.p), like)


def _against_highest(t: Array) -> tuple[Array, Array, Array, Array]:
    """t − max t; 1 where that is zero; its exponential less that 1; and Σ exp(t − max t) − 1.

    With the 1 kept apart, a confident row keeps the digits of its small loss and slopes.
    """
    below = t - jax.lax.stop_gradient(jnp.max(t, axis=1, keepdims=True))
    is_top = (below == 0).astype(t.dtype)
    odds, ties = jnp.exp(below) - is_top, jnp.sum(is_top, axis=1, keepdims=True) - 1
    return below, is_top, odds, jnp.sum(odds, axis=1, keepdims=True) + ties


class Softmax(Pointwise):
    """A row of t holds scores, and a row of y the classes' shares. Its values sum to its loss."""

    classes: tuple | None = static(default=None)

    bound = 0.5
    couples_rows = True

    def value(self, t: Array, y: Array) -> Array:
        below, _, _, rest = _against_highest(t)
        return y * (jnp.log1p(rest) - below)

    def slope(self, t: Array, y: Array) -> Array:
        _, is_top, odds, rest = _against_highest(t)
        return (odds + (is_top - y) - y * rest) / (1 + rest)

    def hessian(self, design: Operator, t: Array, y: Array, weight: Array) -> Gram:
        return SoftmaxGram(design, Covariance(jax.nn.softmax(t, axis=1), weight))

    def check_targets(self, y: Any) -> list[Requirement]:
        is_shares = (y >= 0) & (abs(y.sum(axis=-1, keepdims=True) - 1) < 1e-5)
        return [(is_shares, "a y with a column for each class must hold shares that sum to 1")]


def multinomial(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """log Σₖ exp(tₖ) − t_y, softmax regression. x has a column for each class, in sorted order.

    `l1` then selects features for each class, and `l21(w, axis=1)` for all classes at once.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept` and `reduction`.
        y: A label for each row, of any kind that sorts. Or a row of the classes' shares, such as a
            one-hot row, which is the form that a traced y must have.
        offset: Added to the scores, with a column for each class.

    Returns:
        The loss.

    >>> print(multinomial([[1.0], [2.0], [3.0]], ["b", "a", "c"]).start().shape)
    (1, 3)
    """
    y, classes = _one_hot(y) if np.ndim(y) != 2 or np.shape(y)[1] == 1 else (y, None)
    loss = linear_model(Softmax(), X, y, sample_weight, intercept, reduction, offset)
    # One class is refused only in a problem, where another loss may show the others.
    return loss.replace(pointwise=Softmax(classes))


def _one_hot(y: Any) -> tuple[Any, tuple]:
    """A missing label gives a row of NaN, and a masked one a masked row."""
    if not is_concrete(y):
        raise TypeError("a traced y does not show its classes; pass jax.nn.one_hot(y, count)")
    labels, seen = unmasked("y", y)
    labels = np.asarray(labels)
    if labels.ndim == 0 or labels.size != len(labels):
        raise ValueError(f"y must hold a label for each row, got shape {labels.shape}")
    labels = labels.ravel()
    is_known = ~is_missing(labels)
    classes, index, counts = np.unique(labels[is_known], return_inverse=True, return_counts=True)
    if not len(classes):
        raise ValueError("y must hold two or more classes, got 0")
    if _is_continuous(classes, counts):
        raise ValueError(
            f"y holds {len(classes)} values in {len(index)} rows, and so seems to be continuous; "
            "bin it or use a loss for regression, or pass a one-hot y if these are classes"
        )
    rows = np.full((len(labels), max(len(classes), 2)), np.nan)
    rows[is_known] = index[:, None] == np.arange(rows.shape[1])
    rows = rows if seen is None else np.ma.array(rows, mask=~seen.reshape(-1, 1) | (rows < 0))
    return rows, tuple(classes.tolist())


def _is_continuous(classes: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the labels seldom repeat, and are fractions or else too many to hold."""
    singles, rows = np.sum(counts == 1), int(counts.sum())
    if singles <= min(max(rows / 2, 2), max(len(classes) / 2, 10)):
        return False
    has_fraction = any(isinstance(c, float | np.floating) and c % 1 for c in classes)
    return has_fraction or rows * len(classes) > MOST_ENTRIES
