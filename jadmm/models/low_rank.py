"""Models with a nuclear norm."""

import math

from jax.typing import ArrayLike

from jadmm.models.arguments import as_matrix, as_weight
from jadmm.operators import as_operator, identity, left, right
from jadmm.penalties import l1, l21, nuclear, squared_l2
from jadmm.problems.blocks import block
from jadmm.problems.separable import Separable, separable
from jadmm.utils.types import Data


def latent_lrr(X: Data, weight: ArrayLike) -> Separable:
    """Latent low-rank representation: ‖Z‖* + ‖L‖* + weight·‖E‖₁ with X = X Z + L X + E.

    The columns of X are the samples. The blocks are (Z, L, E).

    On raw motion tracks, whose ℓ1 error is nearly degenerate, it takes many times the steps of
    `low_rank_representation`.

    See Lin, Liu and Li, "Linearized alternating direction method with parallel splitting and
    adaptive penalty for separable convex programs in machine learning":
    <https://doi.org/10.1007/s10994-014-5469-5>

    Args:
        X: The data.
        weight: That of the errors.

    Returns:
        The separable problem.

    >>> latent_lrr([[1.0, 2.0]], 0.1).count
    3
    """
    X = as_matrix("X", X)
    error = block(l1(as_weight("weight", weight, X)), identity())
    return separable([block(nuclear(1.0), left(X)), block(nuclear(1.0), right(X)), error], X)


def low_rank_representation(X: Data, weight: ArrayLike) -> Separable:
    """‖Z‖* + weight·‖E‖₂,₁ with X = X Z + E, where ‖E‖₂,₁ sums the norms of the columns.

    The columns of X are the samples. The blocks are (Z, E).

    The default solver keeps Z in the row space of X, where its optimum lies, so a step's cost is
    linear in the number of samples. The returned Z, a derivative, a named solver and `trace` are
    quadratic in it.

    For nearly clean or uncentred float32 data pass `precision="float64"`. On such data rounding Z
    costs more than the tolerance, and an eager call is slow to find that out.

    See Liu, Lin, Yan, Sun, Yu and Ma, "Robust recovery of subspace structures by low-rank
    representation":
    <https://arxiv.org/abs/1010.2955>

    Args:
        X: The data.
        weight: That of the errors.

    Returns:
        The separable problem.

    >>> low_rank_representation([[1.0, 2.0]], 0.1).count
    2
    """
    X = as_matrix("X", X)
    error = block(l21(as_weight("weight", weight, X)), identity())
    return separable([block(nuclear(1.0), left(X)), error], X)


def robust_pca(
    M: Data, weight: ArrayLike | None = None, *, mu: ArrayLike | None = None
) -> Separable:
    """‖L‖* + weight·‖S‖₁ with M = L + S. The blocks are (L, S).

    See Candès, Li, Ma and Wright, "Robust principal component analysis?":
    <https://arxiv.org/abs/0912.3599>

    Args:
        M: The data.
        weight: By default 1/√max(rows, columns).
        mu: Allows dense noise: M = L + S + N at a further cost ‖N‖²/(2·mu), with N a third block.

    Returns:
        The separable problem.

    >>> from jadmm import solve
    >>> import jax.numpy as jnp
    >>> M = jnp.ones((8, 8)).at[0, 0].add(5.0)
    >>> L, S = solve(robust_pca(M)).x
    >>> print(L[0, 0].round(3), S[0, 0].round(3), jnp.count_nonzero(S))
    1.0 5.0 1
    """
    M = as_matrix("M", M)
    weight = as_weight("weight", 1 / math.sqrt(max(M.shape)) if weight is None else weight, M)
    penalties = [nuclear(1.0), l1(weight)]
    if mu is not None:
        penalties.append(squared_l2(0.5 / as_weight("mu", mu, M, positive=True)))
    return separable([block(penalty, identity()) for penalty in penalties], M)


def robust_regression(X: Data, Y: Data, weight: ArrayLike) -> Separable:
    """weight·‖W‖* + ‖E‖₁ with Y = X W + E: many responses, few factors, and outliers.

    The rows of X, which may be sparse, and of Y are the samples. The blocks are (W, E).

    See Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter":
    <https://papers.nips.cc/paper/6726-admm-without-a-fixed-penalty-parameter-faster-convergence-with-new-adaptive-penalization>

    Args:
        X: The design.
        Y: A column for each response.
        weight: That of the nuclear norm.

    Returns:
        The separable problem.

    >>> import jax.numpy as jnp
    >>> problem = robust_regression(jnp.ones((5, 3)), jnp.ones((5, 4)), 1.0)
    """
    design, Y = as_operator(X, name="X"), as_matrix("Y", Y)
    rows = (getattr(design, "shape", None) or Y.shape)[0]
    if rows != len(Y):
        raise ValueError(f"Y must have X's {rows} rows, got shape {Y.shape}")
    factors = block(nuclear(as_weight("weight", weight, Y)), design)
    return separable([factors, block(l1(1.0), identity())], Y)
