"""The proximal point method, each step solved by semismooth Newton on its dual.

For a quadratic loss with Hessian Uᵀ U, where U has few rows, and terms r with one joint proximal
map. With g the gradient at x̄, the minimiser of f + r + (β/2)‖x − x̄‖² is

    x(y) = prox of r/β at x̄ − (g + Uᵀ y)/β,   where   y = U(x(y) − x̄).

That equation has one unknown for each row of U, and its Jacobian I + U J Uᵀ/β involves only the
entries or runs of x that are free to move. It is factored if U is dense and small, and otherwise
left to conjugate gradients. β shrinks after each solve. After Li, Sun and Toh, "On efficiently
solving the subproblems of a level-set method for fused lasso problems".
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.newton.line import line_minimum
from jadmm.linalg.dense import dense
from jadmm.linalg.iterative import conjugate_gradients
from jadmm.operators.partition import on_leaf
from jadmm.operators.sparse import take
from jadmm.problems import Composite, joint_prox
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.prefix import positions, running_sum
from jadmm.utils.pytree import Pytree, Tree, epsilon, positive, static, vdot


class DualNewtonState(Pytree):
    """The subproblem, and the progress on it.

    Attributes:
        centre: x̄.
        gradient: g.
        y: The dual iterate.
        maps: What the proximal map carries.
        age: The Newton steps on this subproblem.
        typical: The loss's mean curvature, in the units of β.
    """

    centre: Array
    gradient: Array
    y: Array
    maps: Tree
    age: Array
    typical: Array


class DualNewton(Solver):
    factored: bool = static(default=True)

    has_free_beta = False

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        # A model of a saturated loss curves far less than the loss did at its start.
        diagonal = problem.loss.curvature().diagonal(state.x)
        typical = positive(jnp.mean(diagonal / _metric(problem, state)))
        y, maps = jnp.zeros_like(_roots(problem)), joint_prox.init_memory(problem, state.x)
        gradient = problem.loss.grad(state.x)
        memory = DualNewtonState(state.x, gradient, y, maps, 0 * state.count, typical)
        return state.replace(beta=typical, memory=memory)

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        memory = state.memory.replace(centre=x, gradient=problem.loss.grad(x), y=0 * state.memory.y)
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def step(self, problem: Composite, state: State) -> State:
        memory, design, roots = state.memory, problem.loss.curvature().operator, _roots(problem)
        step = 1 / (state.beta * _metric(problem, state))
        point = memory.centre - step * (memory.gradient + design.adjoint(roots * memory.y))
        x, multiplier, maps = joint_prox.prox(problem, point, step, memory.maps)
        error = memory.y - roots * design.apply(x - memory.centre)
        if not self.factored:
            direction = -_iterated(problem, point, step, maps, error)
        else:
            jacobian = _sandwich(problem, point, step, multiplier, maps)
            identity = jnp.eye(len(error), dtype=error.dtype)
            direction = -dense(identity + jacobian, reuse=False).solve(error)
        pulled, initial = design.adjoint(roots * direction), vdot(error, direction)

        def slope(t: Array) -> tuple[Array, Any]:
            found = joint_prox.prox(problem, point - t * step * pulled, step, maps)
            return initial + t * vdot(direction, direction) - vdot(pulled, found[0] - x), found

        t, (x, multiplier, maps) = line_minimum(slope, initial, slack=0.3)
        y, image = memory.y + t * direction, roots * design.apply(x - memory.centre)
        gradient = memory.gradient + design.adjoint(roots * image)
        residual = state.units.dual(gradient + problem.pull(multiplier), gradient)

        outer = vdot(x - memory.centre, (x - memory.centre) / step)
        solved = vdot(y - image, y - image) <= 0.25 * outer
        stuck = (memory.age + 1 >= settings.DUAL_STEPS) | ~(initial < 0)
        moves = solved | stuck
        # The rounding of x grows as g/β, and must stay under the residual that is left.
        share = state.units.dual(gradient, gradient) / jnp.maximum(residual, epsilon(x))
        least = 4 * memory.typical * epsilon(x) * jnp.maximum(share, settings.LEAST_BETA)
        beta = jnp.where(
            solved,
            jnp.maximum(state.beta / settings.BETA_SHRINKAGE, least),
            settings.BETA_SHRINKAGE * state.beta,
        )
        memory = DualNewtonState(
            centre=jnp.where(moves, x, memory.centre),
            gradient=jnp.where(moves, gradient, memory.gradient),
            y=jnp.where(moves, y - image, y),
            maps=maps,
            age=jnp.where(moves, 0, memory.age + 1),
            typical=memory.typical,
        )
        return state.replace(
            x=x,
            z=problem.split(x),
            multiplier=multiplier,
            beta=jnp.where(moves, beta, state.beta),
            primal_residual=jnp.zeros_like(residual),
            dual_residual=residual,
            count=state.count + 1,
            memory=memory,
        )

    def is_exact(self, problem: Any) -> bool:
        return True

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=2000, check_every=25, patience=100, lull=2, block=1)


def _metric(problem: Composite, state: State) -> Array:
    return (
        state.units.curvature if joint_prox.is_entrywise(problem) else jnp.ones((), problem.dtype)
    )


def _roots(problem: Composite) -> Array:
    gram: Any = problem.loss.curvature()
    return jnp.sqrt(jnp.broadcast_to(gram.weight, gram.operator.shape[:1]))


def _iterated(problem: Composite, point: Array, step: Array, maps: tuple, error: Array) -> Array:
    """Solves with I + step·U J Uᵀ by products alone."""
    design, roots = problem.loss.curvature().operator, _roots(problem)
    derivative = jax.linearize(lambda v: joint_prox.prox(problem, v, step, maps)[0], point)[1]
    diagonal = 1 + roots**2 * design.row_norms(step * abs(derivative(jnp.ones_like(point))))

    def apply(y: Array) -> Array:
        return y + roots * design.apply(step * derivative(design.adjoint(roots * y)))

    return conjugate_gradients(
        apply, lambda r: r / diagonal, error, settings.CG_TOLERANCE, settings.CG_STEPS
    )


def _sandwich(
    problem: Composite, point: Array, step: Array, multiplier: tuple, maps: tuple
) -> Array:
    """U J Uᵀ times the step, for the Jacobian J of the joint proximal map at `point`."""
    chains = [i for i, term in enumerate(problem.terms) if joint_prox.is_chain(term)]
    others = [i for i in range(len(problem.terms)) if i not in chains]
    rest = problem.replace(terms=tuple(problem.terms[i] for i in others))
    # The weights are applied last, so that the lanes of a `vmap` over them share the columns.
    columns, roots = problem.loss.curvature().operator.matrix(point).T, _roots(problem)[None]

    def derivative(problem: Composite, point: Array, maps: tuple) -> Callable[[Array], Array]:
        prox = lambda v: joint_prox.prox(problem, v, step, maps)[0]  # noqa: E731
        return lambda tangent: jax.jvp(prox, (point,), (tangent,))[1]

    if not joint_prox.is_entrywise(rest):
        images = jax.vmap(derivative(problem, point, maps), 1)(roots * columns)
        return step * images @ (roots * columns)

    # J averages over each run, or is zero on it: so U J Uᵀ adds up one outer product a free run.
    size, ends = len(point), jnp.ones(len(point), bool)
    for i in chains:
        part, w = on_leaf(problem.terms[i].operator)[0], problem.terms[i].penalty.w  # type: ignore[attr-defined]
        start = 0 if part is None else part.span.start
        ends = ends.at[start : start + len(maps[i])].set((maps[i] != 0) | (w == 0))
        point = point - step * problem.splits[i].operator.adjoint(multiplier[i])
    columns = jnp.pad(running_sum(columns), ((1, 0), (0, 0))) if chains else columns
    weight = step * derivative(rest, point, tuple(maps[i] for i in others))(jnp.ones_like(point))
    index, batch = jnp.arange(size, dtype=jnp.int32), min(size, max(columns.shape[1], 32))
    starts = running_sum(jnp.where(jnp.roll(ends, 1), index, 0), jnp.maximum)
    free = ends & (weight > 0)
    listed, count = positions(free, size + batch), jnp.sum(free, dtype=jnp.int32)

    def add(k: Array, total: Array) -> Array:
        last = jax.lax.dynamic_slice(listed, (k * batch,), (batch,), allow_negative_indices=False)
        is_listed, last = last < size, jnp.minimum(last, size - 1)
        share = jnp.where(is_listed, take(weight, last), 0)
        if not chains:
            rows = take(columns, last)
        else:
            first = take(starts, last)
            rows = take(columns, last + 1) - take(columns, first)
            share = share / (last + 1 - first).astype(share.dtype)
        return total + jnp.tensordot(share[:, None] * roots * rows, roots * rows, (0, 0))

    zeros = jnp.zeros((columns.shape[1],) * 2, columns.dtype)
    return loops.fori_loop(
        jnp.int32(0), jax.lax.div(count + (batch - 1), jnp.int32(batch)), add, zeros
    )
