"""Several weights of a path on one working set: solved in turn, and then checked all at once.

A set usually lasts for many weights. One product with X then gives all of their gradients for about
the price of three, and the certificates tell how far down the path the set sufficed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression import planning
from jadmm.default.regression.reduction import Level, Reduction
from jadmm.default.regression.solver import lifted
from jadmm.default.regression.stepping import SOLVER
from jadmm.default.regression.subproblem import Fit, Outcome, Task, moved, solve_on
from jadmm.default.regression.terms import Terms, terms_of, weight
from jadmm.optimality.certificate import certify
from jadmm.optimality.scales import Units
from jadmm.problems import Composite
from jadmm.state import State
from jadmm.utils import loops
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Pytree, epsilon, norm, ratio, static, where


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

    def some(self, index: Any) -> "Family":
        pairs = zip(self.leaves, self.axes, strict=True)
        return self.replace(leaves=[leaf if axis is None else leaf[index] for leaf, axis in pairs])

    def one(self, index: Any) -> Composite:
        return self._with(self.some(index).leaves)

    def map(self, function: Any, *stacks: Any) -> Any:
        """`function(problem, *rows)` for each problem, under `vmap`."""
        axes = list(self.axes), *[0] * len(stacks)
        at = jax.vmap(lambda leaves, *rows: function(self._with(leaves), *rows), axes)
        return at(self.leaves, *stacks)

    def _with(self, leaves: list[Any]) -> Composite:
        terms = self.first.terms
        penalties = jax.tree.unflatten(jax.tree.structure([t.penalty for t in terms]), leaves)
        pairs = zip(terms, penalties, strict=True)
        return self.first.replace(terms=tuple(t.replace(penalty=penalty) for t, penalty in pairs))


class Batch(NamedTuple):
    """The small problems.

    Attributes:
        task: The first.
        terms: Those of each.
        before: The solutions at the two weights before the first.
        enough: `Task.enough` for the others, as a multiple of their gradients' size.
    """

    task: Task
    terms: Terms
    before: Array
    enough: Array


@Program
def posed(some: Family, state: State, small: Reduction, before: Array, level: Level) -> Batch:
    task, units = SOLVER.posed(some.one(0), state, small, level), state.units
    terms = some.map(lambda problem: small.terms_on(terms_of(problem, 1.0)))
    size = units.size(state.memory.last.fit.gradient) + units.floor
    enough = (
        settings.BATCH_MARGIN * state.memory.goal * size / (_size(task, task.start) + units.floor)
    )
    share = jnp.where(task.share == settings.FORCING, 0, task.share)
    return Batch(task.replace(share=share, beta=None), terms, jax.vmap(small.pick)(before), enough)


def _size(task: Task, fit: Fit) -> Array:
    return norm(fit.gradient * jax.lax.rsqrt(task.curvature))


@Program
def solved(
    batch: Batch, floor: Array, count: Array, hessian: Any, loss: Any, level: Level, convex: bool
) -> tuple[Outcome, Array]:
    """Up to `count` outcomes, stacked, and their number. It stops at one that needs a new plan."""
    task, length = batch.task, len(batch.terms.counts)

    def one_weight(carry: tuple) -> tuple:
        stack, last, before, k = carry
        terms, start = jax.tree.map(lambda leaf: leaf[k], batch.terms), last.fit
        enough = jnp.where(k == 0, task.enough, batch.enough * (_size(task, start) + floor))
        if convex:
            start = _predicted(terms, start, before, hessian, loss)
        found = solve_on(
            task.replace(terms=terms, start=start, enough=enough), hessian, loss, level
        )
        stack = jax.tree.map(lambda rows, row: rows.at[k].set(row), stack, found)
        return stack, found, jnp.where(k == 0, batch.before[1], last.fit.x), k + 1

    def spare(x: Array) -> Array:
        return jnp.sum((x if task.terms.jumps is None else jnp.diff(x)) == 0)

    def goes_on(carry: tuple) -> Array:
        _, last, _, k = carry
        has_room = (3 * spare(last.fit.x) >= spare(task.start.x)) | level.is_whole
        return (k < count) & has_room & ~last.failed & ~(last.stale & level.has_gram)

    first = Outcome(task.start, floor, jnp.asarray(False), floor, jnp.asarray(False))
    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (length, *leaf.shape)), first)
    stack, _, _, done = loops.while_loop(
        goes_on, one_weight, (stack, first, batch.before[0], 0 * count)
    )
    return stack, done


def _predicted(terms: Terms, last: Fit, before: Array, hessian: Any, loss: Any) -> Fit:
    """Goes on along the line through the last two solutions, if that leads lower."""
    x = 2 * last.x - before
    x = jnp.where((x * last.x > 0) | (weight(terms.sizes) == 0) & (last.x != 0), x, 0)
    new = moved(last, x if terms.box is None else terms.box.project(x), hessian, loss)
    rise = new.value - last.value + jnp.sum(terms.values(new.x) - terms.values(last.x))
    return where(rise < 0, new, last)


@Program
def from_data(loss: Any, small: Reduction, fits: Fit, level: Level) -> tuple[Fit, Array]:
    """The fits with their full gradients, taken from X; and the entries in their set."""

    def one(fit: Fit) -> tuple[Fit, Array]:
        found, chosen = lifted(loss, small, fit, level)
        is_updated = level.is_whole and (level.has_gram or not loss.quadratic)
        return moved(None, fit.x, None, loss) if is_updated else found, chosen

    return jax.vmap(one, out_axes=(0, None))(fits)


@Program
def from_gram(origin: Fit, gram: Any, x: Array, units: Units, tol: Array) -> tuple[Fit, Array]:
    """The same from the Gram matrix of all columns, and whether its rounding is far below `tol`."""

    def one(x: Array) -> tuple[Fit, Array]:
        fit, reach = moved(origin, x, gram, None), jnp.sum(jnp.sqrt(units.curvature) * abs(x))
        slope = ratio(len(x) ** 0.5 * reach + units.size(origin.gradient), units.size(fit.gradient))
        value = ratio(origin.value + reach**2, abs(fit.value))
        return fit, settings.GRAM_SAFETY * epsilon(x) * jnp.maximum(slope, value) < tol

    fits, is_accurate = jax.vmap(one)(x)
    return fits, jnp.all(is_accurate)


@Program
def certified(some: Family, state: State, fits: Fit, tol: Array) -> tuple:
    """For each fit: x, the intercept, the objective, and whether it has converged."""

    def one(problem: Composite, fit: Fit) -> tuple:
        at = state.replace(x=fit.x)
        multiplier = planning.measure(problem, at, fit.gradient, jnp.ones_like(tol)).multiplier
        found = certify(problem, at.replace(multiplier=multiplier), True, tol, fit[1:])
        passed = jnp.isfinite(found.objective) & (found.error <= tol)
        return *problem.unpack(found.variable), found.objective, passed

    return some.map(one, fits)


@Program
def started(problem: Composite, x0: Any, tol: Any, solves: Any) -> State:
    """The first state of a sweep of so many solves, which all gain from a large Gram matrix."""
    state = SOLVER.replace(goal=tol).init(problem, x0)
    return state.replace(memory=state.memory.replace(passes=solves))
