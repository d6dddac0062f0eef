"""Several weights of a path on one working set: solved in turn, and then checked all at once.

A set usually lasts for many weights. One product with X then gives all of their gradients for about
the price of three, and the certificates tell how far down the path the set sufficed.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression import finishing, planning, solver, stages
from jadmm.default.regression.ladder import Level
from jadmm.default.regression.reduction import Reduction, gram_rounding, reduce
from jadmm.default.regression.subproblem import first_hessian, solve_on
from jadmm.default.regression.task import Fit, Outcome, moved
from jadmm.default.regression.terms import Terms, terms_of, weight
from jadmm.optimality.certificate import certify
from jadmm.optimality.scales import Units
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Pytree, norm, ratio, static, where


class Family(Pytree):
    """Problems that differ only in their penalties' numbers.

    Attributes:
        first: One of them.
        leaves: Those of the penalties, with the problems on the first axis of each that varies.
        axes: For each leaf, 0 if it varies and None if not.
    """

    first: Composite
    leaves: list[Any]
    axes: tuple[int | None, ...] = static()

    def __len__(self) -> int:
        return len(self.leaves[self.axes.index(0)])

    def some(self, index: Any) -> "Family":
        pairs = zip(self.leaves, self.axes, strict=True)
        return self.replace(leaves=[leaf if axis is None else leaf[index] for leaf, axis in pairs])

    def one(self, index: Any) -> Composite:
        return self._with(self.some(index).leaves)

    def _with(self, leaves: list[Any]) -> Composite:
        terms = self.first.terms
        penalties = jax.tree.unflatten(jax.tree.structure([t.penalty for t in terms]), leaves)
        pairs = zip(terms, penalties, strict=True)
        return self.first.replace(terms=tuple(t.replace(penalty=penalty) for t, penalty in pairs))


finished = Program(finishing.finished)


@Program
def started(problem: Composite, x0: Any, tol: Any, solves: Any) -> State:
    """The first state of a sweep of so many solves, which all gain from a large Gram matrix."""
    state = solver.WorkingSets(tol).init(problem, x0)
    return state.replace(memory=state.memory.replace(passes=solves))


@Program
def solved(
    some: Family, state: State, shared: Any, origin: Fit, before: Array, count: Array, level: Level
) -> tuple[Outcome, Array]:
    """Up to `count` outcomes, stacked, and their number. It stops at one that needs a new plan.

    Args:
        some: The problems.
        state: A state that is planned for the first.
        shared: What `reduction.prepare` gives, if the level is whole.
        origin: The fit at zero.
        before: The solutions at the two weights before the first.
        count: The most to solve.
        level: The planned one.
    """
    plan, loss = state.memory.plan, some.first.loss
    small = reduce(some.first, level, plan.ranking, plan.wanted, shared)
    stack, done = _in_turn(some, state, small, jax.vmap(small.pick)(before), count, level)
    fits = jax.vmap(lambda fit: stages.lifted(loss, small, fit))(stack.fit)
    if level.is_whole and level.is_exact(loss):
        fits = jax.vmap(lambda x: moved(loss, x, origin, shared))(fits.x)
        error = jax.vmap(lambda fit: _sensitivity(origin, fit, state.units))(fits)
        error *= gram_rounding(loss, state.units.curvature)
        is_rough = ~jnp.all(settings.GRAM_SAFETY * error < state.memory.goal)
        fits = when(is_rough, jax.vmap(lambda fit: moved(loss, fit.x)), fits)
    elif level.is_whole:  # A certificate does not take the predictions that the steps added up.
        fits = jax.vmap(lambda x: moved(loss, x))(fits.x)
    return stack._replace(fit=fits), done


def _in_turn(
    some: Family, state: State, small: Reduction, before: Array, count: Array, level: Level
) -> tuple[Outcome, Array]:
    task, units = stages.posed(some.one(0), state, small, level), state.units
    loss, goal = small.loss_on(some.first.loss), task.goal
    gram = small.prepared if level.is_exact(loss) else None

    def size(fit: Fit) -> Array:
        return norm(fit.gradient * jax.lax.rsqrt(task.curvature)) + units.floor

    # The later weights take the full gradient to keep its ratio to that on the set.
    enough = units.size(state.memory.last.fit.gradient) + units.floor
    enough *= settings.BATCH_MARGIN * state.memory.goal / size(task.last.fit)
    goal = goal._replace(share=jnp.where(count > 1, 0, goal.share))

    def one_weight(carry: tuple) -> tuple:
        stack, last, earlier, hessian, k = carry
        terms = where(k == 0, task.terms, small.terms_on(terms_of(some.one(k), 1.0)))
        aim = goal._replace(enough=jnp.where(k == 0, goal.enough, enough * size(last.fit)))
        start = _predicted(terms, last.fit, earlier, loss, gram) if some.first.convex else last.fit
        posed = task.replace(terms=terms, last=last._replace(fit=start), goal=aim)
        found, hessian = solve_on(posed, loss, hessian, level)
        stack = jax.tree.map(lambda rows, row: rows.at[k].set(row), stack, found)
        return stack, found, jnp.where(k == 0, before[1], last.fit.x), hessian, k + 1

    def spare(x: Array) -> Array:
        if task.terms.jumps is None:
            return jnp.sum((x == 0) & (small.counts > 0))
        return jnp.sum(jnp.diff(x) == 0)

    def goes_on(carry: tuple) -> Array:
        _, last, _, _, k = carry
        has_room = (3 * spare(last.fit.x) >= spare(task.last.fit.x)) | level.is_whole
        return (k == 0) | ((k < count) & has_room & ~last.failed)

    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(some), *leaf.shape)), task.last)
    hessian = first_hessian(loss, small.prepared, level)
    end = loops.while_loop(goes_on, one_weight, (stack, task.last, before[0], hessian, 0 * count))
    return end[0], end[-1]


def _predicted(terms: Terms, last: Fit, before: Array, loss: Any, gram: Any) -> Fit:
    """Goes on along the line through the last two solutions, if that leads lower."""
    x = 2 * last.x - before
    x = jnp.where((x * last.x > 0) | (weight(terms.sizes) == 0) & (last.x != 0), x, 0)
    new = moved(loss, x if terms.box is None else terms.box.project(x), last, gram)
    rise = new.value - last.value + jnp.sum(terms.values(new.x) - terms.values(last.x))
    return where(rise < 0, new, last)


def _sensitivity(origin: Fit, fit: Fit, units: Units) -> Array:
    """The relative error of a fit from the Gram matrix of all columns, over that matrix's."""
    reach = jnp.sum(jnp.sqrt(units.curvature) * abs(fit.x))
    slope = ratio(len(fit.x) ** 0.5 * reach + units.size(origin.gradient), units.size(fit.gradient))
    return jnp.maximum(slope, ratio(origin.value + reach**2, abs(fit.value)))


@Program
def certified(
    some: Family, state: State, fits: Fit, count: Array, tol: Array, defers: bool
) -> tuple:
    """Stacks of x, the intercept and the objective, and how many fits in a row have converged.

    Also returns whether the next was deferred, as in `certify`.
    """

    def one(k: Array) -> tuple:
        problem, fit = some.one(k), jax.tree.map(lambda rows: rows[k], fits)
        at = state.replace(x=fit.x)
        multiplier = planning.measure(problem, at, fit.gradient, jnp.ones_like(tol)).multiplier
        found = certify(problem, at.replace(multiplier=multiplier), True, tol, fit[1:], defers)
        passed = jnp.isfinite(found.objective) & (found.error <= tol)
        fields = *problem.unpack(found.variable), found.objective
        return fields, passed, found.dual_residual == jnp.inf

    def advance(carry: tuple) -> tuple:
        (stacks, k), (found, passed, is_deferred) = carry[:2], one(carry[1])
        stacks = jax.tree.map(lambda rows, row: rows.at[k].set(row), stacks, found)
        return stacks, k + passed.astype(k.dtype), is_deferred, passed

    stacks = *jax.vmap(some.first.unpack)(fits.x), fits.value
    start = stacks, 0 * count, jnp.asarray(False), jnp.asarray(True)
    return loops.while_loop(lambda carry: carry[3] & (carry[1] < count), advance, start)[:3]
