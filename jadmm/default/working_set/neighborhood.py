"""A fused problem on the runs of a point and on those nearest to opening, for ADMM to explore."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.search import Neighborhood
from jadmm.default.working_set.capacities import Level
from jadmm.default.working_set.model import predict
from jadmm.default.working_set.reduction import reduce
from jadmm.default.working_set.scores import ranking, scores
from jadmm.default.working_set.subproblem import Outcome, damped_bends
from jadmm.default.working_set.terms import terms_of
from jadmm.losses.quadratics import Quadratic
from jadmm.operators.base import Identity
from jadmm.operators.dense import Dense
from jadmm.operators.differences import difference
from jadmm.operators.gram import Gram
from jadmm.penalties.base import Penalty, Term
from jadmm.problems import Composite
from jadmm.problems.base import Packed
from jadmm.state import State


class Counted(Penalty):
    """Σ counts·φ(|x|), for entries that each stand for a run."""

    penalty: Any
    counts: Array

    convex, entrywise = False, True

    def value(self, x: Array) -> Array:
        return jnp.sum(self.counts * self.penalty.profile(abs(x)))

    def prox(self, v: Array, step: Any) -> Array:
        return self.penalty.prox(v, self.counts * step)


def runs_about(problem: Composite, state: State, last: Outcome) -> Neighborhood:
    """With the loss to second order at the state's x."""
    loss: Any = problem.loss
    (rows, size), terms, fit = loss.design.shape, terms_of(problem, 1.0), last.fit
    order = min(size, max(min(rows, settings.EXPLORED[1]), settings.EXPLORED[0]))
    found = scores(problem, terms, state, fit.gradient)
    small = reduce(loss.design, Level(order, True, order == size), True, ranking(found), order)
    u, terms, counts = small.pick(fit.x), small.terms_on(terms), small.counts
    gram = small.design.column_gram(
        damped_bends(loss, predict(loss, small.design, u), last.damping)
    )
    slope = small.pull(fit.gradient)
    if terms.ridge is not None:
        gram, slope = (
            gram + jnp.diag(2 * counts * terms.ridge),
            slope + 2 * counts * terms.ridge * u,
        )

    assert terms.jumps is not None
    splits = [Term(terms.jumps, difference(order)), Term(Counted(terms.sizes, counts), Identity())]
    splits += [] if terms.box is None else [Term(terms.box, Identity())]
    near = Composite(Quadratic(Gram(Identity(), Dense(gram)), u, fit.value, slope), tuple(splits))
    start = near.initial_state(Packed(u))
    units = start.units.replace(curvature=small.pull(state.units.curvature) / counts)
    start = start.replace(units=units, scaling=(start.scaling[0], *[counts] * (len(splits) - 1)))

    def lift(run: State) -> tuple:
        x = small.expand(run.x if terms.box is None else terms.box.project(run.x), size)
        return x, problem.split(x), state.multiplier

    return Neighborhood(near, start, lift, (jnp.sum(found == jnp.inf) < order) | (order == size))
