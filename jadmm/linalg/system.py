"""Picks the way to solve with shift + Σ Fᵢᵀ Wᵢ Fᵢ from the structure of its terms."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg import sparse
from jadmm.linalg.banded import banded
from jadmm.linalg.base import BlockDiagonal, Diagonal, Factor, padded, total_diagonal
from jadmm.linalg.dense import dense, woodbury
from jadmm.linalg.iterative import ConjugateGradients
from jadmm.linalg.spectral import spectral
from jadmm.operators.base import Identity, Operator
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.differences import Gradient
from jadmm.operators.gram import Flat, Gram, summands
from jadmm.operators.partition import on_leaf
from jadmm.operators.stacking import common_basis
from jadmm.utils import loops
from jadmm.utils.checks import nodes
from jadmm.utils.pytree import epsilon, zeros_from
from jadmm.utils.sharding import may_be_sharded

METHODS = ("auto", "diagonal", "banded", "spectral", "dense", "woodbury", "sparse", "cg")
SMALL = 128  # Up to here a dense factor is as fast as any.
MAX_BANDWIDTH = 8
SPARSE_FROM = 320  # Up to here a dense factor takes no longer than a call to the host.
DENSE_CHOICE = 2048  # The largest dense factor that "auto" picks.
DENSE_LIMIT = 20_000  # The largest that is allowed: 3.2 GB a copy in float64.


def bandwidth(grams: Sequence[Gram], like: Array) -> int | None:
    """The half-bandwidth of the sum, if it is known."""
    widths: list[Any] = [gram.bandwidth(like) for gram in grams]
    return None if None in widths else max(widths, default=0)


def _basis(grams: Sequence[Gram], like: Array) -> str | None:
    if any(isinstance(gram.weight, Operator) or jnp.ndim(gram.weight) for gram in grams):
        return None
    return common_basis([gram.operator.basis(like) for gram in grams])


def _structured(grams: Sequence[Gram], like: Array) -> str | None:
    width = bandwidth(grams, like)
    if width is not None and width <= MAX_BANDWIDTH:
        return "banded" if width else "diagonal"
    return "spectral" if _basis(grams, like) else None


def _split_low_rank(grams: Sequence[Gram]) -> tuple[list[Gram], list[Gram]]:
    low = [g for g in grams if isinstance(g.operator, Dense) and not isinstance(g.weight, Operator)]
    return low, [g for g in grams if not any(g is other for other in low)]


def choose(grams: Sequence[Gram], like: Array) -> str:
    """The method that "auto" stands for."""
    structured = _structured(grams, like)
    if structured == "diagonal" or (structured and like.size > SMALL):
        return structured
    low, rest = _split_low_rank(grams)
    rank = sum(gram.operator.output(like).size for gram in low)
    is_wide = low and like.size > SMALL and rank <= min(like.size // 2, DENSE_CHOICE)
    fits = like.ndim == 1 or rank * like.size <= DENSE_CHOICE**2
    if is_wide and fits and _structured(rest, like):
        return "woodbury"
    return "dense" if like.size <= DENSE_CHOICE else "cg"


def prefers_sparse(grams: Sequence[Gram], like: Array) -> bool:
    """Whether a sparse factor may serve better than what `choose` gives. On a picture it seldom
    does, since the transforms precondition so well."""
    if like.size <= SPARSE_FROM or not sparse.is_sparse(grams):
        return False
    is_picture = any(isinstance(node, Gradient) and len(node.shape) > 1 for node in nodes(grams))
    is_sharded = any(map(may_be_sharded, jax.tree.leaves(grams)))
    return not (is_picture or is_sharded) and choose(grams, like) in ("dense", "cg")


def is_exact(grams: Sequence[Gram], like: Array) -> Any:
    """Whether the method "direct" gives a factor of the whole matrix."""
    if choose(grams, like) != "cg":
        return True
    return prefers_sparse(grams, like) and sparse.fits(grams, like, if_cheap=True)


def check_dense(size: int) -> None:
    """Refuses a dense factorisation that would exhaust memory."""
    if size > DENSE_LIMIT:
        raise ValueError(
            f"a dense factorisation of order {size} is past the limit of {DENSE_LIMIT}; "
            'use linear_solver="cg" or "auto", or let `solve` pick the solver'
        )


def factor(
    grams: Sequence[Gram], shift: Any, like: Array, method: str = "auto", *, reuse: bool = True
) -> Factor:
    """Factors shift + Σ grams.

    Args:
        grams: Positive semidefinite terms.
        shift: A number, or a diagonal shaped as `like`.
        like: An array with the shape and dtype of the unknown.
        method: One of `METHODS`; or "direct", which is "auto" unless a sparse factor is cheap.
        reuse: Whether the factor will serve many solves.
    """
    shift = jnp.asarray(shift, like.dtype)
    if method == "sparse" or (method == "direct" and prefers_sparse(grams, like)):
        return _sparse(grams, shift, like, reuse, if_cheap=method == "direct")
    if method in ("auto", "direct"):
        method = choose(grams, like)
    if method == "dense":
        check_dense(like.size)
        diagonal = jnp.diag(jnp.broadcast_to(shift, like.shape).ravel())
        return dense(sum((gram.matrix(like) for gram in grams), diagonal), reuse)
    if method == "woodbury":
        return _woodbury(grams, shift, like)
    if method == "cg":
        return ConjugateGradients(tuple(grams), shift, _preconditioner(grams, shift, like))
    width, basis = bandwidth(grams, like), _basis(grams, like)
    if method == "spectral" and basis:
        return spectral(grams, jnp.max(shift), like, basis)
    if method != "spectral" and width == 0:
        return Diagonal(padded(total_diagonal(grams, shift, like)))
    if method == "banded" and width is not None:
        return banded(grams, shift, like, width)
    raise ValueError(f'linear_solver="{method}" does not fit this problem\'s operators; use "auto"')


def _sparse(
    grams: Sequence[Gram], shift: Array, like: Array, reuse: bool, if_cheap: bool
) -> Factor:
    if not sparse.is_sparse(grams):
        raise ValueError(
            'linear_solver="sparse" needs sparse matrices, differences, graphs or selections, and '
            'a loss of a linear model or a quadratic one; use "auto"'
        )
    is_direct, method = sparse.fits(grams, like, if_cheap), "cg"
    build = functools.partial(factor, grams, shift, like, reuse=reuse)
    if if_cheap and (method := choose(grams, like)) == "dense":
        fallback = loops.cond(is_direct, lambda: zeros_from(build), build)
    else:
        fallback = build(method)
    direct = sparse.SparseFactor(tuple(grams), shift, reuse)
    return sparse.SparseOrElse(is_direct, direct, fallback)


def _woodbury(grams: Sequence[Gram], shift: Array, like: Array) -> Factor:
    low, rest = _split_low_rank(grams)
    if not low:
        raise ValueError('linear_solver="woodbury" needs a dense design matrix; use "auto"')
    check_dense(sum(gram.operator.output(like).size for gram in low))
    rows = []
    for gram in low:
        weight = jnp.broadcast_to(gram.weight, gram.operator.output(like).shape)  # type: ignore[arg-type]
        rows.append(jnp.sqrt(weight).reshape(-1, 1) * gram.operator.matrix(like))
    # The identity cancels badly where the rest is nearly singular, so raise the rest there.
    definite = total_diagonal([gram for gram in rest if gram.bandwidth(like) == 0], shift, like)
    least = epsilon(like) ** 0.5 * total_diagonal(grams, shift, like)
    base = factor(
        rest, shift + jnp.maximum(least - definite, 0), like, _structured(rest, like) or "auto"
    )
    return woodbury(base, jnp.concatenate(rows), like)


def _preconditioner(grams: Sequence[Gram], shift: Array, like: Array) -> Factor:
    """Keeps the banded or grid terms whole, and the diagonal of the others."""
    if (factors := _for_each_part(grams, shift, like)) is not None:
        return factors
    kept = [gram for gram in grams if _structured([gram], like) in ("banded", "diagonal")]
    method = _structured(kept, like)
    if method == "diagonal":
        on_grid = [gram for gram in grams if _structured([gram], like) == "spectral"][-1:]
        kept, method = (on_grid, "spectral") if on_grid else (kept, method)
    others = [gram for gram in grams if not any(gram is other for other in kept)]
    diagonal = total_diagonal(others, shift, like)
    return factor(kept, jnp.mean(diagonal) if method == "spectral" else diagonal, like, str(method))


def _for_each_part(grams: Sequence[Gram], shift: Array, like: Array) -> Factor | None:
    """Block Jacobi, if a transform diagonalises a term on some part. It is exact if no term
    couples the parts."""
    located = [(*on_leaf(gram.operator), gram) for gram in summands(grams)]
    inner = [(part, Gram(F, gram.weight)) for part, F, gram in located if part is not None]
    if not any(_structured([gram], part.leaf(like)) == "spectral" for part, gram in inner):
        return None
    diagonal = total_diagonal([gram for part, _, gram in located if part is None], shift, like)
    layout, factors = inner[0][0].layout, []
    for index, leaf in enumerate(jax.tree.leaves(layout.unpack(diagonal))):
        own = [gram for part, gram in inner if part.index == index]
        factors.append(_preconditioner(own, leaf, leaf))
    return BlockDiagonal(tuple(factors), layout)


def compress(gram: Gram, like: Array) -> Gram:
    """Multiplies out Xᵀ W X when the product is small and cheaper to apply than X."""
    operator = gram.operator
    if not isinstance(operator, Matrix) or like.size > min(DENSE_CHOICE, operator.shape[0]):
        return gram
    return Gram(Identity(), Flat(gram.matrix(like)))
