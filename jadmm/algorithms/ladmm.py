"""Linearised ADMM, in two forms.

The loss linearised: Algorithm 1 of Qiao, Zhang, Lu and Su, "Adaptive linearized alternating
direction method of multipliers for non-convex compositely regularized optimization problems",
whose λ has the other sign.

    x = x − (δI + β Fᵀ F)⁻¹ (∇f(x) + Fᵀ(λ + β(F x − z)))
    λ = λ + β(F x − z)
    z = prox of r/β at F x + λ/β

The constraint linearised too: Algorithm 1 of Xu, Liu, Lin and Yang, "ADMM without a fixed penalty
parameter: faster convergence with new adaptive penalization", with G = γI − β Fᵀ F. It solves no
linear system, and can keep one term h, such as a set constraint, in the x-update.

    x = prox of h/γ at x − (∇f(x) + Fᵀ(λ + β(F x − z)))/γ,  with γ = δ + β‖F‖²
    z = prox of r/β at F x + λ/β
    λ = λ + β(F x − z)
"""

from typing import Any

import jax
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
from jadmm.losses.linear import LinearModel
from jadmm.operators.base import Identity
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils.checks import above, checked, one_of, optional_float
from jadmm.utils.pytree import Requirement, Tree, positive, static
from jadmm.utils.spectrum import largest_eigenvalue
from jadmm.utils.types import Schedule
from jadmm.wrappers.potential import least_eigenvalue, sufficient_beta

LEAST_SHARE = 0.1  # A step is then hardly shorter than one of gradient descent.


class LADMM(metrics.MetricSolver):
    """The form that linearises the loss alone."""

    beta: Array | None
    delta: Array | None
    lipschitz: Array | None
    beta_from_bound: bool = static()
    lipschitz_from_rows: bool = static()
    metric: str = static()
    linear_solver: str | None = static()

    @property
    def owns_metric(self) -> bool:
        return self.metric != "scalar" or (self.delta is None and self.lipschitz is None)

    def _lipschitz(self, problem: Composite) -> Array:
        if self.lipschitz is not None:
            return jnp.asarray(self.lipschitz, problem.dtype)
        if not problem.loss.smooth:
            return jnp.zeros((), problem.dtype)
        bound = row_bound(problem) if self.lipschitz_from_rows else problem.loss.lipschitz()
        return jnp.where(bound == 0, 1, bound)  # A loss that starts flat; zero could never grow.

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        require_composite("ladmm", problem)
        is_scalar = self.metric == "scalar"
        equilibrate, curvature = self.beta is None and not is_scalar, tied_curvature(problem, state)
        state = with_penalty(problem, state, self.beta, equilibrate, curvature)
        constants = self._constants(problem)
        if self.beta_from_bound:
            if not problem.loss.smooth:
                raise ValueError('beta="bound" needs a smooth loss; give a number or None')
            bound = sufficient_beta(*constants, least_eigenvalue(problem, state))
            state = state.replace(beta=jnp.full_like(state.beta, bound))
        maps = coupling(problem, state).memories(state.z)
        return state.replace(memory=self._memory(problem, state, maps, *constants))

    def _constants(self, problem: Composite) -> tuple[Array, Array]:
        lipschitz = self._lipschitz(problem)
        delta = lipschitz if self.delta is None else jnp.asarray(self.delta, problem.dtype)
        return lipschitz, delta

    def _memory(
        self, problem: Composite, state: State, maps: Tree, lipschitz: Array, delta: Array
    ) -> metrics.MetricState:
        is_shifted = self.metric == "scalar" or self.delta is not None
        shift = delta if is_shifted else jnp.zeros_like(delta)
        metric = metrics.build(problem, state, self.metric, self.linear_solver, shift)
        return metrics.MetricState(metric, maps, (lipschitz, delta))

    def remembered(self, problem: Composite, state: State, maps: Tree) -> metrics.MetricState:
        return self._memory(problem, state, maps, *self._constants(problem))

    def update(self, problem: Composite, state: State) -> State:
        terms, metric = coupling(problem, state), state.memory.metric
        x, z, multiplier = state.x, state.z, state.multiplier

        force = metric.gradient + problem.pull(terms.ascend(multiplier, terms.images(x), z))
        x = x - metric.solve(force)
        multiplier = terms.ascend(multiplier, images := terms.images(x), z)
        z, maps = terms.shrink(images, multiplier, state.memory.maps)

        new = state.replace(x=x, z=z, multiplier=multiplier)
        return self.finish(problem, state, new, force, terms.ascend(multiplier, images, z), maps)

    def coordinates(self, problem: Composite, state: State) -> Tree:
        proximal = jnp.sqrt(state.memory.metric.shift) * state.x
        return proximal, problem.coordinates(state)

    def constants(self, problem: Composite, state: State) -> tuple[Array, Array]:
        lipschitz, delta = state.memory.constants[:2]
        if not problem.loss.smooth:  # No theorem applies; this keeps the potential's scale.
            lipschitz = delta = jnp.max(state.units.curvature)
        return lipschitz, delta

    def least_beta(self, problem: Composite, state: State) -> Array | None:
        """Far below δ the dual residual is the linearisation's, which no smaller β lowers."""
        if self.metric != "scalar" or not problem.loss.smooth or not problem.terms:
            return None
        rows = [split.operator.row_norms(jnp.ones_like(state.x)) for split in problem.splits]
        norms = jnp.stack([positive(jnp.max(row, initial=0)) for row in rows])
        return jax.lax.stop_gradient(LEAST_SHARE * self.constants(problem, state)[1] / norms)

    def budget(self, problem: Any) -> Budget:
        return Budget(max_iter=100_000, patience=2000)

    def requirements(self) -> list[Requirement]:
        given = {"delta": self.delta, "lipschitz": self.lipschitz}
        own = [above(name, value, 0) for name, value in given.items() if value is not None]
        if self.beta_from_bound and self.delta is not None and self.lipschitz is not None:
            own.append((self.delta > self.lipschitz / 2, "delta must exceed lipschitz/2"))
        return beta_requirements(self.beta) + own


class FullyLinearized(LADMM):
    """The form that linearises the constraint too."""

    keep: int | None = static()

    def _kept(self, problem: Composite) -> int | None:
        direct = [i for i, t in enumerate(problem.terms) if isinstance(t.operator, Identity)]
        if self.keep is None:
            return next((i for i in direct if problem.terms[i].penalty.constraint), None)
        if self.keep not in direct:
            raise ValueError(f"keep must be a term with no operator, one of {direct}: {self.keep}")
        return self.keep

    def implicit(self, problem: Composite, duals: tuple) -> tuple:
        kept = self._kept(problem)
        return tuple(0 * dual if i == kept else dual for i, dual in enumerate(duals))

    def _pull(self, problem: Composite, duals: tuple) -> Array:
        """Σ Fᵢᵀ dualᵢ, over the terms other than h."""
        return problem.pull(self.implicit(problem, duals))

    def _memory(
        self, problem: Composite, state: State, maps: Tree, lipschitz: Array, delta: Array
    ) -> metrics.MetricState:
        memory = super()._memory(problem, state, maps, lipschitz, delta)
        betas = problem.penalty_parameters(state)

        def gram(x: Array) -> Array:
            return self._pull(problem, tuple(map(jnp.multiply, betas, problem.split(x))))

        norm = largest_eigenvalue(gram, state.x)
        return memory.replace(
            constants=(*memory.constants, norm, jax.lax.stop_gradient(state.beta))
        )

    def _gamma(self, state: State) -> Array:
        *_, norm, beta = state.memory.constants  # ‖Σ βᵢ Fᵢᵀ Fᵢ‖, and the β that it holds for.
        gamma = state.memory.metric.shift + norm * jnp.max(state.beta / beta, initial=0)
        return jnp.where(gamma == 0, 1, gamma)

    def update(self, problem: Composite, state: State) -> State:
        terms, gamma = coupling(problem, state), self._gamma(state)
        duals = terms.ascend(state.multiplier, terms.images(state.x), state.z)

        point = state.x - (state.memory.metric.gradient + self._pull(problem, duals)) / gamma
        x, of_h = self._prox_of_h(problem, point, gamma, state.memory.maps)
        z, maps = terms.shrink(images := terms.images(x), state.multiplier, state.memory.maps)
        multiplier = terms.ascend(state.multiplier, images, z)

        z, multiplier, maps = self._with_h(problem, (z, multiplier, maps), of_h)
        new = state.replace(x=x, z=z, multiplier=multiplier)
        return self.finish(problem, state, new, gamma * (state.x - x), multiplier, maps)

    def _prox_of_h(self, problem: Composite, point: Array, gamma: Array, maps: tuple) -> tuple:
        """The new x; and h's own z, λ and memory, if there is an h."""
        if (i := self._kept(problem)) is None:
            return point, None
        point_of_h = problem.penalized(point)
        z, memory = problem.terms[i].penalty.warm_prox(point_of_h, 1 / gamma, maps[i])
        return problem.with_penalized(point, z), (z, gamma * (point_of_h - z), memory)

    def _with_h(self, problem: Composite, parts: tuple, of_h: Any) -> tuple:
        if (i := self._kept(problem)) is None:
            return parts
        return tuple((*p[:i], own, *p[i + 1 :]) for p, own in zip(parts, of_h, strict=True))

    def coordinates(self, problem: Composite, state: State) -> Tree:
        roots = map(jnp.sqrt, problem.penalty_parameters(state))
        parts = zip(roots, state.z, state.multiplier, strict=True)
        return jnp.sqrt(self._gamma(state)) * state.x, [(r * z, dual / r) for r, z, dual in parts]


def row_bound(problem: Composite) -> Array:
    """The classical Lipschitz bound: the loss's curvature times the largest squared row norm."""
    loss = problem.loss
    if not isinstance(loss, LinearModel):
        raise ValueError('lipschitz="rows" needs the loss of a linear model')
    rows = loss.design.row_norms(jnp.ones_like(problem.like))
    weight = jnp.broadcast_to(loss.curvature().weight, rows.shape)  # type: ignore[arg-type]
    return jnp.max(rows) * jnp.max(jnp.sum(weight, axis=0))


def ladmm(
    beta: Numeric | Schedule | None = None,
    *,
    metric: str = "scalar",
    delta: ArrayLike | None = None,
    lipschitz: ArrayLike | str | None = None,
    linearize_constraint: bool = False,
    keep: int | None = None,
    linear_solver: str = "auto",
) -> Solver:
    """Linearised ADMM, which needs only the gradient of the loss.

    `beta="bound"` is the first term of (8) in the paper below: β = (3L² + 6δ²)/(μ(δ − L/2)), for μ
    = λ_min(FFᵀ). That μ is zero when the stacked operators have dependent rows, as for a graph with
    a cycle, or ℓ1 beside differences. There this rule and `line_search` use the smallest positive
    eigenvalue, and the paper's theorems do not apply.

    `metric="bound"` suits ill-conditioned data, and "hessian" a loss that is much flatter at the
    solution than its bound.

    See Qiao, Zhang, Lu and Su, "Adaptive linearized alternating direction method of multipliers for
    non-convex compositely regularized optimization problems":
    <https://scholar.google.com/scholar?q=Qiao+adaptive+linearized+compositely+regularized>

    Args:
        beta: As for `admm`; or "bound" for the fixed β of Qiao, Zhang, Lu and Su's bound (8),
            which is safe on nonconvex problems and slow.
        metric: What stands for the loss's curvature. "scalar" is the papers' δI. "bound" is a
            fixed matrix above every Hessian, such as XᵀX/4n for the logistic loss, and "hessian"
            is renewed as x moves; both usually take far fewer steps.
        delta: The proximal weight δ > L/2. By default L for the scalar metric, and 0 for others.
            It grows as needed if the loss's curvature has no known bound.
        lipschitz: L. By default it is estimated; "rows" takes the paper's looser bound.
        linearize_constraint: Whether to linearise the penalty on F x − z too, so that a step is
            only products and proximal maps. It needs the scalar metric.
        keep: With `linearize_constraint`, the index of a term on x itself to keep in the
            x-update. By default the first such constraint, so that every iterate meets it.
        linear_solver: As for `admm`.

    Returns:
        The solver.

    >>> from jadmm import composite, losses, penalties, solve
    >>> problem = composite(losses.logistic([[1.0], [-1.0]], [1, 0]), penalties.l1(0.25))
    >>> print(solve(problem, ladmm(metric="bound")).x.round(3))
    [1.099]
    """
    one_of("metric", metric, "scalar", "bound", "hessian")
    one_of("linear_solver", linear_solver, *linalg.METHODS)
    from_bound, from_rows = isinstance(beta, str), isinstance(lipschitz, str)
    if from_bound:
        one_of("beta, as a string,", beta, "bound")
    if from_rows:
        one_of("lipschitz, as a string,", lipschitz, "rows")
    fields = (
        as_beta(1.0 if from_bound else beta),
        optional_float("delta", delta),
        optional_float("lipschitz", None if from_rows else lipschitz),
        from_bound,
        from_rows,
        metric,
    )
    for name, value in (("delta", fields[1]), ("lipschitz", fields[2])):
        if value is not None and value.ndim:
            raise ValueError(f"{name} must be a number, got shape {value.shape}")
    if linearize_constraint and metric != "scalar":
        raise ValueError(f'linearize_constraint needs metric="scalar", got {metric!r}')
    if keep is not None and not linearize_constraint:
        raise ValueError("keep needs linearize_constraint=True")
    solver = (
        FullyLinearized(*fields, None, keep)
        if linearize_constraint
        else LADMM(*fields, linear_solver)
    )
    return with_rule(checked(solver), beta)
