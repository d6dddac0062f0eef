"""Preconditioned MINRES, for symmetric systems that may be indefinite and singular.

Paige and Saunders, "Solution of sparse indefinite systems of linear equations". The Lanczos
process builds a tridiagonal matrix, and Givens rotations keep its QR factorisation up to date.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm.utils import loops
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
    exhausted: Array


def minres(apply: Map, precondition: Map, rhs: Array) -> Array:
    """Solves apply(x) = rhs for a flat x; NaN if the system is inconsistent or too hard.

    `precondition` is positive definite, and brings the largest eigenvalues near one in size.
    """
    eps, limit = epsilon(rhs), min(100 + 20 * rhs.size, MAX_STEPS)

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
        exhausted = ~(jnp.hypot(lead, c1 * coupling) > eps**0.6)
        pivot = jnp.where(exhausted, jnp.inf, jnp.hypot(lead, coupling))
        cosine, sine = lead / pivot, coupling / pivot
        direction = old.preconditioned - near * old.directions[1] - far * old.directions[0]
        direction = direction / pivot
        return _Carry(
            old.x + cosine * old.residual * direction,
            (old.basis[1], v),
            preconditioned,
            coupling,
            (old.directions[1], direction),
            (c1, cosine),
            (s1, sine),
            -sine * old.residual,
            old.steps + 1,
            exhausted,
        )

    def unfinished(carry: _Carry) -> Array:
        return (abs(carry.residual) > eps**0.75 * size) & (carry.steps < limit) & ~carry.exhausted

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
        zero.astype(jnp.int32),
        size == 0,
    )
    x = loops.while_loop(unfinished, step, start).x
    error = ratio(normalised(rhs - apply(x))[2], size)
    return jnp.where(error <= max(1e-3, eps**0.25), x, jnp.nan)
