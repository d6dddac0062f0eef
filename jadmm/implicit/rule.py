"""The derivative rule of a solution, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jadmm.implicit import composite, separable
from jadmm.implicit.conditions import Conditions, Unknown
from jadmm.implicit.minres import minres
from jadmm.problems import Composite, Problem
from jadmm.utils import loops
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Pytree, Tree


class Optimum(Pytree):
    """The parts of a solution that have derivatives."""

    variable: Tree
    multiplier: Tree
    objective: Array


@jax.custom_jvp
def with_derivatives(problem: Problem, optimum: Optimum, units: Tree) -> Optimum:
    """Returns `optimum`, as a function of `problem`. It costs nothing until differentiated."""
    return optimum


def _rule(primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    problem, _, units = primals
    optimum = with_derivatives(*primals)  # Not the argument, so that this rule has derivatives.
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
    point = optimum.variable, optimum.multiplier
    conditions: Any = (composite if isinstance(problem, Composite) else separable).conditions
    with loops.varying_like(problem):
        near = conditions(*jax.lax.stop_gradient((problem, *point, units)))
    unknown = near.unknown(problem, *point)

    def effects(problem: Any) -> tuple[Unknown, Array]:
        return near.residual(problem, unknown), near.lagrangian(problem, unknown)

    push, objective = _along(effects, problem, moving)
    # Invalid input has NaN for its answer, but a quadratic's derivatives would not notice.
    validity = 1 + 0 * jax.lax.stop_gradient(optimum.objective)
    push, objective = jax.tree.map(lambda leaf: validity * leaf, (push, objective))
    x, multiplier = _restore_balance(near, problem, unknown, push)
    return Optimum(x, multiplier[: len(optimum.multiplier)], objective)


with_derivatives.defjvp(_rule, symbolic_zeros=True)


def _along(function: Callable[[Any], Tree], problem: Problem, moving: dict[int, Array]) -> Tree:
    """The derivative, with no work for the leaves that stay fixed."""
    structure: Any
    leaves, structure = jax.tree.flatten(problem)

    def moved(values: dict[int, Array]) -> Tree:
        return function(structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(moved, ({index: leaves[index] for index in moving},), (moving,))[1]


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
