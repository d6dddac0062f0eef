"""Plug and play: a denoiser in the place of a proximal map."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.operators.base import Identity
from jadmm.penalties.base import Penalty, Term
from jadmm.utils.checks import as_float
from jadmm.utils.closure import Closure, closure
from jadmm.utils.pytree import Shape, static


class Denoiser(Penalty):
    """It has no value.

    Attributes:
        one: A number in the problem's dtype.
        traced: The function for one shape, once a problem has fixed that; until then, `function`.
    """

    one: Array
    traced: Closure | None
    function: Any = static()

    convex = False
    has_value = False

    def value(self, x: Array) -> Array:
        return jnp.zeros((), as_float("x", x).dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        v = as_float("v", v)
        return (self.traced or self.function)(v, jnp.asarray(step, v.dtype)).astype(v.dtype)

    def lifted(self, shape: Shape) -> Term:
        if self.traced is not None:
            return Term(self, Identity())
        examples = jnp.zeros(shape, self.one.dtype), self.one
        traced = closure(lambda v, step: jnp.asarray(self.function(v, step)), *examples)
        if (found := jax.eval_shape(traced.__call__, *examples).shape) != shape:
            raise ValueError(f"the denoiser must keep its input's shape {shape}, but gives {found}")
        return Term(Denoiser(self.one, traced, None), Identity())


def denoiser(f: Callable[[Array, Array], Array]) -> Penalty:
    """A prior that is known only by its denoiser, which stands for the proximal map.

    See Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction".
    There is no objective, so `CONVERGED` means only that x is a fixed point of ADMM at its last β.
    Use `admm(beta)`, since β sets the prior's strength; by default it is the loss's mean curvature.
    <https://doi.org/10.1109/GlobalSIP.2013.6737048>

    Args:
        f: A JAX function `f(v, step)`, which removes noise of variance `step` = 1/β from v. Wrap
            any other in `jax.pure_callback`.

    Returns:
        The penalty. It adds nothing to the objective.

    >>> print(denoiser(lambda v, step: v / (1 + step)).prox([4.0], 1.0))
    [2.]
    """
    if not callable(f):
        raise TypeError(f"denoiser takes a function f(v, step), got {type(f).__name__}")
    return Denoiser(as_float("one", 1.0), None, f)
