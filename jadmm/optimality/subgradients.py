"""An exact pair z, λ ∈ ∂r(z) from a solver's inexact one, by one proximal step."""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.losses.linear import SampleLosses
from jadmm.optimality.scales import floor_share
from jadmm.penalties.algebra import Shifted
from jadmm.penalties.base import Penalty, Term, is_at_kink
from jadmm.penalties.nonconvex import Concave
from jadmm.utils.pytree import vdot


def certificate_step(split: Term, step: Array) -> Array:
    """The proximal step of the test. For a nonconvex penalty a long one would ask for more than
    stationarity."""
    if split.penalty.convex or not split.penalty.has_value:
        return step
    step = step * floor_share(step)
    if isinstance(split.penalty, Concave):  # A tiny column makes even that share long.
        step = jnp.minimum(step, 0.01 * jax.lax.stop_gradient(split.penalty.long_step()))
    return step


def consistent_pair(split: Term, image: Array, dual: Array, step: Array) -> tuple[Array, Array]:
    """A z and a λ ∈ ∂r(z), one proximal step from F x and the solver's multiplier."""
    penalty, step = split.penalty, certificate_step(split, step)
    point = image + step * dual
    z = penalty.prox(point, step)
    dual = (point - z) / step
    # A weight too small to survive the subtraction still counts off the kinks.
    if isinstance(penalty, SampleLosses):
        dual = jnp.clip(dual, *penalty.slopes(z))
    elif _is_smooth_off_kinks(penalty):
        dual = jnp.where(is_at_kink(penalty, z), dual, jax.grad(penalty.value)(z))
    elif penalty.has_domain:
        slope = jax.grad(penalty.value)(z)
        dual = jnp.where((dual == 0) & jnp.isfinite(slope), slope, dual)
    return z, dual


def _is_smooth_off_kinks(penalty: Penalty) -> bool:
    return (penalty.penalty if isinstance(penalty, Shifted) else penalty).smooth_off_zero


def lost_slope(penalty: Penalty, z: Array, dual: Array, value: Array) -> Array | None:
    """The part of r(z) that λ cannot account for, if it did not survive that subtraction.
    None where `consistent_pair` restores λ.

    Any subgradient has r(z) − r(t) ≤ ⟨λ, z − t⟩. Twice that leaves room for ordinary rounding.
    """
    if isinstance(penalty, SampleLosses) or penalty.has_domain or _is_smooth_off_kinks(penalty):
        return None
    least = penalty.least_at()
    t = jnp.broadcast_to(0 if least is None else least, z.shape).astype(z.dtype)
    rise = vdot(dual, z - t)
    return jnp.fmax(value - penalty.value(t) - rise - abs(rise), 0)
