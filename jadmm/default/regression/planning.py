"""Reads the full gradient: how far x is from optimal, and which small problem to solve next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import settings
from jadmm.default.newton.successive import convexified
from jadmm.default.regression.ladder import has_runs, has_subsets, levels, rungs, tall_level
from jadmm.default.regression.terms import Terms, roles, terms_of, weight
from jadmm.problems import Composite, joint_prox
from jadmm.state import State
from jadmm.utils.pytree import Pytree, positive, sums


class Plan(Pytree):
    """The next small problem.

    Attributes:
        level: Its place in the ladder's `levels`.
        ranking: The scores that its set is chosen by.
        wanted: The number of them that matter.
        decade: The most gradient steps that a factor of ten is worth, before another form is.
        refines: Whether the gradient must be taken from X, and not from a Gram matrix.
        is_complete: Whether the set has every entry that is nonzero or should be.
    """

    level: Array
    ranking: Array
    wanted: Array
    decade: Array
    refines: Array
    is_complete: Any = None


class Measure(NamedTuple):
    """The multipliers at x and the dual residual, with a score for each entry.

    A score is infinite if the entry is nonzero, or begins a run, and positive if it should.
    """

    multiplier: tuple[Array, ...]
    residual: Array
    scores: Array


def measure(problem: Composite, state: State, gradient: Array, concavity: Array) -> Measure:
    """Takes one proximal gradient step on the convex majorant."""
    x, curvature, terms = state.x, state.units.curvature, terms_of(problem, concavity)
    convex, slopes = convexified(problem, problem.split(x))
    slopes = tuple(concavity * slope for slope in slopes)
    majorant, pull = problem.replace(terms=convex), gradient - problem.pull(slopes)
    step = 1 / (curvature if joint_prox.is_entrywise(problem) else jnp.mean(curvature))
    memory = joint_prox.init_memory(majorant, x)
    moved, duals, _ = joint_prox.prox(majorant, x - step * pull, step, memory)
    if terms.jumps is None:
        scores = _entry_scores(terms, x, pull, curvature)
    else:
        by_role = dict(zip(roles(problem) or (), duals, strict=True))
        scores = _jump_scores(problem, terms, x, moved, by_role)
    if problem.loss.has_intercept:
        scores = scores.at[-1].set(jnp.inf)
    multiplier = jax.tree.map(jnp.subtract, duals, slopes)
    return Measure(multiplier, state.units.dual((x - moved) / step, gradient), scores)


def _entry_scores(terms: Terms, x: Array, gradient: Array, curvature: Array) -> Array:
    """By how much the gradient exceeds what holds an entry at zero."""
    excess, is_in = abs(gradient), x != 0
    if (box := terms.box) is not None:
        excess = jnp.where(jnp.where(gradient < 0, box.hi > 0, box.lo < 0), excess, -excess)
        is_in |= (box.lo > 0) | (box.hi < 0)
    excess -= weight(terms.sizes)
    if (groups := terms.groups) is not None:
        excess = groups.norms(jnp.maximum(excess, 0)) - groups.w
        is_in, curvature = groups.norms(x) > 0, terms.metric(curvature)
    return jnp.where(is_in, jnp.inf, excess * jax.lax.rsqrt(curvature))


def _jump_scores(problem: Composite, terms: Terms, x: Array, moved: Array, duals: dict) -> Array:
    """The size of the jump that the step opens; else how near its multiplier is to the bound."""
    extra = int(problem.loss.has_intercept)
    nearness = abs(jnp.pad(duals["jumps"], (0, extra))) / positive(weight(terms.jumps))
    if "sizes" in duals:  # Within a run of zeros a jump counts only if it would leave zero.
        level = abs(jnp.pad(duals["sizes"], (0, extra))) / positive(weight(terms.sizes))
        nearness *= jnp.where(terms.sizes.w[1:] > 0, jnp.maximum(level[1:], level[:-1]), 1)
    opened = abs(jnp.diff(moved))
    scores = jnp.where(jnp.diff(x) != 0, jnp.inf, jnp.where(opened > 0, opened, nearness - 1.001))
    return jnp.append(jnp.full(1, jnp.inf, x.dtype), scores)


def exploring_size(inside: Array) -> Array:
    """The size of the set for a run of ADMM, from a point with so many runs."""
    return 2 * inside - inside // 2 + settings.EXPLORING_ROOM


def first_place(problem: Composite) -> int:
    """The level of a cold start's first plan."""
    return 2 * len(rungs(problem)) - 2 if has_runs(problem) and problem.convex else 0


def next_plan(
    problem: Composite, scores: Array, decade: Array, passes: Array, explores: Array, refines: Array
) -> Plan:
    """The set, its capacity and its form.

    Args:
        problem: The problem.
        scores: From `measure`.
        decade: The steps for each factor of ten that were seen when a cheap form gave up.
        passes: The number of full gradients taken so far.
        explores: Whether a search needs the robust form, with room to move in.
        refines: The plan's.
    """
    ladder, dtype, design = rungs(problem), scores.dtype, problem.loss.design_operator
    (rows, size), last = design.shape, len(ladder) - 1
    inside, needed = sums(*(flag.astype(jnp.int32) for flag in (scores == jnp.inf, scores > 0)))
    room = settings.GROWTH * inside + settings.FIRST_SET
    wanted = jnp.minimum(needed, room)
    # A larger capacity is another program, so a set stays until it is mostly full.
    least = jnp.where(explores, exploring_size(inside), jnp.minimum(wanted, inside + inside // 3))
    capacities = np.array([rung.robust.capacity for rung in ladder], np.int32)
    rung = jnp.sum(capacities[:-1] < least + least // 16, dtype=jnp.int32)
    if tall_level(problem) is not None:
        # The whole Gram matrix ends the passes over X: buy it once they have cost as much.
        rung = jnp.where(passes >= size // settings.PRODUCTS_PER_READ, last, rung)
    limit = jnp.asarray([rung.decade for rung in ladder], dtype)[rung]
    level = 2 * rung + ((decade > limit) | explores).astype(jnp.int32)
    if first_place(problem):
        # Summing runs of columns is slow, so steps on all of them go first while they gain fast.
        tries = (decade == 0) & (rung < last)
        level = jnp.where(tries, first_place(problem), level)
        limit = jnp.where(tries, settings.RUN_DECADE * min(rows / size, 0.3), limit)

    wanted = jnp.minimum(needed + needed // 4, room)
    capacity = jnp.asarray([form.capacity for form in levels(ladder)], jnp.int32)[level]
    is_complete = needed <= (jnp.minimum(wanted, capacity) if has_subsets(problem) else capacity)
    finite = jnp.max(jnp.where(abs(scores) < jnp.inf, abs(scores), 0))
    ranking = (scores / positive(finite)).astype(jnp.float32)
    return Plan(level, ranking, wanted, limit, refines, is_complete)
