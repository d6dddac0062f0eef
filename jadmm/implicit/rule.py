"""The derivative rule of a solution, by the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jadmm.implicit import composite, lanes, reduced
from jadmm.implicit.conditions import Optimum, Unknown, along
from jadmm.implicit.newton import centered, conditions, newton_step
from jadmm.implicit.options import EXACT, Derivative
from jadmm.problems import Problem
from jadmm.utils import loops
from jadmm.utils.checks import is_valid
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Tree, vdot, where


@jax.custom_jvp
def with_derivatives(
    problem: Problem, optimum: Optimum, units: Tree, options: Derivative = EXACT
) -> Optimum:
    """Returns `optimum`, as a function of `problem`. It costs nothing until differentiated."""
    return optimum


def _rule(primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    problem, given, units, options = primals
    # Not the argument, so that this rule has derivatives. Reverse mode through a `scan` would
    # inline the call and lose them, unless a checkpoint shields it; and it unwraps the outer one.
    shielded = jax.checkpoint(jax.checkpoint(with_derivatives))
    optimum = shielded(*primals)
    structure: Any = jax.tree.structure(problem)
    moving = {
        index: change
        for index, change in enumerate(structure.flatten_up_to(tangents[0]))
        if not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, jnp.floating)
    }
    if options.smoothing is None:
        return optimum, _tangent(problem, optimum, units, moving, options)
    # The optimal value is differentiable without any smoothing.
    exact = _tangent(problem, optimum, units, moving, options.replace(smoothing=None))
    center = _centered(*jax.lax.stop_gradient((problem, given, units, options.smoothing)))
    found = _tangent(problem, shielded(problem, center, units, options), units, moving, options)
    return optimum, found.replace(objective=exact.objective)


with_derivatives.defjvp(_rule, symbolic_zeros=True)


@Program
def _centered(problem: Problem, optimum: Optimum, units: Tree, smoothing: Array) -> Optimum:
    with loops.varying_like(problem):
        return centered(problem, optimum, units, smoothing)


@Program
def _tangent(
    problem: Problem, optimum: Optimum, units: Tree, moving: dict[int, Array], options: Derivative
) -> Optimum:
    """The change of the optimum, given that of some of the problem's leaves."""
    is_sound = jnp.isfinite(optimum.objective + vdot(optimum.multiplier, optimum.multiplier))
    is_sound &= is_valid(options)

    def linear(numbers: tuple, moving: dict[int, Array]) -> Optimum:
        problem, optimum, units, options = numbers
        is_flat = options.smoothing is None and reduced.applies(problem, optimum.variable)
        route: Any = reduced.tangent if is_flat else _by_conditions
        found = route(problem, optimum, units, moving, options)
        move = optimum.variable, found.variable
        if composite.has_denoiser(problem):  # A fixed point minimises nothing.
            found = found.replace(objective=along(composite.finite_value, problem, moving, *move))
        if optimum.intercept is None:
            return found
        return found.replace(intercept=along(lambda p, x: p.unpack(x)[1], problem, moving, *move))

    # For a second derivative, whose tangents of an unsound optimum are NaN.
    optimum = where(is_sound, optimum, jax.lax.stop_gradient(optimum))
    with loops.varying_like(problem):
        return lanes.isolated(linear, is_sound, (problem, optimum, units, options), moving)


def _by_conditions(
    problem: Problem, optimum: Optimum, units: Tree, moving: dict, options: Derivative
) -> Optimum:
    point = optimum.variable, optimum.multiplier
    near = conditions(problem, point, units, options.smoothing)
    unknown = near.unknown(problem, *point)

    def effects(problem: Any, unknown: Unknown) -> tuple[Unknown, Array]:
        return near.residual(problem, unknown), near.lagrangian(problem, unknown)

    push, objective = along(effects, problem, moving, unknown)
    x, multiplier = newton_step(near, problem, unknown, push, options)
    return Optimum(x, multiplier[: len(optimum.multiplier)], objective)
