"""The x-update that `admm` and `ladmm` share.

Each replaces the loss by a quadratic model with metric M at the current x, and minimises the
augmented Lagrangian of that model:

    x⁺ = x − (M + Σ βᵢ Fᵢᵀ Fᵢ)⁻¹ (∇f(x) + Σ Fᵢᵀ(λᵢ + βᵢ(Fᵢ x − zᵢ)))

With M the Hessian of a quadratic loss this is the exact update of ADMM, and with M = δI that of
linearised ADMM. Solving for the correction means that an inexact solve cannot move the solution.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.algorithms.coupling import measured
from jadmm.linalg.base import total_apply
from jadmm.losses.base import Loss, remainder
from jadmm.losses.quadratics import Quadratic
from jadmm.operators.gram import Gram
from jadmm.problems import Composite
from jadmm.state import Solver, State
from jadmm.utils.control import when
from jadmm.utils.pytree import Pytree, Tree, static, vdot, where

REFRESH_SPACING = 200  # A Hessian is renewed after 1, 2, 4, … steps, and then this often.


class Metric(Pytree):
    """M = shift + Σ grams, with the loss at the current x.

    Attributes:
        kind: "scalar", "bound" or "hessian".
        method: The linear solver, or None if the constraint is linearised as well.
        guarded: Whether M may fall short of the loss's curvature, so that steps must be tested.
        model: A quadratic loss in a form that is cheaper to evaluate, if it has one.
    """

    grams: tuple[Gram, ...]
    shift: Array
    value: Array
    gradient: Array
    model: Loss | None
    factor: linalg.Factor | None
    kind: str = static()
    method: str | None = static()
    guarded: bool = static()

    def evaluate(self, problem: Composite, x: Array) -> "Metric":
        """Takes the loss and its gradient at another x."""
        value, gradient = problem.smooth(x) if self.model is None else self.model.value_and_grad(x)
        return self.replace(value=value, gradient=gradient)

    def refactor(self, problem: Composite, state: State) -> "Metric":
        """Factors M + Σ βᵢ Fᵢᵀ Fᵢ for the state's β."""
        if self.method is None:
            return self
        pairs = zip(problem.splits, problem.penalty_parameters(state), strict=True)
        grams = [*self.grams, *(Gram(split.operator, beta) for split, beta in pairs)]
        return self.replace(factor=linalg.factor(grams, self.shift, state.x, self.method))

    def direction(self, problem: Composite, duals: tuple[Array, ...]) -> Array:
        """x⁺ − x, given λᵢ + βᵢ(Fᵢ x − zᵢ) for each split."""
        assert self.factor is not None
        return -self.factor.solve(self.gradient + problem.pull(duals))


def build(problem: Composite, state: State, kind: str, method: str | None, shift: Array) -> Metric:
    """The metric of this kind at the state's x, factored."""
    loss, x = problem.loss, state.x
    grams: tuple[Gram, ...] = ()
    model = None
    if loss.smooth and kind != "scalar":
        kind = "bound" if loss.quadratic else kind
        gram = loss.curvature() if kind == "bound" else loss.hessian(x)
        grams = (linalg.compress(gram, x) if method in ("auto", "dense") else gram,)
        if loss.quadratic and grams[0] is not gram:
            model = Quadratic(grams[0], loss.start(), *loss.value_and_grad(loss.start()))
    indefinite = bool(grams) and not loss.convex
    guarded = loss.smooth and (kind == "hessian" or not loss.bounded or indefinite)
    if guarded and grams:
        shift = shift + jnp.zeros_like(x)
    metric = Metric(grams, shift, shift, x, model, None, kind, method, guarded)
    return metric.evaluate(problem, x).refactor(problem, state)


def guard(
    problem: Composite, old: State, new: State, before: Metric, after: Metric
) -> tuple[State, Metric]:
    """Undoes a step on which the loss curved far more than the metric, and renews the metric."""
    if not before.guarded:
        return new, after
    step = new.x - old.x
    allowed = vdot(step, total_apply(before.grams, before.shift, step))
    excess, noise = remainder(old.x, before.value, before.gradient, step, after.value)
    failed = jax.lax.stop_gradient(~(excess <= 0.75 * allowed + noise) | (allowed < -noise))
    rejected = old.replace(count=new.count)
    new, after = where(
        failed, (rejected.replace(memory=None), before), (new.replace(memory=None), after)
    )

    def renew(metric: Metric) -> Metric:
        if not metric.grams:
            return metric.replace(shift=2 * metric.shift).refactor(problem, new)
        damping = jnp.maximum(4 * metric.shift, 1e-4 * new.units.curvature)
        metric = metric.replace(shift=jnp.where(failed, damping, metric.shift / 16))
        if metric.kind == "hessian":
            gram = problem.loss.hessian(new.x)
            compressible = metric.method in ("auto", "dense")
            metric = metric.replace(grams=(linalg.compress(gram, new.x) if compressible else gram,))
        return metric.refactor(problem, new)

    count = new.count
    scheduled = ((count & (count - 1)) == 0) | (count % REFRESH_SPACING == 0)
    return new, when(failed | (scheduled & bool(before.grams)), renew, after)


class MetricState(Pytree):
    """The x-update's metric, what each proximal map carries, and the solver's constants."""

    metric: Metric
    maps: tuple[Tree, ...]
    constants: Tree = None


class MetricSolver(Solver):
    """A solver whose memory is a `MetricState`."""

    def with_beta(self, problem: Composite, state: State, beta: Array) -> State:
        state = state.replace(beta=beta)
        return _with_metric(state, state.memory.metric.refactor(problem, state))

    def with_point(
        self, problem: Composite, state: State, x: Tree, z: Tree, multiplier: Tree
    ) -> State:
        state = state.replace(x=x, z=z, multiplier=multiplier)
        return _with_metric(state, state.memory.metric.evaluate(problem, x))

    def finish(self, problem: Composite, old: State, new: State, duals: tuple, maps: Tree) -> State:
        """Measures a step, given some dualsᵢ ∈ ∂rᵢ(zᵢ), and keeps it if the metric approves."""
        metric = old.memory.metric.evaluate(problem, new.x)
        new = measured(problem, new, problem.split(new.x), metric.gradient, duals)
        new, metric = guard(problem, old, new, old.memory.metric, metric)
        return new.replace(memory=old.memory.replace(metric=metric, maps=maps))


def _with_metric(state: State, metric: Metric) -> State:
    return state.replace(memory=state.memory.replace(metric=metric))
