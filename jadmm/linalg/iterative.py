"""Preconditioned conjugate gradients, for matrices with no structure to factor."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.linalg.base import Factor, total_apply
from jadmm.operators.gram import Gram
from jadmm.utils import loops
from jadmm.utils.pytree import ratio, static, vdot

Map = Callable[[Array], Array]


class ConjugateGradients(Factor):
    """Solves with shift + Σ grams to a relative residual.

    The right-hand sides are residuals of the outer method, so a fixed relative accuracy becomes
    an absolute one that tightens as that method converges.
    """

    grams: Sequence[Gram]
    shift: Array
    preconditioner: Factor
    tolerance: float = static(default=1e-2)
    max_iter: int = static(default=200)

    def solve(self, rhs: Array) -> Array:
        def apply(x: Array) -> Array:
            return total_apply(self.grams, self.shift, x)

        def iterate(apply: Map, rhs: Array) -> Array:
            precondition = self.preconditioner.solve
            return conjugate_gradients(apply, precondition, rhs, self.tolerance, self.max_iter)

        return jax.lax.custom_linear_solve(apply, rhs, iterate, symmetric=True)


def conjugate_gradients(
    apply: Map, precondition: Map, rhs: Array, tolerance: float, max_iter: int
) -> Array:
    """Solves from zero, until the preconditioned residual has fallen by `tolerance`.

    `jax.scipy.sparse.linalg.cg` would divide by zero on a singular matrix, and test the residual
    in a norm that depends on the units of x.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size, count = carry
        image = apply(direction)
        curvature = vdot(direction, image)
        length = jnp.where(curvature > 0, size / curvature, 0)
        residual = residual - length * image
        smoothed = precondition(residual)
        new_size = jnp.where(curvature > 0, vdot(residual, smoothed), 0)
        new_direction = smoothed + ratio(new_size, size) * direction
        return x + length * direction, residual, new_direction, new_size, count + 1

    direction = precondition(rhs)
    size = vdot(rhs, direction)
    return loops.while_loop(
        lambda carry: (carry[3] > tolerance**2 * size) & (carry[4] < max_iter),
        step,
        (jnp.zeros_like(rhs), rhs, direction, size, jnp.zeros((), jnp.int32)),
    )[0]
