"""Separable problems: minimise Σ gᵢ(xᵢ) + hᵢ(xᵢ) subject to Σ Aᵢ xᵢ = b and xᵢ ∈ Xᵢ."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.sharding import Mesh

from jadmm.linalg.system import DENSE_CHOICE
from jadmm.losses.base import conform
from jadmm.operators.base import along_rows
from jadmm.penalties.matrices import Spectral
from jadmm.problems.base import Problem, blank_state
from jadmm.problems.blocks import Block
from jadmm.problems.stacks import Blocks, Stack, add, stack
from jadmm.state import State
from jadmm.utils.checks import as_float, checked, finite
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Requirement, Shape, Tree, cast, is_floating, positive, vdot
from jadmm.utils.sharding import automatic
from jadmm.utils.types import Data

Variable = tuple[Array, ...]


class Separable(Problem):
    """Blocks coupled by linear constraints. Build one with `separable`.

    The solvers' variable has one array for each stack. Each stack in `copied` also has a copy z,
    which stays in its set, and the constraint x − z = 0. The multipliers of these constraints
    follow those of b's.

    Attributes:
        stacks: The blocks, grouped by kind.
        b: The right-hand side of each constraint.
    """

    stacks: tuple[Stack, ...]
    b: tuple[Array, ...]

    @property
    def dtype(self) -> Any:
        return self.b[0].dtype

    @property
    def convex(self) -> bool:
        return all(stack.block.convex for stack in self.stacks)

    @property
    def is_low_rank(self) -> bool:
        """Whether some block has a penalty on its singular values."""
        return any(isinstance(stack.block.penalty, Spectral) for stack in self.stacks)

    @property
    def has_long_tail(self) -> bool:
        return self.convex and self.is_low_rank and sum(b.size for b in self.b) > DENSE_CHOICE

    @property
    def count(self) -> int:
        """The number of blocks."""
        return sum(len(stack.members) for stack in self.stacks)

    @property
    def copied(self) -> tuple[int, ...]:
        """The stacks whose set needs a copy."""
        return tuple(k for k, s in enumerate(self.stacks) if s.block.constraint is not None)

    @property
    def slacks(self) -> dict[int, int]:
        """For each constraint that has one, the last lone block that enters it as itself."""
        lone = [(k, stack.block) for k, stack in enumerate(self.stacks) if stack.is_lone]
        return {min(block.rows): k for k, block in lone if block.is_slack}

    def by_stack(self, of_copies: Sequence[Any]) -> list[Any]:
        """Spreads one item for each copy over the stacks, with None for those that have none."""
        found = dict(zip(self.copied, of_copies, strict=True))
        return [found.get(k) for k in range(len(self.stacks))]

    def each(self, function: Callable[..., Tree], *own: Sequence[Any], shared: Tree = None) -> Any:
        """For each stack, `function(block, its entries of own, shared)` of every block."""
        parts = zip(self.stacks, *own, strict=True)
        return tuple(stack.each(function, tuple(entries), shared) for stack, *entries in parts)

    def total(self, function: Callable[..., Tree], *own: Sequence[Any], shared: Tree = None) -> Any:
        """The sum of the same over all blocks."""
        parts = zip(self.stacks, *own, strict=True)
        return add(*(stack.total(function, tuple(entries), shared) for stack, *entries in parts))

    def residual(self, variable: Variable) -> tuple[Array, ...]:
        """Σ Aᵢ xᵢ − b for each constraint."""
        images = self.total(lambda block, own, _: block.push(*own), variable)
        return tuple(image - b for image, b in zip(images, self.b, strict=True))

    def objective(self, x: Sequence[Any]) -> Array:
        """Σ gᵢ + hᵢ at the blocks x; infinite outside a block's set. Σ Aᵢ xᵢ = b is not tested."""
        return _value(self, self.pack(x))

    def value(self, variable: Variable) -> Array:
        return self.total(lambda block, own, _: block.value(*own), variable)

    def _places(self) -> tuple[tuple[int, int | None, int], ...]:
        places = {
            member: (k, None if stack.is_lone else position, len(stack.block.shape or ()))
            for k, stack in enumerate(self.stacks)
            for position, member in enumerate(stack.members)
        }
        return tuple(places[member] for member in range(self.count))

    def pack(self, x: Tree, intercept: Any = None) -> Variable:
        if isinstance(x, Blocks) and x.places == self._places():
            shapes = [(s.length,) * (not s.is_lone) + (s.block.shape or ()) for s in self.stacks]
            if [array.shape for array in x.stacks] == shapes:
                return cast(x.stacks, self.dtype)
        if not hasattr(x, "__len__") or len(x) != self.count:
            raise ValueError(f"x must be a sequence of {self.count} blocks")

        def joined(stack: Stack) -> Array:
            like = jax.ShapeDtypeStruct(stack.block.shape, self.dtype)
            return stack.join([conform(f"block {i}", x[i], like) for i in stack.members])

        return tuple(map(joined, self.stacks))

    def unpack(self, variable: Variable) -> tuple[Sequence[Array], None]:
        is_plain = all(stack.is_lone for stack in self.stacks)
        return tuple(variable) if is_plain else Blocks(tuple(variable), self._places()), None

    def origin(self) -> Variable:
        """The default start."""
        return self.each(lambda block, *_: block.origin(self.dtype))

    def initial_state(self, x0: Tree = None) -> State:
        return blank_state(self, x0, self.origin(), self.b)

    def split(self, variable: Variable) -> tuple[Array, ...]:
        return tuple(
            self.stacks[k].each(lambda block, x, _: block.constraint.prox(x, 1.0), variable[k])
            for k in self.copied
        )

    def gains(self, norms: Sequence[Array], weights: Any) -> tuple[Array, ...]:
        """√(Σⱼ wⱼ‖Aᵢⱼ‖²) for each block i, given the ‖Aᵢⱼ‖² and a weight for each constraint j."""
        return tuple(jnp.sqrt(positive(norm @ jnp.asarray(weights, self.dtype))) for norm in norms)

    def _scaled(self, state: State, x: Tree, z: Tree, multiplier: Tree) -> tuple[Tree, Tree]:
        """A primal and a dual point, in the units that β relates."""
        gains = self.gains(state.units.norms, state.scaling[: len(self.b)])
        roots = tuple(map(jnp.sqrt, state.scaling))
        parts = zip(gains, state.units.columns, x, strict=True)
        primal = [along_rows(gain, part) * along_rows(c, part) * part for gain, c, part in parts]
        primal += [root * copy for root, copy in zip(roots[len(self.b) :], z, strict=True)]
        return primal, [dual / root for dual, root in zip(multiplier, roots, strict=True)]

    def coordinates(self, state: State) -> Tree:
        primal, dual = self._scaled(state, state.x, state.z, state.multiplier)
        root = jnp.sqrt(state.beta)
        return [root * part for part in primal], [part / root for part in dual]

    def movement(self, old: State, new: State) -> tuple[Array, Array]:
        points = ((state.x, state.z, state.multiplier) for state in (new, old))
        primal, dual = self._scaled(new, *jax.tree.map(jnp.subtract, *points))
        # A slack block only mirrors the moves of the others, which would then count twice.
        primal = [part for k, part in enumerate(primal) if k not in self.slacks.values()] or primal
        return jnp.sqrt(vdot(primal, primal)), jnp.sqrt(vdot(dual, dual))

    def requirements(self) -> list[Requirement]:
        return [finite("b", b) for b in self.b]


_value = Program(Separable.value)


def separable(
    blocks: Iterable[Block], b: ArrayTree | Data = 0.0, *, mesh: Mesh | None = None
) -> Separable:
    """The problem of minimising the blocks' objectives subject to Σ Aᵢ xᵢ = b.

    Blocks of one kind and shape are stacked, so compile time does not depend on their number.
    The problem takes the dtype of the operators' and losses' data, or else of b.

    `solution.multiplier` starts with one array for each constraint, a dict's in sorted order.
    Convergence is relative to the whole problem, so a part that is under `tol` of it is not
    resolved; but outliers in b, over a hundred times its upper quartile, do not loosen the test.
    `INFEASIBLE` shows that no feasible point lies within a thousand times the size of the data,
    with each entry in the units of its column.

    On a mesh, a block that is the only one of its kind is replicated, and the default solver has no
    Anderson acceleration.

    Args:
        blocks: From `block`. `solution.x` has their order.
        b: An array, or a number to fill one with. For several constraints, a tuple or dict of
            these, nested as each block's operators are.
        mesh: Devices to spread each stack over. With several processes, each passes the same data.

    Returns:
        The problem.

    >>> from jadmm import block, penalties, solve
    >>> cheap, dear = (block(penalties.l1(price), [[1.0]]) for price in (1.0, 2.0))
    >>> x, y = solve(separable([cheap, dear], [3.0])).x
    >>> print(x.round(3), y)
    [3.] [0.]
    """
    blocks = list(blocks)
    if not blocks:
        raise ValueError("blocks must hold at least one block")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    kinds: dict[Any, list[int]] = {}
    for index, item in enumerate(blocks):
        if not isinstance(item, Block):
            raise TypeError(f"blocks[{index}] must come from block, got {type(item).__name__}")
        if item.layout != blocks[0].layout:
            raise ValueError(
                f"blocks[{index}] has operators nested as {item.layout}, "
                f"but blocks[0] as {blocks[0].layout}"
            )
        leaves, structure = jax.tree.flatten(item)
        # Two blocks stay apart, so that `ladmap` can alternate between them.
        is_pair = len(blocks) == 2 and mesh is None
        key = index if is_pair else (structure, tuple(map(np.shape, leaves)))
        kinds.setdefault(key, []).append(index)

    leaders = {members[0]: blocks[members[0]] for members in kinds.values()}
    sides = _right_hand_sides(b, blocks[0].layout)
    dtype = _dtype(leaders.values(), sides)
    shapes, outputs = _infer_shapes(cast(leaders, dtype), sides, dtype)
    mesh, stacks = None if mesh is None else automatic(mesh), []
    for members in kinds.values():
        with _naming(members[0]):
            fitted = [blocks[index].fitted(shapes[members[0]], dtype) for index in members]
        stacks.append(stack(fitted, members, mesh))
    sides = [
        side if side.shape == shape else jnp.broadcast_to(side, shape)
        for side, shape in zip(cast(sides, dtype), outputs, strict=True)
    ]
    return checked(Separable(tuple(stacks), tuple(sides)))


@contextlib.contextmanager
def _naming(index: int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"blocks[{index}] does not fit: {error}") from error


def _right_hand_sides(b: Any, layout: Any) -> list[Array]:
    if np.isscalar(b) or getattr(b, "shape", None) == ():
        return [as_float("b", b)] * layout.num_leaves
    is_pairing = isinstance(b, list | tuple) and isinstance(layout.node_data(), tuple)
    if is_pairing and layout.node_data()[0] in (list, tuple):
        b = layout.node_data()[0](b)
    try:
        return [as_float("b", side) for side in layout.flatten_up_to(b)]
    except ValueError as error:
        raise ValueError(f"b must be nested as the blocks' operators are: {error}") from None


def _dtype(blocks: Iterable[Block], sides: Sequence[Array]) -> Any:
    data = [(block.operators, block.smooth) for block in blocks]
    for source in (data, sides):
        arrays = [a for a in jax.tree.leaves(source) if is_floating(a) and np.ndim(a)]
        if arrays:
            return max((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)
    return jnp.result_type(float)


def _infer_shapes(
    blocks: dict[int, Block], sides: Sequence[Array], dtype: Any
) -> tuple[dict[int, Shape], list[Shape]]:
    """The shapes of the blocks and of the constraints. Each one found may show another."""
    outputs = {row: side.shape for row, side in enumerate(sides) if side.ndim}
    shapes: dict[int, Shape] = {}
    for trust_operator in (False, *[True] * len(blocks)):
        for index, block in blocks.items():
            if index in shapes:
                continue
            with _naming(index):
                shape = _shape(block, outputs, dtype, trust_operator)
                if shape is None:
                    continue
                shapes[index] = shape
                images = jax.eval_shape(block.push, jax.ShapeDtypeStruct(shape, dtype))
                for row in block.rows:
                    if outputs.setdefault(row, images[row].shape) != images[row].shape:
                        raise ValueError(
                            f"its operator gives shape {images[row].shape}, "
                            f"but the constraint has {outputs[row]}"
                        )
    for index in blocks.keys() - shapes.keys():
        raise ValueError(f"blocks[{index}] has no known shape; give b as an array, or pass shape=")
    for row in set(range(len(sides))).difference(*(block.rows for block in blocks.values())):
        raise ValueError(f"no block has a part in constraint {row}")
    return shapes, [outputs[row] for row in range(len(sides))]


def _shape(
    block: Block, outputs: dict[int, Shape], dtype: Any, trust_operator: bool
) -> Shape | None:
    """A matrix acts on vectors and on matrices alike, so its own `in_shape` is the last resort."""
    if block.shape is not None:
        return block.shape
    if block.smooth is not None:
        return jax.eval_shape(block.smooth.start).shape
    operators = [(row, A) for row, A in enumerate(block.operators) if A is not None]
    for row, operator in operators:
        if row in outputs:
            return jax.eval_shape(operator.adjoint, jax.ShapeDtypeStruct(outputs[row], dtype)).shape
    known = (A.in_shape for _, A in operators if trust_operator and A.in_shape is not None)
    return next(known, None)
