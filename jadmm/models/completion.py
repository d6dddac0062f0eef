"""Matrix completion: of a dense matrix under a mask, and from stored entries alone."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from jadmm.models.arguments import as_matrix, as_weight
from jadmm.operators import identity
from jadmm.operators.cells import cells_at
from jadmm.operators.conversion import DENSE_LIMIT, filled_in
from jadmm.operators.selection import as_mask
from jadmm.operators.sparse import coordinates, is_sparse
from jadmm.penalties import box, nuclear, squared_l2
from jadmm.penalties import nonnegative as orthant
from jadmm.problems.blocks import block
from jadmm.problems.completion import Completion
from jadmm.problems.separable import Separable, separable
from jadmm.utils import compat
from jadmm.utils.checks import as_float, as_size, checked, finite, is_concrete, require
from jadmm.utils.control import fetch
from jadmm.utils.inputs import unmasked
from jadmm.utils.padding import namespace
from jadmm.utils.types import Data

SPARSE_FORM = "sparse_completion(observed, mu) takes a sparse matrix's stored entries as they are"


def matrix_completion(
    observed: Data, mask: Data, mu: ArrayLike, nonnegative: bool = False
) -> Separable:
    """‖X‖* + ‖X − observed‖²/(2·mu), the misfit being over the entries where `mask` is true.

    The blocks are (X, E), with X + E equal to `observed` under the mask and to zero elsewhere.
    They are dense, and a solve holds a dozen or so such arrays: for a large matrix with few
    entries seen, use `sparse_completion`. A row or column with none seen is fitted by zeros.

    See Lin, Liu and Li, "Linearized alternating direction method with parallel splitting and
    adaptive penalty for separable convex programs in machine learning":
    <https://doi.org/10.1007/s10994-014-5469-5>

    Args:
        observed: The matrix. Its hidden entries are ignored, and may be NaN. So are those that it
            hides itself, as a NumPy masked array. A sparse one is filled in: its duplicate entries
            add up, and a zero, stored or not, is seen only where `mask` says so.
        mask: A boolean array that marks the entries seen.
        mu: About the spectral norm of the noise on those entries.
        nonnegative: Whether to require X >= 0.

    Returns:
        The separable problem.

    >>> observed = jnp.array([[1.0, 2.0], [2.0, jnp.nan]])
    >>> problem = matrix_completion(observed, ~jnp.isnan(observed), 0.01)
    """
    observed, seen = unmasked("observed", observed)
    if is_sparse(observed) and math.prod(observed.shape) > DENSE_LIMIT:
        raise ValueError(
            f"matrix_completion is dense, and observed's shape {observed.shape} is past the limit "
            f"of {DENSE_LIMIT} entries; {SPARSE_FORM}"
        )
    try:
        mask = as_mask("mask", filled_in("mask", mask))
    except (TypeError, ValueError) as fault:
        if not is_sparse(observed):
            raise
        raise type(fault)(f"{fault}. matrix_completion is dense; {SPARSE_FORM}") from None
    observed = as_matrix("observed", observed, check=False)
    if mask.shape != observed.shape:
        raise ValueError(f"mask must have observed's shape {observed.shape}, got {mask.shape}")
    mask = mask if seen is None else mask & seen
    observed = jnp.where(mask, observed, 0)
    require(finite("observed, where mask is true,", observed))
    mu = as_weight("mu", mu, observed, positive=True)
    misfit = squared_l2(jnp.where(mask, 0.5 / mu, jnp.where(mu > 0, 0, jnp.nan).astype(mu.dtype)))
    low_rank = block(nuclear(1.0), identity())
    if not nonnegative:
        return separable([low_rank, block(misfit, identity())], observed)
    # X >= 0 is E <= observed, which E's map takes exactly. A copy of X would slow every step.
    error = block(misfit, identity(), constraint=box(-math.inf, observed))
    return separable([low_rank.replace(implied=orthant()), error], observed)


def sparse_completion(
    observed: Data, mu: ArrayLike, *, max_rank: int | None = None, offsets: bool = False
) -> Completion:
    """½‖misfit‖² + mu·‖X‖*, the misfit being over the stored entries of a sparse matrix.

    X is never formed. `solution.x` has its singular vectors and values as `left`, `values` and
    `right`, its `rank`, and the fitted values `at(rows, columns)`.

    Each stored entry is one observation. So a stored zero counts, and entries that share a cell are
    repeated measurements of it, not parts of a sum. (SciPy's `tocsr` adds them up, and its DIA
    format drops zeros.) A row or column with none is zero in X.

    It is the problem of `matrix_completion`, times `mu`, with no `nonnegative` and no solver but
    the default. A solve holds a few dozen copies of the factors, compiles for each width, and slows
    as `mu` falls far below the noise, where X interpolates at a high rank. Under too small a
    `max_rank`, x is a local best fit of that rank.

    With `offsets`, x also has a `mean`, and `row_offsets` and `column_offsets` that each sum to
    zero over the entries. The indices of `at` broadcast, after the axes of a path or a `vmap`.

    See Mazumder, Hastie and Tibshirani, "Spectral regularization algorithms for learning large
    incomplete matrices":
    <https://jmlr.org/papers/v11/mazumder10a.html>

    Args:
        observed: A SciPy matrix, whose entries are those of `tocoo()`; or a BCOO or BCSR.
        mu: What each singular value is shrunk by, as in `matrix_completion`. It sets the rank.
        max_rank: A cap on the rank, and the number of columns of the factors. If the optimum needs
            more, the status is `STALLED`. With none, an eager solve adds columns as it needs them.
            A traced one cannot, and has 32 unless the shorter side is within 64.
        offsets: Whether to fit a mean, and an offset for each row and each column, with no penalty.

    Returns:
        The problem.

    >>> from jadmm import solve
    >>> observed = scipy.sparse.coo_array(([1.0, 2.0, 2.0], ([0, 0, 1], [0, 1, 0])))
    >>> x = solve(sparse_completion(observed, 0.01, offsets=True)).x
    >>> print(x.rank, x.at(1, 1).round(2))
    0 3.0
    """
    if not is_sparse(observed):
        raise TypeError(
            f"observed must be a SciPy or JAX sparse matrix, got {type(observed).__name__}; pass "
            "scipy.sparse.coo_array((values, (rows, columns))), or use matrix_completion"
        )
    if type(observed).__name__ == "COO":
        raise TypeError("observed is a JAX COO, whose padding looks like stored zeros; use BCOO")
    if len(shape := observed.shape) != 2 or 0 in shape:
        raise ValueError(f"observed must be a matrix with rows and columns, got shape {shape}")
    if not isinstance(offsets, bool | np.bool_):
        raise TypeError(f"offsets must be True or False, got {offsets!r}")
    max_rank = None if max_rank is None else as_size("max_rank", max_rank)
    values, rows, columns, is_stored = _entries(observed)
    cells, order = cells_at(rows, columns, is_stored, (int(shape[0]), int(shape[1])))
    values = as_float("observed", values)
    xp = namespace(values, order)
    y = jax.device_put(xp.pad(xp.asarray(values), (0, 1))[order])
    if (mu := as_weight("mu", mu, y, positive=True)).ndim:
        raise ValueError(f"mu must be a number, got shape {mu.shape}")
    return checked(Completion(cells, y, mu, max_rank, bool(offsets)))


def _entries(matrix: Any) -> tuple[Any, Any, Any, Any]:
    """The values, rows and columns, and which of them are not a JAX matrix's padding."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.data, matrix.row, matrix.col, np.ones(matrix.nnz, bool)
    ones = np.ones(matrix.data.shape, np.float32)
    pattern = jax.tree.map(lambda leaf: ones if leaf is matrix.data else leaf, matrix)
    # Where only the values are traced, the layout is still made once, on the host.
    with compat.eval_context() if is_concrete(pattern) else contextlib.nullcontext():
        places = coordinates(jax.tree.map(jnp.asarray, pattern), "observed")
    counts, rows, columns = map(fetch, places)
    return coordinates(matrix, "observed")[0], rows, columns, counts > 0
