"""Optimality conditions in the form that is differentiated.

For f(x) + r(F x), let z be the proximal map of t·r at F x + t λ. A solution is a zero of

    G(x, λ) = (∇f(x) + Fᵀ(λ + (F x − z)/t),  F x − z),

the gradient of the augmented Lagrangian. If J is the Jacobian of the proximal map and P = I − J,
the Jacobian of G is the symmetric matrix

    ⎡ H + Fᵀ P F/t   Fᵀ P ⎤
    ⎣ P F            −t J ⎦.

It is singular where the multiplier is not unique, but its null space then leaves x alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.implicit.smoothing import rounded
from jadmm.penalties.base import Penalty
from jadmm.utils.pytree import Pytree, Tree, epsilon, ratio, vdot

Unknown = tuple[Tree, tuple[Array, ...]]  # The variable and the multipliers.

EXACT_MARGIN = 0.05  # The share by which a multiplier moves inward where F x is exactly zero.


class Optimum(Pytree):
    """The parts of a solution that have derivatives. The intercept is optional."""

    variable: Tree
    multiplier: Tree
    objective: Array
    intercept: Array | None = None


class Conditions(Pytree):
    """G near one solution. Its own numbers are constants to differentiation."""

    def unknown(self, problem: Any, variable: Tree, multiplier: tuple[Array, ...]) -> Unknown:
        """G's argument at the solution. Any multipliers that it adds come last."""
        return variable, multiplier

    def residual(self, problem: Any, unknown: Unknown) -> Unknown:
        """G, up to a constant."""
        raise NotImplementedError

    def lagrangian(self, problem: Any, unknown: Unknown) -> Array:
        """A function whose derivative at a fixed `unknown` is that of the optimal value."""
        raise NotImplementedError

    def precondition(self, residual: Unknown) -> Unknown:
        """Applies an approximate inverse of diag(H + Fᵀ P F/t, t)."""
        raise NotImplementedError


class Contact(Pytree):
    """Where one proximal map is linearised: its step t, and its input F x + t λ."""

    step: Array
    point: Array

    def copy(self, penalty: Penalty, image: Array, dual: Array) -> Array:
        """z."""
        return penalty.prox(self.point + change(image + self.step * dual), self.step)

    def balance(self, penalty: Penalty, image: Array, dual: Array) -> tuple[Array, Array]:
        """λ + (F x − z)/t and F x − z, less what is left of F x − z at the solution."""
        gap = change(image - self.copy(penalty, image, dual))
        return dual + gap / self.step, gap

    def lagrangian(self, penalty: Penalty, image: Array, dual: Array) -> Array:
        """r(z) + ⟨λ, F x − z⟩ + ‖F x − z‖²/2t. Here z follows a kink or a bound that moves."""
        z = self.copy(penalty, image, dual)
        coupling = vdot(dual + change(image - z) / (2 * self.step), change(image - z))
        return coupling if penalty.constraint else coupling + penalty.value(z)


class SmoothContact(Contact):
    """With barriers of weight `smoothing`. G then keeps its value, so that it can be solved."""

    smoothing: Array

    def copy(self, penalty: Penalty, image: Array, dual: Array) -> Array:
        return rounded(penalty, self.smoothing).prox(image + self.step * dual, self.step)

    def balance(self, penalty: Penalty, image: Array, dual: Array) -> tuple[Array, Array]:
        gap = image - self.copy(penalty, image, dual)
        return dual + gap / self.step, gap


def change(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)


def along(
    function: Callable[[Any, Tree], Tree], problem: Any, moving: dict, x: Tree, dx: Tree = None
) -> Tree:
    """The derivative of function(problem, x), given that of some of the problem's leaves, and
    perhaps of x. What stays fixed takes no work."""
    structure: Any
    leaves, structure = jax.tree.flatten(problem)

    def moved(values: dict[int, Array], point: Tree) -> Tree:
        changed = structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves))
        return function(changed, x if dx is None else point)

    primals = {index: leaves[index] for index in moving}, None if dx is None else x
    return jax.jvp(moved, primals, (moving, dx))[1]


def contact(
    penalty: Penalty, image: Array, dual: Array, step: Array, smoothing: Any = None
) -> Contact:
    """The contact at a solution.

    Of many valid multipliers a solver tends to return an extreme one. That puts the point on the
    threshold of the proximal map, where rounding would decide whether a zero is held at zero. So
    λ is drawn inward wherever F x is zero to within the solve's accuracy, which F x − z shows.
    """
    point = image + step * dual
    if smoothing is not None:
        return SmoothContact(step, point, smoothing)
    noise = jnp.max(abs(image - penalty.prox(point, step)) / jnp.sqrt(step), initial=0)
    reach = jnp.max(abs(dual) * jnp.sqrt(step), initial=0)
    margin = jnp.clip(3 * ratio(noise, reach), 16 * epsilon(image), EXACT_MARGIN)
    inner = image + (1 - jnp.where(image == 0, EXACT_MARGIN, margin)) * step * dual
    return Contact(step, jnp.where(penalty.prox(inner, step) == 0, inner, point))
