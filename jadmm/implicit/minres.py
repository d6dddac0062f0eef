"""Preconditioned MINRES, for symmetric systems that may be indefinite and singular.

Paige and Saunders, "Solution of sparse indefinite systems of linear equations". The Lanczos
process builds a tridiagonal matrix, and Givens rotations keep its QR factorisation up to date.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.implicit.options import EXACT, Derivative, effort, is_solved
from jadmm.utils import loops
from jadmm.utils.control import any_lane
from jadmm.utils.pytree import epsilon, ratio, vdot

Map = Callable[[Array], Array]

MAX_STEPS = 20_000


class _Carry(NamedTuple):
    """Each pair holds the previous value and the current one."""

    x: Array
    basis: tuple[Array, Array]
    preconditioned: Array
    coupling: Array
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    residual: Array
    steps: Array
    goes_on: Array


def minres(apply: Map, precondition: Map, rhs: Array, options: Derivative = EXACT) -> Array:
    """Solves apply(x) = rhs for an array x; NaN if the system is inconsistent or too hard.

    `precondition` is positive definite, and brings the largest eigenvalues near one in size.
    """
    eps = epsilon(rhs)
    tol, limit = effort(options, eps**0.75, min(100 + 20 * rhs.size, MAX_STEPS))

    def normalised(v: Array) -> tuple[Array, Array, Array]:
        preconditioned = precondition(v)
        size = jnp.sqrt(abs(vdot(v, preconditioned)))
        divisor = jnp.where(size == 0, 1, size)
        return v / divisor, preconditioned / divisor, size

    def step(old: _Carry) -> _Carry:
        (c0, c1), (s0, s1) = old.cosines, old.sines
        image = apply(old.preconditioned) - old.coupling * old.basis[0]
        diagonal = vdot(image, old.preconditioned)
        v, preconditioned, coupling = normalised(image - diagonal * old.basis[1])

        lead = c1 * diagonal - c0 * s1 * old.coupling
        near, far = s1 * diagonal + c0 * c1 * old.coupling, s0 * old.coupling
        # This is ‖A r‖/‖r‖. Once it vanishes, further steps only drift along the null space.
        goes_on = old.goes_on & (lead**2 + (c1 * coupling) ** 2 > eps**1.2)
        pivot = jnp.sqrt(lead**2 + coupling**2)
        cosine, sine = lead / pivot, coupling / pivot
        direction = old.preconditioned - near * old.directions[1] - far * old.directions[0]
        direction = direction / pivot
        return _Carry(
            jnp.where(goes_on, old.x + cosine * old.residual * direction, old.x),
            (old.basis[1], v),
            preconditioned,
            coupling,
            (old.directions[1], direction),
            (c1, cosine),
            (s1, sine),
            residual := -sine * old.residual,
            old.steps + 1,
            goes_on & (abs(residual) > tol * size),
        )

    def unfinished(carry: _Carry) -> Array:
        # Lanes keep in step, so that `vmap` need not select every part of the carry.
        return any_lane(carry.goes_on) & (carry.steps < limit)

    v, preconditioned, size = normalised(rhs)
    zeros, zero = 0 * v, 0 * size
    start = _Carry(
        zeros,
        (zeros, v),
        preconditioned,
        zero,
        (zeros, zeros),
        (zero + 1, zero + 1),
        (zero, zero),
        size,
        jnp.zeros((), jnp.int32),
        size > 0,
    )
    end = loops.while_loop(unfinished, step, start)
    left = ratio(normalised(rhs - apply(end.x))[2], size)
    return jnp.where(is_solved(options, left, end.steps, tolerance(rhs)), end.x, jnp.nan)


def tolerance(like: Array) -> float:
    """The relative residual past which a system counts as unsolved."""
    return max(1e-3, epsilon(like) ** 0.25)
