"""The named losses of a linear model."""

from typing import Any

from chex import Numeric
from jax import Array

from jadmm.losses import pointwise
from jadmm.losses.arguments import linear_model
from jadmm.losses.base import Loss
from jadmm.operators.base import Operator
from jadmm.utils.checks import as_float
from jadmm.utils.types import Data


def _number(name: str, value: Any) -> Array:
    number = as_float(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be a number, got shape {number.shape}")
    return number


def least_squares(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """½(t − y)².

    These arguments are common to the losses of a linear model, whose prediction is
    t = X x + intercept + offset.

    With an intercept, a large offset such as a timestamp's is taken out of y and of a dense NumPy
    or pandas X before they are rounded. But a float32 intercept of 1e8 is only good to about 8, so
    to predict, use 64-bit mode, an estimator, or centred data. A sparse X is centred implicitly,
    which loses digits: centre any column whose mean is about 1e7 times its spread.

    An operator takes no intercept. With several columns in y, `offset` may have one entry for each
    target.

    Args:
        X: A dense or sparse matrix, or an operator. A matrix's dtype is the problem's.
        y: One target for each row of X. Several columns give x as many columns. For this loss
            alone X and y may be complex, and then so is x.
        sample_weight: A nonnegative weight for each row. It is zero wherever a NumPy masked array
            hides a target, or a whole row of X. A row of weight zero may hold missing values.
        intercept: Whether to fit an intercept, which is never penalised.
        reduction: "mean" (weighted, if there are weights) or "sum" over the rows.
        offset: A number, or one for each row, that is added to the prediction.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(least_squares([[1.0], [2.0]], [1.0, 3.0]).value(jnp.ones(1)))
    0.25
    """
    return linear_model(pointwise.Squared(), X, y, sample_weight, intercept, reduction, offset)


def logistic(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """log(1 + exp(−y t)).

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: Two labels, of which the larger counts as 1 and the smaller as −1.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(logistic([[1.0], [2.0]], [0, 1]).value(jnp.zeros(1)).round(4))
    0.6931
    """
    return linear_model(pointwise.Logistic(), X, y, sample_weight, intercept, reduction, offset)


def sigmoid(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """1/(1 + exp(y t)), a bounded nonconvex loss.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: Two labels, of which the larger counts as 1 and the smaller as −1.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(sigmoid([[1.0], [2.0]], [0, 1]).value(jnp.zeros(1)).round(4))
    0.5
    """
    return linear_model(pointwise.Sigmoid(), X, y, sample_weight, intercept, reduction, offset)


def hinge(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """max(1 − y t, 0), the support vector machine's loss.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: Two labels, of which the larger counts as 1 and the smaller as −1.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(hinge([[1.0], [2.0]], [0, 1]).value(jnp.zeros(1)).round(4))
    1.0
    """
    return linear_model(pointwise.Hinge(), X, y, sample_weight, intercept, reduction, offset)


def squared_hinge(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """max(1 − y t, 0)².

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: Two labels, of which the larger counts as 1 and the smaller as −1.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(squared_hinge([[1.0], [2.0]], [0, 1]).value(jnp.zeros(1)).round(4))
    1.0
    """
    return linear_model(pointwise.SquaredHinge(), X, y, sample_weight, intercept, reduction, offset)


def absolute(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """|t − y|.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: The targets.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(absolute([[1.0]], [3.0]).value(jnp.zeros(1)))
    3.0
    """
    kind = pointwise.EpsilonInsensitive(as_float("epsilon", 0.0))
    return linear_model(kind, X, y, sample_weight, intercept, reduction, offset)


def epsilon_insensitive(
    X: Data | Operator,
    y: Data,
    *,
    epsilon: Numeric = 0.1,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """max(|t − y| − epsilon, 0).

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: The targets.
        epsilon: The size of an error that costs nothing.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(epsilon_insensitive([[1.0]], [3.0], epsilon=1).value(jnp.zeros(1)))
    2.0
    """
    kind = pointwise.EpsilonInsensitive(_number("epsilon", epsilon))
    return linear_model(kind, X, y, sample_weight, intercept, reduction, offset)


def huber(
    X: Data | Operator,
    y: Data,
    *,
    delta: Numeric = 1.0,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """½(t − y)² up to |t − y| = delta, then linear.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: The targets.
        delta: The size of an error from which the loss is linear.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(huber([[1.0]], [3.0]).value(jnp.zeros(1)))
    2.5
    """
    kind = pointwise.Huber(_number("delta", delta))
    return linear_model(kind, X, y, sample_weight, intercept, reduction, offset)


def poisson(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """exp(t) − y t, for counts y >= 0.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction` and
            `offset`.
        y: The counts.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(poisson([[1.0]], [3.0]).grad(jnp.zeros(1)))
    [-2.]
    """
    return linear_model(pointwise.Poisson(), X, y, sample_weight, intercept, reduction, offset)


def quantile(
    X: Data | Operator,
    y: Data,
    *,
    q: Numeric = 0.5,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """max(q·r, (q − 1)·r) for r = y − t, the pinball loss. It fits the q-quantile of y.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction`, `offset`.
        y: The targets.
        q: The level, between 0 and 1.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(quantile([[1.0]], [4.0], q=0.75).value(jnp.zeros(1)))
    3.0
    """
    kind = pointwise.Quantile(_number("q", q))
    return linear_model(kind, X, y, sample_weight, intercept, reduction, offset)


def binomial(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """log(1 + exp(t)) − y t: logistic regression on proportions.

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction`, `offset`.
        y: The share of successes in each row. Give the numbers of trials as `sample_weight`.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(binomial([[1.0]], [0.25]).grad(jnp.zeros(1)))
    [0.25]
    """
    return linear_model(pointwise.Binomial(), X, y, sample_weight, intercept, reduction, offset)


def gamma(
    X: Data | Operator,
    y: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """y exp(−t) + t: gamma regression with a log link, whose fitted mean is exp(t).

    Args:
        X: As for `least_squares`, and so are `sample_weight`, `intercept`, `reduction`, `offset`.
        y: Positive targets.

    Returns:
        The loss.

    >>> import jax.numpy as jnp
    >>> print(gamma([[1.0]], [3.0]).value(jnp.zeros(1)))
    3.0
    """
    return linear_model(pointwise.Gamma(), X, y, sample_weight, intercept, reduction, offset)
