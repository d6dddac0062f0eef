"""Consensus ADMM, with a copy xᵢ for each of a pool's losses.

    z  = prox of r/(nβ) at the mean of xᵢ + λᵢ/β
    xᵢ = argmin fᵢ(x) + ⟨λᵢ, x⟩ + (β/2)‖x − z‖²
    λᵢ = λᵢ + β(xᵢ − z)

The last two lines are a step of `admm` on fᵢ with x pinned at z, so a nonsmooth loss is split off
there as usual. Only the mean passes between devices. After Boyd, Parikh, Chu, Peleato and Eckstein,
"Distributed optimization and statistical learning via the alternating direction method of
multipliers", section 7.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.admm import ADMM
from jadmm.algorithms.beta import with_penalty
from jadmm.losses.linear import LinearModel
from jadmm.losses.several import Pooled
from jadmm.operators.base import Identity, along_rows
from jadmm.penalties.base import Term
from jadmm.penalties.sets import Box
from jadmm.problems import Composite, joint_prox
from jadmm.problems.base import Packed
from jadmm.state import Solver, State
from jadmm.utils.pytree import Pytree, Tree


def applies(problem: Composite) -> bool:
    is_pooled = isinstance(problem.loss, Pooled) and problem.convex
    return is_pooled and joint_prox.order(problem) is not None


class ConsensusState(Pytree):
    """Each loss's own state of `admm`, its β when the state's is 1, and what r's map carries."""

    copies: State
    betas: Array
    maps: Tree


class Consensus(Solver):
    """The state's x is z."""

    def prepare(self, problem: Any, state: State, key: Array | None) -> State:
        def begin(loss: Any, _: None, shared: Any) -> State:
            x, metric = shared
            local = _pinned(loss, x)
            copy = with_penalty(local, local.initial_state(Packed(x)), None, True)
            scaling = (metric, *copy.scaling[1:])
            solver = _admm(x).replace(beta=copy.beta.at[0].set(1))
            return solver.prepare(local, copy.replace(scaling=scaling), None)

        copies = problem.loss.each(begin, None, (state.x, _metric(problem, state)))
        memory = ConsensusState(copies, copies.beta, joint_prox.init_memory(problem, state.x))
        return state.replace(beta=jnp.ones((), problem.dtype), memory=memory)

    def with_beta(self, problem: Any, state: State, beta: Array) -> State:
        def refactor(loss: Any, own: Any, z: Array) -> State:
            return _admm(z).with_beta(_pinned(loss, z), *own)

        memory = state.memory
        copies = problem.loss.each(refactor, (memory.copies, beta * memory.betas), state.x)
        return state.replace(beta=beta, memory=memory.replace(copies=copies))

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        def move(loss: Any, own: Any, x: Array) -> State:
            local, (copy, duals) = _pinned(loss, x), own
            pull = loss.grad(x) if loss.smooth else local.splits[-1].operator.adjoint(duals[0])
            return _admm(x).with_point(local, copy, x, local.split(x), (-pull, *duals))

        own = state.memory.copies, multiplier[len(problem.terms) :]
        memory = state.memory.replace(copies=problem.loss.each(move, own, x))
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def step(self, problem: Any, state: State) -> State:
        pool, copies, beta = problem.loss, state.memory.copies, state.beta * _metric(problem, state)
        count = jnp.sum(pool.share)
        mean = (pool.total(copies.x) + pool.total(copies.multiplier[0]) / beta) / count
        z, duals, maps = joint_prox.prox(problem, mean, 1 / (count * beta), state.memory.maps)
        copies = pool.each(lambda loss, copy, z: _admm(z).step(_pinned(loss, z), copy), copies, z)

        samples = tuple(along_rows(pool.share, dual) * dual for dual in copies.multiplier[1:])
        estimates = copies.primal_residual, copies.dual_residual
        primal, dual = (jnp.sqrt(pool.total(part**2) / count) for part in estimates)
        return state.replace(
            x=z,
            z=(*problem.split(z)[: len(duals)], *copies.z[1:]),
            multiplier=(*duals, *samples),
            primal_residual=primal,
            dual_residual=dual,
            count=state.count + 1,
            memory=state.memory.replace(copies=copies, maps=maps),
        )

    def is_exact(self, problem: Any) -> bool:
        return True


def _admm(like: Array) -> ADMM:
    return ADMM(None, jnp.asarray(1.6, like.dtype), False, "auto").bind(None)  # Only z moves.


def _pinned(loss: Any, z: Array) -> Composite:
    """The copy holds the intercept's row too."""
    loss = loss.replace(centering=None) if isinstance(loss, LinearModel) else loss
    return Composite(loss, (Term(Box(z, z), Identity()),))


def _metric(problem: Any, state: State) -> Array:
    """The factor on β: one loss's share of the curvature."""
    share = state.units.curvature / jnp.sum(problem.loss.share)
    return share if joint_prox.is_entrywise(problem) else jnp.mean(share)
