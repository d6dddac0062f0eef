"""AdaLADMM: `ladmm`'s step, repeated with β = ηβ until the potential Φ falls:

    Φ(x⁺, x, z⁺, λ⁺, β) <= Φ(x, x̂, z, λ, β) − σ(δ − L/2)‖x⁺ − x‖²

`wrappers.potential` defines Φ and holds the search, which serves other solvers too.
"""

from jax.typing import ArrayLike

from jadmm.algorithms.ladmm import ladmm
from jadmm.state import Solver
from jadmm.wrappers import line_search


def ada_ladmm(
    beta: ArrayLike | None = None,
    *,
    rule: str = "last",
    factor: ArrayLike = 1.1,
    sigma: ArrayLike = 1e-5,
    delta: ArrayLike | None = None,
    lipschitz: ArrayLike | str | None = None,
) -> Solver:
    """AdaLADMM: `line_search(ladmm())`.

    Algorithm 2 of Qiao, Zhang, Lu and Su, "Adaptive linearized alternating direction method of
    multipliers for non-convex compositely regularized optimization problems". `beta` is the first
    one tried; see `wrappers.line_search` and `ladmm` for the rest.
    <https://scholar.google.com/scholar?q=Qiao+adaptive+linearized+compositely+regularized>

    Args:
        beta: The first β to try.
        rule: As for `wrappers.line_search`, and so are `factor` and `sigma`.
        delta: As for `ladmm`, and so is `lipschitz`.

    Returns:
        The solver.

    >>> solver = ada_ladmm(0.1, factor=1.5)
    """
    inner = ladmm(beta, delta=delta, lipschitz=lipschitz)
    return line_search(inner, rule=rule, factor=factor, sigma=sigma)
