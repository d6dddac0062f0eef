"""The terms' side of a stochastic step, which never sees the loss."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jadmm.penalties.base import Term
from jadmm.utils.pytree import Pytree, Tree
from jadmm.utils.spectrum import largest_eigenvalue

# The default β makes η·‖Σ β FᵀF‖ this large. More ties F x to z sooner, but shortens the step.
STIFFNESS = 0.1
NONCONVEX_STIFFNESS = 4.0  # Under a small β a nonconvex map jumps, and z need not settle.


class Coupling(Pytree):
    """Some splits zᵢ = Fᵢ x, each with its penalty parameter."""

    splits: tuple[Term, ...]
    betas: tuple[Array, ...]

    @property
    def stiffness(self) -> float:
        """What the default β makes of η·‖Σ β FᵀF‖."""
        is_convex = all(split.penalty.convex for split in self.splits)
        return STIFFNESS if is_convex else NONCONVEX_STIFFNESS

    def images(self, x: Array) -> tuple[Array, ...]:
        """Fᵢ x."""
        return tuple(split.operator.apply(x) for split in self.splits)

    def pull(self, duals: Sequence[Array], start: Array) -> Array:
        """start + Σ Fᵢᵀ dualᵢ."""
        pulled = (s.operator.adjoint(dual) for s, dual in zip(self.splits, duals, strict=True))
        return functools.reduce(jnp.add, pulled, start)

    def shrink(self, x: Array, multiplier: Sequence[Array], maps: Sequence[Tree]) -> tuple:
        """zᵢ = prox of rᵢ/βᵢ at Fᵢ x + λᵢ/βᵢ. Returns the z and the maps' memories."""
        parts = zip(self.splits, self.images(x), multiplier, self.betas, maps, strict=True)
        found = [s.penalty.warm_prox(u + dual / b, 1 / b, kept) for s, u, dual, b, kept in parts]
        return tuple(z for z, _ in found), tuple(kept for _, kept in found)

    def ascend(self, x: Array, z: Sequence[Array], multiplier: Sequence[Array]) -> tuple:
        """λᵢ + βᵢ(Fᵢ x − zᵢ)."""
        parts = zip(multiplier, self.betas, self.images(x), z, strict=True)
        return tuple(dual + beta * (image - copy) for dual, beta, image, copy in parts)

    def memories(self, z: Sequence[Array]) -> tuple[Tree, ...]:
        """What each proximal map carries from step to step."""
        return tuple(s.penalty.init_memory(u) for s, u in zip(self.splits, z, strict=True))

    def norm(self, like: Array, metric: Array | float = 1.0) -> Array:
        """‖Σ βᵢ FᵢᵀFᵢ‖ in the norm ‖√metric·x‖, estimated from above."""

        def apply(x: Array) -> Array:
            images = self.images(x / metric**0.5)
            duals = [beta * image for beta, image in zip(self.betas, images, strict=True)]
            return self.pull(duals, jnp.zeros_like(x)) / metric**0.5

        return largest_eigenvalue(apply, like)
