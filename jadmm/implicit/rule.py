"""The derivative rule of a solution, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jadmm.implicit import composite, face, lanes, separable
from jadmm.implicit.conditions import Conditions, Optimum, Unknown, along
from jadmm.implicit.minres import minres
from jadmm.problems import Composite, Problem
from jadmm.utils import loops
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Tree, vdot, where


@jax.custom_jvp
def with_derivatives(problem: Problem, optimum: Optimum, units: Tree) -> Optimum:
    """Returns `optimum`, as a function of `problem`. It costs nothing until differentiated."""
    return optimum


def _rule(primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    problem, _, units = primals
    # Not the argument, so that this rule has derivatives. Reverse mode through a `scan` would
    # inline the call and lose them, unless a checkpoint shields it; and it unwraps the outer one.
    optimum = jax.checkpoint(jax.checkpoint(with_derivatives))(*primals)
    structure: Any = jax.tree.structure(problem)
    moving = {
        index: change
        for index, change in enumerate(structure.flatten_up_to(tangents[0]))
        if not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, jnp.floating)
    }
    return optimum, _tangent(problem, optimum, units, moving)


@Program
def _tangent(problem: Problem, optimum: Optimum, units: Tree, moving: dict[int, Array]) -> Optimum:
    """The change of the optimum, given that of some of the problem's leaves."""
    is_sound = jnp.isfinite(optimum.objective + vdot(optimum.multiplier, optimum.multiplier))

    def linear(numbers: tuple, moving: dict[int, Array]) -> Optimum:
        problem, optimum, units = numbers
        route: Any = face.tangent if face.applies(problem, optimum.variable) else _by_conditions
        found = route(problem, optimum, units, moving)
        if optimum.intercept is None:
            return found
        move = optimum.variable, found.variable
        return found.replace(intercept=along(lambda p, x: p.unpack(x)[1], problem, moving, *move))

    # For a second derivative, whose tangents of an unsound optimum are NaN.
    optimum = where(is_sound, optimum, jax.lax.stop_gradient(optimum))
    with loops.varying_like(problem):
        return lanes.isolated(linear, is_sound, (problem, optimum, units), moving)


def _by_conditions(problem: Problem, optimum: Optimum, units: Tree, moving: dict) -> Optimum:
    point = optimum.variable, optimum.multiplier
    conditions: Any = (composite if isinstance(problem, Composite) else separable).conditions
    near = conditions(*jax.lax.stop_gradient((problem, *point, units)))
    unknown = near.unknown(problem, *point)

    def effects(problem: Any, unknown: Unknown) -> tuple[Unknown, Array]:
        return near.residual(problem, unknown), near.lagrangian(problem, unknown)

    push, objective = along(effects, problem, moving, unknown)
    x, multiplier = _restore_balance(near, problem, unknown, push)
    return Optimum(x, multiplier[: len(optimum.multiplier)], objective)


with_derivatives.defjvp(_rule, symbolic_zeros=True)


def _restore_balance(near: Conditions, problem: Any, unknown: Unknown, push: Unknown) -> Unknown:
    """The change of the unknown that cancels a change `push` of the conditions."""
    flat, unflatten = ravel_pytree(unknown)

    def flattened(function: Callable[[Unknown], Unknown]) -> Callable[[Array], Array]:
        return lambda v: ravel_pytree(function(unflatten(v)))[0]

    jacobian = jax.linearize(flattened(lambda u: near.residual(problem, u)), flat)[1]

    def solve(apply: Callable[[Array], Array], rhs: Array) -> Array:
        with loops.varying_like(rhs):
            return minres(apply, flattened(near.precondition), rhs)

    rhs = -ravel_pytree(push)[0]
    return unflatten(jax.lax.custom_linear_solve(jacobian, rhs, solve, symmetric=True))
