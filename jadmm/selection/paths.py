"""Regularisation paths."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric, PRNGKey
from jax import Array

from jadmm.default import share
from jadmm.problems import Composite, Problem
from jadmm.selection import fitting, sweeps
from jadmm.selection.fitting import Build, Fitter
from jadmm.selection.grids import automatic_grid, is_count
from jadmm.solution import Solution, Status
from jadmm.solving.progress import counted
from jadmm.solving.starting import as_start, warm_start
from jadmm.state import Solver
from jadmm.utils import loops
from jadmm.utils.checks import as_float, finite, is_concrete, require
from jadmm.utils.programs import is_eager
from jadmm.utils.pytree import Pytree, where
from jadmm.utils.shapes import shape_of
from jadmm.utils.types import Data


class Path(Pytree):
    """The solutions along a sequence of weights, which is the first axis of every leaf.

    Attributes:
        weights: The weights, in the order solved.
        x: As in a `Solution`, and so are `intercept`, `objective`, `status` and `iterations`.
    """

    weights: Array
    x: Any
    intercept: Array | None
    objective: Array
    status: Array
    iterations: Array

    @property
    def converged(self) -> Array:
        """Whether each status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value


def path(
    build: Build,
    weights: Data = 50,
    solver: Solver | None = None,
    *,
    ratio: float = 1e-3,
    tol: Numeric | None = None,
    max_iter: Numeric | None = None,
    key: PRNGKey | None = None,
    progress: bool = False,
) -> Path:
    """Solves `build(w)` for each weight in turn, each solve starting from the last solution.

    Given an array of weights, it composes with `jit`, `vmap` and `grad`. A path whose solutions
    would take over 4 GiB is refused.

    Keep the loss independent of the weight, and hand the weight only to jadmm or `jax.numpy`: the
    solves then share XᵀX and, outside `jit`, their gradients.

    Under SCAD, MCP or another penalty that levels off, a classifier has no minimum once it
    separates the classes. From there an eager path repeats that point with the status `STALLED`,
    and so do the folds of `cross_validate`, which warns of them only if it chooses their weights.

    Args:
        build: A function from a weight to a problem.
        weights: An array, best in descending order; each row goes to `build`. Or a count, for
            that many in geometric progression down from `zeroing_weight(build)`.
        solver: As for `solve`, and so are `tol`, `max_iter` and `key`.
        ratio: The last weight of an automatic grid, as a share of the first.
        progress: Whether an eager call shows a progress bar.

    Returns:
        A `Path`. An eager call gives one `ConvergenceWarning` if any solve did not converge.

    >>> from jadmm import composite, losses, penalties
    >>> loss = losses.squared_distance([3.0, 0.5])
    >>> print(path(lambda w: composite(loss, penalties.l1(w)), [4.0, 1.0, 0.25]).x)
    [[0.   0.  ]
     [2.   0.  ]
     [2.75 0.25]]
    """
    fit = Fitter(solver, tol, max_iter, key)
    if not is_count(weights):
        weights = as_weights("weights", weights)
    first = fitting.build_problem(build, 1.0 if is_count(weights) else weights[0])
    fitting.check_size(
        "the path",
        int(weights if is_count(weights) else len(weights)) * fitting.bytes_of(_shape_of_x(first)),
        "use fewer weights, or loop over solve(build(w), init=previous) and keep what you need",
    )
    if is_count(weights):
        weights = as_weights("weights", automatic_grid(build, weights, ratio, fit))
        first = build(weights[0])
    if not is_eager((first, weights, fit)):
        return _scan(build, jnp.asarray(weights), first, fit)

    fits = sweeps.down(build, weights, first, fit)
    steps = zip(counted(weights, progress, "path"), fits, strict=True)
    points = [_point(weight, found.solution) for weight, (_, found) in steps]
    found = jax.device_put(jax.tree.map(_stacked, *points))
    fitting.warn_of_failures("path", found.status)
    return found


def _scan(build: Build, weights: Array, first: Problem, fit: Fitter) -> Path:
    """The same warm starts in one traced loop."""
    has_one_loss = fit.solver is None and sweeps.has_one_loss(build, weights)
    shared = share(first, len(weights)) if has_one_loss else None

    def step(start: Solution, weight: Any) -> tuple[Solution, Path]:
        found = fit(build(weight), start, shared)
        has_failed = found.status > Status.STALLED.value
        return where(has_failed, start, warm_start(found)), _point(weight, found)

    state = first.initial_state()
    return loops.scan(step, as_start(first, state.x, state.multiplier), weights)[1]


def _point(weight: Any, found: Solution) -> Path:
    return Path(weight, found.x, found.intercept, found.objective, found.status, found.iterations)


def _stacked(*leaves: Any) -> np.ndarray:
    """Factors may have gained columns along the path. Earlier ones get as many, of zeros."""
    stack = np.zeros((len(leaves), *max(map(np.shape, leaves))), np.asarray(leaves[0]).dtype)
    for index, leaf in enumerate(leaves):
        stack[index, ...][tuple(map(slice, np.shape(leaf)))] = leaf
    return stack


def _shape_of_x(problem: Problem) -> Any:
    if isinstance(problem, Composite):
        return problem.like
    return shape_of(type(problem).initial_state, problem).x


def as_weights(name: str, weights: Any) -> Any:
    """Converts a sequence of weights: to a NumPy array, unless it is traced."""
    weights = as_float(name, weights)
    if weights.ndim == 0 or weights.size == 0:
        raise ValueError(f"{name} must be a nonempty array or a count, got shape {weights.shape}")
    weights = np.asarray(weights) if is_concrete(weights) else weights
    require(finite(name, weights))
    return weights


def as_grids(build: Build, grids: Sequence[Any], fit: Fitter, traced: str) -> tuple[list, Problem]:
    """Each grid as a count or a vector, and one of the problems. Tracing raises this message."""
    given = [g if is_count(g) else as_weights(f"grids[{i}]", g) for i, g in enumerate(grids)]
    for i, grid in enumerate(given):
        if not is_count(grid) and grid.ndim != 1:
            raise ValueError(f"grids[{i}] must have one axis, got shape {grid.shape}")
    if not is_eager((given, fit)):
        raise TypeError(traced)
    for end in (np.min, np.max):  # Under `vmap` a weight out of range would not raise.
        problem = fitting.build_problem(build, *(1.0 if is_count(g) else end(g) for g in given))
    if not is_eager(problem):
        raise TypeError(traced)
    return given, problem
