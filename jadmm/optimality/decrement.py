"""The gap that a small residual can hide along a direction that no penalty resists.

If the loss curves by only μ there, a residual r leaves a gap of r²/2μ, however small r is. So a
point that passes the KKT test also has its Newton decrement ½ rᵀ M⁻¹ r measured, where M is the
Hessian plus a stiffness for each penalised row.

A residual that is only rounding must pass a stricter form. There a row that is free to move is so
soft that the decrement bounds the gap along a flat direction too, where that is of first order.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.linalg.base import Diagonal, total_apply
from jadmm.linalg.dense import solve_lower
from jadmm.linalg.iterative import smoothed_gradients
from jadmm.losses.base import Loss
from jadmm.losses.linear import LinearModel, SampleLosses
from jadmm.losses.quadratics import Quadratic
from jadmm.losses.several import Pooled, Total
from jadmm.operators.base import Identity, along_rows
from jadmm.operators.dense import Matrix
from jadmm.operators.gram import Gram
from jadmm.operators.partition import has_parts, on_leaf
from jadmm.operators.selection import Selection
from jadmm.optimality.scales import Units, is_misfit
from jadmm.penalties.base import Penalty, Term
from jadmm.penalties.entrywise import L1, SquaredL2
from jadmm.penalties.groups import L21, Segments
from jadmm.penalties.matrices import Spectral
from jadmm.penalties.ranked import Slope
from jadmm.problems.base import GAP_MARGIN, Certificate
from jadmm.problems.composite import Composite
from jadmm.utils.programs import entries
from jadmm.utils.pytree import Pytree, epsilon, norm, ratio, rms, vdot
from jadmm.utils.spectrum import probe

STEPS, STRICT_STEPS = 64, 256  # Of conjugate gradients.
BOUND_ORDER, BOUND_DATA = 320, 2**18  # Up to here a factor at each check takes under 1 ms.
HIDDEN = 20  # A residual that passes may leave a gap of this many times `tol`, at first order.


def is_denoising(problem: Composite) -> bool:
    """Whether the loss has a constant, diagonal Hessian."""
    return isinstance(problem.loss.design_operator, Identity) and problem.loss.quadratic


def is_measured(problem: Composite) -> bool:
    """Whether the decrement is at hand for every point that needs it."""
    return problem.convex and not is_denoising(problem)


def may_cancel(problem: Composite) -> bool:
    """Whether two terms can pull against each other on entries that neither holds in place.

    Their forces set the scale of the residual, which may then exceed the loss's whole gradient.
    """
    pulls = [
        is_misfit(t.penalty) or not isinstance(on_leaf(t.operator)[1], Identity)
        for t in problem.terms
    ]
    return problem.convex and sum(pulls) > 1


def rounding_cost(energy: Array) -> Array:
    """The most that rounding x adds to the loss, given Σ curvature·x²."""
    return (16 * epsilon(energy)) ** 2 * energy


def is_outweighed(
    problem: Composite, units: Units, forces: Sequence[Array], residual: Array, tol: Any
) -> Any:
    """Whether a norm on x is too slight beside the other terms' forces to bound the gap.

    Those set the scale of the residual, which may then be as large as the norm's whole slope.
    """
    like = problem.penalized(residual)
    is_norm = [_norm_weights(term, like) is not None for term in problem.terms]
    if all(is_norm) or not any(is_norm):
        return False
    pairs = list(zip(forces, is_norm, strict=True))
    own, others = (units.size(sum(abs(f) for f, k in pairs if k == kind)) for kind in (True, False))  # type: ignore[arg-type]
    return jnp.minimum(tol * others, units.size(residual)) > HIDDEN * tol * own


def leaves_doubt(problem: Composite, x: Array, escapes: Array) -> Array | None:
    """Whether a point that passed the KKT test may still hide a gap; None if none ever can.

    Under a norm on all of x, only a residual that `escapes` its bound can: one excused as rounding,
    or one beside which the norm is outweighed.
    """
    if not problem.convex:
        return None
    is_open = escapes | _has_free_entries(problem, x)
    if is_measured(problem):
        return is_open
    # A trend may travel far where its weights are zero. Total variation stays within the data.
    weight = problem.loss.curvature().weight
    is_trend = x.ndim == 1 and any((s.operator.bandwidth(x) or 0) > 1 for s in problem.splits)
    if (is_trend or may_cancel(problem)) and isinstance(weight, Array) and weight.ndim:
        return is_open & jnp.any(weight == 0)
    return None


def is_harmless(problem: Composite, residual: Array, allowed: Array) -> Any:
    """Whether ½ rᵀ H⁻¹ r, which bounds the decrement of a small quadratic loss, is `allowed`.

    The factor is of the loss alone, so the lanes of a `vmap` share it.
    """
    loss = problem.loss
    if not (loss.smooth and loss.quadratic and may_be_flat(problem)) or problem.has_long_tail:
        return False
    gram, like = loss.curvature(), residual
    if like.ndim == 2 and isinstance(gram.operator, Matrix):  # The least weight bounds them all.
        weight = jnp.broadcast_to(gram.weight, gram.operator.output(like).shape)  # type: ignore[arg-type]
        gram, like = Gram(gram.operator, jnp.min(weight, axis=1)), like[:, 0]
    if like.size > BOUND_ORDER or entries(gram) > BOUND_DATA:
        return False
    # Lowered past its rounding, a numerically singular matrix has NaN for its factor.
    hessian = gram.matrix(like)
    hessian -= jnp.diag(8 * math.sqrt(like.size) * epsilon(like) * jnp.diagonal(hessian))
    lower = jax.lax.linalg.cholesky(hessian, symmetrize_input=False)
    return jnp.sum(solve_lower(lower, residual.reshape(like.size, -1)) ** 2) / 2 <= allowed


def _has_free_entries(problem: Composite, x: Array) -> Array:
    found = (_norm_weights(term, problem.penalized(x)) for term in problem.terms)
    return jnp.any(sum((w for w in found if w is not None), jnp.zeros((), x.dtype)) == 0)


class Doubt(Pytree):
    """What the decrement needs from the KKT test.

    Attributes:
        matters: Whether the point passed, and may still hide a gap.
        is_strict: Whether it passed only because its rounding was excused, or has several fits.
        objective: The size that a gap is compared with, and `penalty` the terms' part of it.
    """

    matters: Array
    is_strict: Array
    units: Units
    residual: Array
    z: Sequence[Array]
    multiplier: Sequence[Array]
    objective: Array
    penalty: Array
    tol: Array

    def resolve(self, problem: Composite, found: Certificate) -> Certificate:
        """Raises the dual residual to the relative decrement, less its rounding."""
        hidden = _decrement(*jax.lax.stop_gradient((problem, found.variable, self)))
        gap = None if found.gap is None else found.gap + GAP_MARGIN * hidden
        return found.replace(dual_residual=jnp.maximum(found.dual_residual, hidden), gap=gap)


def _decrement(problem: Composite, x: Array, doubt: Doubt) -> Array:
    loss, units, residual, eps = problem.loss, doubt.units, doubt.residual, epsilon(x)
    grams = ([loss.hessian(x)] if loss.smooth else []) + _stiffnesses(problem, doubt)
    # Flatter directions are singular to rounding. A matrix kept as Fᵀ W F resolves far more.
    shift = eps**1.5 * jnp.where(doubt.is_strict, units.curvature, x.size * units.curvature)
    shift = jnp.where(_is_in_factors(loss, x), shift, x.size * eps * units.curvature)
    inner: Any = Diagonal(units.curvature)
    if may_be_flat(problem):  # A factor is slow to compile.
        inner = linalg.factor(grams, shift, x, "direct", reuse=False).linear()
    apply = functools.partial(total_apply, grams, shift)
    is_bounded = ~_has_free_entries(problem, x) & isinstance(loss, LinearModel)
    most = jnp.where(doubt.is_strict & is_bounded, STRICT_STEPS, STEPS)
    last, left = smoothed_gradients(apply, inner.solve, residual, units.curvature, most)
    noise, distance = rounding_cost(vdot(x, units.curvature * x)), reach(problem, units, x)
    decrement = ratio(jnp.maximum(vdot(residual, last) / 2 - noise, 0), doubt.objective)

    # What the solve leaves counts at first order, over the distance to a solution.
    unsolved = units.size(residual - apply(last)) * distance
    # Much of that is the rounding of X d, which lies in the range of Xᵀ and costs only its
    # square. The recurrence is free of it, but a norm must then bound the distance.
    rest = units.size(left) * distance * doubt.objective / jnp.where(is_bounded, doubt.penalty, 0)
    unsolved = jnp.fmin(unsolved, rest + rounding_cost(vdot(last, units.curvature * last)))
    if loss.smooth and not loss.quadratic:
        rounding = jnp.sqrt(x.size * noise) / 4
        excess = units.size(residual) - _flatness(loss, grams[0], units) * rounding
        unsolved += jnp.maximum(excess, 0) * distance
    # Half of the gap that may be hidden goes to the softness, and the rest to these.
    strict = (2 * decrement + ratio(unsolved, doubt.objective)) / HIDDEN
    return jnp.where(doubt.is_strict, strict, jnp.maximum(decrement - math.sqrt(eps), 0))


def _is_in_factors(loss: Loss, x: Array) -> Any:
    """For each entry, whether no Hessian that is multiplied out, and so rounded, acts on it."""
    if isinstance(loss, Total):
        return all(isinstance(part, LinearModel) for part in (loss.first, *loss.others))
    if isinstance(loss, Quadratic):
        return loss.curvature().diagonal(x) == 0
    return isinstance(loss, LinearModel | Pooled)


def _stiffnesses(problem: Composite, doubt: Doubt) -> list[Gram]:
    """A force λ uses up a row's share of the objective within a distance of share/λ."""
    soft, grams = jnp.where(doubt.is_strict, jnp.minimum(HIDDEN * doubt.tol, 1), 1), []
    parts = zip(problem.splits, doubt.z, doubt.multiplier, doubt.units.steps, strict=True)
    for i, (split, z, dual, step) in enumerate(parts):
        force = split.penalty.w if type(split.penalty) is L1 else dual
        stiffness = jnp.minimum(ratio(dual.size * force**2, doubt.objective), 1 / step)
        stiffness *= jnp.where(_is_pinned(split.penalty, z, dual, step), 1, soft)
        if i == len(problem.terms):
            stiffness = jnp.where(doubt.is_strict, stiffness, problem.loss.curvature().weight)  # type: ignore[arg-type]
        grams.append(Gram(split.operator, jnp.broadcast_to(stiffness, dual.shape)))
    return grams


def _flatness(loss: Loss, hessian: Gram, units: Units) -> Array:
    """The share of its typical curvature that the loss has at x.

    Rounding x moves a saturated loss's gradient only that much. Any larger residual is real, and
    its Newton step too long for the decrement to hold.
    """
    if isinstance(loss, LinearModel) and isinstance(hessian.weight, Array):
        return ratio(rms(hessian.weight), rms(jnp.asarray(loss.curvature().weight)))
    move = probe(units.curvature.shape, units.curvature.dtype) / jnp.sqrt(units.curvature)
    return jnp.minimum(ratio(*(units.size(g.apply(move)) for g in (hessian, loss.curvature()))), 1)


def reach(problem: Composite, units: Units, x: Array) -> Array:
    """How far the penalised entries may be from a solution: their own size."""
    return norm(problem.penalized(jnp.sqrt(units.curvature) * x))


def _is_pinned(penalty: Penalty, z: Array, dual: Array, step: Array) -> Any:
    """Whether each row is on a kink, with room for its multiplier to grow."""
    if not (penalty.entrywise or penalty.semismooth):
        return False
    point = z + 1.1 * step * dual
    if type(penalty) is L1:  # The same test, in far fewer operations to compile.
        return abs(point) < step * penalty.w
    return jax.jvp(lambda v: penalty.prox(v, step), (point,), (jnp.ones_like(z),))[1] == 0


def may_be_flat(problem: Composite) -> bool:
    """Whether some direction of x may have no penalty to speak of.

    Only ℓ1 often has a weight of zero, and a further loss often outweighs the norm.
    """

    def weights(problem: Composite) -> list[Any]:
        return [
            _norm_weights(term, problem.penalized(problem.loss.start())) for term in problem.terms
        ]

    has_norm = bool(jax.tree.leaves(jax.eval_shape(weights, problem)))
    for term in problem.terms:
        has_norm &= not (has_parts(term.operator) or isinstance(term.penalty, SampleLosses))
    return not has_norm or any(
        type(t.penalty) is L1 and jnp.ndim(t.penalty.w) for t in problem.terms
    )


def _norm_weights(term: Term, x: Array) -> Array | None:
    """The weight of a norm on each entry of x, or one for all; None for any other term."""
    penalty, operator = term.penalty, term.operator
    if isinstance(penalty, Slope) and isinstance(operator, Identity):
        return penalty.w[0]
    if isinstance(penalty, Spectral | L21) and isinstance(operator, Identity):
        inner = penalty.penalty if isinstance(penalty, Spectral) else penalty
        return jnp.min(inner.w) if isinstance(inner, L1 | SquaredL2 | L21) else None
    if not isinstance(penalty, L1 | SquaredL2 | Segments):
        return None
    if not isinstance(on_leaf(operator)[1], Identity | Selection):
        return None
    weights, output = penalty.w, operator.output(x)
    if isinstance(penalty, Segments):
        weights = along_rows(weights[penalty.labels], output)
    elif isinstance(operator, Identity) and not jnp.ndim(weights):
        return weights
    return operator.adjoint(jnp.broadcast_to(weights, output.shape))
