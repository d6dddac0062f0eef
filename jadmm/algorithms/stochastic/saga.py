"""SAG-ADMM and SAGA-ADMM: linearised ADMM on an estimate v from each sample's last gradient.

    z = prox of r/β at F x + λ/β
    x = x − η/(1 + η‖β FᵀF‖) · (v + Fᵀ(λ + β(F x − z)))
    λ = λ + β(F x − z)

Zeng, Wang, Bai and Shen, "An accelerated stochastic ADMM for nonconvex and nonsmooth finite-sum
optimization", take SAG-ADMM as a baseline. SAGA's table is filled at the start point, and SAG's
starts at zero.
"""

from chex import Numeric
from jax import Array

from jadmm.algorithms.coupling import coupling
from jadmm.algorithms.stochastic.base import StochasticADMM, build, remember
from jadmm.algorithms.stochastic.estimators import Tabulated
from jadmm.problems import Composite
from jadmm.state import Solver, State
from jadmm.utils.control import when
from jadmm.utils.types import Schedule


class SAGA(StochasticADMM):
    def update(self, problem: Composite, state: State) -> State:
        terms, drawn = coupling(problem, state), self.estimate(problem, state)

        z, maps = terms.shrink(images := terms.images(state.x), state.multiplier, state.memory.maps)
        duals = terms.ascend(state.multiplier, images, z)
        x = state.x - self.gain(state) * terms.pull(duals, drawn.gradient)
        multiplier = terms.ascend(state.multiplier, terms.images(x), z)

        new = remember(state.replace(x=x, z=z, multiplier=multiplier), maps=maps)
        new = self.finish(problem, state, new, drawn)
        return new if self.is_bound else self._resum(problem, state, new)

    def _resum(self, problem: Composite, old: State, state: State) -> State:
        # New slopes replace the old by themselves, but a running sum never forgets the old rows.
        table, is_due = state.memory.estimator, state.count % self.pass_length(problem) == 0

        def summed(total: Array) -> Array:  # The table lacks this step's batch.
            return self.terms(problem).pull(table.slopes) + (total - old.memory.estimator.total)

        return remember(state, estimator=table.replace(total=when(is_due, summed, table.total)))


def saga_admm(
    beta: Numeric | Schedule | None = None,
    *,
    step_size: Numeric | Schedule | None = None,
    batch_size: int | None = None,
    equilibrate: bool | None = None,
) -> Solver:
    """SAGA-ADMM, for a smooth loss.

    Its table holds one number a sample for a linear model, and a whole gradient a sample for
    `losses.per_sample`.

    For a `vmap` over keys, map `trace`: the early stop of `solve` makes each step rewrite every
    table.

    Args:
        beta: As for `sadmm`, and so are `step_size`, `batch_size` and `equilibrate`.

    Returns:
        The solver.

    >>> solver = saga_admm(batch_size=20)
    """
    shared = beta, step_size, batch_size, equilibrate
    return build(SAGA, "saga_admm", Tabulated(biased=False), *shared)


def sag_admm(
    beta: Numeric | Schedule | None = None,
    *,
    step_size: Numeric | Schedule | None = None,
    batch_size: int | None = None,
    equilibrate: bool | None = None,
) -> Solver:
    """SAG-ADMM: as `saga_admm`, but it steps along the table's sum, which lags and is biased.

    See Zeng, Wang, Bai and Shen, "An accelerated stochastic ADMM for nonconvex and nonsmooth
    finite-sum optimization":
    <https://arxiv.org/abs/2306.05899>

    Args:
        beta: As for `sadmm`, and so are `step_size`, `batch_size` and `equilibrate`.

    Returns:
        The solver.

    >>> solver = sag_admm(batch_size=20)
    """
    shared = beta, step_size, batch_size, equilibrate
    return build(SAGA, "sag_admm", Tabulated(biased=True), *shared)
