"""The exact proximal map of 1-D total variation, by a vectorised active-set method.

The minimiser of ½‖x − v‖² + Σ wᵢ|xᵢ₊₁ − xᵢ| is piecewise constant. Given the signs s of its jumps,
each run's value is a mean, and the multiplier is the running sum u = Σ(x − v). The signs are right
when |u| <= w within the runs and every jump has its sign. Each pass opens a jump at each peak of
|u| − w, and closes the jumps that came out with the wrong sign.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils import loops
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import epsilon

# A poor guess is corrected one jump a pass, but a cold start bisects: give the guess up in time.
FORGET_AFTER = 16
# Changing both signs at once can cycle. Settling the downward jumps between changes of the upward
# ones is policy iteration on an M-matrix, which cannot.
ALTERNATE_AFTER = 80
MAX_PASSES = 2000


def _run_means(values: Array, mass: Array, runs: Array) -> Array:
    pairs = jnp.stack([values, jnp.broadcast_to(mass, values.shape)], axis=1)
    options: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    sums = jnp.zeros_like(pairs).at[runs].add(pairs, indices_are_sorted=True, **options)
    return sums[:, 0].at[runs].get(**options) / sums[:, 1].at[runs].get(**options)


def _fit(v: Array, bounds: Array, jumps: Array, mass: Array) -> tuple[Array, Array]:
    """The x whose multiplier equals `bounds` at the jumps, and that multiplier less `bounds`."""
    runs = running_sum(jnp.pad(jumps, (1, 0)).astype(jnp.int32))
    target = mass * v + jnp.diff(jnp.pad(bounds, 1))
    x = _run_means(target, mass, runs)
    excess = mass * x - target
    if v.dtype == jnp.float32:  # A second pass removes the rounding of long sums.
        error = _run_means(excess, mass, runs)
        x, excess = x - error, excess - mass * error
    return x, running_sum(excess)


@jax.custom_jvp
def total_variation_prox(
    v: Array, w: Array, signs: Array, passes: Any = MAX_PASSES
) -> tuple[Array, Array, Array]:
    """Returns the minimiser, its multiplier and the signs of its jumps.

    Args:
        v: A vector.
        w: The weight of each difference, or one for all.
        signs: A guess of the signs, with v's dtype; zeros will do.
        passes: The most passes to make. Too few give an estimate, and signs to go on from.
    """
    return weighted_prox(v, w, signs, passes, jnp.ones((), v.dtype))


def weighted_prox(
    v: Array, w: Array, signs: Array, passes: Any, mass: Array
) -> tuple[Array, Array, Array]:
    """`total_variation_prox` in the norm Σ mass·(x − v)²."""
    guessed = jnp.any(signs != 0)

    def one_pass(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, signs, _, count = carry
        signs = jnp.where((count == FORGET_AFTER) & guessed, 0, signs)
        jumps = (signs != 0) | (w == 0)
        x, dual = _fit(v, w * signs, jumps, mass)
        # The sum should be zero at each jump and at the end, so there it shows its own rounding.
        noise = jnp.max(jnp.where(jnp.append(jumps, True), abs(dual), 0))
        dual = jnp.where(jumps, w * signs, dual[:-1])
        excess = jnp.pad(abs(dual) - w * (1 + 4 * epsilon(v)) - 2 * noise, 1)
        peak = (excess[1:-1] > 0) & (excess[1:-1] >= excess[:-2]) & (excess[1:-1] >= excess[2:])
        wrong = signs * jnp.diff(x) < -2 * epsilon(v) * abs(x[1:])
        new = jnp.where(peak, jnp.sign(dual), jnp.where(wrong, 0, signs))
        change = jnp.where(new == signs, 0, jnp.where(new + signs < 0, 2, 1))
        urgent = jnp.max(change, initial=0)
        new = jnp.where((count >= ALTERNATE_AFTER) & (change < urgent), signs, new)
        return x, dual, new, urgent > 0, count + 1

    start = (v, signs, signs, jnp.asarray(True), jnp.zeros((), jnp.int32))
    x, dual, signs, _, _ = loops.while_loop(
        lambda carry: carry[3] & (carry[4] < passes), one_pass, start
    )
    return x, dual, signs


@total_variation_prox.defjvp
def _total_variation_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    x, dual, signs = total_variation_prox(*primals)
    jumps, bounds = (signs != 0) | (primals[1] == 0), tangents[1] * signs
    x_dot, dual_dot = _fit(tangents[0], bounds, jumps, jnp.ones((), x.dtype))
    return (x, dual, signs), (x_dot, dual_dot[:-1] + bounds, jnp.zeros_like(signs))
