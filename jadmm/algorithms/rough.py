"""GIST whose first steps are rough: far from the solution, cheap steps serve as well.

A rough trial cuts the fused map short, and multiplies by a float32 copy of a dense design. It must
pass the same line search, and if it fails the next trial is exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.gist import GIST
from jadmm.operators.dense import Single, in_single
from jadmm.penalties.total_variation import MAX_PASSES
from jadmm.problems import Composite, direct
from jadmm.state import Solver, State
from jadmm.utils.control import when

STEPS = 25
LEAST_RESIDUAL = 1e-3
PASSES = 2  # One to correct the guess of the jumps, and one to fit them.


class RoughGIST(GIST):
    """`single` is the design in float32, once `bind` has made it."""

    single: Single | None = None

    def bind(self, problem: Any) -> Solver:
        return self.replace(single=_single(problem))

    def _prox(self, problem: Composite, state: State, beta: Array, point: Array) -> tuple:
        passes = jnp.where(_is_rough(state, beta), jnp.int32(PASSES), MAX_PASSES)
        step = self._step_size(problem, state, beta)
        return direct.prox(problem, point, step, state.memory.maps, passes)

    def _smooth(self, problem: Any, state: State, beta: Array, x: Array) -> tuple[Array, Array]:
        if jax.eval_shape(_single, problem) is None:
            return problem.smooth(x)

        def roughly(_: Any) -> tuple[Array, Array]:
            design = self.single or _single(problem)
            return problem.loss.replace(design=design).value_and_grad(x)

        rough = _is_rough(state, beta)
        found = when(rough, roughly, (jnp.zeros((), x.dtype), x))
        return when(~rough, lambda _: problem.smooth(x), found)

    def _rounding(self, state: State) -> Any:
        remembers_rough = (state.count < STEPS + self.window).astype(state.x.dtype)
        return super()._rounding(state) + remembers_rough * 8 * float(jnp.finfo(jnp.float32).eps)

    def _accepts(
        self, state: State, beta: Array, objective: Array, length: Array, bend: Array
    ) -> Array:
        in_range = jnp.isfinite(bend) | ~_is_rough(state, beta)  # The gradient alone may overflow.
        return super()._accepts(state, beta, objective, length, bend) & in_range


def roughened(solver: Solver) -> RoughGIST:
    """The same `gist`, with rough first steps."""
    return RoughGIST(**vars(solver))


def _single(problem: Composite) -> Single | None:
    return in_single(getattr(problem.loss, "design", None))  # A quadratic model has no design.


def _is_rough(state: State, beta: Array) -> Array:
    is_far = (state.count < STEPS) & (state.dual_residual > LEAST_RESIDUAL)
    return is_far & (beta == state.memory.guess)
