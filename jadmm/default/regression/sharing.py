"""What the solves of a path, and the folds of a cross-validation, prepare only once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.ladder import Level
from jadmm.default.regression.reduction import prepare, typical_bends
from jadmm.operators.dense import Dense
from jadmm.operators.some_rows import some_rows
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.programs import Effort, Program
from jadmm.utils.pytree import epsilon, ratio


class Shared:
    """`prepare` on all columns, done when first asked for.

    Attributes:
        parent: That of the same design with other weights, if this loss is one of its folds.
    """

    def __init__(self, loss: Any, parent: "Shared | None" = None) -> None:
        self.loss, self.parent = loss, parent
        self.made: dict[bool, Any] = {}

    def at(self, level: Level, effort: Effort | None = None) -> Any:
        if not level.is_whole:
            return None
        if level.has_gram not in self.made:
            self.made[level.has_gram] = self._make(level, effort)
        return self.made[level.has_gram]

    def _make(self, level: Level, effort: Effort | None) -> Any:
        if self.parent is None:
            return _prepared(
                self.loss, effort=effort, level=level._replace(polishes=False, sweeps=False)
            )
        found = self.parent.at(level, effort)
        if level.is_exact(self.loss):
            return _downdated(self.loss, self.parent.loss.weight, found, effort=effort)
        return found


@Program
def _prepared(loss: Any, *, level: Level) -> Any:
    with loops.varying_like(loss):
        return prepare(jax.lax.stop_gradient(loss), level)


@Program
def _downdated(loss: Any, weight: Array, gram: Dense) -> Dense:
    """A fold's Gram matrix: that under `weight`, less the part of the rows that it leaves out."""
    kept, every = typical_bends(loss), typical_bends(loss.replace(weight=weight))
    factor = jnp.max(ratio(kept, every))
    removed = factor * every - kept
    removed = jnp.where(removed <= 4 * epsilon(kept) * kept, 0, removed)
    found = factor * gram.array - some_rows(loss.design, None).column_gram(removed)
    cancels = ~jnp.all(settings.CANCELLATION * jnp.diag(found) >= factor * jnp.diag(gram.array))
    return when(cancels, lambda _: Dense(loss.design.column_gram(kept)), Dense(found))
