"""The optimality conditions of a composite problem, with one contact for each split.

The preconditioner factors H + Fᵀ P F/t as ADMM's x-update does. As t shrinks, that draws the
nonzero eigenvalues of the system to ±1, however ill-conditioned H is.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.implicit.conditions import Conditions, Contact, Unknown, contact
from jadmm.operators.base import Identity, Operator
from jadmm.operators.gram import Gram
from jadmm.optimality.scales import Units, floor_share
from jadmm.optimality.subgradients import certificate_step
from jadmm.penalties.base import Penalty
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.pytree import epsilon, where


class CompositeConditions(Conditions):
    contacts: tuple[Contact, ...]
    factor: linalg.Factor

    def residual(self, problem: Composite, unknown: Unknown) -> Unknown:
        x, multiplier = unknown
        parts = zip(self.contacts, problem.splits, problem.split(x), multiplier, strict=True)
        found = [near.balance(split.penalty, image, dual) for near, split, image, dual in parts]
        forces = problem.smooth(x)[1] + problem.pull(tuple(dual for dual, _ in found))
        return forces, tuple(gap for _, gap in found)

    def lagrangian(self, problem: Composite, unknown: Unknown) -> Array:
        x, multiplier = unknown
        parts = zip(self.contacts, problem.splits, problem.split(x), multiplier, strict=True)
        terms = (near.lagrangian(split.penalty, image, dual) for near, split, image, dual in parts)
        return sum(terms, problem.smooth(x)[0])

    def precondition(self, residual: Unknown) -> Unknown:
        gaps = zip(residual[1], self.contacts, strict=True)
        return self.factor.solve(residual[0]), tuple(gap / near.step for gap, near in gaps)


def conditions(
    problem: Composite, x: Array, multiplier: tuple[Array, ...], units: Units, smoothing: Any = None
) -> Conditions:
    """The conditions near a solution."""
    grams, images, contacts = _hessian(problem, x, units), problem.split(x), []
    shapes = [Gram(split.operator, u) for split, u in zip(problem.splits, images, strict=True)]
    # A short step pays only if the matrix that it stiffens is factored exactly.
    exact = linalg.is_exact([*grams, *shapes], x)
    for split, *pair, step in zip(problem.splits, images, multiplier, units.steps, strict=True):
        penalty = split.penalty
        near = contact(penalty, pair[0], pair[1], certificate_step(split, step), smoothing)
        if exact is not False and penalty.entrywise and penalty.convex and smoothing is None:
            short = _shortened(penalty, near)
            near = short if exact is True else where(exact, short, near)
        contacts.append(near)
        grams.append(Gram(split.operator, _stiffness(penalty, near)))
    # A few dozen solves do not repay an inverse.
    factor = linalg.factor(grams, epsilon(x) ** 0.375 * units.curvature, x, "direct", reuse=False)
    return CompositeConditions(tuple(contacts), factor.linear())


def has_denoiser(problem: Any) -> bool:
    return isinstance(problem, Composite) and not all(t.penalty.has_value for t in problem.terms)


def units_of(problem: Any, state: State) -> Any:
    """The state's units. A denoiser's fixed point holds only at the solver's own step."""
    if not has_denoiser(problem):
        return state.units
    parts = zip(problem.splits, state.units.steps, problem.penalty_parameters(state), strict=True)
    steps = tuple(step if split.penalty.has_value else 1 / beta for split, step, beta in parts)
    return state.units.replace(steps=steps)


def finite_value(problem: Composite, x: Array) -> Array:
    """The objective, less the constraints."""
    return problem.replace(terms=tuple(t for t in problem.terms if not t.penalty.constraint)).value(
        x
    )


def _hessian(problem: Composite, x: Array, units: Units) -> list[Gram]:
    """A positive semidefinite stand-in for H."""
    if not problem.loss.smooth:
        return []
    gram = problem.loss.hessian(x)
    indefinite = isinstance(gram.weight, Operator) and not problem.loss.convex
    return [Gram(Identity(), units.curvature) if indefinite else gram]


def _shortened(penalty: Penalty, near: Contact) -> Contact:
    """The same z and subgradient, at a shorter step."""
    z, share = penalty.prox(near.point, near.step), floor_share(near.point)
    return Contact(share * near.step, z + share * (near.point - z))


def _stiffness(penalty: Penalty, near: Contact) -> Array:
    """|P|/t if P is diagonal, and otherwise 1/t."""
    if not penalty.entrywise:
        return 1 / near.step
    ones = jnp.ones_like(near.point)
    slope = jax.jvp(lambda v: near.copy(penalty, v, 0 * ones), (near.point,), (ones,))[1]
    return abs(1 - slope) / near.step
