"""The small problem on a working set: some of the columns, or the sums of runs of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.terms import Terms, roles
from jadmm.operators.columns import chunk_counts, columns, summed_columns
from jadmm.operators.dense import SINGLE_SIZES, Dense, Matrix, in_single
from jadmm.operators.intercept import Centered
from jadmm.problems import Composite
from jadmm.utils.prefix import positions, running_sum
from jadmm.utils.pytree import Pytree, positive


class Level(NamedTuple):
    """A small problem's size and form.

    Attributes:
        has_gram: Whether its Hessian is multiplied out.
        polishes: Whether that is factored too.
        is_whole: Whether it has all of the columns.
    """

    capacity: int
    has_gram: bool
    polishes: bool = False
    is_whole: bool = False

    def for_matrices(self) -> "Level":
        """A level with the same `Reduction`, so that both share its program."""
        return self._replace(polishes=self.polishes and self.capacity**2 >= SINGLE_SIZES[0])

    def for_vectors(self) -> "Level":
        """Likewise for the stages that do not read the Hessian."""
        return self._replace(has_gram=self.has_gram and self.is_whole, polishes=False)


def stored(design: Any) -> Any:
    """The dense or sparse matrix behind a design."""
    return design.inner if isinstance(design, Centered) else design


def has_runs(problem: Composite) -> bool:
    return "jumps" in (roles(problem) or ())


def levels(problem: Composite, is_sweep: bool = False) -> list[tuple[Level, Level]]:
    """For each capacity, smallest first: the cheap form, and the one for ill-conditioned sets."""
    design = problem.loss.design_operator
    (rows, size), is_dense = design.shape, isinstance(design, Dense)
    if size <= settings.WHOLE_GRAM:
        return [(Level(size, True, True, True),) * 2]
    subset = max(min(settings.SPARSE_CAPACITY, size // 2), size // 8)
    capacities = [
        k
        for k in settings.CAPACITIES[has_runs(problem) :]
        if 3 * k <= 2 * size and k * rows <= settings.MAX_COLUMNS
    ]
    has_subset = not is_dense and not has_runs(problem)
    # A search soon needs Newton steps, and would then have compiled the cheap form for nothing.
    searches = not all(term.penalty.convex for term in problem.terms)

    def forms(k: int) -> tuple[Level, Level]:
        if is_dense or has_runs(problem):
            # The weights of a sweep share a Gram matrix, so it need only be the smaller to read.
            cheap = Level(k, k <= settings.WHOLE_GRAM or (is_sweep and k < min(1.5 * rows, size)))
        else:
            cheap = Level(max(k, subset) if has_subset and k < size else size, False)
        robust = Level(k, True, True) if k <= settings.CAPACITIES[-1] else cheap
        skips = searches and k <= settings.SEARCH_GRAM and (is_dense or has_runs(problem))
        cheap, robust = (form._replace(is_whole=form.capacity == size) for form in (cheap, robust))
        return robust if skips else cheap, robust

    beyond = [(Level(subset, False),) * 2] * (has_subset and subset > max(capacities, default=0))
    return [*map(forms, capacities), *beyond, forms(size)]


class Reduction(Pytree):
    """x = P u for a small u.

    Attributes:
        index: The entry of x that each of u's is, or at which its run begins. None if P = I.
        labels: For runs, the entry of u that each of x's equals.
        counts: The number of x's entries that each of u's stands for; zero for a spare one.
        design: X P; None if it is X itself.
        hessian: The Gram matrix of X P. Without one, a cheaper X P to multiply by, or None.
    """

    index: Array | None
    labels: Array | None
    counts: Array
    design: Matrix | None
    hessian: Any

    def loss_on(self, loss: Any, level: Level) -> Any:
        """The loss as a function of u; None if the Gram matrix says all."""
        if loss.quadratic and level.has_gram:
            return None
        return loss.replace(
            design=self.design or loss.design, centering=None, shape=self.counts.shape
        )

    def without_hessian(self) -> "Reduction":
        return self.replace(hessian=None)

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
        return u if self.index is None else jnp.zeros(size, u.dtype).at[self.index].set(u)


def reduce(
    problem: Composite, level: Level, ranking: Array, wanted: Array, anchor: Any
) -> Reduction:
    """The problem on the entries, or the starts of runs, that rank highest.

    A Gram matrix takes as many as it has room for, and a sparse subset only the `wanted` first.
    Unless the loss is quadratic, `anchor` holds the point and the damping of its Hessian.
    """
    loss: Any = problem.loss
    design, capacity, has_gram = loss.design, level.capacity, level.has_gram
    size, ones = design.shape[1], jnp.ones(capacity, problem.dtype)

    def with_hessian(small: Reduction) -> Reduction:
        matrix = small.design or design
        if not has_gram:
            return small.replace(hessian=in_single(matrix))
        prediction = anchor and matrix.apply(small.pick(anchor[0]))
        bends = bends_at(loss, prediction, anchor and anchor[1])
        gram = Dense(matrix.column_gram(bends))
        return small.replace(hessian=gram if level.polishes else in_single(gram) or gram)

    if level.is_whole:
        return with_hessian(Reduction(None, None, ones, None, None))
    best = jax.lax.top_k(ranking, capacity)[1]
    rank = jnp.full(size, capacity, jnp.int32).at[best].set(jnp.arange(capacity, dtype=jnp.int32))
    index, labels, counts = positions(rank < capacity, capacity), None, ones
    if has_runs(problem):
        labels = running_sum((rank < capacity).astype(jnp.int32)) - 1
        counts = jnp.diff(index, append=jnp.int32(size)).astype(problem.dtype)
    if not has_gram and labels is None and not isinstance(design, Dense):
        counts = (rank[index] < wanted).astype(problem.dtype)
        return Reduction(index, None, counts, _sparse_subset(design, index, counts > 0), None)
    if isinstance(design, Dense) and labels is None:
        small = Dense(jnp.take(design.array, index, axis=1, mode="clip"))
    else:
        place = (
            jnp.full(size, capacity, jnp.int32).at[index].set(jnp.arange(capacity, dtype=jnp.int32))
        )
        small = summed_columns(design, place if labels is None else labels, capacity)
    return with_hessian(Reduction(index, labels, counts, small, None))


def bends_at(loss: Any, prediction: Array | None, damping: Any) -> Array:
    """The loss's curvature in each prediction, kept from zero where it is flat."""
    typical = jnp.broadcast_to(loss.curvature().weight, loss.y.shape)
    if prediction is None:
        return typical
    if not loss.bounded:
        prediction = jnp.where(loss.weight == 0, 0, prediction)
    return loss.bends(prediction) + damping * typical


def _sparse_subset(design: Any, index: Array, used: Array) -> Matrix:
    matrix = stored(design)
    chosen = jnp.where(used, index, matrix.shape[1])
    if not isinstance(design, Centered):
        return columns(matrix, chunk_counts(matrix), chosen)
    mean = design.mean.at[chosen[:-1]].get(mode="fill", fill_value=0)
    return Centered(columns(matrix, chunk_counts(matrix), chosen[:-1]), mean, design.scale)
