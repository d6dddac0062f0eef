"""A search among local minima that is cheap enough for a large problem.

Each run leaves from the lowest point so far, which needs few steps, and factors nothing. It only
proposes a start, so float32 products serve.
"""

import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.ladmm import ladmm
from jadmm.algorithms.multistart import MultiStart, beta_unit
from jadmm.operators.dense import in_single
from jadmm.problems import Composite
from jadmm.state import Solver, State
from jadmm.utils import loops

FIRST_BETAS, LAST_BETA = (0.1, 0.25), 2.0  # Multiples of the loss's mean curvature.
STEPS = 120
HELD = 0.2  # The share of a run before β grows.


class Annealing(MultiStart):
    """Its descents stop as soon as their objectives can be compared."""

    descent_steps = 30
    digits = 0.28

    def _explore(self, problem: Composite, state: State, index: Array) -> State:
        first = jnp.asarray(FIRST_BETAS, problem.dtype)[index]
        unit = beta_unit(problem, state)
        scaling = tuple(jnp.ones((), problem.dtype) for _ in state.z)
        state = state.replace(scaling=scaling, memory=None)
        single = in_single(getattr(problem.loss, "design", None))
        rough = problem.replace(loss=problem.loss.replace(design=single)) if single else problem

        def step(k: Array, run: State) -> State:
            progress = jnp.maximum(k.astype(problem.dtype) / (STEPS - 1) - HELD, 0) / (1 - HELD)
            beta = unit * first * (LAST_BETA / first) ** progress
            return self.explorer.step(rough, self.explorer.with_beta(rough, run, beta))

        run = loops.fori_loop(0, STEPS, step, self.explorer.prepare(rough, state, None))
        return self._restart(problem, state.replace(x=run.x, z=run.z, multiplier=run.multiplier))


def annealing(descent: Solver) -> Annealing:
    """`descent`, and then again from the end of each run."""
    return Annealing(descent, ladmm(1.0, linearize_constraint=True), len(FIRST_BETAS))
