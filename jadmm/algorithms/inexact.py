"""ADMM whose x-update is a few steps of an optax optimiser.

    zᵢ = prox of rᵢ/βᵢ at Fᵢ x + λᵢ/βᵢ
    x  ≈ argmin f(x) + Σ ⟨λᵢ, Fᵢ x − zᵢ⟩ + (βᵢ/2)‖Fᵢ x − zᵢ‖²,  from the last x
    λᵢ = λᵢ + βᵢ(Fᵢ x − zᵢ)

It needs only values and gradients of the loss, and solves no linear system.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array
from jax.typing import ArrayLike

from jadmm.algorithms.base import Algorithm
from jadmm.algorithms.beta import (
    as_beta,
    beta_requirements,
    with_penalty,
    with_rule,
)
from jadmm.algorithms.coupling import coupling, measured, require_composite
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.checks import as_float, at_least, checked
from jadmm.utils.pytree import Pytree, Requirement, Tree, cast, norm, static, vdot, where
from jadmm.utils.types import Schedule

FORCING = 0.01  # An x-update ends early once its gradient has shrunk by this factor.


class InexactState(Pytree):
    """The optimiser's state, if it carries over, and what each proximal map carries."""

    optimizer: Tree
    maps: tuple[Tree, ...]


class Inexact(Algorithm):
    beta: Array | None
    steps: Array
    optimizer: Any = static()

    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        given = self.optimizer
        if given is None and loops.is_varying():
            return optax.chain(optax.lbfgs(linesearch=None), _halving())
        return optax.lbfgs() if given is None else optax.with_extra_args_support(given)

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        require_composite("inexact_admm", problem)
        state = with_penalty(problem, state, self.beta, self.beta is None)
        fresh = cast(self._optimizer().init(state.x), problem.dtype)
        # L-BFGS compares each gradient with the last, which must be of the same function.
        kept = None if _holds(fresh, optax.ScaleByLBFGSState) else fresh
        return state.replace(memory=InexactState(kept, coupling(problem, state).memories(state.z)))

    def update(self, problem: Composite, state: State) -> State:
        terms, images = coupling(problem, state), problem.split(state.x)
        z, maps = terms.shrink(images, state.multiplier, state.memory.maps)
        x, kept = self._update_x(problem, state, z)
        multiplier = terms.ascend(state.multiplier, terms.images(x), z)

        new = state.replace(x=x, z=z, multiplier=multiplier, memory=InexactState(kept, maps))
        duals = terms.ascend(state.multiplier, images, z)
        return measured(problem, new, terms.images(x), problem.smooth(x)[1], duals)

    def _update_x(self, problem: Composite, state: State, z: tuple) -> tuple[Array, Tree]:
        # The default optimiser works in the problem's units; a user's in those of x.
        scale = jnp.sqrt(state.units.curvature) if self.optimizer is None else 1.0

        def lagrangian(scaled: Array) -> Array:
            x = scaled.astype(problem.dtype) / scale  # A line search may have widened it.
            value = problem.loss.value(x) if problem.loss.smooth else jnp.zeros((), x.dtype)
            parts = problem.split(x), z, state.multiplier, problem.penalty_parameters(state)
            for image, copy, dual, beta in zip(*parts, strict=True):
                value += vdot(image - copy, dual + beta / 2 * (image - copy))
            return value

        scaled, kept = self._minimize(lagrangian, state.x * scale, state.memory.optimizer)
        return scaled / scale, kept

    def _minimize(self, function: Any, x: Array, kept: Tree) -> tuple[Array, Tree]:
        optimizer, evaluate = self._optimizer(), jax.value_and_grad(function)
        value, gradient = evaluate(x)
        goal = FORCING * norm(gradient)

        def advance(carry: tuple) -> tuple:
            x, own, value, gradient, count = carry
            # optax's line searches mix dtypes, which a strict setting would refuse.
            with jax.numpy_dtype_promotion("standard"):
                updates, own = optimizer.update(
                    gradient, own, x, value=value, grad=gradient, value_fn=function
                )
            # A line search gives NaN once rounding hides all progress.
            x = where(jnp.isnan(norm(updates)), x, x + updates.astype(x.dtype))
            return x, cast(own, x.dtype), *evaluate(x), count + 1

        own = cast(optimizer.init(x), x.dtype) if kept is None else kept
        start = (x, own, value, gradient, jnp.zeros_like(value))
        x, own, *_ = loops.while_loop(
            lambda carry: (carry[4] < self.steps) & (norm(carry[3]) > goal), advance, start
        )
        return x, None if kept is None else own

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=5000, check_every=10, patience=200)

    def requirements(self) -> list[Requirement]:
        return [*beta_requirements(self.beta), at_least("steps", self.steps, 1)]


def _halving() -> optax.GradientTransformationExtraArgs:
    """Armijo's line search. Those of optax fail the type checks of a `shard_map`."""

    def update(step: Array, state: Any, x: Array, *, value: Any, grad: Any, value_fn: Any) -> Any:
        def too_long(t: Array) -> Array:
            return ~(value_fn(x + t * step) <= value + 1e-4 * t * vdot(grad, step)) & (t > 1e-10)

        return loops.while_loop(too_long, lambda t: t / 2, jnp.ones_like(value)) * step, state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)  # type: ignore[arg-type]


def _holds(tree: Tree, kind: type) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def inexact_admm(
    beta: Numeric | Schedule | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: ArrayLike = 10,
) -> Solver:
    """ADMM with an optax optimiser as its x-update, for a loss given as a function.

    Args:
        beta: As for `admm`.
        optimizer: By default L-BFGS, scaled to the loss's curvature. It sees x as one array. Its
            state carries over between x-updates, unless it is L-BFGS. Each new optimiser object
            compiles anew, so build it once.
        steps: The most steps of the optimiser in one x-update.

    Returns:
        The solver.

    >>> solver = inexact_admm(optimizer=optax.adam(1e-2), steps=20)
    """
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(f"optimizer must be such as optax.adam(1e-2), got {optimizer!r}")
    solver = Inexact(as_beta(beta), as_float("steps", steps), optimizer)
    return with_rule(checked(solver), beta)
