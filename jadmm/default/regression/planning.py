"""Reads the full gradient: how far x is from optimal, and which small problem to solve next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import settings
from jadmm.default.newton.successive import convexified
from jadmm.default.regression.reduction import has_runs, levels
from jadmm.default.regression.terms import Terms, roles, terms_of, weight
from jadmm.operators.dense import Dense
from jadmm.problems import Composite, joint_prox
from jadmm.state import State
from jadmm.utils.pytree import Pytree, positive, sums


class Plan(Pytree):
    """The next small problem.

    Attributes:
        level: Its place in the flattened `levels`, or −1 if there is none yet.
        ranking: The scores that its set is chosen by.
        wanted: The number of them that matter.
        share: The factor by which its residual should fall.
        decade: The most gradient steps that a factor of ten is worth, before another form is.
        refines: Whether the gradient must be taken from X, and not from a Gram matrix.
        version: The number of sets so far, and of Hessians.
    """

    level: Array
    ranking: Array
    wanted: Array
    share: Array
    decade: Array
    refines: Array
    version: Array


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
    return 2 * inside - inside // 2 + settings.FIRST_SET


def replanned(
    problem: Composite,
    plan: Plan,
    scores: Array,
    chosen: Array,
    decade: Array,
    passes: Array,
    explores: Array,
) -> tuple[Plan, Array]:
    """The next plan, and whether its set is new.

    Args:
        problem: The problem.
        plan: The last plan.
        scores: From `measure`.
        chosen: The entries in the last set.
        decade: The steps for each factor of ten that were seen when gradient steps gave up.
        passes: The number of full gradients taken so far.
        explores: Whether a search needs the robust form, with room to move in.
    """
    pairs, dtype, (rows, size) = levels(problem), scores.dtype, problem.loss.design_operator.shape
    flags = scores == jnp.inf, scores > 0, (scores > 0) & ~chosen
    inside, needed, missing = sums(*(flag.astype(jnp.int32) for flag in flags))
    room = 2 * inside + settings.FIRST_SET
    wanted = jnp.where(explores, exploring_size(inside), jnp.minimum(needed, room))
    capacities = np.array([robust.capacity for _, robust in pairs], np.int32)
    rung = jnp.sum(capacities[:-1] < wanted + wanted // 16, dtype=jnp.int32)
    # The robust form pays once a digit takes as many gradient steps as its matrices cost.
    limits = np.maximum(capacities / settings.ENTRIES_PER_DECADE, settings.LEAST_DECADE)
    is_last = np.array([cheap == robust for cheap, robust in pairs])
    limit = jnp.asarray(np.where(is_last, settings.DECADE, limits), dtype)[rung]
    level, last = 2 * rung + ((decade > limit) | explores).astype(jnp.int32), 2 * len(pairs) - 1
    if has_runs(problem) and problem.convex and len(pairs) > 1:
        # Summing runs of columns is slow, so steps on all of them go first while they gain fast.
        tries = (decade == 0) & ~explores & (rung < len(pairs) - 1)
        level, limit = (
            jnp.where(tries, last - 1, level),
            jnp.where(tries, settings.RUN_DECADE * min(rows / size, 0.3), limit),
        )
    if problem.loss.quadratic and pairs[-1][1].has_gram and size <= rows:
        # The whole Gram matrix ends the passes over X: buy it once they have cost as much.
        level = jnp.where(passes >= size // settings.PRODUCTS_PER_READ, last, level)
    is_whole = level >= last - 1
    is_kept = (missing == 0) & ~explores & (plan.level >= 0) & (plan.level < last - 1) & ~is_whole
    is_kept &= plan.level % 2 == level % 2
    level, limit = jnp.where(is_kept, plan.level, level), jnp.where(is_kept, plan.decade, limit)
    is_new = (level != plan.level) | (((missing > 0) | explores) & ~is_whole)

    finite = jnp.max(jnp.where(abs(scores) < jnp.inf, abs(scores), 0))
    ranking = (scores / positive(finite)).astype(jnp.float32)
    is_dense = isinstance(problem.loss.design_operator, Dense)
    early = settings.EARLY_FORCING if is_dense else settings.SPARSE_FORCING
    is_complete = (needed <= wanted) | is_whole
    found = Plan(
        level,
        jnp.where(is_new, ranking, plan.ranking),
        jnp.where(
            is_new, jnp.minimum(room + settings.FIRST_SET, needed + needed // 4), plan.wanted
        ),
        jnp.where(is_complete, settings.FORCING, early).astype(dtype),
        limit,
        plan.refines,
        plan.version,
    )
    return found, is_new
