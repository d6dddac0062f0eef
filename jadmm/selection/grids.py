"""Automatic grids, which descend from the weight that zeroes the solution."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from chex import Numeric, PRNGKey

from jadmm.selection import zeroing
from jadmm.selection.fitting import Build, Fitter, build_problem
from jadmm.solution import ConvergenceWarning, Status
from jadmm.state import Solver
from jadmm.utils.checks import as_size
from jadmm.utils.programs import is_eager

SPACING = 1.001
REACH = 28_000  # In powers of SPACING, how far from its first guess the search looks: 1e12 times.


def zeroing_weight(
    build: Build,
    solver: Solver | None = None,
    *,
    tol: Numeric | None = None,
    max_iter: Numeric | None = None,
    key: PRNGKey | None = None,
) -> float:
    """The least weight that zeroes everything it penalises.

    From there on the solution no longer changes: it is zero under a lasso or a completion, constant
    under total variation, and diagonal under the graphical lasso.

    The weight is found by warm-started solves, so any terms will do. Under a nonconvex penalty it
    is the least weight at which those solves stay at zero.

    The search narrows to 0.1%, from above. It looks for exact zeros, so where a solver leaves
    tiny values in their place, as with overlapping groups, it can end several percent high. It
    gives a `ConvergenceWarning` if a solve that the answer rests on did not converge.

    It takes two solves for a lasso, and about a dozen otherwise. No weight zeroes a ridge.

    Args:
        build: A function from one weight to a problem.
        solver: As for `solve`, and so are `tol`, `max_iter` and `key`.

    Returns:
        The weight.

    >>> from jadmm import composite, losses, penalties
    >>> loss = losses.squared_distance([3.0, 0.5])
    >>> round(zeroing_weight(lambda w: composite(loss, penalties.l1(w))), 2)
    3.0
    """
    weight, failures = _search(build, Fitter(solver, tol, max_iter, key))
    if failures:
        warnings.warn(
            f"zeroing_weight may be far off: a solve at {weight:.3g} ended with {failures[0]}. "
            "Raise max_iter or loosen tol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return weight


def automatic_grid(build: Build, count: int, ratio: float, fit: Fitter) -> np.ndarray:
    """`count` weights in geometric progression, from the zeroing weight to `ratio` times it."""
    count = as_size("the number of weights", count)
    if not 0 < ratio < 1:
        raise ValueError(f"ratio must be between 0 and 1, got {ratio!r}")
    # A grid needs no exact top, and the sweep down it reports on its own solves.
    return _search(build, fit)[0] * np.geomspace(1, ratio, count)


def is_count(weights: Any) -> bool:
    """Whether an argument asks for an automatic grid."""
    return isinstance(weights, int | np.integer)


def along(build: Build, index: int, others: Sequence[Any]) -> Build:
    """`build` as a function of one weight, which takes this place among the others."""
    return lambda weight: build(*others[:index], weight, *others[index + 1 :])


def simplicity_of(grids: Sequence[np.ndarray]) -> np.ndarray:
    """For each combination of weights, the sum of their ranks: larger ones give simpler models."""
    return functools.reduce(np.add.outer, [np.argsort(np.argsort(g)) for g in grids]).ravel()


def _search(build: Build, fit: Fitter) -> tuple[float, list[Status]]:
    """The zeroing weight, and the statuses of any failures among the solves that bracket it."""
    problem = build_problem(build, 1.0)
    if not is_eager((problem, fit)):
        raise ValueError(
            "an automatic grid cannot be found inside jit, vmap or grad; "
            "pass the weights as an array"
        )
    # The weights tried are powers of SPACING, so the answer does not depend on the first guess.
    # For a lasso that guess is the answer, and one more solve confirms it.
    first, test = zeroing.plan(build, problem, fit)
    guess = math.ceil(math.log(first if 0 < first < math.inf else 1.0, SPACING))
    power, stride, low, high = guess, 1, -math.inf, math.inf
    ends: dict[bool, Status] = {}
    while high - low > 1:
        is_zeroed, ends[is_zeroed] = test(SPACING**power)
        failures: list[Status] = [status for status in ends.values() if status != Status.CONVERGED]
        low, high = (low, power) if is_zeroed else (power, high)
        if low > guess + REACH:
            cause = f" (the last solve ended with {failures[0]})" if failures else ""
            raise ValueError(f"no weight zeroes the solution{cause}; pass the weights as an array")
        if high < guess - REACH:
            return 1.0, failures  # Every weight does, so any grid will do.
        if math.isinf(high - low):
            power += stride if math.isinf(high) else -stride
            stride = max(2 * stride, 512)
        else:
            power = int(low + high) // 2
    return SPACING**high, failures
