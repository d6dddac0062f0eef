"""ADMM, with one copy zᵢ = Fᵢ x and one βᵢ for each term.

    zᵢ = prox of rᵢ/βᵢ at Fᵢ x + λᵢ/βᵢ
    ẑᵢ = α zᵢ + (1 − α) Fᵢ x
    x  = argmin f(x) + Σ ⟨λᵢ, Fᵢ x⟩ + (βᵢ/2)‖Fᵢ x − ẑᵢ‖²
    λᵢ = λᵢ + βᵢ(Fᵢ x − ẑᵢ)

With two terms and α = 1 this is Algorithm 1 of Xiu, Liu, Li and Kong, "Alternating direction
method of multipliers for nonconvex fused regression problems". Their β is x here, (α, γ) are z,
w is λ and μ is β.
"""

import jax.numpy as jnp
from chex import Numeric
from jax import Array
from jax.typing import ArrayLike

from jadmm import linalg
from jadmm.algorithms import metric as metrics
from jadmm.algorithms.beta import (
    as_beta,
    beta_requirements,
    tied_curvature,
    with_penalty,
    with_rule,
)
from jadmm.algorithms.coupling import coupling, require_composite
from jadmm.problems import Composite
from jadmm.state import Solver, State
from jadmm.utils.checks import as_float, checked, one_of
from jadmm.utils.pytree import Requirement, Tree, static
from jadmm.utils.types import Schedule


class ADMM(metrics.MetricSolver):
    beta: Array | None
    relaxation: Array
    equilibrate: bool = static()
    linear_solver: str = static()

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        require_composite("admm", problem)
        state = with_penalty(
            problem, state, self.beta, self.equilibrate, tied_curvature(problem, state)
        )
        maps = coupling(problem, state).memories(state.z)
        return state.replace(memory=self.remembered(problem, state, maps))

    def remembered(self, problem: Composite, state: State, maps: Tree) -> metrics.MetricState:
        zero = jnp.zeros((), problem.dtype)
        metric = metrics.build(problem, state, "hessian", self.linear_solver, zero)
        return metrics.MetricState(metric, maps)

    def update(self, problem: Composite, state: State) -> State:
        terms, images = coupling(problem, state), problem.split(state.x)
        metric, multiplier = state.memory.metric, state.multiplier

        z, maps = terms.shrink(images, multiplier, state.memory.maps)
        relaxed = [u + self.relaxation * (copy - u) for u, copy in zip(images, z, strict=True)]
        force = metric.gradient + problem.pull(terms.ascend(multiplier, images, relaxed))
        x = state.x - metric.solve(force)
        multiplier = terms.ascend(multiplier, terms.images(x), relaxed)

        new = state.replace(x=x, z=z, multiplier=multiplier)
        duals = terms.ascend(state.multiplier, images, z)
        return self.finish(problem, state, new, force, duals, maps)

    def constants(self, problem: Composite, state: State) -> tuple[Array, Array]:
        lipschitz = jnp.max(state.units.curvature)  # A cheap stand-in: no theorem applies here.
        return lipschitz, lipschitz

    def requirements(self) -> list[Requirement]:
        inside = (self.relaxation > 0) & (self.relaxation < 2)
        return [*beta_requirements(self.beta), (inside, "relaxation must be in (0, 2)")]


def admm(
    beta: Numeric | Schedule | None = None,
    *,
    relaxation: ArrayLike = 1.0,
    equilibrate: bool | None = None,
    linear_solver: str = "auto",
) -> Solver:
    """ADMM for a composite problem with any number of terms.

    The x-update is exact for a quadratic loss, and one damped Newton step for another smooth one.
    A nonsmooth loss is split off like a term, after the others.

    `linear_solver="auto"` takes a diagonal solve if no operator couples entries, and otherwise a
    dense factor for up to 128 unknowns. Past that it takes a banded (half-bandwidth up to 8), DCT
    or FFT solve if the operators allow, with Woodbury's identity if X is dense and wide. The rest
    get a dense factor up to 2048 unknowns, and then conjugate gradients. It never takes "sparse",
    which calls the host at each step, or "eigen", which costs several dense factors. Except under
    "eigen", a change of β costs a new factorisation.

    See Xiu, Liu, Li and Kong, "Alternating direction method of multipliers for nonconvex fused
    regression problems":
    <https://scholar.google.com/scholar?q=Xiu+multipliers+for+nonconvex+fused+regression+problems>

    Args:
        beta: A fixed penalty parameter, one for each term, or an optax schedule. By default β
            starts from the problem's scale and follows `wrappers.residual_balancing`, unless
            another wrapper steers it.
        relaxation: α, in (0, 2). Near 1.6 it often saves a third of the steps on convex problems.
        equilibrate: Whether to scale β row by row to the loss's curvature; by default, only if
            `beta` is None.
        linear_solver: "auto", "diagonal", "banded", "spectral" (DCT or FFT), "dense" (Cholesky),
            "woodbury" (for a wide X), "sparse" (a direct factor on the host), "cg", or "eigen":
            one decomposition for every β, which suits an adaptive β under `vmap`.

    Returns:
        The solver.

    >>> from jadmm import composite, losses, penalties, solve
    >>> problem = composite(losses.squared_distance([3.0, 0.5]), penalties.l1(1.0))
    >>> print(solve(problem, admm(beta=1.0, relaxation=1.6)).x.round(4))
    [2. 0.]
    """
    one_of("linear_solver", linear_solver, *linalg.METHODS, "eigen")
    equilibrate = beta is None if equilibrate is None else bool(equilibrate)
    solver = ADMM(as_beta(beta), as_float("relaxation", relaxation), equilibrate, linear_solver)
    return with_rule(checked(solver), beta)
