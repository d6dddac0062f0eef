"""A fit whose data is split into parts."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jadmm.losses import Loss
from jadmm.losses.intercepts import recentered
from jadmm.losses.labels import with_common_labels
from jadmm.losses.linear import LinearModel
from jadmm.losses.padding import padded_loss
from jadmm.losses.several import Pooled
from jadmm.operators.dense import Dense
from jadmm.operators.intercept import Centered
from jadmm.operators.row_blocks import stacked_sparse
from jadmm.operators.sparse import Sparse, stored_entries
from jadmm.penalties.base import Penalty, Term
from jadmm.problems import Composite, composite
from jadmm.utils.checks import is_concrete
from jadmm.utils.pytree import cast
from jadmm.utils.sharding import automatic, shard_rows, with_axes


def consensus(
    losses: Iterable[Loss], penalty: Penalty | Term | None = None, *, mesh: Mesh | None = None
) -> Composite:
    """Σ lossᵢ(x) + penalty(x), solved with a copy of x for each loss, in parallel.

    `solution.x` is the x that the copies agree on. A step sums two vectors of that size over
    the devices. If the copies are slow to agree and x has at most 2048 entries, Newton's method on
    the summed Hessians finishes. With a nonconvex part, a penalty that has no proximal map, or
    losses of several kinds, the sum is solved as any other problem, with no copies.

    Args:
        losses: Smooth or not. Their numbers of rows may differ. If they have intercepts, they share
            one. A sum of means is not the mean of all rows: use `reduction="sum"` for that. A
            loss may lack a class that another has.
        penalty: A penalty, a term or None.
        mesh: Devices to spread the losses over. With several processes, each passes the same.

    Returns:
        The problem.

    >>> from jadmm import losses, solve
    >>> print(solve(consensus([losses.squared_distance([y]) for y in (1.0, 3.0)])).x.round(4))
    [2.]
    """
    parts: list[Any] = list(losses)
    if not parts or not all(isinstance(part, Loss) for part in parts):
        raise TypeError("losses must be a nonempty list of losses from jadmm.losses")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    parts = with_common_labels(parts)
    likes = [composite(part).like for part in parts]
    for index, (part, like) in enumerate(zip(parts, likes, strict=True)):
        if (like.shape, part.has_intercept) != (likes[0].shape, parts[0].has_intercept):
            raise ValueError(f"losses[{index}] differs from losses[0] in its x or its intercept")
    parts = cast(parts, likes[0].dtype)
    kinds: dict[Any, list[Any]] = {}
    if parts[0].has_intercept:
        parts = [recentered(part, parts[0].centering) for part in parts]
    for part in _alike(parts):
        leaves, structure = jax.tree.flatten(part)
        kinds.setdefault((structure, tuple(map(np.shape, leaves))), []).append(part)
    pools = [_pooled(kind, mesh and automatic(mesh)) for kind in kinds.values()]
    return composite(*pools, *([] if penalty is None else [penalty]))


def _inner(loss: Any) -> Any:
    return loss.design.inner if isinstance(loss.design, Centered) else loss.design


def _alike(parts: list[Any]) -> list[Any]:
    """Pads linear models of stored matrices to one shape, and sparse ones to one layout."""
    if not all(
        type(part) is LinearModel and type(_inner(part)) in (Dense, Sparse) for part in parts
    ):
        return parts
    rows = max(len(part.y) for part in parts)
    parts = [padded_loss(part, rows) for part in parts]
    if not all(isinstance(_inner(part), Sparse) for part in parts) or not is_concrete(parts):
        return parts
    stack = stacked_sparse([stored_entries(_inner(part)) for part in parts])

    def rebuilt(index: int, loss: Any) -> Any:
        matrix = jax.tree.map(lambda leaf: leaf[index], stack)
        return loss.replace(
            design=loss.design.replace(inner=matrix) if loss.has_intercept else matrix
        )

    return [rebuilt(*pair) for pair in enumerate(parts)]


def _pooled(parts: list[Any], mesh: Mesh | None) -> Pooled:
    spare = -len(parts) % (1 if mesh is None else mesh.size)

    def joined(*leaves: Any) -> Any:
        stack = np.stack(leaves) if is_concrete(leaves) else jnp.stack(leaves)
        placed = jax.device_put(stack) if mesh is None else shard_rows(stack, mesh)
        return with_axes(placed, jax.sharding.get_abstract_mesh().axis_types)

    share = np.repeat(np.array([1, 0], composite(parts[0]).dtype), [len(parts), spare])
    return Pooled(jax.tree.map(joined, *parts, *parts[-1:] * spare), joined(*share), mesh)
