"""No loss, the sum of several, and a stack of like ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jadmm.losses.base import Loss
from jadmm.losses.complex import packed
from jadmm.losses.linear import LinearModel
from jadmm.losses.quadratics import Quadratic
from jadmm.operators import Operator
from jadmm.operators.base import Identity, along_rows
from jadmm.operators.gram import Gram, summands
from jadmm.operators.intercept import Leading
from jadmm.operators.pairs import from_pairs
from jadmm.operators.row_blocks import Stacked
from jadmm.penalties.base import Term
from jadmm.utils.pytree import Tree, static
from jadmm.utils.sharding import by_rows


class NoLoss(Quadratic):
    """Zero."""

    on_pairs: bool = static(default=False)

    is_nonnegative = True
    is_complex = property(lambda self: self.on_pairs)  # type: ignore[assignment]

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        return packed(x, self.anchor) if self.on_pairs else super().pack(x)

    def unpack(self, variable: Array) -> tuple[Tree, None]:
        return from_pairs(variable) if self.on_pairs else variable, None


class Summed(Operator):
    """Σ grams."""

    grams: tuple[Gram, ...]

    def apply(self, x: Array) -> Array:
        return sum((gram.apply(x) for gram in self.grams), jnp.zeros_like(x))

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


class GramSum(Gram):
    """Its weight is `Summed`."""

    weight: Summed

    @property
    def summands(self) -> list[Gram]:
        return summands(self.weight.grams)

    def diagonal(self, like: Array) -> Array:
        return jnp.asarray(sum(gram.diagonal(like) for gram in self.weight.grams))

    def matrix(self, like: Array) -> Array:
        return jnp.asarray(sum(gram.matrix(like) for gram in self.weight.grams))


def _of_all(name: str) -> Any:
    return property(lambda self: all(getattr(part, name) for part in (self.first, *self.others)))


class Total(Loss):
    """Smooth losses added up. The first defines the variable, and the others see x alone."""

    first: Loss
    others: tuple[Loss, ...]

    convex, quadratic = map(_of_all, ("convex", "quadratic"))
    bounded, is_nonnegative = map(_of_all, ("bounded", "is_nonnegative"))
    is_complex = property(lambda self: self.first.is_complex)  # type: ignore[assignment]

    @property
    def has_intercept(self) -> bool:
        return self.first.has_intercept

    def _seen(self, x: Array) -> Array:
        return x[:-1] if self.has_intercept else x

    def _joined(self, first: Gram, others: list[Gram]) -> Gram:
        if self.has_intercept:
            others = [gram.replace(operator=Leading(gram.operator)) for gram in others]
        return GramSum(Identity(), Summed((first, *others)))

    def start(self) -> Array:
        return self.first.start()

    def values(self, x: Array) -> list[Array]:
        return [self.first.value(x), *(loss.value(self._seen(x)) for loss in self.others)]

    def value(self, x: Array) -> Array:
        first, *others = self.values(x)
        return sum(others, first)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.first.value_and_grad(x)
        for loss in self.others:
            more, slope = loss.value_and_grad(self._seen(x))
            slope = Leading(Identity()).adjoint(slope) if self.has_intercept else slope
            value, gradient = value + more, gradient + slope
        return value, gradient

    def hessian(self, x: Array) -> Gram:
        others = [loss.hessian(self._seen(x)) for loss in self.others]
        return self._joined(self.first.hessian(x), others)

    def curvature(self) -> Gram:
        return self._joined(self.first.curvature(), [loss.curvature() for loss in self.others])

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        return self.first.pack(x, intercept)

    def unpack(self, variable: Array) -> tuple[Tree, Array | None]:
        return self.first.unpack(variable)


def _of_parts(name: str) -> Any:
    return property(lambda self: getattr(self.parts, name))


class Pooled(Loss):
    """The sum of losses of one kind and shape, evaluated side by side.

    Attributes:
        parts: The losses, with a new first axis on each leaf.
        share: 1 for each; 0 for the repeats that give every device as many.
        mesh: The devices that share the parts.
    """

    parts: Any
    share: Array
    mesh: Mesh | None = static()

    smooth, convex, quadratic = map(_of_parts, ("smooth", "convex", "quadratic"))
    bounded, is_nonnegative, is_complex = map(
        _of_parts, ("bounded", "is_nonnegative", "is_complex")
    )
    has_intercept = _of_parts("has_intercept")

    @property
    def first(self) -> Loss:
        return jax.tree.map(lambda leaf: leaf[0], self.parts)

    def each(self, function: Callable[..., Tree], own: Tree = None, shared: Tree = None) -> Any:
        """`function(loss, its part of own, shared)` for each loss, on the device that holds it."""
        local = jax.vmap(function, (0, 0, None))
        if self.mesh is not None:
            split = by_rows(self.mesh)
            specs: Any = {"in_specs": (split, split, PartitionSpec()), "out_specs": split}
            local = jax.shard_map(local, mesh=self.mesh, check_vma=False, **specs)
        return local(self.parts, own, shared)

    def total(self, stacked: Array) -> Array:
        """The sum over the losses."""
        return jnp.sum(along_rows(self.share, stacked) * stacked, axis=0)

    def start(self) -> Array:
        return self.first.start()

    def value(self, x: Array) -> Array:
        return self.total(jax.vmap(lambda loss: loss.value(x))(self.parts))

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        value, gradient = jax.vmap(lambda loss: loss.value_and_grad(x))(self.parts)
        return self.total(value), self.total(gradient)

    def _gram(self, own: Callable[[Any], Gram], x: Array) -> Gram:
        if not isinstance(self.parts, LinearModel) or not self.parts.has_diagonal_hessian:
            return super().hessian(x)
        weight = jax.vmap(lambda loss: own(loss).weight + 0 * loss.y)(self.parts)
        design = Stacked(self.parts.design, len(self.share))
        return Gram(design, along_rows(self.share, weight) * weight)

    def hessian(self, x: Array) -> Gram:
        return self._gram(lambda loss: loss.hessian(x), x)

    def curvature(self) -> Gram:
        return self._gram(lambda loss: loss.curvature(), self.start())

    def as_term(self) -> Term:
        term = self.parts.as_term()
        samples = jax.tree.map(lambda leaf: along_rows(leaf, self.parts.y), term.penalty)
        weight = along_rows(self.share, samples.weight) * samples.weight
        return Term(samples.replace(weight=weight), Stacked(term.operator, len(self.share)))

    def pack(self, x: Tree, intercept: Any = None) -> Array:
        return self.first.pack(x, intercept)

    def unpack(self, variable: Array) -> tuple[Tree, Array | None]:
        return self.first.unpack(variable)
