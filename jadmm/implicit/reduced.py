"""The derivative on the solution's face, for entrywise terms on x and ℓ1 on its differences.

Near a solution such terms only hold entries at a kink or a bound, and tie others into runs. So
x = x̄ + Z u, with one u for each run that is not held, and the multipliers drop out:

    Zᵀ H Z du = −Zᵀ dg,

where g is the gradient of the loss and of the terms' smooth entries, and H is its Jacobian. A
diagonal H needs no iteration. Otherwise conjugate gradients take only products, which the lanes of
a `vmap` share, and a factor is made only if they fail.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import linalg
from jadmm.implicit.composite import finite_value
from jadmm.implicit.conditions import Optimum, along
from jadmm.implicit.face import Face, face_at, pull, to_vertex
from jadmm.implicit.minres import Map, minres, tolerance
from jadmm.implicit.options import Derivative, effort
from jadmm.linalg.dense import dense
from jadmm.linalg.iterative import conjugate_gradients
from jadmm.linalg.system import DENSE_CHOICE
from jadmm.operators.base import Identity
from jadmm.optimality.scales import Units
from jadmm.problems import Composite, Problem
from jadmm.problems.joint_prox import is_chain
from jadmm.utils import loops
from jadmm.utils.control import any_lane
from jadmm.utils.platforms import lane_by_lane
from jadmm.utils.prefix import running_sum
from jadmm.utils.pytree import Pytree, epsilon, positive, ratio, sums


def applies(problem: Problem, x: Any) -> bool:
    """Whether the face is of this kind, and the loss's Hessian has no better factor."""
    if not isinstance(problem, Composite) or not (problem.loss.smooth and problem.convex):
        return False
    penalties = [term.penalty for term in problem.terms]
    if not all(p.entrywise and (p.smooth_off_zero or p.constraint) for p in penalties):
        return False
    others = [term for term in problem.terms if not isinstance(term.operator, Identity)]
    if others and not (len(others) == 1 and is_chain(others[0]) and x.ndim == 1):
        return False
    method = linalg.choose([problem.loss.hessian(x)], x)
    return method == "diagonal" or (method in ("dense", "woodbury") and x.size <= DENSE_CHOICE)


def tangent(
    problem: Composite, optimum: Optimum, units: Units, moving: dict, options: Derivative
) -> Optimum:
    """The change of the optimum, given that of some of the problem's leaves."""
    fixed, x, multiplier, units = jax.lax.stop_gradient(
        (problem, optimum.variable, optimum.multiplier, units)
    )
    face, detour = to_vertex(fixed, x, face_at(fixed, x, multiplier, units), units.curvature)
    x = optimum.variable if detour is None else optimum.variable + detour
    plain = [i for i, term in enumerate(problem.terms) if not is_chain(term)]
    sets = [i for i in plain if problem.terms[i].penalty.constraint]
    holders = face.holders(problem, plain)

    def bounds(problem: Composite, _: None) -> Array:
        """For each entry, the mean of the bounds that hold its run, up to a constant."""
        found = {i: problem.terms[i].penalty.prox(face.rows[i].point, 1.0) for i in sets}
        return face.spread(
            face.gather(pull(problem, found)) / positive(face.holders(problem, sets))
        )

    def effects(problem: Composite, x: Array) -> tuple:
        return finite_value(problem, x), *face.force(problem, x)

    shift = along(bounds, problem, moving, None) if sets else None
    objective, push, slopes = along(effects, problem, moving, x, shift)
    system = Reduced(problem, x, face, holders == 0, units.curvature, options)
    rhs = -system.reduce(push)
    u = jax.lax.custom_linear_solve(system.linearized(), rhs, system.solve, symmetric=True)
    move = system.extend(u)
    answer = jax.jvp(lambda x: face.force(problem, x), (x,), (move,))[1]
    push, slopes = jax.tree.map(jnp.add, (push, slopes), answer)
    move = move if shift is None else move + shift
    return Optimum(move, _multipliers(problem, face, holders, push, slopes), objective)


class Reduced(Pytree):
    """Zᵀ H Z, with zero rows and columns for the runs that are held, and the loss's scales."""

    problem: Composite
    x: Array
    face: Face
    is_free: Array
    curvature: Array
    options: Derivative

    def reduce(self, values: Array) -> Array:
        """Zᵀ values."""
        return jnp.where(self.is_free, self.face.gather(values), 0)

    def extend(self, u: Array) -> Array:
        """Z u."""
        return self.face.spread(jnp.where(self.is_free, u, 0))

    def linearized(self) -> Map:
        """The product with this matrix."""
        hessian = jax.linearize(lambda x: self.face.force(self.problem, x)[0], self.x)[1]
        return lambda u: self.reduce(hessian(self.extend(u)))

    def solve(self, apply: Map, rhs: Array) -> Array:
        """Solves apply(u) = rhs; NaN if there is no such u."""
        problem, x, ones = self.problem, self.x, jnp.ones_like(rhs)
        if problem.loss.hessian(x).bandwidth(x) == 0:
            found = ratio(rhs, apply(ones))
            return jnp.where(jnp.isinf(found), jnp.nan, found)
        bends = jax.jvp(lambda x: pull(problem, self.face.slopes(problem, x)), (x,), (ones,))[1]
        scale, eps = 1 / positive(self.face.gather(self.curvature + bends)), epsilon(x)
        with loops.varying_like(rhs):
            tol, steps = effort(self.options, eps**0.85, 20 + x.size)
            u = conjugate_gradients(apply, lambda r: scale * r, rhs, tol, steps)
            if self.options.max_iter is not None:
                return u
            left = rhs - apply(u)
            top, size, length = sums(scale * left**2, scale * rhs**2, u**2 / scale)
            # A residual within the rounding of u is all that a factor would reach.
            rounding = jnp.minimum((16 * eps) ** 2 * length, tolerance(x) ** 2 * size)
            failed = ~(top <= (eps**1.25 + 4 * tol**2) * size + rounding)
            operands = failed, self, bends + eps**0.375 * self.curvature, rhs, u
            return loops.cond(any_lane(failed), lambda: _by_factor(*operands), lambda: u)


@lane_by_lane  # So that only the lanes that failed pay, and for one matrix at a time.
def _by_factor(failed: Array, system: Reduced, shift: Array, rhs: Array, u: Array) -> Array:
    """MINRES, preconditioned by a factor of Zᵀ(the loss's Hessian + shift)Z."""

    def solved() -> Array:
        matrix = system.problem.loss.hessian(system.x).matrix(system.x) + jnp.diag(shift.ravel())
        factor = dense(system.face.restrict(matrix, system.is_free), reuse=False)
        return minres(system.linearized(), factor.solve, rhs, system.options)

    return loops.cond(failed, solved, lambda: u)


def _multipliers(
    problem: Composite, face: Face, holders: Array, push: Array, slopes: dict[int, Array]
) -> tuple[Array, ...]:
    """The change of each λ. The rows that hold a run share its `push`, and a chain passes it on."""
    share = face.spread(-face.gather(push) / positive(holders))
    held = {
        i: jnp.where(face.rows[i].is_held, problem.penalized(share), 0)
        for i, term in enumerate(problem.terms)
        if not is_chain(term)
    }
    for i in set(range(len(problem.terms))) - set(held):
        passed = running_sum(problem.penalized(push + pull(problem, held)))[:-1]
        held[i] = jnp.where(face.rows[i].is_held, passed, 0)
    return tuple(held[i] + slopes[i] if i in slopes else held[i] for i in range(len(held)))
