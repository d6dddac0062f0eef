"""Solves a sequence of convex models of the problem, each with an inner solver.

The model at x takes the loss to second order, and replaces each nonconvex penalty by its convex
majorant. For a convex problem this is the proximal Newton method. For a nonconvex penalty it is
majorisation-minimisation: each model's minimiser lowers the objective, so the iterates settle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.algorithms.coupling import measured
from jadmm.default import settings
from jadmm.default.search import Neighborhood
from jadmm.losses.base import remainder
from jadmm.losses.linear import LinearModel
from jadmm.losses.quadratics import Quadratic
from jadmm.losses.several import Pooled
from jadmm.operators.base import Identity, Operator
from jadmm.operators.gram import Flat, Gram
from jadmm.optimality.subgradients import certificate_step
from jadmm.penalties.base import Penalty, Term, is_at_kink
from jadmm.phases import Progress, estimate
from jadmm.problems import Composite
from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.exporting import serializable
from jadmm.utils.pytree import Pytree, epsilon, static, vdot


@serializable
class Fit(NamedTuple):
    """x, with the loss and its gradient there."""

    x: Array
    value: Array
    gradient: Array


class SuccessiveState(Pytree):
    """The loss at x.

    Attributes:
        value: The smooth part.
        gradient: Its gradient.
        damping: The share of the loss's typical curvature that is added to its Hessian.
        gram: The Hessian multiplied out, if that is worthwhile and it is constant or lags.
        forcing: The factor by which the next majorant's residuals must fall.
    """

    value: Array
    gradient: Array
    damping: Array
    gram: Gram | None
    forcing: Array


class Tilted(Penalty):
    """c(u) − ⟨slope, u⟩."""

    penalty: Penalty
    slope: Array

    entrywise = property(lambda self: self.penalty.entrywise)  # type: ignore[assignment]

    def value(self, x: Array) -> Array:
        return self.penalty.value(x) - vdot(self.slope, x)

    def prox(self, v: Array, step: Any) -> Array:
        return self.penalty.prox(v + step * self.slope, step)


def convexify(problem: Composite, z: tuple[Array, ...]) -> tuple[tuple[Term, ...], tuple]:
    """The terms' convex majorants at z, and the slope that each split's leaves over."""
    found: list[Any] = [s.penalty.majorant(copy) for s, copy in zip(problem.splits, z, strict=True)]
    terms = tuple(t.replace(penalty=f[0]) for t, f in zip(problem.terms, found, strict=False))
    return terms, tuple(slope for _, slope in found)


class Successive(Solver):
    """A step builds one model and solves it.

    Attributes:
        inner: Solves each model, from the last point, multipliers and β.
        steps_per_digit: The most steps that it gets for each digit.
        multiply_out: Whether a small Hessian is worth forming for it.
        lags: Whether that is kept, with BFGS updates, while it predicts the gradient well.
        gives_up: Whether it ends at a model on which the inner solver is too slow.
    """

    inner: Solver
    steps_per_digit: Any = static()
    multiply_out: bool = static()
    lags: bool = static(default=False)
    gives_up: bool = static(default=False)

    has_free_beta = False

    def _compress(self, gram: Gram, state: State) -> Gram:
        return linalg.compress(gram, state.x) if self.multiply_out else gram

    def _model(self, problem: Composite, state: State) -> tuple[Composite, tuple]:
        """The convex model, and what its multipliers exceed the problem's by."""
        loss, memory = problem.loss, state.memory
        terms, slopes = convexify(problem, _touching_points(problem, state))
        if not loss.smooth:
            pairs = zip(terms, slopes, strict=False)
            tilted = tuple(term.replace(penalty=Tilted(term.penalty, s)) for term, s in pairs)
            return Composite(loss, tilted), tuple(map(jnp.zeros_like, slopes))
        gram = memory.gram
        if gram is None:
            gram = self._compress(_damped_hessian(problem, state), state)
        gradient = memory.gradient - problem.pull(slopes)
        model = Quadratic(gram, state.x, memory.value, gradient, intercept=loss.has_intercept)
        return Composite(model, terms), slopes

    def prepare(self, problem: Composite, state: State, key: Array | None) -> State:
        damping, forcing = (
            jnp.full((), v, problem.dtype) for v in (1e-4, settings.MAJORANT_FORCING)
        )
        memory = SuccessiveState(*problem.smooth(state.x), damping, None, forcing)
        state = state.replace(memory=memory)
        if problem.loss.smooth and (problem.loss.quadratic or self.lags):
            gram = self._compress(full := _damped_hessian(problem, state), state)
            state = state.replace(memory=memory.replace(gram=None if gram is full else gram))
        first = self.inner.prepare(self._model(problem, state)[0], state.replace(memory=None), key)
        return state.replace(beta=first.beta, scaling=first.scaling)

    def with_point(
        self, problem: Composite, state: State, x: Any, z: Any, multiplier: Any
    ) -> State:
        value, gradient = problem.smooth(x)
        memory = state.memory.replace(value=value, gradient=gradient)
        return state.replace(x=x, z=z, multiplier=multiplier, memory=memory)

    def step(self, problem: Composite, state: State) -> State:
        model, slopes = self._model(problem, state)
        multiplier = jax.tree.map(jnp.add, state.multiplier, slopes)
        forcing: Any = settings.NEWTON_FORCING
        if not all(term.penalty.convex for term in problem.terms):
            forcing = jnp.where(state.count == 0, settings.RELAXATION_FORCING, state.memory.forcing)
        start = state.replace(multiplier=multiplier, memory=None)
        found, is_slow = self._solve(model, start, forcing)

        t, memory = _step_length(problem, model, state, found.x - state.x)
        x = jnp.where(t == 1, found.x, state.x + t * (found.x - state.x))
        images = problem.split(x)
        z = tuple(jnp.where(t == 1, a, b) for a, b in zip(found.z, images, strict=True))
        multiplier = jax.tree.map(jnp.subtract, found.multiplier, slopes)
        if not problem.convex:  # The majorants at the new z give the penalties' own slopes there.
            multiplier = _own_slopes(problem, z, multiplier)
        new = state.replace(x=x, z=z, multiplier=multiplier, memory=memory)
        new = new.replace(beta=found.beta, scaling=found.scaling)
        if memory.gram is not None and not problem.loss.quadratic:
            new = new.replace(memory=memory.replace(gram=_next_gram(problem, state, new, t < 1)))
        new = measured(problem, new, images, memory.gradient, multiplier)
        new = new if problem.convex else _tighten(problem, state, new)
        if self.gives_up:
            new = new.replace(dual_residual=jnp.where(is_slow, jnp.inf, new.dual_residual))
        return new

    def _solve(self, model: Composite, state: State, forcing: Any) -> tuple[State, Array]:
        error = jnp.minimum(estimate(state), 1)
        # Under a weak penalty the certificate asks for less than ε of the first gradient.
        target = jnp.maximum(forcing * error, epsilon(error) ** 1.2)
        start = self.inner.prepare(model, state, None).replace(scaling=state.scaling)
        start = self.inner.with_beta(model, start, state.beta)
        return reduce_residuals(self.inner, model, start, target, self.steps_per_digit)

    def neighborhood(self, problem: Composite, state: State) -> Neighborhood:
        """All of x, with the loss to second order if that is multiplied out."""
        loss, memory = problem.loss, state.memory
        if memory.gram is not None and self.lags:
            parts = memory.gram, state.x, memory.value, memory.gradient
            loss = Quadratic(*parts, intercept=loss.has_intercept)
        ones = tuple(jnp.ones((), problem.dtype) for _ in state.z)
        near = problem.replace(loss=loss), state.replace(scaling=ones, memory=None)
        return Neighborhood(*near, lambda run: (run.x, run.z, run.multiplier))

    def restart(
        self, problem: Composite, state: State, x: Any, z: Any, multiplier: Any, relaxes: Array
    ) -> State:
        """The first model at the default start is the relaxation, so no schedule asks for it."""
        unknown, ones = (
            jnp.full_like(state.dual_residual, jnp.inf),
            jax.tree.map(jnp.ones_like, state.scaling),
        )
        new = state.replace(x=x, z=z, multiplier=multiplier, scaling=ones)
        new = self.prepare(problem, new, None)
        memory = new.memory.replace(gram=state.memory.gram)
        return new.replace(primal_residual=unknown, dual_residual=unknown, memory=memory)

    def is_exact(self, problem: Any) -> bool:
        return self.inner.is_exact(problem) and problem.loss.quadratic

    def budget(self, problem: Any) -> Budget:
        return Budget(200 if problem.convex else 5000, check_every=4, patience=8, lull=2, block=1)


def reduce_residuals(
    solver: Solver, problem: Any, start: State, target: Any, steps_per_digit: Any, most: Any = None
) -> tuple[State, Array]:
    """Steps until the estimates reach `target`, or `most` are taken, or they fall too slowly.

    Also returns whether they did that.
    """
    patience = solver.budget(problem).patience // 2

    def step(carry: tuple) -> tuple:
        state = solver.step(problem, carry[0])
        error, count = estimate(state), state.count
        digits, least = (
            p.update(error, count, f, False) for p, f in zip(carry[1], (0.1, 1), strict=True)
        )
        is_slow = (error > target) & digits.is_slow(count, steps_per_digit)
        goes_on = (error > target) & ~is_slow & ~least.is_slow(count, patience)
        return (
            state,
            (digits, least),
            is_slow,
            goes_on & (most is None or count - start.count < most),
        )

    first, yes = jnp.fmin(estimate(start), 1), jnp.asarray(True)
    progress = Progress(first, start.count), Progress(first + jnp.inf, start.count)
    state, _, is_slow, _ = loops.while_loop(lambda c: c[-1], step, (start, progress, ~yes, yes))
    return state, is_slow


def _tighten(problem: Composite, old: State, new: State) -> State:
    """Asks more of later models if this one raised the objective by more than F x − z explains."""
    before = _objective(problem, old)
    noise = (epsilon(before) ** 0.5 + 3 * new.primal_residual) * abs(before)
    factor = jnp.where(_objective(problem, new) > before + noise, settings.TIGHTENING, 1)
    return new.replace(memory=new.memory.replace(forcing=new.memory.forcing * factor))


def _objective(problem: Composite, state: State) -> Array:
    """The objective at x, but with z wherever the least error in F x would count in full."""
    total = state.memory.value
    for split, image, z in zip(problem.splits, problem.split(state.x), state.z, strict=True):
        is_steep = split.penalty.constraint or split.penalty.has_cusp
        total += split.penalty.value(z if is_steep else image)
    return total


def _touching_points(problem: Composite, state: State) -> tuple[Array, ...]:
    """Where the majorants touch: one short proximal step from z.

    It is the step of the optimality test, and frees or zeroes the entries that the test would
    object to and that no majorant can move, such as a tiny one under ℓ0.
    """
    points = []
    for split, z, dual, step in zip(
        problem.splits, state.z, state.multiplier, state.units.steps, strict=True
    ):
        step = certificate_step(split, step)
        points.append(z if split.penalty.convex else split.penalty.prox(z + step * dual, step))
    return tuple(points)


def _damped_hessian(problem: Composite, state: State) -> Gram:
    """The Hessian, kept away from zero where the loss is flat or saturated."""
    loss, damping = problem.loss, state.memory.damping
    gram = loss.hessian(state.x)
    if loss.quadratic:
        return gram
    if isinstance(loss, LinearModel | Pooled) and not isinstance(gram.weight, Operator):
        return gram.replace(weight=gram.weight + damping * loss.curvature().weight)  # type: ignore[operator]
    matrix = gram.matrix(state.x) + jnp.diag(damping * state.units.curvature.ravel())
    return Gram(Identity(), Flat(matrix))


def _next_gram(problem: Composite, old: State, new: State, was_cut: Array) -> Gram:
    """The BFGS update of the Hessian; or a new one, if it mispredicted the last step."""
    gram, move = old.memory.gram, new.x - old.x
    expected, change = gram.apply(move), new.memory.gradient - old.memory.gradient
    is_stale = ~(
        old.units.size(change - expected) <= settings.SECANT_RATE * old.units.size(expected)
    )
    seen, assumed = vdot(move, change), vdot(move, expected)
    update = jnp.outer(change, change) / seen - jnp.outer(expected, expected) / assumed
    is_safe = (seen > assumed / 10) & (assumed > 0)
    gram = gram.replace(weight=Flat(gram.weight.array + jnp.where(is_safe, update, 0)))
    return when(
        is_stale | was_cut, lambda _: linalg.compress(_damped_hessian(problem, new), new.x), gram
    )


def _own_slopes(problem: Composite, z: tuple, multiplier: tuple) -> tuple:
    """The multipliers, with each nonconvex penalty's derivative wherever its z is not zero."""
    return tuple(
        dual
        if split.penalty.convex or not split.penalty.entrywise
        else jnp.where(is_at_kink(split.penalty, copy), dual, jax.grad(split.penalty.value)(copy))
        for split, copy, dual in zip(problem.splits, z, multiplier, strict=True)
    )


def _step_length(
    problem: Composite, model: Composite, state: State, move: Array
) -> tuple[Array, SuccessiveState]:
    memory, one = state.memory, jnp.ones((), problem.dtype)
    if not problem.loss.smooth or problem.loss.quadratic:
        value, gradient = problem.smooth(state.x + move)
        return one, memory.replace(value=value, gradient=gradient)
    bend = vdot(move, model.loss.curvature().apply(move))
    fit = Fit(state.x, memory.value, memory.gradient)
    along = lambda t: problem.smooth(state.x + t * move)  # noqa: E731
    t, (value, gradient), damping = line_search(along, fit, fit[1:], move, bend, memory.damping)
    return t, memory.replace(value=value, gradient=gradient, damping=damping)


def line_search(
    along: Callable[[Array], Any], fit: Fit, first: Any, move: Array, bend: Array, damping: Array
) -> tuple[Array, Any, Array]:
    """Halves a proximal Newton step until the loss curves little more than the model's `bend`.

    The model's minimiser lowers the rest of the objective by at least that, so this implies descent
    without evaluating the penalties at points that an inexact solve left infeasible. `along(t)`
    gives the loss at x + t·move and anything else, as `first` does at x. Returns t, that, and the
    next model's damping.
    """

    def halve(carry: tuple) -> tuple:
        t = carry[0] / 2
        found = along(t)
        excess, noise = remainder(*fit, t * move, found[0])
        is_safe = (excess <= 0.9 * t * bend + noise) | ~jnp.isfinite(bend)
        return t, found, ~is_safe & (t > settings.LEAST_STEP)

    start = jnp.full_like(bend, 2), first, jnp.asarray(True)
    t, found, _ = loops.while_loop(lambda carry: carry[2], halve, start)
    damping = jnp.where(t == 1, damping / 10, jnp.maximum(damping, settings.LEAST_DAMPING) * 4 / t)
    return t, found, jnp.clip(damping, epsilon(t), 1)
