"""`Derivative`: how a solution is differentiated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from jadmm.utils.checks import above, at_least, is_concrete, require
from jadmm.utils.pytree import Pytree, Requirement, cast


class Derivative(Pytree):
    """Options for the derivative of a solution. They never change the solution itself.

    The derivative is zero in the solver's parameters and in the start. Under `l1`, `squared_l2`,
    `box` and first differences, its linear system has one unknown for each run of tied entries that
    is not at zero or a bound. In a separable problem, and past 2048 unknowns with no banded,
    low-rank or cheap sparse structure, its preconditioner is diagonal, so ill-conditioned data
    takes many steps. In special cases:

    - At a strict local minimum of a nonconvex problem, it is that of this minimum.
    - At a kink, where an entry is about to leave zero or a ball has a radius of zero, it is that of
      the side that stays zero.
    - With many valid multipliers, as on a graph with cycles, it is right for x. That of
      `multiplier` may not exist.
    - With many solutions, as with duplicated columns, it is right in reverse mode for what they
      share, such as X x, and NaN for what they do not.
    - With more free entries than X has rows, as a wide lasso can have within `tol`, it is that of a
      solution to which the flat directions lead.
    - In a zero row of an operator under a norm, as at a `graph` weight of zero, the two sides
      differ: it is zero in reverse mode and NaN forward. A penalty's weight of zero has a
      derivative.
    - Where a bound is met with a zero multiplier, it is NaN if the linearised conditions are
      singular. Lower the solve's `tol` if such a bound is only nearly met.
    - With `INVALID_INPUT`, a multiplier or an objective that is not finite, or a system that is not
      solved in 20,000 steps, it is NaN. Reverse mode then passes back nothing from a cotangent that
      is zero or NaN.

    `smoothing` rounds `box`, `nonnegative`, `simplex`, `l1`, and the hinge, absolute, quantile and
    ε-insensitive losses. Other terms keep their exact derivative, and so does `objective`. The
    feasible set needs an interior, apart from rows whose bounds are equal. Reaching the central
    path takes some Newton steps, only when differentiating. A weight far above the objective's size
    is inaccurate in float32.

    Attributes:
        tol: The relative residual at which the derivative's linear solve ends. By default that is
            near rounding, or 1e-3 where a duality gap ended the solve.
        max_iter: The most steps of that solve. One that reaches a limit which you gave returns
            its last iterate, where by default an unsolved system gives NaN.
        smoothing: If positive, x is differentiated as if each bound, simplex and piecewise linear
            kink were a logarithmic barrier of this weight, in the objective's units. That gives a
            linear program a gradient to train on.

    >>> import jax
    >>> from jadmm import composite, losses, penalties, solve
    >>> def choice(cost):
    ...     problem = composite(losses.quadratic(jnp.zeros((2, 2)), cost), penalties.simplex())
    ...     return solve(problem, derivative=Derivative(smoothing=0.5)).x[0]
    >>> value, slope = jax.value_and_grad(choice)(jnp.array([1.0, 2.0]))
    >>> print(value, slope.round(3))
    1.0 [-0.146  0.146]
    """

    tol: Numeric | None = None
    max_iter: Numeric | None = None
    smoothing: Numeric | None = 0

    def requirements(self) -> list[Requirement]:
        found = [] if self.tol is None else [above("the derivative's tol", self.tol, 0)]
        if self.max_iter is not None:
            found.append((self.max_iter >= 1, "the derivative's max_iter must be at least 1"))
        if self.smoothing is not None:
            found.append(at_least("smoothing", self.smoothing, 0))
        return found


EXACT = Derivative(smoothing=None)


def as_derivative(options: Derivative | None, dtype: Any) -> Derivative:
    """Checks the options. A smoothing of zero becomes None, so that it compiles nothing."""
    if options is None:
        return EXACT
    if not isinstance(options, Derivative):
        raise TypeError(f"derivative must be a jadmm.Derivative, got {options!r}")
    for name, value in vars(options).items():
        if isinstance(value, str) or np.ndim(value):
            raise ValueError(f"the derivative's {name} must be a number, got {value!r}")
    require(*options.requirements())
    tol, steps, smoothing = options.tol, options.max_iter, options.smoothing
    if smoothing is None or (is_concrete(smoothing) and smoothing == 0):
        smoothing = None
    tol, smoothing = (None if a is None else 1.0 * a for a in (tol, smoothing))
    steps = None if steps is None else jnp.minimum(steps, 2**30).astype(jnp.int32)
    return cast(Derivative(tol, steps, smoothing), dtype)


def effort(options: Derivative, tol: float, max_iter: int) -> tuple[Any, Any]:
    """The tolerance and the step limit of a linear solve with these defaults."""
    given = options.tol, options.max_iter
    return tol if given[0] is None else given[0], max_iter if given[1] is None else given[1]


def is_solved(options: Derivative, residual: Array, steps: Any, most: float) -> Array:
    """Whether a linear solve that left this relative residual counts as done."""
    is_small = residual <= (most if options.tol is None else jnp.fmax(most, 10 * options.tol))
    return is_small | (options.max_iter is not None and steps >= options.max_iter)
