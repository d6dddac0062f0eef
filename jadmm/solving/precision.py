"""Solves a float32 problem in float64, and rounds the result.

64-bit mode is on for this thread and this call alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm import driver
from jadmm.optimality import fits
from jadmm.optimality.block_certificate import absorption
from jadmm.optimality.decrement import HIDDEN
from jadmm.optimality.scales import is_misfit
from jadmm.problems import Composite, Problem
from jadmm.problems.separable import Separable
from jadmm.solution import Solution
from jadmm.solving.request import Request
from jadmm.solving.starting import warm_start
from jadmm.utils import compat
from jadmm.utils.programs import Program, is_eager
from jadmm.utils.pytree import Tree, cast, ratio

EXACT_FIT = 1e-7  # Of the loss at the start. An objective below this counts as this.


def in_float64(attempt: Callable[[Request], Any], request: Request) -> tuple[Solution, Tree]:
    """The solution that `attempt` finds in float64, and its variable."""
    integers = jax.dtypes.canonicalize_dtype(int)

    def solve(request: Request) -> tuple[Solution, Tree]:
        tol, init = request.tolerance(), request.init
        is_lenient = request.is_lenient  # Its gap then decides, as it would in float32.
        init = warm_start(init).replace(status=init.status) if isinstance(init, Solution) else init
        wide = request.replace(tol=None if is_lenient else tol, init=init, shared=None)
        wide, tol = cast((wide.replace(precision=None), tol), np.float64)
        return _narrow(wide.problem, *attempt(wide), tol, integers=integers)

    if is_eager(request):
        with compat.enable_x64(True):
            return solve(request)
    leaves, structure = jax.tree.flatten(request)
    return _with_64_bits(lambda *leaves: solve(jax.tree.unflatten(structure, leaves)))(*leaves)


def _with_64_bits(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `vmap` of a traced function runs after its contexts have closed, and would truncate."""

    @jax.custom_batching.custom_vmap
    def wrapped(*args: Any) -> Any:
        with compat.enable_x64(True):
            return jax.jit(function)(*args)

    @wrapped.def_vmap
    def _(size: int, batched: list[bool], *args: Any) -> tuple[Any, Any]:
        axes = tuple(0 if flag else None for flag in batched)
        found = _with_64_bits(jax.vmap(function, axes, axis_size=size))(*args)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


@Program
def _narrow(
    problem: Problem, found: Solution, variable: Tree, tol: Any, *, integers: Any
) -> tuple[Solution, Tree]:
    """The solution in float32, unless its x is so large that rounding it spoils the fit."""
    rounded = _round(variable)
    if isinstance(problem, Composite):  # The intercept takes up the mean error of the rounded x.
        x, intercept = problem.unpack(rounded)
        intercept = intercept if problem.loss.is_complex else _round(intercept)
        found, rounded = found.replace(intercept=intercept), problem.pack(x, intercept)
    change, cost = _cost_of_rounding(problem, variable, rounded, found.objective)
    error = cost / HIDDEN
    is_lost = found.converged & (error > tol)
    found = found.replace(
        objective=found.objective + jnp.where(jnp.isfinite(change), change, 0),
        status=driver.mark_stalled(found.status, is_lost),
        primal_residual=jnp.where(is_lost, error, found.primal_residual),
        signature=jnp.full_like(found.signature, jnp.nan),  # A rounded state only warm-starts.
    )
    found = jax.tree.map(lambda a: a.astype(integers) if a.dtype == np.int64 else a, found)
    return cast((found, variable), jnp.float32)


def _round(tree: Tree) -> Tree:
    """Unlike two conversions, which a compiler may cancel, this always rounds."""
    return jax.tree.map(lambda leaf: jax.lax.reduce_precision(leaf, 8, 23), tree)


def _cost_of_rounding(
    problem: Problem, variable: Tree, rounded: Tree, objective: Array
) -> tuple[Array, Array]:
    """The change of the fit to the data, and the relative size of that or of the blocks' change.

    What rounding adds to rows of F x that should be zero is left out: no float32 x avoids it.
    """
    zero = jnp.zeros_like(objective)
    if isinstance(problem, Separable):
        change = jax.tree.map(jnp.subtract, problem.residual(rounded), problem.residual(variable))
        cost = absorption(problem, variable, change, problem.initial_state().units)
        return zero, ratio(cost, abs(objective))
    if not isinstance(problem, Composite):
        return zero, zero
    data = (t for t in problem.terms if is_misfit(t.penalty) and not t.penalty.constraint)
    fit = problem.replace(terms=tuple(data))
    exact, after, first = map(fit.value, (variable, rounded, problem.loss.start()))
    first = jnp.where(jnp.isfinite(first), abs(first), 0)
    narrow = cast((fit, rounded, fit.split(rounded)), jnp.float32)
    if (is_inexact := fits.is_any_inexact(*narrow)) is not None:
        first = jnp.where(is_inexact, 0, first)
    return after - exact, ratio(abs(after - exact), jnp.maximum(abs(objective), EXACT_FIT * first))
