"""Blocks of one kind and shape, held as one array each and updated by one `vmap`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jadmm.problems.blocks import Block
from jadmm.utils import compat
from jadmm.utils.checks import is_concrete, is_valid, nodes
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Pytree, Requirement, Tree, static
from jadmm.utils.sharding import by_rows, explicit_mesh, shard_rows, unplaced


class Stack(Pytree):
    """Some of a problem's blocks. Their arrays have a leading axis, unless there is just one.

    On a mesh the last block is repeated until every device has as many. The repeats are updated
    like the rest, and left out of every sum.

    Attributes:
        leaves: The leaves of the stacked blocks.
        kind: The structure that each block has.
        members: The blocks' positions in the user's list.
        mesh: The devices that share the blocks.
    """

    leaves: tuple[Array, ...]
    kind: Any = static()
    members: tuple[int, ...] = static()
    mesh: Mesh | None = static()

    @property
    def block(self) -> Block:
        """The blocks as one, to read their structure from."""
        return self.kind.unflatten(self.leaves)

    @property
    def is_lone(self) -> bool:
        return len(self.members) == 1

    @property
    def length(self) -> int:
        """The number of blocks, repeats included."""
        devices = 1 if self.mesh is None else self.mesh.size
        return -(-len(self.members) // devices) * devices

    @property
    def positions(self) -> np.ndarray:
        """An index that picks this stack's entries from one for each of the user's blocks."""
        padded = np.pad(self.members, (0, self.length - len(self.members)), mode="edge")
        return padded.reshape(()) if self.is_lone else padded

    def map(
        self, function: Callable[[Block, Any, Any], tuple[Tree, Tree]], own: Tree, shared: Tree
    ) -> tuple[Tree, Tree]:
        """Calls `function(block, its part of own, shared)` for each block.

        The function returns two pytrees. The first are stacked, and the second are summed.
        """
        if self.is_lone:
            return function(self.block, own, shared)

        def local(blocks: Block, own: Tree, counted: Array, shared: Tree) -> tuple[Tree, Tree]:
            def one(block: Block, own: Tree, counts: Array) -> tuple[Tree, Tree]:
                result, terms = function(block, own, shared)
                if self.length > len(self.members):
                    terms = jax.tree.map(lambda term: jnp.where(counts, term, 0), terms)
                return result, terms

            results, terms = jax.vmap(one)(blocks, own, counted)
            sums = jax.tree.map(lambda term: jnp.sum(term, axis=0), terms)
            return results, sums if self.mesh is None else jax.lax.psum(sums, self.mesh.axis_names)

        counted = jnp.arange(self.length) < len(self.members)
        if self.mesh is None:
            return local(self.block, own, counted, shared)
        split, whole = by_rows(self.mesh), PartitionSpec()
        return jax.shard_map(
            local,
            mesh=self.mesh,
            in_specs=(split, split, split, whole),
            out_specs=(split, whole),
            check_vma=False,  # The loops inside proximal maps do not declare what varies.
        )(self.block, own, counted, shared)

    def each(self, function: Callable[..., Tree], own: Tree = None, shared: Tree = None) -> Tree:
        """`map` for a function with nothing to sum."""
        return self.map(lambda *args: (function(*args), None), own, shared)[0]

    def total(self, function: Callable[..., Tree], own: Tree = None, shared: Tree = None) -> Tree:
        """`map` for a function with nothing to stack."""
        return self.map(lambda *args: (None, function(*args)), own, shared)[1]

    def join(self, arrays: Sequence[Any]) -> Array:
        """Stacks one array for each member, and places the result."""
        if self.is_lone:
            return arrays[0]
        arrays = [*arrays, *[arrays[-1]] * (self.length - len(arrays))]
        joined = np.stack(arrays) if is_concrete(arrays) else jnp.stack(arrays)
        return jax.device_put(joined) if self.mesh is None else shard_rows(joined, self.mesh)

    def requirements(self) -> list[Requirement]:
        if self.is_lone:  # A lane of a `vmap` may be concrete here, and yet was built traced.
            return [found for node in nodes(self.block) for found in node.requirements()]
        if not any(compat.is_tracer(leaf) for leaf in self.leaves):
            return []  # Each block was checked as it was built.
        valid = self.each(lambda block, *_: is_valid(block))
        return [(valid, "a block holds a number that is out of range")]


def add(*trees: Tree) -> Tree:
    """The sum of pytrees of one structure, in which None stands for zero."""

    def total(*terms: Any) -> Any:
        present = [term for term in terms if term is not None]
        return sum(present[1:], present[0]) if present else None

    return jax.tree.map(total, *trees, is_leaf=lambda node: node is None)


def stack(blocks: Sequence[Block], members: Sequence[int], mesh: Mesh | None) -> Stack:
    """Stacks blocks of one structure."""
    empty = Stack((), jax.tree.structure(blocks[0]), tuple(members), mesh if blocks[1:] else None)
    columns = zip(*map(jax.tree.leaves, blocks), strict=True)
    return empty.replace(leaves=tuple(map(empty.join, columns)))


def _block_of(array: Any, position: int, *, rank: int) -> Any:
    if explicit_mesh([array]) is not None:
        return _sliced(array, position, rank=rank)
    return unplaced(array[..., position, *[slice(None)] * rank])


@Program
def _sliced(array: Array, position: Array, *, rank: int) -> Array:
    return array[..., position, *[slice(None)] * rank]


class Blocks(Pytree, Sequence):
    """The blocks of a solution, in the user's order. Indexing slices them from their stacks.

    Slicing on demand keeps the compiled solve the same size for any number of blocks.

    Attributes:
        stacks: One array for each `Stack`.
        places: For each block: its stack, its index there (None if lone), and its rank.
    """

    stacks: tuple[Array, ...]
    places: tuple[tuple[int, int | None, int], ...] = static()

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[i] for i in range(len(self))[index])
        which, position, rank = self.places[index]
        array = self.stacks[which]
        # Counted from the right, since `vmap` may have added axes on the left.
        return array if position is None else _block_of(array, position, rank=rank)

    def __iter__(self) -> Iterator[Array]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"Blocks({len(self)} arrays)"
