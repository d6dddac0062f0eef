"""Minimises a convex function along a Newton direction, from its slope alone.

Near a solution the function's values drown in rounding long before its slope does.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.utils import loops
from jadmm.utils.pytree import epsilon, where, zeros_from


def line_minimum(
    slope: Callable[[Array], tuple[Array, Any]], initial: Array, slack: float
) -> tuple[Array, Any]:
    """Returns a step in (0, 1] at which the slope has nearly vanished, and `slope`'s extra result.

    `initial` is the slope at zero, and `slack` the share of it that may be left. The slope can be
    a staircase with very steep risers, so secant steps alternate with bisection.
    """
    target = slack / 2 * initial

    def trial(carry: tuple) -> tuple:
        _, _, t, low, high, count, _ = carry
        value, extra = slope(t)
        found = (value <= -1e-3 * initial) & ((value >= slack * initial) | (count == 0))
        point = t, value - target
        low, high = where(value <= target, (point, high), (low, point))
        secant = low[0] - low[1] * (high[0] - low[0]) / (high[1] - low[1])
        middle = jnp.where(low[0] > 0, jnp.sqrt(low[0] * high[0]), high[0] / 16)
        following = jnp.where((count & 1 == 0) & (secant > low[0]), secant, middle)
        closed = high[0] - low[0] <= 16 * epsilon(t) * high[0]
        done = found | closed | ~(initial < 0) | (count + 1 >= settings.LINE_TRIALS)
        return t, extra, following, low, high, count + 1, done

    one = jnp.ones_like(initial)
    low, high = (0 * one, initial - target), (one, one)
    start = (one, zeros_from(slope, one)[1], one, low, high, jnp.int32(0), jnp.asarray(False))
    return loops.while_loop(lambda carry: ~carry[-1], trial, start)[:2]
