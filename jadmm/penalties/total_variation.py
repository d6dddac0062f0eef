"""The exact proximal map of 1-D total variation, by a vectorised active-set method.

The minimiser of ½‖x − v‖² + Σ wᵢ|xᵢ₊₁ − xᵢ| is piecewise constant. Given the signs s of its jumps,
each run's value is a mean, and the multiplier is the running sum u = Σ(x − v). The signs are right
when |u| <= w within the runs and every jump has its sign. Each pass opens a jump at each peak of
|u| − w, and closes the jumps that came out with the wrong sign.

On a CPU, the first signs of a long signal or a batch come from the taut string, and one pass then
confirms them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.platforms import by_platform, lane_by_lane
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import epsilon

# A poor guess is corrected one jump a pass, but a cold start bisects: give the guess up in time.
FORGET_AFTER = 16
# Changing both signs at once can cycle. Settling the downward jumps between changes of the upward
# ones is policy iteration on an M-matrix, which cannot.
ALTERNATE_AFTER = 80
MAX_PASSES = 2000
LONG = 2**12  # On fewer entries the passes take less time than the string takes to compile.
RESCANS = 12  # The string's steps for each entry. It takes 2 to 5, but on a slow ramp far more.


_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def run_indices(jumps: Array) -> Array:
    """For each entry, the number of its run."""
    return running_sum(jnp.pad(jumps, (1, 0)).astype(jnp.int32))


def run_sums(values: Array, runs: Array) -> Array:
    """The sum over each run, and then zeros."""
    return jnp.zeros_like(values).at[runs].add(values, indices_are_sorted=True, **_IN_BOUNDS)


def spread(values: Array, runs: Array) -> Array:
    """For each entry, the value of its run."""
    return values.at[runs].get(**_IN_BOUNDS)


def _run_means(values: Array, mass: Array, runs: Array) -> Array:
    sums = run_sums(jnp.stack([values, jnp.broadcast_to(mass, values.shape)], axis=1), runs)
    return spread(sums[:, 0], runs) / spread(sums[:, 1], runs)


def _fit(v: Array, bounds: Array, jumps: Array, mass: Array) -> tuple[Array, Array]:
    """The x whose multiplier equals `bounds` at the jumps, and that multiplier less `bounds`."""
    runs = run_indices(jumps)
    target = mass * v + jnp.diff(jnp.pad(bounds, 1))
    x = _run_means(target, mass, runs)
    excess = mass * x - target
    if v.dtype == jnp.float32:  # A second pass removes the rounding of long sums.
        error = _run_means(excess, mass, runs)
        x, excess = x - error, excess - mass * error
    return x, running_sum(excess)


@lane_by_lane
def _taut_string(v: Array, w: Array) -> Array:
    """The signs, by Condat's "A direct algorithm for 1D total variation denoising".

    A run grows while some level keeps |u| <= w. It ends where the bound that failed was set.
    """
    size, zero, first = len(v), jnp.zeros((), v.dtype), jnp.zeros((), jnp.int32)
    most, endless = min(RESCANS * size, 2**31 - 1), zero + jnp.inf

    def at(values: Array, k: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(values, k, keepdims=False, allow_negative_indices=False)

    def step(carry: tuple) -> tuple:
        signs, k, total, length, low, high, low_at, high_at, count = carry
        total, length = total + at(v, k), length + 1
        bound = jnp.where(k + 1 < size, at(w, k) if w.ndim else w, 0)
        least, greatest = (total - bound) / length, (total + bound) / length
        falls, rises = greatest < low, least > high
        ends, end = falls | rises, jnp.where(falls, low_at, jnp.where(rises, high_at, k))
        sign = jnp.where(falls, -1, jnp.where(rises, 1, zero))
        return (
            jax.lax.dynamic_update_index_in_dim(signs, sign, end, 0, allow_negative_indices=False),
            end + 1,
            jnp.where(ends, -sign * (at(w, end) if w.ndim else w), total),
            jnp.where(ends, 0, length),
            jnp.where(ends, -endless, jnp.where(least >= low, least, low)),
            jnp.where(ends, endless, jnp.where(greatest <= high, greatest, high)),
            jnp.where(least >= low, k, low_at),
            jnp.where(greatest <= high, k, high_at),
            count + 1,
        )

    start = jnp.zeros_like(v), first, zero, zero, -endless, endless, first, first, first
    return loops.while_loop(lambda c: (c[1] < size) & (c[-1] < most), step, start)[0][:-1]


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
    return weighted_prox(v, w, _first_signs(v, w, signs), passes, jnp.ones((), v.dtype))


@jax.custom_batching.custom_vmap
def _first_signs(v: Array, w: Array, signs: Array) -> Array:
    return _by_string(v, w, signs) if len(v) >= LONG else signs


@_first_signs.def_vmap
def _first_signs_batched(size: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
    """Many short signals repay the string as one long one does."""
    if isinstance(size, int) and size * operands[0].shape[-1] < LONG:
        return operands[2], batched[2]
    return jax.vmap(_by_string, [0 if flag else None for flag in batched])(*operands), True


def _by_string(v: Array, w: Array, signs: Array) -> Array:
    def unless_guessed(v: Array, w: Array, signs: Array) -> Array:
        return when(jnp.all(signs == 0), lambda _: _taut_string(v, w), signs)

    return by_platform(v, w, signs, cpu=unless_guessed, accelerator=lambda *a: a[2])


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
    is_free = primals[1] == 0  # Such a jump needs no sign, until its weight grows.
    bounds = tangents[1] * jnp.where(is_free, jnp.sign(jnp.diff(x)), signs)
    runs, target = run_indices((signs != 0) | is_free), tangents[0] + jnp.diff(jnp.pad(bounds, 1))
    x_dot = spread(run_sums(target, runs), runs) / spread(run_sums(jnp.ones_like(x), runs), runs)
    dual_dot = running_sum(x_dot - target)[:-1] + bounds
    return (x, dual, signs), (x_dot, dual_dot, jnp.zeros_like(signs))
