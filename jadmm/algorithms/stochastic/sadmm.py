"""Stochastic ADMM with plain minibatch gradients, or subgradients.

Algorithm 3 of Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter: faster convergence
with new adaptive penalization", with G = γI − ηβ FᵀF and the least γ = 1 + ηβ‖F‖²:

    x = x − (η/γ)·(∇f_B(x) + Fᵀ(λ + β(F x − z)))
    z = prox of r/β at F x + λ/β
    λ = λ + β(F x − z)
"""

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from jadmm.algorithms.coupling import coupling
from jadmm.algorithms.stochastic import dual_recovery
from jadmm.algorithms.stochastic.base import StochasticADMM, build, remember
from jadmm.algorithms.stochastic.estimators import Minibatch
from jadmm.problems import Composite
from jadmm.problems.separable import Separable
from jadmm.state import Budget, Solver, State
from jadmm.utils.pytree import Pytree, Tree, static
from jadmm.utils.types import Schedule

HOLD = 100  # The default η is short enough to be safe, so it waits this many steps to decay.


class SADMMState(Pytree):
    """The step of `dual_recovery.recover`, and `la_sadmm`'s ball."""

    dual_step: Array
    ball: Tree = None


class SADMM(StochasticADMM):
    decay: bool = static()

    def start(self, problem: Composite, state: State, key: Array | None) -> State:
        state = super().start(problem, state, key)
        return remember(state, own=SADMMState(dual_recovery.dual_step(problem, state)))

    def rate(self, state: State) -> Array:
        rate = super().rate(state)
        if not self.decay:
            return rate
        time = (state.count.astype(rate.dtype) + 1) / (HOLD if self.step_size is None else 1)
        return rate / jnp.sqrt(jnp.maximum(time, 1))

    def update(self, problem: Composite, state: State) -> State:
        terms, drawn = coupling(problem, state), self.estimate(problem, state)
        duals = terms.ascend(state.multiplier, terms.images(state.x), state.z)

        x = self.confine(state, state.x - self.gain(state) * terms.pull(duals, drawn.gradient))
        z, maps = terms.shrink(images := terms.images(x), state.multiplier, state.memory.maps)
        multiplier = terms.ascend(state.multiplier, images, z)

        new = remember(state.replace(x=x, z=z, multiplier=multiplier), maps=maps)
        return self.finish(problem, state, new, drawn)

    def confine(self, state: State, x: Array) -> Array:
        """The projection on the method's domain, which here is everything."""
        return x

    def answer(self, problem: Composite, state: State) -> State:
        if isinstance(problem, Separable):  # The recovery needs exact proximal maps.
            return state
        return dual_recovery.recover(problem, state, state.memory.own.dual_step)

    def budget(self, problem: Composite) -> Budget:
        # Noise hides slow progress, so no lull counts as a stall.
        spacing = max(self.pass_length(problem), 500)
        return Budget(min(100 * spacing, 2**30), spacing, 2**30)


def sadmm(
    beta: Numeric | Schedule | None = None,
    *,
    step_size: Numeric | Schedule | None = None,
    batch_size: int | None = None,
    decay: bool | None = None,
    equilibrate: bool | None = None,
) -> Solver:
    """Stochastic ADMM, for any loss that is a sum over samples, smooth or not.

    Its error falls as 1/√steps, so ask for a loose `tol`. It reports the last iterate;
    `wrappers.average` gives the average. As it remembers no sample, `step` may be given a new
    problem each time, with the next batch of a stream as its data.

    By default it and `la_sadmm` end with `MAX_ITER` after 100 passes, or 50,000 steps if that is
    more. On a nonsmooth loss their residuals can be 0.1 with the objective all but optimal. A check
    reads all of the data, at most once a pass, and takes some 50 products with it.

    The default step size is 1/(L + 2 L₁/batch), from the curvatures of the loss and of its worst
    sample. If the curvature is unbounded, the step halves when a batch shows it too long.

    See Ouyang, He, Tran and Gray, "Stochastic alternating direction method of multipliers":
    <https://proceedings.mlr.press/v28/ouyang13.pdf>

    Args:
        beta: A fixed penalty parameter, one for each term, or an optax schedule. By default
            η‖β FᵀF‖ = 0.1 at the first step, or 4 with a nonconvex penalty.
        step_size: η, a number or an optax schedule. By default it comes from the curvature of the
            loss and of its samples.
        batch_size: The number of samples that a step draws, with replacement: by default 32, or
            more for wide sparse data. If the loss has no more than that, a step takes each once.
        decay: Whether to divide η by √t at step t; by default, only if `step_size` is None. The
            default η is divided by √(t/100), from step 100 on.
        equilibrate: Whether to scale the step entry by entry to the loss's curvature, and to draw
            samples in proportion to theirs; by default, only if `step_size` is None.

    Returns:
        The solver.

    >>> from jadmm import composite, losses, penalties, solve
    >>> loss = losses.absolute([[1.0], [1.0], [1.0]], [1.0, 2.0, 6.0])
    >>> print(solve(composite(loss, penalties.l1(0.1)), sadmm(batch_size=2), tol=1e-2).x.round(1))
    [2.]
    """
    decay = step_size is None if decay is None else bool(decay)
    return build(SADMM, "sadmm", Minibatch(), beta, step_size, batch_size, equilibrate, decay=decay)
