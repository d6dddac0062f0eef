"""Cox's proportional hazards."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.linalg.recurrences import discounted_sums, running_max
from jadmm.linalg.system import DENSE_CHOICE
from jadmm.losses.arguments import linear_model
from jadmm.losses.base import Loss
from jadmm.losses.linear import LinearModel
from jadmm.losses.offsets import without_offset
from jadmm.losses.pointwise import Pointwise
from jadmm.operators import Operator
from jadmm.operators.dense import Dense
from jadmm.operators.gram import Gram
from jadmm.utils.checks import as_float, checked, finite, is_concrete, one_of
from jadmm.utils.inputs import as_numpy, as_times, from_frame, unmasked, without_missing
from jadmm.utils.padding import namespace
from jadmm.utils.pytree import Pytree, Requirement, positive
from jadmm.utils.sharding import is_distributed
from jadmm.utils.types import Data


class Hazard(Pointwise):
    """What `Cox` is as a loss. Its y is 1 for an event and 0 for a censored time."""

    nonnegative = False

    def check_targets(self, y: Any) -> list[Requirement]:
        return [((y == 0) | (y == 1), "event must be 1 or True for an event, and else 0 or False")]


class RiskSets(Pytree):
    """Who is at risk at each time.

    Attributes:
        order: The rows, from the latest time to the earliest.
        first: For each row, the place in that order at which its ties begin; they end at `last`.
        unit: The factor that turns the loss's weights back into the user's.
    """

    time: Array
    order: Array
    first: Array
    last: Array
    unit: Array

    def peaks(self, t: Array, counts: Array) -> Array:
        """For each row, the highest t that counts and is at risk; if none is, the next to be."""
        t, counts = t[self.order], counts[self.order]
        first = t[jax.lax.argmax(counts, 0, jnp.int32)]
        return running_max(jnp.where(counts, t, first))[self.last]

    def later(self, values: Array, peaks: Array) -> Array:
        """For each row i, Σ valuesⱼ·exp(peaksⱼ − peaksᵢ) over the rows whose time is no earlier."""
        return _rescaled_sums(values[self.order], peaks[self.order])[self.last]

    def earlier(self, values: Array, peaks: Array) -> Array:
        """For each row i, Σ valuesⱼ·exp(peaksᵢ − peaksⱼ) over the rows whose time is no later."""
        order = self.order[::-1]
        return _rescaled_sums(values[order], -peaks[order])[len(values) - 1 - self.first]

    def requirements(self) -> list[Requirement]:
        return [finite("time", self.time)]


def _rescaled_sums(values: Array, logs: Array) -> Array:
    """The running sums of values·exp(logs), each over its own exp(logs), which never fall."""
    return discounted_sums(jnp.exp(-jnp.diff(logs, prepend=logs[:1])), values)


class Cox(LinearModel):
    """Its `bends` lie above the Hessian in the predictions, and stand in for it if x is long."""

    risk: RiskSets = None  # type: ignore[assignment]

    has_diagonal_hessian = property(lambda self: self.shape[0] > DENSE_CHOICE)

    def _parts(self, prediction: Array) -> tuple[Array, Array, Array]:
        """The loss, and each row's expected and observed events times its weight.

        Each risk set is measured against its own highest hazard, since one scale for all would
        lose the others. The weights enter as factors alone, so that zero has its derivative.
        """
        t, weight = self.shifted(prediction), jnp.broadcast_to(self.weight, self.y.shape)
        peaks = self.risk.peaks(jax.lax.stop_gradient(t), weight > 0)
        # Only a row of weight zero can be above its peak, and it must not give 0·∞.
        hazards = weight * jnp.exp(jnp.minimum(t - peaks, math.log(jnp.finfo(t.dtype).max) / 2))
        at_risk = self.risk.later(hazards, peaks)
        events, at_risk = jnp.where(at_risk > 0, weight * self.y, 0), positive(at_risk)
        value = jnp.sum(events * (jnp.log(self.risk.unit * at_risk) + (peaks - t)))
        return value, hazards * self.risk.earlier(events / at_risk, peaks), events

    def _predict(self, x: Array) -> Array:
        return self.design.apply(x)

    def _total(self, prediction: Array) -> Array:
        return self._parts(prediction)[0]

    def at_prediction(self, prediction: Array) -> tuple[Array, Array]:
        value, expected, observed = self._parts(prediction)
        return value, expected - observed

    def bends(self, prediction: Array) -> Array:
        return self._parts(prediction)[1]

    def hessian(self, x: Array) -> Gram:
        t = self._predict(x)
        return Gram(self.design, self.bends(t) if self.has_diagonal_hessian else Bends(self, t))

    def curvature(self) -> Gram:
        return Gram(self.design, self.bends(jnp.zeros_like(self.y)))

    def targets(self) -> np.ndarray:
        return np.column_stack([self.risk.time, self.y])

    def held_out(self, prediction: Array, train: Array, test: Array) -> Array:
        """What the rows `test` add to the loss of the rows `train`, for a weight of one.

        See Verweij and van Houwelingen, "Cross-validation in survival analysis".
        """
        both, fitted = (
            self.replace(weight=self.weight * s)._total(prediction) for s in (train + test, train)
        )
        return (both - fitted) / jnp.sum(self.weight * test)


class Bends(Operator):
    """The Hessian in the predictions."""

    loss: Cox
    prediction: Array

    def apply(self, x: Array) -> Array:
        return jax.jvp(lambda t: self.loss.at_prediction(t)[1], (self.prediction,), (x,))[1]

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


def cox(
    X: Data | Operator,
    time: Data,
    event: Data,
    *,
    sample_weight: Data | None = None,
    intercept: bool = False,
    reduction: str = "mean",
    offset: Data | None = None,
) -> Loss:
    """The negative log partial likelihood Σᵢ eventᵢ·(log Σⱼ exp(tⱼ) − tᵢ), over timeⱼ >= timeᵢ.

    Ties are Breslow's, and "mean" divides by the rows. See Cox, "Regression models and life
    tables".
    <https://doi.org/10.1111/j.2517-6161.1972.tb00899.x>

    The derivative in a sample weight of 0 is one-sided. For an event with nobody else at risk that
    would be −∞, and 0 is given.

    Args:
        X: As for `least_squares`, and so are `reduction` and `offset`.
        time: When each row's event or censoring happened: numbers, dates or durations.
        event: 1 or True where the event was seen.
        sample_weight: A weight of 2 counts as two such rows.
        intercept: Must be False, since the baseline hazard absorbs one.

    Returns:
        The loss.

    >>> print(cox([[1.0], [2.0]], [5.0, 3.0], [1, 1], reduction="sum").value(jnp.zeros(1)).round(4))
    0.6931
    """
    one_of("reduction", reduction, "mean", "sum")
    if intercept:
        raise ValueError("cox has no intercept, since the baseline hazard absorbs it")
    (time, has_time), (event, has_event) = unmasked("time", time), unmasked("event", event)
    if np.shape(time) != np.shape(event) or np.shape(time)[1:] not in ((), (1,)):
        shapes = np.shape(time), np.shape(event)
        raise ValueError(f"time and event must each have one entry a row, got shapes {shapes}")
    for seen in (has_time, has_event):
        if seen is not None:
            sample_weight = seen * (
                1 if sample_weight is None else as_numpy("sample_weight", sample_weight)
            )
    if sample_weight is not None and is_concrete(sample_weight):
        time = without_missing(time, np.ravel(sample_weight) == 0)
    X = without_offset(from_frame("X", X), sample_weight)[0]
    loss: Any = linear_model(Hazard(), X, event, sample_weight, False, "sum", offset)
    if loss.y.ndim != 1:
        raise ValueError(f"event must be a vector, got shape {loss.y.shape}")
    design = loss.design
    xp = namespace(loss.weight, *jax.tree.leaves(design))
    weight = xp.broadcast_to(xp.asarray(loss.weight), loss.y.shape)
    unit = xp.sum(weight) if reduction == "mean" else xp.ones((), weight.dtype)
    if isinstance(design, Dense):  # It changes no value, but tightens the bound on the Hessian.
        array = xp.asarray(design.array)
        design = design.replace(
            array=as_float("X", array - (weight / xp.sum(weight))[None] @ array)
        )
    risk = _risk_sets(time, as_float("weight", unit))
    fields = loss.pointwise, design, loss.y, as_float("weight", weight / unit), None, loss.shape
    return Cox(*fields, loss.offset, loss.layout, checked(risk))


def _risk_sets(time: Any, unit: Array) -> RiskSets:
    """Concrete times are ranked before any rounding, which could tie them."""
    if (dates := as_times("time", time)) is not None:
        time = (dates - dates.min()).astype(np.int64)
    stays = not is_concrete(time) or (isinstance(time, Array) and not is_distributed(time))
    time = time if stays else as_numpy("time", time)
    xp, rounded = namespace(time), as_float("time", time).astype(unit.dtype).ravel()
    time = xp.ravel(xp.asarray(time))
    order = xp.argsort(time)
    first, last = (
        len(time) - xp.searchsorted(time[order], time, side=s) for s in ("right", "left")
    )
    index = jax.device_put([a.astype(np.int32) for a in (order[::-1], first, last - 1)])
    return RiskSets(rounded, *index, unit)  # type: ignore[call-arg]
