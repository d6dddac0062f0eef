"""A search among local minima that is cheap enough for a large problem.

Two runs of linearised ADMM leave from the lowest point so far, which needs few steps, and factor
nothing. They only propose starts, so float32 products serve. Correlated columns slow them, so
where a few factors are affordable one run of exact ADMM from zero goes first. On many
rows the runs see only a quadratic model of the loss, and so never read the data.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.ladmm import ladmm
from jadmm.default import settings
from jadmm.default.multistart import MultiStart, blank, steered
from jadmm.losses.quadratics import Quadratic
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
    least_residual = settings.DESCENT_RESIDUAL

    def _explore(self, problem: Composite, state: State, index: Array) -> State:
        start, model = blank(problem, state), _local_model(problem, state)
        run = start.replace(x=state.x, z=state.z, multiplier=state.multiplier)
        if (exact := self.exact) is not None:
            index = index - 1
            run = when(index < 0, lambda _: _doubling(exact, model, start), run)
        run = when(index >= 0, lambda run: _cooling(self.explorer, model, run, index), run)
        new = self._restart(problem, run)
        return new.replace(memory=new.memory.replace(gram=state.memory.gram))


def _local_model(problem: Composite, state: State) -> Composite:
    """The problem with its loss to second order at x, if the descent has multiplied that out."""
    if (memory := state.memory).gram is None:
        return problem
    parts = memory.gram, state.x, memory.value, memory.gradient
    return problem.replace(loss=Quadratic(*parts, intercept=problem.loss.has_intercept))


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
