"""Stages of doubling β, and restarts of the stages.

From Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter: faster convergence with new
adaptive penalization". In the paper's symbols `length` is t, `count` is K and `sharpness` is θ.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm.state import Budget, Solver, State
from jadmm.utils.checks import as_float, at_least, checked, one_of, optional_float
from jadmm.utils.control import when
from jadmm.utils.pytree import Pytree, Requirement, static
from jadmm.wrappers.averaging import Mean
from jadmm.wrappers.base import BetaRule, Wrapper, inner_solver, layered, peel, provider, steerable

LENGTH, STOCHASTIC_LENGTH = 50, 1000  # The default steps in a stage, and the least if stochastic.
RISE = 1e10  # The most that restarts which do not reset β raise the first stage's. It stays finite.


class Samples(Protocol):
    """What the default length of a stage reads of a stochastic solver."""

    def pass_length(self, problem: Any) -> int:
        """The number of steps that draw as many samples as there are."""


class Stage(Pytree):
    """Where a run of stages stands.

    Attributes:
        mean: The average of x over this stage; its weight counts the stage's steps.
        index: The number of stages finished since the last restart.
        length: The steps in a stage.
        beta: The very first β.
        reach: The factor that the restarts have compounded; under 1 if they do not reset β.
    """

    mean: Mean
    index: Array
    length: Array
    beta: Array
    reach: Array


class Stages(BetaRule):
    length: Array | None
    count: Array
    factor: Array

    def _length(self, problem: Any) -> Any:
        if self.length is not None:
            return self.length
        if (sampler := provider(self.inner, Samples)) is not None:
            return max(2 * sampler.pass_length(problem), STOCHASTIC_LENGTH)
        return STOCHASTIC_LENGTH if self.stochastic else LENGTH

    def start(self, problem: Any, state: State) -> tuple[State, Stage]:
        zero = jnp.zeros_like(state.primal_residual)
        length = jnp.asarray(self._length(problem), zero.dtype)
        return state, Stage(Mean(state.x, zero), zero, length, state.beta, zero + 1)

    def advance(self, problem: Any, state: State, stage: Stage) -> tuple[State, Stage]:
        state = self.inner.step(problem, state)
        stage = stage.replace(mean=stage.mean.add(state.x))

        def next_stage(pair: tuple[State, Stage]) -> tuple[State, Stage]:
            state, stage = pair
            x, zeros = stage.mean.value, jax.tree.map(jnp.zeros_like, state.multiplier)
            state = self.inner.with_point(problem, state, x, problem.split(x), zeros)
            mean = Mean(x, jnp.zeros_like(stage.index))
            return self.enter(problem, state, stage.replace(mean=mean, index=stage.index + 1))

        # The margin keeps a length such as 4·√2·√2 from rounding up to 9.
        finished = (stage.mean.weight >= stage.length - 1e-3) & (stage.index < self.count)
        return when(finished, next_stage, (state, stage))

    def enter(self, problem: Any, state: State, stage: Stage) -> tuple[State, Stage]:
        """Gives the inner solver a stage's parameters; after the last, the first one's."""
        growth = self.factor ** jnp.where(stage.index < self.count, stage.index, 0)
        return self.inner.with_stage(problem, state, stage.beta, growth, stage.reach), stage

    def restarted(self, problem: Any, state: State, gain: Array, reset_beta: bool) -> State:
        """The state, begun anew with longer stages if it has finished the last."""

        def restart(state: State) -> State:
            state, stage = peel(state)
            length = stage.length * gain ** (2 if self.stochastic else 1)
            if reset_beta:
                reach = stage.reach * gain
            else:
                reach = jnp.maximum(stage.reach / self.factor**stage.index, 1 / RISE)
            stage = stage.replace(index=0 * stage.index, length=length, reach=reach)
            return layered(*self.enter(problem, state, stage))

        return when(peel(state)[1].index >= self.count, restart, state)

    def budget(self, problem: Any) -> Budget:
        return self.inner.budget(problem)._replace(patience=2**30)

    def pace(self, problem: Any, state: State) -> Budget:
        # A stage begins by forgetting its multiplier, so only a lull as long as all is a stall.
        state, stage = peel(state)
        inner = self.inner.pace(problem, state)
        steps = self.count * stage.length + jnp.asarray(inner.patience, self.count.dtype)
        return inner._replace(patience=jnp.minimum(steps, 2**28).astype(jnp.int32))

    def requirements(self) -> list[Requirement]:
        length = [] if self.length is None else [at_least("length", self.length, 1)]
        return [*length, at_least("count", self.count, 1), at_least("factor", self.factor, 1)]


class Restarts(Wrapper):
    inner: Stages
    sharpness: Array
    reset_beta: bool = static(default=True)

    def advance(self, problem: Any, state: State, memory: None) -> tuple[State, None]:
        state, gain = self.inner.step(problem, state), 2 ** (1 - self.sharpness)
        return self.inner.restarted(problem, state, gain, self.reset_beta), None

    def requirements(self) -> list[Requirement]:
        inside = (self.sharpness >= 0) & (self.sharpness <= 1)
        return [(inside, "sharpness must be between 0 and 1")]


def stages(
    solver: Solver,
    *,
    length: ArrayLike | None = None,
    count: ArrayLike = 10,
    factor: ArrayLike = 2.0,
) -> Solver:
    """Runs `count` stages of `length` steps, and multiplies β by `factor` after each.

    A stage starts from the last one's average, with z = F x and a zero multiplier (Algorithms 2 and
    4 of Xu, Liu, Lin and Yang). If the run goes on after the last stage, it does so with the first
    stage's parameters and no further restart.

    See Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter":
    <https://papers.nips.cc/paper/6726-admm-without-a-fixed-penalty-parameter-faster-convergence-with-new-adaptive-penalization>

    Args:
        solver: The solver to wrap.
        length: The steps in a stage. By default 50; for a stochastic solver, two passes over the
            data and at least 1000.
        count: The number of stages.
        factor: The growth of β.

    Returns:
        The wrapped solver.

    >>> import jadmm
    >>> solver = stages(jadmm.ladmm(), length=100)
    """
    solver = steerable("stages", solver, stochastic=True)
    length = optional_float("length", length)
    return checked(Stages(solver, length, as_float("count", count), as_float("factor", factor)))


def restarts(solver: Solver, *, sharpness: ArrayLike = 0.0, reset_beta: bool = True) -> Solver:
    """Repeats `stages` with ever longer stages, so that no constant of the problem is needed.

    With θ = `sharpness`, each restart multiplies the length by 2^(1−θ) and divides the first β by
    it (Algorithm 5 of Xu, Liu, Lin and Yang). For a stochastic solver the length grows by the
    square of that, and the ball's radius in place of 1/β (Algorithm 6). Use 0 if θ is unknown. A
    solver that is not from `stages` gets the default stages.

    See Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter":
    <https://papers.nips.cc/paper/6726-admm-without-a-fixed-penalty-parameter-faster-convergence-with-new-adaptive-penalization>

    Args:
        solver: From `stages`, or a solver to wrap in that.
        sharpness: θ.
        reset_beta: If False, a restart only lengthens the stages, and β goes on growing from stage
            to stage, until a restart begins at 1e10 times the first β. That can mend a first β
            that is too small. But a large β slows the iterates, so the run may stop short of the
            tolerance. The solver must then be deterministic.

    Returns:
        The wrapped solver.

    >>> import jadmm
    >>> solver = restarts(stages(jadmm.ladmm()))
    """
    solver = inner_solver("restarts", solver, stochastic=True)
    if not isinstance(solver, Stages):
        solver = stages(steerable("restarts", solver, stochastic=True))
    assert isinstance(solver, Stages)
    one_of("reset_beta", reset_beta, True, False)
    if solver.stochastic and not reset_beta:
        raise TypeError(
            "restarts needs a deterministic solver if reset_beta is False; "
            "a stochastic one returns to its first β and step size"
        )
    return checked(Restarts(solver, as_float("sharpness", sharpness), bool(reset_beta)))
