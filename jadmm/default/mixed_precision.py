"""GIST whose first steps are inexact: far from the solution, cheap steps serve as well.

Such a trial cuts the fused map short, and multiplies by a float32 copy of a dense design. It must
pass the same line search, and if it fails the next trial is exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.gist import GIST, Trial
from jadmm.operators.dense import Single, in_single
from jadmm.penalties.total_variation import MAX_PASSES
from jadmm.problems import Composite, joint_prox
from jadmm.state import Solver, State
from jadmm.utils.control import when
from jadmm.utils.pytree import epsilon

STEPS = 25
LEAST_RESIDUAL = 1e-3
PASSES = 2  # One to correct the guess of the jumps, and one to fit them.


class MixedPrecisionGIST(GIST):
    """`single` is the design in float32, once `bind` has made it."""

    single: Single | None = None

    def bind(self, problem: Any) -> Solver:
        return self.replace(single=_single(problem))

    def trial(self, problem: Composite, state: State, beta: Array) -> tuple[Array, Trial]:
        old, step = state.memory, 1 / (beta * self._metric(problem, state))
        is_far = (state.count < STEPS) & (state.dual_residual > LEAST_RESIDUAL)
        is_cheap = is_far & (beta == old.guess)
        point, passes = state.x - step * old.gradient, jnp.where(is_cheap, PASSES, MAX_PASSES)
        x, multiplier, maps = joint_prox.prox(problem, point, step, old.maps, jnp.int32(passes))
        value, gradient = self._smooth(problem, x, is_cheap)
        found = Trial(x, multiplier, maps, value + problem.penalty(x), gradient)
        in_window = (state.count < STEPS + self.window).astype(x.dtype)
        rounding = 64 * epsilon(x) + in_window * 8 * float(jnp.finfo(jnp.float32).eps)
        in_range = jnp.isfinite(jnp.sum(gradient)) | ~is_cheap  # The gradient alone may overflow.
        return self.accepts(state, step, found, rounding) & in_range, found

    def _smooth(self, problem: Any, x: Array, is_cheap: Array) -> tuple[Array, Array]:
        if jax.eval_shape(_single, problem) is None:
            return problem.smooth(x)

        def in_float32(_: Any) -> tuple[Array, Array]:
            return problem.loss.replace(design=self.single or _single(problem)).value_and_grad(x)

        found = when(is_cheap, in_float32, (jnp.zeros((), x.dtype), x))
        return when(~is_cheap, lambda _: problem.smooth(x), found)


def _single(problem: Composite) -> Single | None:
    return in_single(problem.loss.design_operator)
