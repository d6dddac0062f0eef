"""What a solve returns."""

import enum
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jadmm.problems.factors import LowRank
from jadmm.state import State
from jadmm.utils.checks import is_concrete
from jadmm.utils.pytree import Pytree


class Status(enum.IntEnum):
    """Why a solve ended. A `Solution` holds it as an integer array.

    Attributes:
        CONVERGED: The relative KKT residuals of the returned point are at most `tol`. With no
            `tol`, a small duality gap may stand in on pictures, graphs and low-rank models.
        MAX_ITER: The steps ran out.
        STALLED: Progress ceased, or a `stop` rule fired, short of `tol`.
        DIVERGED: The iterates blew up.
        INFEASIBLE: No point meets the constraints. A composite problem's multipliers show it.
        INVALID_INPUT: A traced number was not finite or was out of range; x is NaN.
        UNBOUNDED: The objective falls without bound along the direction x, and is given as −∞.
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    DIVERGED = 3
    INFEASIBLE = 4
    INVALID_INPUT = 5
    UNBOUNDED = 6

    def __str__(self) -> str:
        return self.name


class ConvergenceWarning(UserWarning):
    """An eager solve ended with a status other than `CONVERGED`."""


class History(Pytree):
    """What `trace` recorded, with the records on the first axis of each leaf.

    Attributes:
        iterations: The number of steps taken at each record.
        objective: The objective of the point that a stop there would return.
        primal_residual: That point's relative primal residual.
        dual_residual: Its relative dual residual.
        beta: The penalty parameter, or one for each split.
        recorded: The values of `trace`'s `record` function, if it had one.
    """

    iterations: Array
    objective: Array
    primal_residual: Array
    dual_residual: Array
    beta: Array
    recorded: Any = None


class Solution(Pytree):
    """The result of `solve` or `trace`. Under `vmap` every leaf gains the batch axis.

    Attributes:
        x: The solution; a tuple of blocks for a separable problem.
        intercept: The intercept, or None if the loss has none.
        objective: The objective at x. Constraints count as met; see `primal_residual`.
        status: A `Status`, as an integer array.
        iterations: The number of steps that this call took.
        primal_residual: The relative violation of the constraints and splittings at x.
        dual_residual: The relative violation of stationarity at x.
        multiplier: The Lagrange multipliers: one array for each term, or for each constraint.
        state: The solver's last state, from which `init=solution` resumes.
        signature: A sample of the problem's and the solver's numbers. It tells a resumed solve
            from a warm start on another problem.
        history: The `History`, if this came from `trace`.
    """

    x: Any
    intercept: Array | None
    objective: Array
    status: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    multiplier: Any
    state: State
    signature: Array
    history: History | None = None

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or not is_concrete(self.status):
            return f"Solution(status={self.status})"
        codes, counts = np.unique(self.status, return_counts=True)
        if self.status.ndim:
            tally = ", ".join(f"{n} {Status(code)}" for code, n in zip(codes, counts, strict=True))
            return (
                f"Solution batch of shape {self.status.shape}: {tally}\n"
                f"  objective   {np.min(self.objective):.8g} to {np.max(self.objective):.8g}\n"
                f"  iterations  {np.min(self.iterations)} to {np.max(self.iterations)}"
            )
        blocks = self.x if isinstance(self.x, Sequence) else [self.x]
        shown = "; ".join(map(_describe, itertools.islice(blocks, 3))) + "; …" * (len(blocks) > 3)
        lines = [
            f"Solution: {Status(codes[0])} after {self.iterations} iterations",
            f"  objective  {float(self.objective):.8g}",
            f"  residuals  primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}",
            f"  x          {shown}",
        ]
        if self.intercept is not None:
            lines.append(f"  intercept  {np.array2string(np.asarray(self.intercept), precision=6)}")
        return "\n".join(lines)


def _describe(x: Any) -> str:
    if isinstance(x, LowRank) and is_concrete(x):
        return f"{x.values.dtype}[{len(x.left)}, {len(x.right)}] in factors, of rank {x.rank}"
    if not isinstance(x, Array | np.ndarray) or not is_concrete(x):
        return type(x).__name__
    return f"{x.dtype}{list(x.shape)}, {np.count_nonzero(x)} nonzero"
