"""Operators on one of several unknowns, which solvers hold as one flat vector."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jadmm.operators.base import Identity, Operator, check_leading, compose
from jadmm.utils.layout import Layout
from jadmm.utils.pytree import Shape, static


class OnPart(Operator):
    """An operator applied to one leaf of x. It passes that operator's structure on."""

    operator: Operator
    layout: Layout = static()
    index: int = static()

    selects = property(lambda self: self.is_bare or self.operator.selects)  # type: ignore[assignment]

    @property
    def is_bare(self) -> bool:
        """Whether it is the leaf itself."""
        return isinstance(self.operator, Identity)

    @property
    def in_shape(self) -> Shape:
        return self.layout.shape

    @property
    def _parts_layout(self) -> Layout:
        return self.layout

    @property
    def span(self) -> slice:
        """Where the leaf lies in x."""
        sizes = [math.prod(shape) for shape in self.layout.shapes]
        return slice(sum(sizes[: self.index]), sum(sizes[: self.index + 1]))

    def leaf(self, x: Any) -> Any:
        """The leaf of an array, or of a shape and dtype."""
        check_leading("a part", x, self.in_shape)
        shape = self.layout.shapes[self.index] + x.shape[1:]
        if isinstance(x, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(shape, x.dtype)
        return x[self.span].reshape(shape)

    def with_leaf(self, x: Array, leaf: Array) -> Array:
        """x with the leaf replaced."""
        return x.at[self.span].set(leaf.reshape(-1, *x.shape[1:]))

    def _padded(self, leaf: Array) -> Array:
        shape, span = self.layout.shapes[self.index], self.span
        check_leading("the transpose of a part", leaf, shape)
        flat = leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])
        return jnp.pad(
            flat, [(span.start, self.in_shape[0] - span.stop)] + [(0, 0)] * (flat.ndim - 1)
        )

    def apply(self, x: Array) -> Array:
        return self.operator.apply(self.leaf(x))

    def adjoint(self, y: Array) -> Array:
        return self._padded(self.operator.adjoint(y))

    def norm_bound(self) -> Array:
        return self.operator.norm_bound()

    def bandwidth(self, like: Array) -> int | None:
        return self.operator.bandwidth(self.leaf(like))

    def links(self, like: Array) -> tuple[Array, Array] | None:
        leaf = self.leaf(like)
        if (links := self.operator.links(leaf)) is None:
            return None
        start = self.span.start * (like.size // like.shape[0])
        first, second = (jnp.where(i == leaf.size, like.size, i + start) for i in links)
        return first, second

    def gram_diagonal(self, weight: Array, like: Array) -> Array:
        return self._padded(self.operator.gram_diagonal(weight, self.leaf(like)))

    def gram_matrix(self, weight: Array, like: Array) -> Array:
        matrix = self.operator.gram_matrix(weight, self.leaf(like))
        start = self.span.start * (like.size // like.shape[0])
        return jnp.pad(matrix, (start, like.size - start - len(matrix)))

    def _is_apart(self, other: Operator) -> bool:
        return isinstance(other, OnPart) and other.index != self.index

    def _followed_by(self, outer: Operator) -> Operator:
        return self.replace(operator=compose(outer, self.operator))

    def __mul__(self, factor: Any) -> Operator:
        return self.replace(operator=self.operator * factor)

    __rmul__ = __mul__


def has_parts(operator: Operator) -> bool:
    """Whether it is made from `parts`."""
    return operator._parts_layout is not None


def on_leaf(operator: Operator) -> tuple[OnPart | None, Operator]:
    """The part that an operator reads, if there is just one, and what it does to that."""
    return (operator, operator.operator) if isinstance(operator, OnPart) else (None, operator)


def parts(like: ArrayTree) -> Any:
    """For a problem with several unknowns, the operator that picks each.

    Compose and add them as any others. `solution.x` is then a pytree laid out as `like`.

    Added operators must give arrays of one shape: nothing is broadcast, so a constant needs a
    column of ones. ℓ1 on the difference of two parts ties them. With `losses.from_function(f, x0)`,
    take the parts of that `x0`.

    A design `X @ part["a"] + Z @ part["b"]`, with one matrix for every part, is copied into one
    matrix, and so gets working sets and takes `intercept=True`. If one is sparse, none may be
    traced. A picture with parts is judged by `tol` alone, never by its duality gap.

    Args:
        like: A dictionary, tuple or other pytree of real arrays. Only their shapes are read.

    Returns:
        The same pytree, of operators.

    >>> part = parts({"level": np.zeros(2), "spikes": np.zeros(2)})
    >>> print((part["level"] + part["spikes"]) @ {"level": np.ones(2), "spikes": np.arange(2)})
    [1. 2.]
    """
    leaves, structure = jax.tree.flatten(like)
    if not leaves or jax.tree_util.treedef_is_leaf(structure):
        raise ValueError('parts takes a pytree of arrays, such as {"trend": y, "season": y}')
    for path, leaf in jax.tree.leaves_with_path(like):
        name = f"like{jax.tree_util.keystr(path)}"
        if not (hasattr(leaf, "shape") or isinstance(leaf, float)):
            raise TypeError(f"{name} must be an array such as np.zeros(n), got {leaf!r}")
        if getattr(getattr(leaf, "dtype", None), "kind", None) == "c":
            raise TypeError(f"{name} is complex; give its real and imaginary parts a leaf each")
    layout = Layout(structure, tuple(np.shape(leaf) for leaf in leaves))
    return jax.tree.unflatten(
        structure, [OnPart(Identity(), layout, i) for i in range(len(leaves))]
    )
