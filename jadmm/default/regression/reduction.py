"""The small problem on a working set: some of the columns, or the sums of runs of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default.regression.ladder import Level, has_runs
from jadmm.default.regression.terms import Terms
from jadmm.operators.columns import columns, dense_columns, summed_columns
from jadmm.operators.dense import Dense, Matrix, in_single
from jadmm.operators.intercept import Centered
from jadmm.problems import Composite
from jadmm.utils.prefix import highest, positions, running_sum
from jadmm.utils.pytree import Pytree, epsilon, positive


class Reduction(Pytree):
    """x = P u for a small u.

    Attributes:
        index: The entry of x that each of u's is, or at which its run begins. None if P = I.
        labels: For runs, the entry of u that each of x's equals.
        counts: The number of x's entries that each of u's stands for; zero for a spare one.
        design: X P.
        prepared: What `prepare` gives for it.
    """

    index: Array | None
    labels: Array | None
    counts: Array
    design: Matrix
    prepared: Matrix | None

    def loss_on(self, loss: Any) -> Any:
        """The loss as a function of u."""
        return loss.replace(design=self.design, centering=None, shape=self.counts.shape)

    def terms_on(self, terms: Terms) -> Terms:
        """The terms as functions of u."""
        return terms if self.index is None else terms.at(self.index, positive(self.counts))

    def pick(self, x: Array) -> Array:
        """The u of an x that has the set's zeros or ties."""
        return x if self.index is None else jnp.where(self.counts > 0, x[self.index], 0)

    def pull(self, gradient: Array) -> Array:
        """Pᵀ gradient."""
        if self.labels is None:
            return self.pick(gradient)
        return jax.ops.segment_sum(gradient, self.labels, len(self.counts), indices_are_sorted=True)

    def expand(self, u: Array, size: int) -> Array:
        """P u."""
        if self.labels is not None:
            return u[self.labels]
        return (
            u if self.index is None else jnp.zeros(size, u.dtype).at[self.index].set(u, mode="drop")
        )


def prepare(loss: Any, level: Level) -> Matrix | None:
    """What all solves on these columns share: their Gram matrix, a copy in float32, or nothing."""
    if level.is_exact(loss):
        return Dense(loss.design.column_gram(typical_bends(loss)))
    return None if level.has_gram else in_single(loss.design)


def gram_rounding(loss: Any, curvature: Array) -> Any:
    """The rounding of a Gram matrix of all columns, relative to its diagonal `curvature`.

    A sparse design is centred after the product, and so cancels the squares of its means.
    """
    if not isinstance(loss.design, Centered):
        return epsilon(curvature)
    squares = loss.design.mean**2 * jnp.sum(typical_bends(loss))
    return epsilon(curvature) * (1 + jnp.max(squares / curvature[:-1]))


def typical_bends(loss: Any) -> Array:
    return jnp.broadcast_to(loss.curvature().weight, loss.y.shape)


def reduce(
    problem: Composite, level: Level, ranking: Array, wanted: Array, prepared: Matrix | None
) -> Reduction:
    """The problem on the entries, or the starts of runs, that rank highest.

    A dense set takes as many as it has room for, and a sparse one only the `wanted` first.
    `prepared` is for all of the columns, if the caller has it.
    """
    loss: Any = problem.loss
    design, capacity, size = loss.design, level.capacity, loss.design.shape[1]
    slots, counts = jnp.arange(capacity, dtype=jnp.int32), jnp.ones(capacity, problem.dtype)
    if level.is_whole:
        return Reduction(None, None, counts, design, prepared or prepare(loss, level))
    is_sparse = not (level.has_gram or isinstance(design, Dense) or has_runs(problem))
    used = jnp.minimum(wanted, capacity) if is_sparse else jnp.int32(capacity)
    chosen, labels = highest(ranking, used), None
    index = positions(chosen, capacity)
    if has_runs(problem):
        labels = running_sum(chosen.astype(jnp.int32)) - 1
        counts = jnp.diff(index, append=jnp.int32(size)).astype(problem.dtype)
        design = summed_columns(design, labels, capacity)
    elif is_sparse:
        design, counts = columns(design, index, used), (slots < used).astype(problem.dtype)
    elif isinstance(design, Dense):
        design = dense_columns(design, index)
    else:
        places = jnp.full(size, capacity, jnp.int32).at[index].set(slots)
        design = summed_columns(design, places, capacity)
    small = Reduction(index, labels, counts, design, None)
    return small.replace(prepared=prepare(small.loss_on(loss), level))
