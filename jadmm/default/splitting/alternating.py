"""LADMAP for any number of blocks: each side is several, whose η bounds their joint operator."""

from collections import Counter
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.ladmap import LADMAP
from jadmm.algorithms.sweeps import MARGIN
from jadmm.operators.base import along_rows
from jadmm.problems.blocks import Block
from jadmm.problems.separable import Separable
from jadmm.problems.stacks import add
from jadmm.state import State
from jadmm.utils.layout import layout_of
from jadmm.utils.pytree import Tree
from jadmm.utils.spectrum import largest_eigenvalue


class Alternating(LADMAP):
    """The slack blocks are one side, where their update is exact."""

    tracks_curvature = True

    def second(self, problem: Separable) -> set[int]:
        count, slacks = len(problem.stacks), set(problem.slacks.values())
        return {1} if count == 2 else slacks if len(slacks) < count else set()

    def metric(self, problem: Separable, state: State) -> tuple[Tree, tuple[Array, ...], Tree]:
        # The constraints are equilibrated, and a copy's has as much weight as its block's others.
        units, eta = state.units, {}
        copies = [along_rows(units.gains[k] ** 2, state.x[k]) for k in problem.copied]
        for side, _ in self.sweeps(problem):
            crowding = _crowding(problem, side, units.weights, units.gains, units.columns)
            for k in side:
                eta[k] = MARGIN * (crowding + int(k in problem.copied)) * units.gains[k] ** 2
        return (*units.weights, *copies), tuple(eta[k] for k in sorted(eta)), None


def _crowding(problem: Separable, side: set[int], weights: Any, found: Any, columns: Any) -> Any:
    """A bound on ‖Σ Aᵢ Aᵢᵀ/aᵢ²‖ over one side: the factor by which sharing it must raise η.

    The number of blocks in one constraint will do, but many blocks rarely push the same way.
    """
    sharing: Counter[int] = Counter()
    for k in side:
        sharing.update(dict.fromkeys(problem.stacks[k].block.rows, len(problem.stacks[k].members)))
    count = max(sharing.values(), default=1)
    if count <= 2:
        return count
    layout, roots = layout_of(problem.b), [jnp.sqrt(weight) for weight in weights]

    def there_and_back(block: Block, own: Any, duals: Tree) -> Tree:
        return block.push(block.pull(duals) / (own[0] * own[1]) ** 2)

    def apply(flat: Array) -> Array:
        duals = tuple(root * part for root, part in zip(roots, layout.unpack(flat), strict=True))
        parts = (
            problem.stacks[k].total(there_and_back, (found[k], columns[k]), duals)
            for k in sorted(side)
        )
        images = add(tuple(map(jnp.zeros_like, duals)), *parts)
        return layout.pack(tuple(root * part for root, part in zip(roots, images, strict=True)))

    return jnp.clip(largest_eigenvalue(apply, layout.pack(problem.b)), 1, count)
