"""A composite problem whose x is a pytree, as `operators.parts` makes it."""

from typing import Any

import jax
from jax import Array

from jadmm.losses.linear import LinearModel
from jadmm.operators.partition import OnPart
from jadmm.problems.composite import Composite
from jadmm.utils.checks import nodes
from jadmm.utils.layout import Layout, layout_of
from jadmm.utils.pytree import Tree, static


class Partitioned(Composite):
    """Its loss and terms see the leaves as one flat vector."""

    layout: Layout = static()

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        return super().pack(self.layout.checked("x", x), intercept)

    def unpack(self, variable: Array) -> tuple[Tree, Array | None]:
        x, intercept = super().unpack(variable)
        return self.layout.unpack(x), intercept


def with_parts(problem: Composite) -> Composite:
    """The problem with the layout of its parts, if it has any and its loss does not."""
    layouts: set[Any] = {n.layout for n in nodes(problem) if isinstance(n, OnPart | LinearModel)}
    layouts.discard(None)
    if not layouts:
        return problem
    own = jax.eval_shape(problem.unpack, problem.like)[0]
    if is_tree := not isinstance(own, jax.ShapeDtypeStruct):
        layouts.add(layout_of(own))
    if len(layouts) > 1:
        raise ValueError(
            "the parts of a problem must come from one pytree, which is also the loss's x0 if it "
            f"has one; got {' and '.join(sorted(map(str, layouts)))}"
        )
    return problem if is_tree else Partitioned(problem.loss, problem.terms, layouts.pop())
