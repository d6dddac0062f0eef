"""Reads the full gradient: how far x is from optimal, and which entries belong in a set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default.outer import convexify
from jadmm.default.working_set.terms import Terms, edges, spread, weight
from jadmm.problems import Composite, joint_prox
from jadmm.state import State
from jadmm.utils.pytree import positive


class Trial(NamedTuple):
    """One proximal gradient step on the convex majorant.

    Attributes:
        duals: The majorant's multipliers, and `multiplier` the problem's own.
    """

    x: Array
    duals: tuple[Array, ...]
    multiplier: tuple[Array, ...]
    residual: Array


def trial_step(problem: Composite, state: State, gradient: Array, concavity: Array) -> Trial:
    """`concavity` is as in `Terms`."""
    x, curvature = state.x, state.units.curvature
    majorant, pull, slopes = problem, gradient, None
    if not all(term.penalty.convex for term in problem.terms):
        convex, slopes = convexify(problem, problem.split(x))
        slopes = tuple(concavity * slope for slope in slopes)
        majorant, pull = problem.replace(terms=convex), gradient - problem.pull(slopes)
    step = 1 / (curvature if joint_prox.is_entrywise(problem) else jnp.mean(curvature))
    new, duals, _ = joint_prox.prox(
        majorant, x - step * pull, step, joint_prox.init_memory(majorant, x)
    )
    multiplier = duals if slopes is None else jax.tree.map(jnp.subtract, duals, slopes)
    return Trial(new, duals, multiplier, state.units.dual((x - new) / step, gradient))


def scores(problem: Composite, terms: Terms, state: State, gradient: Array) -> Array:
    """For each entry: infinite if it is nonzero, or begins a run, and positive if it should."""
    if terms.jumps is None:
        found = _entry_scores(terms, state.x, gradient, state.units.curvature)
        return found.at[-1].set(jnp.inf) if problem.loss.has_intercept else found
    trial = trial_step(problem, state, gradient, terms.concavity)
    return _jump_scores(problem, terms, state.x, trial)


def ranking(scores: Array) -> Array:
    """The scores in float32, whatever their scale."""
    finite = jnp.max(jnp.where(abs(scores) < jnp.inf, abs(scores), 0))
    return (scores / positive(finite)).astype(jnp.float32)


def _entry_scores(terms: Terms, x: Array, gradient: Array, curvature: Array) -> Array:
    """By how much the gradient exceeds what holds an entry at zero."""
    excess, is_in = abs(gradient), x != 0
    if (box := terms.box) is not None:
        excess = jnp.where(jnp.where(gradient < 0, box.hi > 0, box.lo < 0), excess, -excess)
        is_in |= (box.lo > 0) | (box.hi < 0)
    excess -= weight(terms.sizes)
    if (groups := terms.groups) is not None:
        excess = groups.norms(jnp.maximum(excess, 0)) - groups.w
        is_in, curvature = is_in | (groups.norms(x) > 0), terms.metric(curvature)
    return jnp.where(is_in, jnp.inf, excess * jax.lax.rsqrt(curvature))


def _jump_scores(problem: Composite, terms: Terms, x: Array, trial: Trial) -> Array:
    """The size of the jump that the step opens; else how near its multiplier is to the bound."""
    nearness = abs(spread(problem, "jumps", trial.duals)) / positive(weight(terms.jumps))
    if (duals := spread(problem, "sizes", trial.duals)) is not None:
        # Within a run of zeros a jump counts only if it would leave zero.
        level = abs(duals) / positive(weight(terms.sizes))
        nearness *= jnp.where(terms.sizes.w[1:] > 0, jnp.maximum(level[1:], level[:-1]), 1)
    opened = abs(jnp.diff(trial.x))
    scores = jnp.where(jnp.diff(x) != 0, jnp.inf, jnp.where(opened > 0, opened, nearness - 1.001))
    return jnp.pad(scores, (1, 0)).at[np.array(edges(problem), np.int32)].set(jnp.inf)
