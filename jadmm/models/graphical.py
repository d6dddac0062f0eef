"""The graphical lasso, and the graph of features that it selects."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jadmm.models.arguments import as_matrix, as_weight
from jadmm.operators import identity
from jadmm.operators.conversion import to_scipy
from jadmm.penalties import Penalty, l1
from jadmm.penalties.matrices import eigen_map
from jadmm.problems.blocks import block
from jadmm.problems.separable import Separable, Variable, separable
from jadmm.solving import solve
from jadmm.utils.checks import above, finite, is_concrete, require
from jadmm.utils.inputs import as_numpy
from jadmm.utils.pytree import Requirement, Tree, epsilon, vdot

MAX_FEATURES = 20_000


class Barrier(Penalty):
    """−Σ log x."""

    entrywise = True

    def prox(self, v: Array, step: ArrayLike) -> Array:
        larger = (abs(v) + jnp.sqrt(v * v + 4 * step)) / 2  # The other root would cancel.
        return jnp.where(v >= 0, larger, step / larger)


class Likelihood(Penalty):
    """⟨S, x⟩ − log det x + offset, on positive definite matrices."""

    covariance: Array
    offset: Array

    def value(self, x: Array) -> Array:
        volume = 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(x))))
        return jnp.where(
            jnp.isnan(volume), jnp.inf, vdot(self.covariance, x) - volume + self.offset
        )

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return eigen_map(Barrier(), v - step * self.covariance, jnp.asarray(step, v.dtype))

    def requirements(self) -> list[Requirement]:
        return [finite("covariance", self.covariance)]


class Standardized(Separable):
    """A problem solved for the user's blocks times `scale`."""

    scale: Array

    def pack(self, x: Tree, intercept: Any = None) -> Variable:
        return tuple(part * self.scale for part in super().pack(x))

    def unpack(self, variable: Variable) -> tuple[Sequence[Array], None]:
        return tuple(part / self.scale for part in variable), None


def graphical_lasso(covariance: Any, weight: ArrayLike) -> Separable:
    """Sparse inverse covariance: ⟨S, Θ⟩ − log det Θ + weight·Σ|Θᵢⱼ| over i ≠ j.

    The blocks are two copies of Θ: the first has exact zeros, and the second is positive definite.
    They are solved for on the scale of correlations, so the variables' units do not matter.

    Args:
        covariance: S, symmetric with a positive diagonal. It may be singular if the weights
            off the diagonal are positive; with zeros among them there may then be no minimum.
        weight: A number, or one for each entry.
    """
    S = as_matrix("covariance", covariance)
    if S.shape[0] != S.shape[1]:
        raise ValueError(f"covariance must be square, got shape {S.shape}")
    weight = as_weight("weight", weight, S)
    if weight.shape not in ((), S.shape):
        raise ValueError(f"weight must be a number or have shape {S.shape}, got {weight.shape}")
    require(above("the diagonal of covariance", jnp.diagonal(S), 0))
    spread = jnp.sqrt(jnp.diagonal(S))
    scale, eye = spread[:, None] * spread[None], jnp.eye(len(S), dtype=S.dtype)
    require((abs(S - S.T) <= epsilon(S) ** 0.5 * scale, "covariance must be symmetric"))
    if is_concrete((S, weight, eye)) and not np.any((1 - eye) * weight):
        values = np.linalg.eigvalsh(S / scale)
        is_definite = values[0] > len(S) * epsilon(S) * values[-1]
        require((is_definite, "weight must be positive, since covariance is singular"))

    sparsity = l1((1 - eye) * (weight + weight.T) / (2 * scale))
    fit = Likelihood((S + S.T) / (2 * scale), 2 * jnp.sum(jnp.log(spread)))
    blocks = block(sparsity, identity()), block(fit, -identity())
    problem = separable([part.replace(start=eye) for part in blocks], jnp.zeros_like(S))
    return Standardized(problem.stacks, problem.b, scale)


def feature_graph(X: Any, weight: ArrayLike, *, tol: Any = None) -> np.ndarray:
    """The edges that the graphical lasso selects on the correlation matrix of X's columns.

    X may be sparse. A constant column has no edge. The number of edges depends on the data, so
    this cannot run under `jit`.

    Returns:
        An array of shape (edges, 2) with i < j in each row, sorted, for `operators.graph`.

    >>> print(feature_graph([[1, 2, 0, 5], [2, 4, 1, 5], [3, 6, 1, 5], [4, 9, 0, 5]], 0.5))
    [[0 1]]
    """
    if not is_concrete((X, weight)):
        raise TypeError("feature_graph cannot be traced; use graphical_lasso")
    require((np.ndim(weight) == 0, "weight must be a number"), above("weight", weight, 0))
    varying, correlation = _correlation(X)
    # A feature with no correlation above the weight is isolated at the optimum.
    linked = np.flatnonzero((abs(correlation - np.eye(len(varying))) > weight).any(axis=1))
    if not linked.size:
        return np.zeros((0, 2), int)
    problem = graphical_lasso(correlation[np.ix_(linked, linked)], weight)
    precision = np.asarray(solve(problem, tol=tol).x[0])
    return varying[linked][np.argwhere(np.triu(precision, 1))]


def _correlation(X: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are not constant, and their correlations."""
    X = to_scipy(X)
    is_sparse = scipy.sparse.issparse(X)
    X = (scipy.sparse.csc_array(X) if is_sparse else as_numpy("X", X)).astype(float)
    if X.ndim != 2 or X.shape[0] < 2:
        raise ValueError(f"X must be a matrix with at least two rows, got shape {X.shape}")
    if X.shape[1] > MAX_FEATURES:
        raise ValueError(
            f"X has {X.shape[1]} columns, past the limit of {MAX_FEATURES} for a dense "
            "correlation matrix; select features first"
        )
    require(finite("X", X.data if is_sparse else X))
    extent = X.max(axis=0) - X.min(axis=0)
    varying = np.flatnonzero(extent.toarray() if is_sparse else extent)
    X = X[:, varying]
    mean = np.ravel(X.mean(axis=0))
    if is_sparse:
        covariance = (X.T @ X).toarray() - X.shape[0] * np.outer(mean, mean)
    else:
        covariance = (X - mean).T @ (X - mean)
    spread = np.sqrt(np.diagonal(covariance))
    return varying, covariance / np.outer(spread, spread)
