"""The optimality conditions of a separable problem.

Each block has a contact for its penalty, and one for its set if it has a copy. The penalty's
multiplier is no part of a solution: it is the subgradient that balances the block's other forces.
The constraints Σ Aᵢ xᵢ = b are the case z = b, with t = 1/β. The preconditioner is diagonal.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.implicit.conditions import Conditions, Contact, SmoothContact, Unknown, change, contact
from jadmm.operators.base import Identity, along_rows
from jadmm.optimality.block_scales import Units, squares
from jadmm.optimality.scales import floor_share, geometric_mean
from jadmm.penalties.base import Penalty
from jadmm.problems.blocks import Block
from jadmm.problems.separable import Separable
from jadmm.problems.stacks import Stack, add
from jadmm.utils.pytree import Pytree, Tree, positive, static, vdot

# Where blocks hold one entry twice over, their multipliers are not unique, and the system is
# singular and consistent only to the solve's accuracy. This much give picks the least multipliers.
GIVE = 1e-8


class Site(Pytree):
    """A block's contacts, and the diagonal of H + Σ β Aᵀ A."""

    penalty: Contact
    constraint: Contact | None
    diagonal: Array


class SeparableConditions(Conditions):
    """The multipliers are those of b, then the copies', then the penalties'."""

    sites: tuple[Site, ...]
    betas: tuple[Array, ...]
    copied: tuple[int, ...] = static()

    def unknown(self, problem: Separable, variable: Tree, multiplier: tuple[Array, ...]) -> Unknown:
        return variable, (*multiplier, *_subgradients(problem, variable, multiplier))

    def _parts(self, multiplier: tuple[Array, ...]) -> tuple[Any, Any, Any]:
        """The multipliers of b; and for each stack, those of its set and of its penalty."""
        first, last = len(self.betas), len(self.betas) + len(self.copied)
        normals = dict(zip(self.copied, multiplier[first:last], strict=True))
        by_stack = [normals.get(k) for k in range(len(self.sites))]
        return multiplier[:first], by_stack, multiplier[last:]

    def residual(self, problem: Separable, unknown: Unknown) -> Unknown:
        def balance(block: Block, own: Any, duals: Any) -> tuple[Array, Any, Array]:
            site, x, normal, subgradient = own
            subgradient, gap = _balance(site.penalty, block.penalty, x, subgradient)
            outside = None
            if block.constraint is not None:
                normal, outside = _balance(site.constraint, block.constraint, x, normal)
            return add(block.pull(duals), block.gradient(x), normal, subgradient), outside, gap

        x, (duals, *own) = unknown[0], self._parts(unknown[1])
        gaps = problem.residual(x)
        if not isinstance(self.sites[0].penalty, SmoothContact):
            gaps = tuple(map(change, gaps))
        duals = [dual + beta * gap for dual, beta, gap in zip(duals, self.betas, gaps, strict=True)]
        found = problem.each(balance, self.sites, x, *own, shared=duals)
        forces, outside, inside = zip(*map(_members, problem.stacks, found), strict=True)
        return forces, (*gaps, *(outside[k] for k in self.copied), *inside)

    def lagrangian(self, problem: Separable, unknown: Unknown) -> Array:
        def value(block: Block, own: Any, _: None) -> Array:
            site, x, normal, subgradient = own
            total = site.penalty.lagrangian(block.penalty, x, subgradient)
            if block.constraint is not None:
                total += site.constraint.lagrangian(block.constraint, x, normal)
            return total if block.smooth is None else total + block.smooth.value(x)

        x, (duals, *own) = unknown[0], self._parts(unknown[1])
        return problem.total(value, self.sites, x, *own) + vdot(duals, problem.residual(x))

    def precondition(self, residual: Unknown) -> Unknown:
        steps = [1 / beta for beta in self.betas]
        steps += [self.sites[k].constraint.step for k in self.copied]  # type: ignore[union-attr]
        steps += [site.penalty.step for site in self.sites]
        forces = zip(residual[0], self.sites, strict=True)
        return (
            tuple(f / (s.diagonal + along_rows(1 / s.penalty.step, f)) for f, s in forces),
            tuple(gap / along_rows(t, gap) for gap, t in zip(residual[1], steps, strict=True)),
        )


def _balance(site: Contact, penalty: Penalty, x: Array, dual: Array) -> tuple[Array, Array]:
    force, gap = site.balance(penalty, x, dual)
    return force, gap - GIVE * site.step * change(dual)


def _members(stack: Stack, tree: Tree) -> Tree:
    """Zeroes the blocks that only pad a stack. No sum counts them, so they break the symmetry."""
    if stack.length == len(stack.members):
        return tree
    counted = jnp.arange(stack.length) < len(stack.members)
    return jax.tree.map(lambda leaf: jnp.where(along_rows(counted, leaf), leaf, 0), tree)


def _subgradients(problem: Separable, x: Tree, multiplier: tuple[Array, ...]) -> tuple[Array, ...]:
    def rest(block: Block, own: Any, duals: Any) -> Array:
        return -add(block.pull(duals), block.gradient(own[0]), own[1])

    count = len(problem.b)
    return problem.each(rest, x, problem.by_stack(multiplier[count:]), shared=multiplier[:count])


def conditions(
    problem: Separable, x: Tree, multiplier: tuple[Array, ...], units: Units, smoothing: Any = None
) -> Conditions:
    """The conditions near a solution."""

    def sizes(block: Block, own: Any, duals: Any) -> Array:
        x, gain = own
        force = add(*squares((block.pull(duals), block.gradient(x))))
        return jnp.stack([gain**2 * vdot(x, x), force / gain**2])

    def site(block: Block, own: Any, shared: Any) -> Site:
        (x, normal, subgradient, lipschitz), (betas, kappa) = own, shared
        if not isinstance(block.penalty.lifted(x.shape).operator, Identity):
            raise NotImplementedError(
                "a block whose penalty has overlapping groups cannot be differentiated; give the "
                "groups a block of their own copies, or pose a composite problem"
            )
        pairs = zip(block.operators, betas, strict=True)
        loads = [A.gram_diagonal(beta, x) for A, beta in pairs if A is not None]
        diagonal = lipschitz + add(*loads)
        diagonal = jnp.where(diagonal > 0, diagonal, positive(jnp.mean(diagonal)))

        def touch(penalty: Penalty, dual: Array) -> Contact:
            step = 1 / (diagonal if penalty.entrywise else geometric_mean(diagonal))
            step *= 1 if penalty.convex else floor_share(x)
            return contact(penalty, x, dual, step, kappa)

        on_set = None if block.constraint is None else touch(block.constraint, normal)
        return Site(touch(block.penalty, subgradient), on_set, diagonal)

    count = len(problem.b)
    totals = problem.total(sizes, x, units.gains, shared=multiplier[:count])
    size, force = units.floored(*jnp.sqrt(totals))
    betas = tuple(force / size * units.weights)
    own = x, problem.by_stack(multiplier[count:]), _subgradients(problem, x, multiplier)
    sites = problem.each(site, *own, units.lipschitz, shared=(betas, smoothing))
    return SeparableConditions(sites, betas, problem.copied)
