"""A loss seen as a sum Σ fᵢ over samples: all that stochastic solvers know of it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.losses.base import Loss
from jadmm.losses.linear import LinearModel
from jadmm.losses.samples import Data, PerSample
from jadmm.losses.survival import Cox
from jadmm.operators import rows
from jadmm.operators.base import along_rows
from jadmm.operators.picking import pick
from jadmm.utils import loops
from jadmm.utils.pytree import Pytree, Tree, norm, ratio
from jadmm.utils.spectrum import probe

POWER_STEPS = 3  # Two are exact for a Hessian of rank one.


class Sum(Pytree):
    """The terms of a loss. A *slope* is ∇fᵢ in the shortest form from which `pull` rebuilds it."""

    loss: Any

    @property
    def count(self) -> int:
        """The number of samples."""
        raise NotImplementedError

    @property
    def sample_size(self) -> int:
        """Roughly how many numbers a sample's gradient reads."""
        raise NotImplementedError

    def directory(self) -> Tree:
        """What `take` needs to find a sample at once."""
        return None

    def take(self, index: Array, directory: Tree) -> "Sum":
        """The terms at these indices."""
        raise NotImplementedError

    def scaled(self, factor: Array) -> Loss:
        """Σ factorᵢ fᵢ."""
        raise NotImplementedError

    def slopes(self, x: Array) -> Array:
        """Each sample's slope at x, along the first axis."""
        raise NotImplementedError

    def pull(self, slopes: Array) -> Array:
        """The sum of the gradients that these slopes stand for."""
        raise NotImplementedError

    def metric(self, curvature: Array) -> Array:
        """A diagonal metric that suits steps on a few samples, given the curvature's diagonal."""
        raise NotImplementedError

    def smoothness(self, x: Array, metric: Array) -> Array:
        """Each term's largest curvature in the norm ‖√metric·x‖; near x, if it has no bound."""
        raise NotImplementedError


class LinearSum(Sum):
    """A linear model, whose slope is one number for each prediction."""

    @property
    def count(self) -> int:
        return len(self.loss.y)

    @property
    def sample_size(self) -> int:
        return rows.row_length(self.loss.design) * (self.loss.y.size // self.count)

    def directory(self) -> Tree:
        return rows.directory(self.loss.design)

    def take(self, index: Array, directory: Tree) -> Sum:
        loss = self.loss
        beside = {"y": loss.y, "weight": loss.weight} if jnp.ndim(loss.weight) else {"y": loss.y}
        beside |= {} if loss.offset is None else {"offset": loss.offset}
        design, beside = rows.take_rows(loss.design, index, directory, beside)
        return LinearSum(loss.replace(design=design, **beside))

    def scaled(self, factor: Array) -> Loss:
        return self.loss.replace(weight=self.loss.weight * along_rows(factor, self.loss.y))

    def slopes(self, x: Array) -> Array:
        loss = self.loss
        return loss.weight * loss.pointwise.slope(loss.shifted(loss.design.apply(x)), loss.y)

    def pull(self, slopes: Array) -> Array:
        return self.loss.design.adjoint(slopes)

    def metric(self, curvature: Array) -> Array:
        # A rare feature has little curvature on average, but much in the batches that hold it.
        return curvature * along_rows(jnp.sqrt(rows.kurtosis(self.loss.design)), curvature)

    def smoothness(self, x: Array, metric: Array) -> Array:
        lengths = self.loss.design.row_norms(jnp.broadcast_to(1 / metric, x.shape))
        return jnp.max((self.loss.curvature().weight * lengths).reshape(self.count, -1), axis=1)


class FunctionSum(Sum):
    """A user's function, whose slope is the whole gradient."""

    @property
    def count(self) -> int:
        return len(self.loss.weight)

    @property
    def sample_size(self) -> int:
        return self.loss.x0.size

    def take(self, index: Array, directory: Tree) -> Sum:
        arrays, weight = pick((self.loss.data.arrays, self.loss.weight), index)
        return FunctionSum(self.loss.replace(data=Data(arrays), weight=weight))

    def scaled(self, factor: Array) -> Loss:
        return self.loss.replace(weight=self.loss.weight * factor)

    def slopes(self, x: Array) -> Array:
        gradients = jax.vmap(jax.grad(self.loss.term), (None, 0))(x, self.loss.data.arrays)
        return along_rows(self.loss.weight, gradients) * gradients

    def pull(self, slopes: Array) -> Array:
        return jnp.sum(slopes, axis=0)

    def metric(self, curvature: Array) -> Array:
        # A nonconvex function's curvature at the start says little of each entry's later on.
        return curvature if self.loss.convex else jnp.ones((), curvature.dtype)

    def smoothness(self, x: Array, metric: Array) -> Array:
        root = jnp.sqrt(metric)

        def largest(sample: Tree) -> Array:
            def power(_: int, v: Array) -> Array:
                gradient = jax.grad(lambda x: self.loss.term(x, sample))
                return jax.jvp(gradient, (x,), (ratio(v, norm(v)) / root,))[1] / root

            return norm(loops.fori_loop(0, POWER_STEPS, power, probe(x.shape, x.dtype)))

        batch = min(self.count, max(2**20 // x.size, 1))  # Bounds the memory.
        return self.loss.weight * jax.lax.map(largest, self.loss.data.arrays, batch_size=batch)


def as_sum(loss: Loss) -> Sum | None:
    """The loss's terms, or None if it is not a sum over samples."""
    if isinstance(loss, LinearModel) and not isinstance(loss, Cox) and rows.has_rows(loss.design):
        return LinearSum(loss)
    return FunctionSum(loss) if isinstance(loss, PerSample) else None
