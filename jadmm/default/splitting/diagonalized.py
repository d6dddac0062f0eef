"""ADMM for a small quadratic loss, in the basis that makes its x-update diagonal for every β.

Stack the splits' operators into F, scale the rows by R, and let V diagonalise both the Hessian H
and FᵀRF, as h and d. With W = F V, and v = z + λ/βR as in Douglas–Rachford splitting:

    w = −(Vᵀ∇f(x) + β Wᵀ R (F x + v − 2z)) / (h + βd)
    v = v + α(F x + W w − z)
    z = prox of r/βR at v

A step repeats this, and then moves x by V w. Its gradient is fresh, so the rounding of V cannot
move the solution. V depends on the matrices alone: the lanes of a `vmap` share it, and XLA hoists
it out of a `scan`. The columns of a matrix x share it too, if nothing couples them.

β starts as in Giselsson and Boyd, "Linear convergence and metric selection for Douglas-Rachford
splitting and ADMM". It then follows the ratio of the changes of λ and z.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.coupling import measured
from jadmm.default import settings
from jadmm.default.splitting.balance import rebalance
from jadmm.linalg.pencil import Pencil, pencil
from jadmm.operators.base import Identity, along_rows
from jadmm.operators.dense import Matrix
from jadmm.operators.gram import Gram
from jadmm.optimality.scales import natural_step
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.precision import contract
from jadmm.utils.pytree import Pytree, Tree, epsilon, positive


def has_columns(problem: Composite) -> bool:
    """Whether x is a matrix whose columns are separate problems, on the same matrices."""
    if problem.like.ndim != 2 or not isinstance(problem.loss.design_operator, Matrix):
        return False
    is_alike = all(isinstance(term.operator, Identity | Matrix) for term in problem.terms)
    return is_alike and all(term.penalty.entrywise for term in problem.terms)


class Basis(Pytree):
    """All that the steps need of the matrices.

    Attributes:
        pencil: V, h and d.
        beta: The first β; zero if the loss is linear.
        rows: R W, and `columns` is Wᵀ. A CPU multiplies fastest by a matrix on the right.
        scaling: R, for each split: a vector, or a number if its penalty is not entrywise.
    """

    pencil: Pencil
    beta: Array
    rows: Array
    columns: Array
    scaling: tuple[Array, ...]

    def first_beta(self, state: State) -> Array:
        return jnp.where(self.beta > 0, self.beta, jnp.mean(state.units.curvature))


def _decompose(problem: Composite) -> Basis:
    problem = jax.lax.stop_gradient(problem)
    gram, like = problem.loss.curvature(), problem.loss.start()
    if has_columns(problem):  # Where the columns' weights differ, the largest bounds them all.
        weight = jnp.broadcast_to(gram.weight, gram.operator.output(like).shape)  # type: ignore[arg-type]
        gram, like = Gram(gram.operator, jnp.max(weight, axis=1)), like[:, 0]
    hessian = gram.matrix(like)
    # Not the state's units, which may depend on the targets and bounds of a lane.
    diagonal = jnp.diagonal(hessian).reshape(like.shape)
    diagonal = jnp.where(diagonal > 0, diagonal, positive(jnp.mean(diagonal)))
    steps = [natural_step(split, diagonal) for split in problem.splits]
    scaling = tuple(1 / (step.ravel() if step.ndim else step) for step in steps)
    rows = [split.operator.matrix(like) for split in problem.splits]
    stacked, weights = jnp.concatenate(rows), _for_each_row(scaling, [len(a) for a in rows])
    found = pencil(hessian, stacked.T @ (weights[:, None] * stacked))

    # The geometric mean of the extreme eigenvalues, of those that are more than rounding.
    counts = jnp.minimum(found.first, found.second) > 8 * len(hessian) * epsilon(hessian)
    logs = jnp.log(found.first / found.second)
    top, bottom = (jnp.max(a, where=counts, initial=-jnp.inf) for a in (logs, -logs))
    beta = jnp.where(jnp.any(counts), jnp.exp((top - bottom) / 2), jnp.sign(jnp.trace(hessian)))
    images = stacked @ found.vectors
    return Basis(found, beta, weights[:, None] * images, images.T, scaling)


def _for_each_row(scaling: tuple[Array, ...], sizes: list[int]) -> Array:
    return jnp.concatenate([jnp.broadcast_to(a, (n,)) for a, n in zip(scaling, sizes, strict=True)])


def _times(values: Array, matrix: Array) -> Array:
    """matrixᵀ values, in the order that needs no transposed copy of a batch."""
    return contract(values, matrix) if values.ndim == 1 else contract(matrix, values, (0, 0))


class DiagonalizedState(Pytree):
    """β, or one for each column; and ∇f + Fᵀλ, which only a bound solver trusts."""

    beta: Array
    residual: Array


class Diagonalized(Solver):
    """The method. Unless it is bound, each step decomposes the matrices anew."""

    basis: Basis | None = None

    has_free_beta = False

    def bind(self, problem: Composite) -> "Diagonalized":
        return self if self.basis else Diagonalized(_decompose(problem))

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        basis: Any = self.bind(problem).basis
        columns = (1, state.x.shape[1]) if has_columns(problem) else ()
        scaling = tuple(
            a.reshape((-1, 1) if columns else z.shape) if a.ndim else a
            for a, z in zip(basis.scaling, state.z, strict=True)
        )
        beta = jnp.broadcast_to(basis.first_beta(state), columns)
        return _remember(state.replace(scaling=scaling), beta, _residual(problem, state))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        state = state.replace(x=x, z=z, multiplier=multiplier)
        return _remember(state, state.memory.beta, _residual(problem, state))

    def step(self, problem: Composite, state: State) -> State:
        basis: Any = self.bind(problem).basis
        beta, residual = state.memory.beta, state.memory.residual
        residual = residual if self.basis else _residual(problem, state)
        new, balance = _iterate(problem, basis, state, beta, residual)
        gradient = problem.loss.grad(new.x)
        new = measured(problem, new, problem.split(new.x), gradient, new.multiplier)

        first, most = basis.first_beta(state), epsilon(beta) ** -0.5
        beta = jnp.clip(rebalance(beta, balance, state.count), first / most, first * most)
        return _remember(new, beta, gradient + problem.pull(new.multiplier))

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=1000, check_every=10, patience=100, block=1)


def _residual(problem: Composite, state: State) -> Array:
    return problem.loss.grad(state.x) + problem.pull(state.multiplier)


def _remember(state: State, beta: Array, residual: Array) -> State:
    typical = jnp.full(len(state.z), jnp.mean(beta))
    return state.replace(beta=typical, memory=DiagonalizedState(beta, residual))


def _iterate(
    problem: Composite, basis: Basis, state: State, beta: Array, residual: Array
) -> tuple[State, Array]:
    """The new point, and the ratio of the changes of λ/βR and z."""
    sizes = [z.size // beta.size for z in state.z]
    edges = list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))

    def stack(parts: Any) -> Array:
        return jnp.concatenate([part.reshape(-1, *beta.shape[1:]) for part in parts])

    def unstack(rows: Array) -> tuple[Array, ...]:
        return tuple(rows[a:b].reshape(z.shape) for (a, b), z in zip(edges, state.z, strict=True))

    factor, images, start = basis.pencil, stack(problem.split(state.x)), stack(state.z)
    scaling = along_rows(_for_each_row(basis.scaling, sizes), start)
    steps = [1 / (beta * own) for own in state.scaling]
    dual = stack(state.multiplier) / (beta * scaling)
    # ∇f and Fᵀλ nearly cancel, so they are summed before V rounds them.
    force, offset = _times(stack([residual]), factor.vectors) / beta, images - dual
    gain = -beta / (along_rows(factor.first, force) + beta * along_rows(factor.second, force))

    def iterate(_: Array, carry: tuple) -> tuple:
        _, v, z = carry
        w = gain * (force + _times(v - 2 * z + offset, basis.rows))
        v += settings.RELAXATION * (images + _times(w, basis.columns) - z)
        parts = zip(problem.splits, unstack(v), steps, strict=True)
        return w, v, stack(split.penalty.prox(point, step) for split, point, step in parts)

    first = jnp.zeros_like(force), start + dual, start
    w, v, z = loops.fori_loop(0, settings.ITERATIONS, iterate, first)
    x = state.x + _times(w, factor.vectors.T).reshape(state.x.shape)
    new = state.replace(x=x, z=unstack(z), multiplier=unstack(beta * scaling * (v - z)))
    moves = [jnp.sum(scaling * move**2, axis=0) for move in (v - z - dual, z - start)]
    return new, jnp.sqrt(moves[0] / moves[1]).reshape(beta.shape)
