"""The optimality conditions of a composite problem, in the form that is differentiated.

With zᵢ the proximal map of t·rᵢ at Fᵢ x + t λᵢ, a solution is a zero of

    G(x, λ) = (∇f(x) + Σ Fᵢᵀ(λᵢ + (Fᵢ x − zᵢ)/t),  Fᵢ x − zᵢ),

the gradient of the augmented Lagrangian. If J is the Jacobian of the proximal map and P = I − J,
the Jacobian of G is the symmetric matrix

    ⎡ H + Fᵀ P F/t   Fᵀ P ⎤
    ⎣ P F            −t J ⎦.

It is singular where the multiplier is not unique, but its null space then leaves x alone. The
preconditioner diag(H + Fᵀ P F/t, t) draws the other eigenvalues to ±1 as t shrinks, however
ill-conditioned H is.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.linalg.iterative import ConjugateGradients
from jadmm.operators.base import Identity, Operator
from jadmm.operators.gram import Gram
from jadmm.penalties.base import Penalty, Term
from jadmm.problems import Composite
from jadmm.problems.optimality import Units, certificate_step, floor_share
from jadmm.utils.pytree import Pytree, epsilon, vdot

Unknown = tuple[Array, tuple[Array, ...]]  # x and the multipliers.

EXACT_MARGIN = 0.05  # The share by which a multiplier moves inward where F x is exactly zero.


class Contact(Pytree):
    """Where one split's proximal map is linearised.

    Attributes:
        step: t.
        point: The map's input, Fᵢ x + t λᵢ moved off any kink of the map.
        stiffness: P/t if that is diagonal, and otherwise 1/t.
    """

    step: Array
    point: Array
    stiffness: Array


class Conditions(Pytree):
    """G near one solution. Its own numbers are constants to differentiation."""

    contacts: tuple[Contact, ...]
    factor: linalg.Factor

    def residual(self, problem: Composite, unknown: Unknown) -> Unknown:
        """G, up to a constant."""
        x, multiplier = unknown
        gaps, duals = [], []
        parts = zip(problem.splits, self.contacts, problem.split(x), multiplier, strict=True)
        for split, contact, image, dual in parts:
            point = contact.point + _change(image + contact.step * dual)
            gaps.append(_change(image - split.penalty.prox(point, contact.step)))
            duals.append(dual + gaps[-1] / contact.step)
        return problem.smooth(x)[1] + problem.pull(tuple(duals)), tuple(gaps)

    def lagrangian(self, problem: Composite, unknown: Unknown) -> Array:
        """A function with the optimal value's derivative in the problem, at a fixed `unknown`."""
        x, multiplier = unknown
        total = problem.smooth(x)[0]
        parts = zip(problem.splits, self.contacts, problem.split(x), multiplier, strict=True)
        for split, contact, image, dual in parts:
            # z follows a kink or a bound that moves with the problem's numbers.
            point = contact.point + _change(image + contact.step * dual)
            z = split.penalty.prox(point, contact.step)
            total += vdot(dual + _change(image - z) / (2 * contact.step), image - z)
            total += 0 if split.penalty.constraint else split.penalty.value(z)
        return total

    def precondition(self, residual: Unknown) -> Unknown:
        gaps = zip(residual[1], self.contacts, strict=True)
        return self.factor.solve(residual[0]), tuple(gap / contact.step for gap, contact in gaps)


def _change(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)


def conditions(problem: Composite, unknown: Unknown, units: Units, error: Array) -> Conditions:
    """The conditions near a solution whose relative residuals are `error`."""
    problem, (x, multiplier), units, error = jax.lax.stop_gradient((problem, unknown, units, error))
    hessian = _hessian(problem, x, units)
    images = problem.split(x)
    shapes = [Gram(split.operator, u) for split, u in zip(problem.splits, images, strict=True)]
    # A short step pays only if the matrix that it stiffens is factored exactly.
    exact = linalg.choose([*hessian, *shapes], x) != "cg"
    margin = jnp.clip(30 * error, epsilon(x) ** 0.5, EXACT_MARGIN)
    contacts = tuple(
        _contact(split, image, dual, step, margin, exact)
        for split, image, dual, step in zip(
            problem.splits, images, multiplier, units.steps, strict=True
        )
    )
    grams = [Gram(s.operator, c.stiffness) for s, c in zip(problem.splits, contacts, strict=True)]
    factor = linalg.factor([*hessian, *grams], epsilon(x) ** 0.375 * units.curvature, x)
    if isinstance(factor, ConjugateGradients):  # MINRES needs a fixed linear map.
        factor = factor.preconditioner
    return Conditions(contacts, factor)


def _hessian(problem: Composite, x: Array, units: Units) -> list[Gram]:
    """A positive semidefinite stand-in for H."""
    if not problem.loss.smooth:
        return []
    gram = problem.loss.hessian(x)
    indefinite = isinstance(gram.weight, Operator) and not problem.loss.convex
    return [Gram(Identity(), units.curvature) if indefinite else gram]


def _contact(
    split: Term, image: Array, dual: Array, natural: Array, margin: Array, exact: bool
) -> Contact:
    penalty, step = split.penalty, certificate_step(split, natural)
    point = _off_the_kink(penalty, image, dual, step, margin)
    if not penalty.entrywise:
        return Contact(step, point, 1 / step)
    if exact and penalty.convex:  # The same z and subgradient, at a shorter step.
        z, share = penalty.prox(point, step), floor_share(point)
        point, step = z + share * (point - z), share * step
    slope = jax.jvp(lambda v: penalty.prox(v, step), (point,), (jnp.ones_like(point),))[1]
    return Contact(step, point, abs(1 - slope) / step)


def _off_the_kink(penalty: Penalty, image: Array, dual: Array, step: Any, margin: Array) -> Array:
    """F x + t λ, with λ drawn inward wherever F x is zero to within the solve's accuracy.

    Of many valid multipliers a solver tends to return an extreme one. That puts the point on the
    threshold of the proximal map, where rounding would decide whether a zero is held at zero.
    """
    inner = image + (1 - jnp.where(image == 0, EXACT_MARGIN, margin)) * step * dual
    return jnp.where(penalty.prox(inner, step) == 0, inner, image + step * dual)
