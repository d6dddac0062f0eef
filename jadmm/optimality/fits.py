"""The parts of an objective that compare x with data: losses and shifted terms, however spelled."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.losses.linear import SampleLosses
from jadmm.losses.several import NoLoss, Total
from jadmm.optimality.scales import is_misfit, weighed_rows
from jadmm.penalties.algebra import core
from jadmm.penalties.base import Penalty, Term
from jadmm.penalties.entrywise import Magnitude, SquaredL2
from jadmm.penalties.matrices import Spectral
from jadmm.problems.composite import Composite
from jadmm.utils.pytree import epsilon

ROUNDINGS = 4
NEARLY_EXACT = 160  # Roundings of a residual. Under this, rounding x can cost 1% of its square.


def is_any_inexact(problem: Composite, x: Array, images: Sequence[Array]) -> Array | None:
    """Whether one of several fits is above its own rounding; None if there are not several.

    The rounding of a heavy fit is then no excuse, since it can exceed the whole of a slight one.
    """
    loss, pairs = problem.loss, zip(problem.splits, images, strict=True)
    data = [(s, u) for s, u in pairs if is_misfit(s.penalty) and not s.penalty.constraint]
    has_loss = loss.smooth and not isinstance(loss, NoLoss)
    if len(data) + has_loss + isinstance(loss, Total) < 2:
        return None

    def values(x: Array, images: list[Array]) -> Array:
        own = loss.values(x) if isinstance(loss, Total) else [loss.value(x)] * has_loss
        others = [split.penalty.value(u) for (split, _), u in zip(data, images, strict=True)]
        return abs(jnp.stack(own + others))

    now = values(x, [_forgiven(split, x, image) for split, image in data])
    first = values(loss.start(), [split.operator.apply(loss.start()) for split, _ in data])
    return jnp.any(now > (NEARLY_EXACT * epsilon(x)) ** 2 * jnp.nan_to_num(first, posinf=0))


def is_exact(problem: Composite, x: Array, images: Sequence[Array], loss: Array) -> Any:
    """Whether every part of the objective is at its least, once each row's rounding is forgiven.

    At a kink the multipliers then say nothing, since each residual's sign is noise.
    """
    soft = [(s, u) for s, u in zip(problem.splits, images, strict=True) if not s.penalty.constraint]
    targets = [_target(split.penalty) for split, _ in soft]
    has_data = any(is_misfit(split.penalty) for split, _ in soft)
    if not has_data or any(t is None for t in targets) or not problem.loss.is_nonnegative:
        return False
    found = loss == 0
    for (split, image), target in zip(soft, targets, strict=True):
        target = jnp.broadcast_to(target, image.shape).astype(x.dtype)  # type: ignore[arg-type]
        found &= split.penalty.value(_forgiven(split, x, image)) <= split.penalty.value(target)
    return found


def _forgiven(split: Term, x: Array, image: Array) -> Array:
    """F x, with the data in each row that is within rounding of it."""
    if not is_misfit(split.penalty) or (target := _target(split.penalty)) is None:
        return image
    target = jnp.broadcast_to(target, image.shape).astype(x.dtype)
    size = abs(target) + jnp.sqrt(split.operator.row_norms(x * x))
    # Centring cancels a row's own size, so add a typical one's. Those of no weight may be fill.
    counts = (size > 0) & (weighed_rows(split.penalty, image) > 0)
    size += jnp.nan_to_num(jnp.exp(jnp.mean(jnp.log(size), where=counts)))
    return jnp.where(abs(image - target) <= ROUNDINGS * epsilon(x) * size, target, image)


def _target(penalty: Penalty) -> Any:
    """Where the penalty is least; None if that is not known."""
    if isinstance(penalty, SampleLosses):
        return penalty.y if penalty.pointwise.of_residual else None
    if (least := penalty.least_at()) is None:
        return 0 if penalty.has_kink or isinstance(penalty, SquaredL2) else None
    inner = core(penalty)  # A shift alone does not make it least there: a barrier is infinite.
    inner = inner.penalty if isinstance(inner, Spectral) else inner
    is_known = inner.has_kink or isinstance(inner, Magnitude) or inner.least_at() is not None
    return least if is_known else None
