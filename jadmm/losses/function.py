"""A loss given as a JAX function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jadmm.losses.base import Loss, conform
from jadmm.utils.checks import checked, finite
from jadmm.utils.closure import Closure, closure
from jadmm.utils.layout import Layout, as_tree, layout_of
from jadmm.utils.pytree import Requirement, Tree, cast, static
from jadmm.utils.types import Data


class FunctionLoss(Loss):
    """A traced function of the variable."""

    function: Closure
    x0: Array
    layout: Layout = static()
    is_convex: bool = static()

    convex = property(lambda self: self.is_convex)  # type: ignore[assignment]

    def start(self) -> Array:
        return self.x0

    def value(self, x: Array) -> Array:
        return self.function(x).astype(x.dtype)

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        if not self.layout.is_array:
            x = cast(as_tree("x", x), self.x0.dtype)
            if layout_of(x) != self.layout:
                raise ValueError("x must have the structure and the shapes of x0")
        return conform("x", self.layout.pack(x), self.x0)

    def unpack(self, variable: Array) -> tuple[Tree, None]:
        return self.layout.unpack(variable), None

    def requirements(self) -> list[Requirement]:
        return [finite("x0", self.x0)]


def from_function(
    f: Callable[[Tree], Array], x0: ArrayTree | Data, *, convex: bool = False
) -> Loss:
    """The loss f(x), for a differentiable JAX function that returns a scalar.

    If x is a pytree, a penalty sees its leaves as one flat vector; `operators.parts` picks one out.

    Arrays that `f` closes over are treated as the problem's data, so the same code over new arrays
    compiles nothing. Python numbers are part of the code, and so are arrays inside a nested `jit`
    or a custom derivative rule: a new value there compiles anew.

    Args:
        f: The function.
        x0: The default start, an array or a pytree of arrays. Its dtype is the problem's.
        convex: True promises that f is convex, which lets `solve` use second derivatives.

    Returns:
        The loss.

    >>> loss = from_function(lambda p: jnp.sum((p["w"] - 1) ** 2), {"w": jnp.zeros(3)})
    >>> print(loss.value(loss.start()))
    3.0
    """
    x0 = as_tree("x0", x0)
    if not jax.tree.leaves(x0):
        raise ValueError("x0 must hold at least one array")
    x0 = cast(x0, max((leaf.dtype for leaf in jax.tree.leaves(x0)), key=lambda d: d.itemsize))
    layout = layout_of(x0)
    start = layout.pack(x0)
    function = closure(lambda x: jnp.asarray(f(layout.unpack(x))), start)
    shape = jax.eval_shape(function.__call__, start).shape
    if shape != ():
        raise ValueError(f"f must return a scalar, got shape {shape}")
    return checked(FunctionLoss(function, start, layout, bool(convex)))
