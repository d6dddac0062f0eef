"""A working set of samples, for a piecewise linear loss on many rows.

Away from a kink a sample's loss is linear, and so is the sum over all such samples. Once Newton's
steps have become short, each is preceded by a run of steps on the samples nearest a kink, with
that sum in place of the others. Until one of the others reaches a kink, these are the very steps
that the full problem would take.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.outer import reduce_residuals
from jadmm.losses.linear import LinearModel, SampleLosses
from jadmm.losses.pointwise import Deviation, Hinge
from jadmm.losses.quadratics import Quadratic
from jadmm.operators.base import Identity
from jadmm.operators.gram import Gram
from jadmm.operators.rows import has_rows
from jadmm.operators.some_rows import some_rows
from jadmm.penalties.base import Term
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils.control import when
from jadmm.utils.prefix import positions
from jadmm.utils.programs import entries
from jadmm.utils.pytree import Pytree, epsilon, where
from jadmm.utils.sharding import may_be_sharded
from jadmm.wrappers.base import Wrapper


class Runs(Pytree):
    """Whether the last step was short enough for a run, and the most steps that one may take."""

    is_due: Array
    length: Array


def has_many_samples(problem: Composite) -> bool:
    """Whether `Undecided` fits the loss, and would save more time than it takes."""
    loss = problem.loss
    if type(loss) is not LinearModel or not isinstance(loss.pointwise, Hinge | Deviation):
        return False
    if loss.as_term().penalty.offset is not None:  # type: ignore[attr-defined]
        return False
    is_tall = has_rows(loss.design) and loss.y.ndim == 1 and len(loss.y) > problem.like.size
    # Gathering rows from a sharded matrix would move them between devices.
    is_sharded = any(map(may_be_sharded, jax.tree.leaves(loss.design)))
    return is_tall and entries(loss.design) > settings.CHEAP_DATA and not is_sharded


class Undecided(Wrapper):
    """`NewtonMultipliers`, with most of its steps on the samples that are near a kink."""

    def start(self, problem: Any, state: State) -> tuple[State, Runs]:
        return state, Runs(jnp.asarray(False), jnp.full((), settings.SAMPLE_RUNS[1], jnp.float32))

    def moved(self, problem: Any, state: State, memory: Runs) -> Runs:
        return memory.replace(is_due=jnp.asarray(False))

    def advance(self, problem: Any, state: State, runs: Runs) -> tuple[State, Runs]:
        loss, capacity = problem.loss, _capacity(problem)
        sparing = problem.replace(loss=loss.replace(design=some_rows(loss.design, None)))
        if 3 * capacity > len(loss.y):
            return self.inner.step(sparing, state), runs
        state, runs = when(runs.is_due, functools.partial(self._run, problem), (state, runs))
        new = self.inner.step(sparing, state)
        distance, radius = _band(problem, new.z[-1])
        crossings = jnp.sum((distance > radius) & (abs(new.z[-1] - state.z[-1]) > distance))
        is_calm = crossings <= int(settings.CROSSINGS * capacity)
        length = jnp.minimum(runs.length + 0.5, settings.SAMPLE_RUNS[2])
        fits = jnp.sum(distance <= radius) <= capacity
        return new, Runs(is_calm & fits & (length >= settings.SAMPLE_RUNS[0]), length)

    def _run(self, problem: Any, carry: tuple[State, Runs]) -> tuple[State, Runs]:
        (state, runs), loss = carry, problem.loss
        distance, radius = _band(problem, state.z[-1])
        index = positions(distance <= radius, _capacity(problem))
        slopes = jnp.where(distance <= radius, 0, state.multiplier[-1])

        def pick(values: Array, fill: int = 0) -> Array:
            return values.at[index].get(mode="fill", fill_value=fill)

        zero, rows = jnp.zeros((), problem.dtype), some_rows(loss.design, index)
        others = Quadratic(Gram(Identity(), zero), state.x, zero, loss.design.adjoint(slopes))
        samples = Term(
            SampleLosses(loss.pointwise, pick(loss.y, 1), pick(loss.weight + 0 * loss.y)), rows
        )
        values, scales = _by_sample(state)
        start = _with_samples(state, list(map(pick, values)), [pick(a, 1) for a in scales])
        target = settings.SET_FORCING[1] * jnp.maximum(state.primal_residual, state.dual_residual)
        small = Composite(others, (*problem.splits[:-1], samples))
        length = runs.length.astype(jnp.int32)
        found, _ = reduce_residuals(self.inner, small, start, target, length, length)

        def put(whole: list[Array], parts: list[Array]) -> list[Array]:
            return [a.at[index].set(b, mode="drop") for a, b in zip(whole, parts, strict=True)]

        prediction, beta = loss.design.apply(found.x), problem.penalty_parameters(state)[-1]
        outside = [prediction, slopes, slopes, prediction + slopes / beta, values[-1]]
        new = _with_samples(found, *map(put, (outside, scales), _by_sample(found)))
        # A sample that passed a kink by less than the radius is in the next set, and does no harm.
        before, after = (loss.pointwise.value(t, loss.y) for t in (state.z[-1], prediction))
        error = after - before - slopes / loss.weight * (prediction - state.z[-1])
        depth = jnp.max(jnp.where((distance > radius) & (distance < jnp.inf), error, 0))
        is_kept, is_exact = depth <= radius, depth <= epsilon(depth) ** 0.5 * radius
        length = runs.length * jnp.where(is_exact, 2, jnp.where(is_kept, 0.7, 0.25)).astype(
            jnp.float32
        )
        return where(is_kept, new.replace(count=state.count), state), runs.replace(length=length)


def _capacity(problem: Any) -> int:
    """At a solution about one sample for each unknown lies on a kink."""
    return max(len(problem.loss.y) // settings.SAMPLE_SHARE, 3 * problem.like.size)


def _band(problem: Any, prediction: Array) -> tuple[Array, Array]:
    """Each sample's distance from a kink, and a radius that most likely fills 3/4 of a set."""
    loss = problem.loss
    distance = abs(abs(prediction - loss.y) - getattr(loss.pointwise, "epsilon", 0))
    distance = jnp.where(loss.weight > 0, distance, jnp.inf)
    some = jnp.sort(distance[:: len(distance) // settings.SAMPLE_POLL + 1])
    radius = some[3 * len(some) * _capacity(problem) // (4 * len(distance))]
    return distance, jnp.minimum(radius, jnp.finfo(radius.dtype).max)


def _by_sample(state: State) -> tuple[list[Array], list[Array]]:
    """The state's arrays with an entry for each sample: values, and positive scales."""
    memory = state.memory
    values = state.z, state.multiplier, memory.anchor, memory.points, memory.violation
    return [part[-1] for part in values], [state.scaling[-1], state.units.steps[-1]]


def _with_samples(state: State, values: list[Array], scales: list[Array]) -> State:
    """The inverse of `_by_sample`."""
    memory = state.memory
    parts = state.z, state.multiplier, memory.anchor, memory.points, memory.violation
    z, multiplier, anchor, points, violation, scaling, steps = (
        (*part[:-1], last)
        for part, last in zip(
            (*parts, state.scaling, state.units.steps), values + scales, strict=True
        )
    )
    return state.replace(
        z=z,
        multiplier=multiplier,
        scaling=scaling,
        units=state.units.replace(steps=steps),
        memory=memory.replace(anchor=anchor, points=points, violation=violation),
    )
