"""Solves a sparse regression on a few columns at a time.

A step takes the full gradient, picks the nonzero entries of x and as many more that are nearest to
leaving zero, and solves on those columns alone. The set has a fixed capacity, so a solution with
more nonzeros is out of reach: the default solver then switches to all of the columns.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default.subproblems import reduce_residuals
from jadmm.losses.linear import LinearModel
from jadmm.losses.start_values import start_values
from jadmm.operators.columns import chunk_counts, columns
from jadmm.operators.intercept import Centered
from jadmm.operators.sparse import Sparse
from jadmm.optimality.scales import Units
from jadmm.penalties.entrywise import L1
from jadmm.problems import Composite, joint_prox
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.prefix import positions
from jadmm.utils.pytree import Pytree, Tree, epsilon, sums, where

LEAST_CAPACITY = 1024  # Columns. The capacity is an eighth of them, and half of their chunks.
FIRST_SIZE = 128
INNER_STEPS = 200
FORCING = 0.1
LEAST_CURVATURE = 0.01  # As a share of the typical one.


class WorkingSetState(Pytree):
    """∇f(x), and the number of chunks in each column."""

    gradient: Array
    counts: Array


def _matrix(problem: Composite) -> Any:
    design = problem.loss.design_operator
    return design.inner if isinstance(design, Centered) else design


def applies(problem: Composite) -> bool:
    """Whether the design is sparse with many columns, and the terms are entrywise, with an ℓ1."""
    matrix = _matrix(problem)
    if not isinstance(matrix, Sparse) or not matrix.by_column.ordered or problem.like.ndim > 1:
        return False
    is_sparse = any(type(term.penalty) is L1 for term in problem.terms)
    is_direct = (
        problem.loss.smooth and joint_prox.is_entrywise(problem) and joint_prox.order(problem)
    )
    return bool(is_sparse and is_direct) and matrix.shape[1] >= 4 * LEAST_CAPACITY


class WorkingSet(Solver):
    """`inner` solves on each set; it must keep x exactly sparse."""

    inner: Solver

    has_free_beta = False

    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        if x0 is not None:
            return super().init(problem, x0, key)
        memory = WorkingSetState(
            start_values(problem.loss).gradient, chunk_counts(_matrix(problem))
        )
        return problem.initial_state().replace(memory=memory)

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        memory = WorkingSetState(problem.loss.grad(state.x), chunk_counts(_matrix(problem)))
        return state.replace(memory=memory)

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        return self.prepare(problem, state.replace(x=x, z=z, multiplier=multiplier), None)

    def step(self, problem: Composite, state: State) -> State:
        chosen, capacity, fits = _choose(problem, state)
        small, start, index = _restrict(problem, state, chosen, capacity)
        start = self.inner.prepare(small, start, None)
        target = jnp.where(fits, FORCING * jnp.minimum(state.dual_residual, 1), jnp.inf)
        found = reduce_residuals(self.inner, small, start, target, INNER_STEPS)
        x = jnp.where(fits, state.x.at[index].set(found.x, mode="drop"), state.x)

        slopes = small.loss.slopes(found.x)  # type: ignore[attr-defined]
        gradient = jnp.where(fits, problem.loss.design.adjoint(slopes), state.memory.gradient)  # type: ignore[attr-defined]
        step = 1 / state.units.curvature
        moved, multiplier, _ = joint_prox.prox(
            problem, x - step * gradient, step, _no_maps(problem)
        )
        return state.replace(
            x=x,
            z=problem.split(x),
            multiplier=multiplier,
            primal_residual=jnp.zeros_like(target),
            dual_residual=state.units.dual((x - moved) / step, gradient),
            count=state.count + 1,
            memory=state.memory.replace(gradient=gradient),
        )

    def is_exact(self, problem: Any) -> bool:
        return True

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=100, check_every=10, patience=10)


def _no_maps(problem: Composite) -> tuple[None, ...]:
    return (None,) * len(problem.terms)


def _choose(problem: Composite, state: State) -> tuple[Array, int, Array]:
    """The columns, the capacity in chunks, and whether the nonzero entries all fit."""
    counts, step = state.memory.counts, 1 / state.units.curvature
    width = max(LEAST_CAPACITY, len(counts) // 8)
    capacity = max(len(_matrix(problem).by_column.values) // 2, 1)
    # With the weights a little lower, entries that are about to leave zero do so.
    point = state.x - step * state.memory.gradient
    eager = joint_prox.prox(problem, point, 0.8 * step, _no_maps(problem))[0]
    score = problem.penalized(jnp.where(state.x != 0, jnp.inf, abs(eager) * jax.lax.rsqrt(step)))
    wanted = jnp.clip(2 * jnp.sum(score == jnp.inf, dtype=jnp.int32), FIRST_SIZE, width)

    def fits(level: Array) -> Array:
        number, chunks = sums(
            (score > level).astype(jnp.int32), jnp.where(score > level, counts, 0)
        )
        return (number <= wanted) & (chunks <= capacity)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0]) * jnp.sqrt(bracket[1])
        return where(fits(middle), (bracket[0], middle), (middle, bracket[1]))

    top = jnp.max(jnp.where(score < jnp.inf, score, 0))
    level = loops.fori_loop(0, 12, bisect, (epsilon(top) * top, top))[1]
    fitting = fits(level)
    return positions((score > level) & fitting, width), capacity, fitting


def _restrict(
    problem: Composite, state: State, chosen: Array, capacity: int
) -> tuple[Composite, State, Array]:
    """The problem and the state on the chosen columns, and their places in the variable."""
    loss, units, size = problem.loss, state.units, len(state.x)
    assert isinstance(loss, LinearModel)
    design: Any = columns(_matrix(problem), state.memory.counts, chosen, capacity)
    index, is_real = chosen, chosen < len(state.memory.counts)
    if isinstance(loss.design, Centered):
        mean = jnp.where(is_real, loss.design.mean[chosen], 0)
        design = Centered(design, mean, loss.design.scale)
        index = jnp.append(jnp.where(is_real, chosen, size), jnp.int32(size - 1))
    terms = jax.tree.map(lambda leaf: leaf[chosen] if jnp.ndim(leaf) else leaf, problem.terms)
    small = Composite(loss.replace(design=design, shape=index.shape), terms)
    x = state.x.at[index].get(mode="fill", fill_value=0)
    z, steps = small.split(x), tuple(step[chosen] for step in units.steps)
    curvature = units.curvature[index]
    if not loss.quadratic:  # Samples that are well fitted no longer curve the loss.
        curvature = jnp.maximum(small.loss.hessian(x).diagonal(x), LEAST_CURVATURE * curvature)
    units = Units(curvature, units.floor, steps)
    return small, state.replace(x=x, z=z, multiplier=z, units=units, memory=None), index
