"""One block of a separable problem: its objective, its set, and its part in the constraints."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.losses.base import Loss
from jadmm.losses.labels import with_common_labels
from jadmm.operators import Operator, as_operator
from jadmm.operators.base import Identity, Scaled
from jadmm.operators.differences import as_shape
from jadmm.penalties.base import Penalty, check_broadcast
from jadmm.utils.pytree import Pytree, Shape, cast, static


class Zero(Penalty):
    """The penalty of a block that has none."""

    entrywise = True

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return v


class Clipped(Penalty):
    """A convex entrywise penalty on a box. In one dimension, clipping its map is exact."""

    penalty: Penalty
    box: Penalty

    entrywise = True

    def value(self, x: Array) -> Array:
        return self.penalty.value(x) + self.box.value(x)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.box.prox(self.penalty.prox(v, step), step)


class Block(Pytree):
    """h(x) + g(x) for x in a set, entering the constraints as A x. Build one with `block`.

    Attributes:
        penalty: h.
        operators: For each constraint, A; None if the block has no part in it.
        smooth: g.
        constraint: A set that h's proximal map does not take care of. Solvers keep a copy of x
            in it.
        implied: A set in which every feasible x lies anyway. Only the answer is projected on it.
        start: The default start, where zero will not do.
        layout: How the user nested the constraints.
        shape: The shape of x; None until `separable` has inferred it.
    """

    penalty: Penalty
    operators: tuple[Operator | None, ...]
    smooth: Loss | None
    constraint: Penalty | None
    implied: Penalty | None = None
    start: Array | None = None
    layout: Any = static(default=None)
    shape: Shape | None = static(default=None)

    @property
    def convex(self) -> bool:
        parts = (self.penalty, self.smooth, self.constraint)
        return all(part.convex for part in parts if part is not None)

    @property
    def rows(self) -> set[int]:
        """The constraints that the block has a part in."""
        return {row for row, operator in enumerate(self.operators) if operator is not None}

    @property
    def is_slack(self) -> bool:
        """Whether the block enters just one constraint, as a multiple of itself."""
        operator = self.operators[min(self.rows)]
        while isinstance(operator, Scaled):
            operator = operator.operator
        return len(self.rows) == 1 and isinstance(operator, Identity)

    @property
    def domain(self) -> Penalty | None:
        """A set that is known to hold every x at which the objective is finite."""
        if self.constraint is not None:
            return self.constraint
        if isinstance(self.penalty, Clipped):
            return self.penalty.box
        return self.penalty if self.penalty.constraint else None

    def push(self, x: Array) -> tuple[Array | None, ...]:
        """A x for each constraint."""
        return tuple(None if A is None else A.apply(x) for A in self.operators)

    def pull(self, duals: Sequence[Array]) -> Array:
        """Σ Aᵀλ over the constraints."""
        parts = [A.adjoint(duals[row]) for row, A in enumerate(self.operators) if A is not None]
        return sum(parts[1:], parts[0])

    def value(self, x: Array) -> Array:
        """h(x) + g(x), or infinity outside the set."""
        parts = (self.smooth, self.constraint, self.implied)
        return sum((part.value(x) for part in parts if part is not None), self.penalty.value(x))

    def gradient(self, x: Array) -> Array | None:
        """∇g(x), or None if there is no g."""
        return None if self.smooth is None else self.smooth.grad(x)

    def origin(self, dtype: Any) -> Array:
        """The default start."""
        if self.start is not None:
            return self.start
        return jnp.zeros(self.shape, dtype) if self.smooth is None else self.smooth.start()

    def fitted(self, shape: Shape, dtype: Any) -> "Block":
        """This block for an x of one shape and dtype; raises if a part does not fit."""
        penalty, constraint = _fit(self.penalty, shape), self.constraint
        if self.smooth is not None and jax.eval_shape(self.smooth.start).shape != shape:
            found = jax.eval_shape(self.smooth.start).shape
            raise ValueError(f"smooth takes an x of shape {found}, but the block has {shape}")
        if constraint is not None:
            constraint = _fit(constraint, shape)
            if isinstance(penalty, Zero):
                penalty, constraint = constraint, None
            elif penalty.convex and all(p.entrywise and p.convex for p in (penalty, constraint)):
                penalty, constraint = Clipped(penalty, constraint), None
        return cast(self.replace(penalty=penalty, constraint=constraint, shape=shape), dtype)


def _fit(penalty: Penalty, shape: Shape) -> Penalty:
    if penalty.entrywise:
        check_broadcast(penalty, shape)
    lifted = penalty.lifted(shape)
    return lifted.penalty if isinstance(lifted.operator, Identity) else penalty


def _is_one_operator(node: Any) -> bool:
    """Tells a matrix, which may be a nested list, from a container of matrices."""
    if not isinstance(node, list | tuple):
        return not isinstance(node, dict)
    rows = (row if isinstance(row, list | tuple) else [row] for row in node)
    return all(_is_numbers(entry) for row in rows for entry in row) and bool(node)


def _is_numbers(entry: Any) -> bool:
    return np.isscalar(entry) or (isinstance(entry, Array | np.ndarray) and entry.ndim < 2)


def block(
    penalty: Penalty | None,
    operator: Any,
    smooth: Loss | None = None,
    constraint: Penalty | None = None,
    *,
    shape: int | Shape | None = None,
) -> Block:
    """A block x of a `separable` problem, which adds penalty(x) + smooth(x) to the objective.

    A box on a convex entrywise penalty is folded into its proximal map. Any other set costs a
    second copy of the block. `smooth` takes no intercept.

    Args:
        penalty: From `jadmm.penalties`, or None.
        operator: The A with which A x enters the constraint: an operator or a matrix. With several
            constraints, a tuple or dict shaped as b, with None where the block has no part.
        smooth: A differentiable loss from `jadmm.losses`.
        constraint: A set that x must lie in, such as `penalties.nonnegative()`.
        shape: The shape of x, needed only if neither b nor the operator shows it.

    Returns:
        The block, for `separable`.

    >>> from jadmm import penalties
    >>> sparse = block(penalties.l1(1.0), [[1.0, 2.0]], constraint=penalties.nonnegative())
    """
    if not isinstance(penalty, Penalty | None):
        raise TypeError(f"penalty must come from jadmm.penalties, got {type(penalty).__name__}")
    if not isinstance(smooth, Loss | None):
        raise TypeError(f"smooth must come from jadmm.losses, got {type(smooth).__name__}")
    if smooth is not None and not smooth.smooth:
        raise TypeError("smooth needs a gradient; give a nonsmooth loss a block of its own")
    if smooth is not None and smooth.has_intercept:
        raise ValueError("smooth cannot have intercept=True; add a column of ones to its X")
    if constraint is not None and not (isinstance(constraint, Penalty) and constraint.constraint):
        raise TypeError(f"constraint must be a set such as nonnegative(), got {constraint!r}")
    parts, layout = jax.tree.flatten(operator, is_leaf=_is_one_operator)
    operators = tuple(None if A is None else as_operator(A, name="operator") for A in parts)
    if all(A is None for A in operators):
        raise ValueError("operator must give the block a part in at least one constraint")
    if any(A is not None and A.is_complex for A in operators):
        raise TypeError("a block takes real operators; pose a complex problem with composite")
    penalty, (smooth,) = Zero() if penalty is None else penalty, with_common_labels([smooth])
    shape = None if shape is None else as_shape(shape)
    return Block(penalty, operators, smooth, constraint, layout=layout, shape=shape)
