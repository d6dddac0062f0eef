"""Goes on in float64 where float32 cannot finish an eager solve, and rounds the result.

64-bit mode is on for this thread and this call alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.driver import RUNNING
from jadmm.losses.linear import LinearModel
from jadmm.optimality.block_certificate import absorption
from jadmm.optimality.decrement import HIDDEN
from jadmm.problems import Composite, Problem
from jadmm.problems.separable import Separable
from jadmm.solution import Solution, Status
from jadmm.solving import eager
from jadmm.solving.request import Request, default_tolerance
from jadmm.solving.starting import as_start
from jadmm.utils import compat
from jadmm.utils.checks import nodes
from jadmm.utils.closure import Closure
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Tree, cast, ratio

NEAR = 1e-2  # A point with larger residuals may be a worse start than the first one.
EXACT_FIT = 1e-7  # Of the loss at the start. An objective below this counts as this.


def solve(request: Request, show: bool) -> tuple[Solution, Tree]:
    """`eager.solve`, in float64 if need be."""
    may = can_widen(request)
    first, variable = eager.solve(request, show, is_hasty=may and request.problem.convex)
    status, steps = np.asarray(first.status).item(), int(np.asarray(first.iterations))
    left = None if request.max_iter is None else np.int32(int(request.max_iter) - steps)
    if not may or status in (Status.CONVERGED, Status.INFEASIBLE) or left == 0:
        return first, variable

    tol, narrow = request.tol, request.problem.dtype
    level = default_tolerance(narrow) if tol is None else float(tol)
    tol = tol if request.problem.has_long_tail else level
    with compat.enable_x64(True):
        wide = cast(request.replace(tol=tol, max_iter=left), np.float64)
        if np.maximum(*map(np.asarray, (first.primal_residual, first.dual_residual))) <= NEAR:
            point = cast((variable, first.multiplier), np.float64)
            wide = wide.replace(init=as_start(wide.problem, *point))
        found, variable = eager.solve(wide, show)
        found, variable = _rounded(wide.problem, found.replace(state=None), variable, level)
    if not np.isfinite(np.asarray(found.objective)) and status != RUNNING:
        return first, variable
    # The state is float32's last. A signature that matches nothing makes this a warm start.
    blank = jax.device_put(np.full(first.signature.shape, np.nan, narrow))
    steps = jax.device_put(np.int32(steps) + np.asarray(found.iterations))
    return found.replace(state=first.state, signature=blank, iterations=steps), variable


def can_widen(request: Request) -> bool:
    """A named solver keeps its own iterates, and a user's function the precision of its trace."""
    if request.problem.dtype != np.float32 or jax.default_backend() not in ("cpu", "gpu"):
        return False
    is_plain = request.solver is None and request.stop is None
    is_plain &= request.tol is None or bool(np.asarray(request.tol) > 0)
    return is_plain and not any(isinstance(node, Closure) for node in nodes(request.problem))


@Program
def _rounded(problem: Problem, found: Solution, variable: Tree, tol: Any) -> tuple[Solution, Tree]:
    """The solution in float32, unless its x is so large that rounding it spoils the fit."""
    rounded = _round(variable)
    if isinstance(problem, Composite):  # The intercept takes up the mean error of the rounded x.
        x, intercept = problem.unpack(rounded)
        intercept = intercept if problem.loss.is_complex else _round(intercept)
        found, rounded = found.replace(intercept=intercept), problem.pack(x, intercept)
    error = _cost_of_rounding(problem, variable, rounded, found.objective) / HIDDEN
    is_lost = found.converged & (error > tol)
    found = found.replace(
        status=jnp.where(is_lost, Status.STALLED.value, found.status),
        primal_residual=jnp.where(is_lost, error, found.primal_residual),
    )
    return cast((found, variable), jnp.float32)


def _round(tree: Tree) -> Tree:
    """Unlike two conversions, which a compiler may cancel, this always rounds."""
    return jax.tree.map(lambda leaf: jax.lax.reduce_precision(leaf, 8, 23), tree)


def _cost_of_rounding(problem: Problem, variable: Tree, rounded: Tree, objective: Array) -> Array:
    """The relative change of the loss, or of the blocks that take up a constraint's residual."""
    if isinstance(problem, Separable):
        change = jax.tree.map(jnp.subtract, problem.residual(rounded), problem.residual(variable))
        cost = absorption(problem, variable, change, problem.initial_state().units)
        return ratio(cost, abs(objective))
    if not isinstance(problem, Composite) or not isinstance(problem.loss, LinearModel):
        return jnp.zeros_like(objective)
    exact, after, first = map(problem.loss.value, (variable, rounded, problem.loss.start()))
    return ratio(abs(after - exact), jnp.maximum(abs(objective), EXACT_FIT * abs(first)))
