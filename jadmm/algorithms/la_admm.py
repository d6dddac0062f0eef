"""LA-ADMM: stages of t steps of `ladmm`. From stage to stage

    x = the stage's average,  z = F x,  λ = 0,  β = 2β

and a restart multiplies t by 2^(1−θ) and divides the first β by it. See `wrappers.staging`.
"""

import math
from typing import Any

import jax.numpy as jnp
from chex import Numeric
from jax import Array
from jax.typing import ArrayLike

from jadmm.algorithms.ladmm import ladmm
from jadmm.state import Solver
from jadmm.utils.checks import above, require
from jadmm.wrappers import restarts, stages


def la_admm(
    beta: ArrayLike | None = None,
    *,
    length: ArrayLike | None = None,
    count: ArrayLike = 10,
    factor: ArrayLike = 2.0,
    restart: bool = True,
    sharpness: ArrayLike = 0.0,
    reset_beta: bool = True,
    linearize_constraint: bool = False,
    keep: int | None = None,
) -> Solver:
    """LA-ADMM: `restarts(stages(ladmm()))`, or `stages(ladmm())` if not `restart`.

    Algorithms 5 and 2 of Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter: faster
    convergence with new adaptive penalization". See `la_admm_parameters` for the values of Theorem
    2.
    <https://papers.nips.cc/paper/6726-admm-without-a-fixed-penalty-parameter-faster-convergence-with-new-adaptive-penalization>

    Args:
        beta: The first stage's β.
        length: As for `wrappers.stages`, and so are `count` and `factor`.
        restart: Whether to repeat the stages, each time longer.
        sharpness: As for `wrappers.restarts`, and so is `reset_beta`.
        linearize_constraint: As for `ladmm`, and so is `keep`.

    Returns:
        The solver.

    >>> solver = la_admm(1.0, length=100, count=8)
    """
    inner = ladmm(beta, linearize_constraint=linearize_constraint, keep=keep)
    solver = stages(inner, length=length, count=count, factor=factor)
    return restarts(solver, sharpness=sharpness, reset_beta=reset_beta) if restart else solver


def la_admm_parameters(
    *,
    gap: Numeric,
    accuracy: Numeric,
    subgradient_bound: Numeric,
    operator_norm: Numeric,
    sharpness: Numeric = 1.0,
    error_bound: Numeric = 1.0,
) -> dict[str, Any]:
    """The arguments of `la_admm` with which Theorem 2 guarantees a gap of 2·accuracy.

    The guarantee holds after `count`·`length` steps.

    See Xu, Liu, Lin and Yang, "ADMM without a fixed penalty parameter":
    <https://papers.nips.cc/paper/6726-admm-without-a-fixed-penalty-parameter-faster-convergence-with-new-adaptive-penalization>

    Args:
        gap: ε₀, a bound on the objective gap at the start.
        accuracy: ε.
        subgradient_bound: ρ, a bound on the norm of the split penalties' subgradients.
        operator_norm: ‖A‖, for the stacked operators.
        sharpness: θ in the local error bound dist(x, solutions) <= c·gap^θ; 1 if polyhedral.
        error_bound: c.

    Returns:
        A dict of keyword arguments.

    >>> found = la_admm_parameters(gap=1.0, accuracy=1e-3, subgradient_bound=1.0, operator_norm=2.0)
    >>> print(found["beta"], found["count"], found["length"])
    1.0 10.0 16.0
    """
    given = {"gap": gap, "accuracy": accuracy, "subgradient_bound": subgradient_bound}
    require(*(above(name, value, 0) for name, value in given.items()))
    require(above("operator_norm", operator_norm, 0))
    scale: Array = jnp.asarray(accuracy, float) ** (1 - sharpness)
    return {
        "beta": 2 * subgradient_bound * scale / (operator_norm * gap),
        "count": jnp.maximum(jnp.ceil(jnp.log(gap / accuracy) / math.log(2)), 1),
        "length": jnp.ceil(
            8 * subgradient_bound * operator_norm * jnp.maximum(1, error_bound**2) / scale
        ),
        "restart": False,
        "linearize_constraint": True,
    }
