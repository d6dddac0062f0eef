"""The small problem on a working set: some of the columns, or the sums of runs of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default.working_set.capacities import Level
from jadmm.default.working_set.terms import Terms
from jadmm.operators.columns import columns, dense_columns, summed_columns
from jadmm.operators.dense import Dense, Matrix
from jadmm.utils.prefix import highest, positions, running_sum
from jadmm.utils.pytree import Pytree, positive


class Reduction(Pytree):
    """x = P u for a small u.

    Attributes:
        index: The entry of x that each of u's is, or at which its run begins. None if P = I.
        labels: For runs, the entry of u that each of x's equals.
        counts: The number of x's entries that each of u's stands for; zero for a spare one.
        design: X P.
    """

    index: Array | None
    labels: Array | None
    counts: Array
    design: Matrix

    def loss_on(self, loss: Any) -> Any:
        """The loss as a function of u."""
        return loss.replace(design=self.design, centering=None, shape=self.counts.shape)

    def terms_on(self, terms: Terms) -> Terms:
        """The terms as functions of u."""
        return terms if self.index is None else terms.at(self.index, positive(self.counts))

    def pick(self, x: Array) -> Array:
        """The u of an x that has the set's zeros or ties."""
        return x if self.index is None else jnp.where(self.counts > 0, x[self.index], 0)

    def block(self, gram: Dense) -> Dense:
        """The set's part of the Gram matrix of all columns. It is not for runs."""
        return gram if self.index is None else Dense(gram.array[self.index][:, self.index])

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


def reduce(design: Matrix, level: Level, has_runs: bool, ranking: Array, wanted: Any) -> Reduction:
    """The problem on the entries, or the starts of runs, that rank highest.

    A dense set takes as many as it has room for, and a sparse one only the `wanted` first.
    """
    capacity, size = level.capacity, design.shape[1]
    slots, counts = jnp.arange(capacity, dtype=jnp.int32), jnp.ones(capacity, design.dtype)
    if level.is_whole:
        return Reduction(None, None, counts, design)
    is_sparse = not (level.has_gram or isinstance(design, Dense) or has_runs)
    used = jnp.minimum(wanted, capacity) if is_sparse else jnp.int32(capacity)
    chosen, labels = highest(ranking, used), None
    index = positions(chosen, capacity)
    if has_runs:
        labels = running_sum(chosen.astype(jnp.int32)) - 1
        counts = jnp.diff(index, append=jnp.int32(size)).astype(design.dtype)
        design = summed_columns(design, labels, capacity)
    elif is_sparse:
        design, counts = columns(design, index, used), (slots < used).astype(design.dtype)
    else:
        assert isinstance(design, Dense)
        design = dense_columns(design, index)
    return Reduction(index, labels, counts, design)
