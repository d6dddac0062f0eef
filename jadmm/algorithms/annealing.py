"""A search among local minima that is cheap enough for a large problem.

Two runs of linearised ADMM leave from the lowest point so far, which needs few steps, and factor
nothing. They only propose starts, so float32 products serve. Correlated columns slow them, so
where a few factors are affordable one run of exact ADMM from zero goes first.
"""

import jax.numpy as jnp
from jax import Array

from jadmm.algorithms.ladmm import ladmm
from jadmm.algorithms.multistart import MultiStart, beta_unit, blank
from jadmm.operators.dense import in_single
from jadmm.problems import Composite
from jadmm.state import Solver, State
from jadmm.utils import loops
from jadmm.utils.control import when

# Each β is a multiple of the loss's mean curvature.
FIRST_BETAS, LAST_BETA = (0.1, 0.25), 2.0
STEPS = 120
HELD = 0.2  # The share of a run before β grows.
DOUBLINGS, ROUND_LENGTH = 5, 40  # Of the exact run.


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
    def one_round(k: Array, run: State) -> State:
        beta = LAST_BETA * jnp.exp2(k.astype(problem.dtype) - DOUBLINGS) * beta_unit(problem, start)
        run = solver.with_beta(problem, run, beta)
        return loops.fori_loop(0, ROUND_LENGTH, lambda _, s: solver.step(problem, s), run)

    run = loops.fori_loop(0, DOUBLINGS + 1, one_round, solver.prepare(problem, start, None))
    return start.replace(x=run.x, z=run.z, multiplier=run.multiplier)


def _cooling(solver: Solver, problem: Composite, start: State, index: Array) -> State:
    first, unit = jnp.asarray(FIRST_BETAS, problem.dtype)[index], beta_unit(problem, start)
    if single := in_single(getattr(problem.loss, "design", None)):
        problem = problem.replace(loss=problem.loss.replace(design=single))

    def step(k: Array, run: State) -> State:
        progress = jnp.maximum(k.astype(problem.dtype) / (STEPS - 1) - HELD, 0) / (1 - HELD)
        beta = unit * first * (LAST_BETA / first) ** progress
        return solver.step(problem, solver.with_beta(problem, run, beta))

    run = loops.fori_loop(0, STEPS, step, solver.prepare(problem, start, None))
    return start.replace(x=run.x, z=run.z, multiplier=run.multiplier)


def annealing(descent: Solver, exact: Solver | None) -> Annealing:
    """`descent`, and then again from the end of each run."""
    runs = len(FIRST_BETAS) + (exact is not None)
    return Annealing(descent, ladmm(1.0, linearize_constraint=True), runs, False, exact)
