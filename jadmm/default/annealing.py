"""A search among local minima that is cheap enough for a large problem.

Two runs of linearised ADMM leave from the lowest point so far, which needs few steps, and factor
nothing. They only propose starts, so float32 products serve. Correlated columns slow them, so
where a few factors are affordable one run of exact ADMM from zero goes first.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.ladmm import ladmm
from jadmm.default import settings
from jadmm.default.multistart import MultiStart, blank, steered
from jadmm.operators.dense import in_single
from jadmm.problems import Composite
from jadmm.state import Solver, State
from jadmm.utils.control import when


class Annealing(MultiStart):
    """Its descents stop as soon as their objectives can be compared.

    Attributes:
        exact: The solver of the run from zero, if there is one.
    """

    exact: Solver | None

    descent_steps = 30
    digits = 0.28

    def _explore(self, problem: Composite, state: State, index: Array) -> State:
        start = blank(problem, state)
        run = start.replace(x=state.x, z=state.z, multiplier=state.multiplier)
        if (exact := self.exact) is not None:
            index = index - 1
            run = when(index < 0, lambda _: _doubling(exact, problem, start), run)
        run = when(index >= 0, lambda run: _cooling(self.explorer, problem, run, index), run)
        return self._restart(problem, run)


def _doubling(solver: Solver, problem: Composite, start: State) -> State:
    def beta(k: Array) -> Array:
        return settings.RUN_LAST_BETA * jnp.exp2(k - settings.DOUBLINGS)

    return steered(solver, problem, start, beta, settings.DOUBLINGS + 1, settings.DOUBLING_LENGTH)


def _cooling(solver: Solver, problem: Composite, start: State, index: Array) -> State:
    first = jnp.asarray(settings.COOLING_BETAS, problem.dtype)[index]
    if single := in_single(problem.loss.design_operator):
        problem = problem.replace(loss=problem.loss.replace(design=single))

    def beta(k: Array) -> Array:
        return first * (settings.RUN_LAST_BETA / first) ** (
            jnp.maximum(k / (settings.COOLING_STEPS - 1) - settings.COOLING_HOLD, 0)
            / (1 - settings.COOLING_HOLD)
        )

    return steered(solver, problem, start, beta, settings.COOLING_STEPS, 1)


def annealing(descent: Any, exact: Solver | None) -> Annealing:
    """`descent`, and then again from the end of each run."""
    runs = len(settings.COOLING_BETAS) + (exact is not None)
    return Annealing(descent, ladmm(1.0, linearize_constraint=True), runs, False, exact)
