"""Linearised ADMM for pictures, volumes and graphs: the primal-dual method of Chambolle and Pock.

    zᵢ = prox of rᵢ/βᵢ at Fᵢ x̂ + λᵢ/βᵢ
    λᵢ = λᵢ + βᵢ(Fᵢ x̂ − zᵢ)
    x⁺ = x − (∇f(x) + Σ Fᵢᵀλᵢ)/(B + D/τ),  with τ = 1/‖D⁻¹ Σ βᵢ FᵢᵀFᵢ‖
    x̂  = x⁺ + θ(x⁺ − x),  and β = β/θ,  with θ = 1/√(1 + 2γτ)

B is a diagonal bound on the loss's curvature, so a step solves no linear system. In denoising D is
B, and the growing β gives an O(1/k²) rate. Otherwise γ is zero, and β follows the ratio of the
changes of λ and x. Under ℓ1 the zeros of z settle long before x does. The certificate contracts the
nodes that they tie, which makes x exact from then on.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.coupling import Coupling, coupling, measured
from jadmm.default import settings
from jadmm.default.splitting.balance import rebalance
from jadmm.operators.base import Identity
from jadmm.operators.differences import Gradient, Graph
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.pytree import Pytree, Tree, positive, vdot
from jadmm.utils.spectrum import largest_eigenvalue


class PrimalDualState(Pytree):
    """x̂, B, the value of 1/τ at β = 1, and what the proximal maps carry."""

    ahead: Array
    bound: Array
    norm: Array
    maps: Tree


class PrimalDual(Solver):
    has_free_beta = False

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        splits, curvature = problem.splits, problem.loss.curvature()
        bound: Any = curvature.weight
        if not (isinstance(curvature.operator, Identity) and isinstance(bound, Array)):
            bound = largest_eigenvalue(curvature.apply, state.x)
        metric = _metric(problem, bound)
        if is_on_graph(problem):
            # An edge's β falls with the degrees of its own ends, so that a hub slows no other.
            ones = jnp.ones_like(state.x)
            units = [(s.operator, 1 / positive(s.operator.row_norms(ones))) for s in splits]
            load = sum(operator.gram_diagonal(unit, ones) for operator, unit in units) / metric
            scaling = tuple(1 / positive(s.operator.row_norms(load)) for s in splits)
            norm = positive(Coupling(splits, scaling).norm(ones, metric))
        else:
            squares = [jnp.asarray(s.operator.norm_bound() ** 2, metric.dtype) for s in splits]
            # Any other operator has units of its own, and is scaled to the norm of a picture's ∇.
            scaling = tuple(
                one if isinstance(s.operator, Gradient | Identity) else 8 / positive(square)
                for s, one, square in zip(splits, state.scaling, squares, strict=True)
            )
            norm = positive(vdot(scaling, tuple(squares))) / metric
        memory = PrimalDualState(state.x, bound, norm, coupling(problem, state).memories(state.z))
        return state.replace(beta=1 / (settings.FIRST_STEP * norm), scaling=scaling, memory=memory)

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        return state.replace(x=x, z=z, multiplier=multiplier, memory=state.memory.replace(ahead=x))

    def step(self, problem: Any, state: State) -> State:
        memory, scaling, metric = state.memory, state.scaling, _metric(problem, state.memory.bound)
        norm, steps = memory.norm, [1 / factor for factor in scaling]
        accelerates = _is_strongly_convex(problem)
        gamma = jnp.where(state.count < settings.EARLY_STEPS, *settings.ACCELERATION)
        gamma = jnp.where(accelerates, gamma, 0)

        # The loop holds λ/β, which spares it a division for each entry.
        def sweep(carry: tuple) -> tuple[tuple, tuple]:
            x, ahead, scaled, beta, theta, maps = carry
            points = jax.tree.map(lambda u, dual: u + theta * dual, problem.split(ahead), scaled)
            parts = zip(problem.splits, points, steps, maps, strict=True)
            found = (s.penalty.warm_prox(u, step * (1 / beta), m) for s, u, step, m in parts)
            z, maps = zip(*found, strict=True)
            scaled, tau = jax.tree.map(jnp.subtract, points, z), 1 / (beta * norm)
            force = beta * problem.pull(jax.tree.map(jnp.multiply, scaling, scaled))
            new = x - (problem.loss.grad(x) + force) * (tau / (tau * memory.bound + metric))
            theta = jax.lax.rsqrt(1 + 2 * gamma * tau)
            return (new, new + theta * (new - x), scaled, beta / theta, theta, maps), z

        pairs = zip(state.multiplier, steps, strict=True)
        scaled = tuple(dual * (step / state.beta) for dual, step in pairs)
        carry = state.x, memory.ahead, scaled, state.beta, jnp.ones_like(norm), memory.maps
        carry = loops.fori_loop(1, settings.SWEEPS, lambda _, carry: sweep(carry)[0], carry)
        (x, ahead, scaled, beta, theta, maps), z = sweep(carry)
        multiplier = jax.tree.map(
            lambda factor, dual: theta * beta * factor * dual, scaling, scaled
        )
        memory, images = memory.replace(ahead=ahead, maps=maps), problem.split(x)
        new = state.replace(x=x, z=z, multiplier=multiplier, beta=beta, memory=memory)
        new = measured(problem, new, images, problem.loss.grad(x), multiplier)
        if accelerates is not True:
            new = new.replace(beta=jnp.where(accelerates, beta, _next_beta(state, new, metric)))
        return new.replace(z=_lasting_zeros(problem, new, images))

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=2000, check_every=10, patience=100, block=1)


def is_on_graph(problem: Composite) -> bool:
    """Whether the terms are entrywise, and one of them acts along a graph's edges."""
    is_entrywise = all(term.penalty.entrywise for term in problem.terms)
    return is_entrywise and any(isinstance(term.operator, Graph) for term in problem.terms)


def _metric(problem: Composite, bound: Array) -> Array:
    """D."""
    return positive(bound if is_on_graph(problem) else jnp.mean(bound))


def _is_strongly_convex(problem: Composite) -> Any:
    """Whether the loss curves by D in every direction."""
    weight: Any = problem.loss.curvature().weight
    if not (isinstance(problem.loss.design_operator, Identity) and problem.loss.quadratic):
        return False
    return not weight.ndim or (is_on_graph(problem) and jnp.all(weight > 0))


def _next_beta(old: State, new: State, metric: Array) -> Array:
    parts = zip(new.multiplier, old.multiplier, new.scaling, strict=True)
    dual = sum(jnp.sum((a - b) ** 2 / scaling) for a, b, scaling in parts)
    balance = jnp.sqrt(dual / (new.memory.norm * jnp.sum(metric * (new.x - old.x) ** 2))) / old.beta
    # A large β slows x, which would ask for a larger one still.
    balance = jnp.fmin(balance, settings.DUAL_LAG * new.primal_residual / new.dual_residual)
    return rebalance(old.beta, balance, old.count)


def _lasting_zeros(problem: Composite, state: State, images: tuple) -> tuple:
    """z, less the zeros of an isotropic term that would open if λ kept drifting as it does.

    Such a term has many tiny slopes, and tying their ends would merge whole regions.
    """
    iterations = settings.SWEEPS * state.count.astype(state.beta.dtype)
    step, found = 1 / (settings.LOOKAHEAD * iterations * state.beta), list(state.z)
    for i, split in enumerate(problem.splits):
        if isinstance(split.operator, Gradient) and not split.penalty.entrywise:
            found[i] = split.penalty.prox(images[i] + step * state.multiplier[i], step)
    return tuple(found)
