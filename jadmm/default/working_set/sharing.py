"""Least squares multiplied out: once for a solve, for a path, or for all folds of a path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.outer import Fit
from jadmm.default.working_set.subproblem import evaluate, typical_bends
from jadmm.default.working_set.terms import has_runs
from jadmm.operators.dense import Dense
from jadmm.operators.intercept import Centered
from jadmm.operators.some_rows import some_rows
from jadmm.optimality.scales import Units
from jadmm.problems import Composite
from jadmm.utils.control import when
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Pytree, epsilon, ratio, vdot


class GramForm(Pytree):
    """The Gram matrix of all columns, and the loss with its gradient at zero."""

    gram: Dense
    value: Array
    gradient: Array

    def evaluate(self, loss: Any, x: Array, units: Units, tol: Array) -> Fit:
        """The fit at x. It reads X only where the Gram matrix's rounding would near `tol`."""
        gradient = self.gradient + self.gram.apply(x)
        fit = Fit(x, self.value + vdot(x, self.gradient + gradient) / 2, gradient)
        reach = jnp.sum(jnp.sqrt(units.curvature) * abs(x))
        slope = ratio(len(x) ** 0.5 * reach + units.size(self.gradient), units.size(gradient))
        error = jnp.maximum(slope, ratio(self.value + reach**2, abs(fit.value)))
        is_rough = ~(settings.GRAM_SAFETY * _rounding(loss, units.curvature) * error < tol)
        return when(is_rough, lambda _: evaluate(loss, x, loss.design.apply(x)), fit)


def _rounding(loss: Any, curvature: Array) -> Any:
    """Relative to the diagonal. A sparse design is centred after the product, which cancels."""
    if not isinstance(loss.design, Centered):
        return epsilon(curvature)
    squares = loss.design.mean**2 * jnp.sum(typical_bends(loss))
    return epsilon(curvature) * (1 + jnp.max(squares / curvature[:-1]))


def repays_gram(problem: Composite, solves: int) -> bool:
    """Whether so many solves of a sparse regression repay the Gram matrix of all columns."""
    design = problem.loss.design_operator
    rows, size = design.shape
    most = min(rows, settings.PRODUCTS_PER_READ * solves, settings.CAPACITIES[-1])
    is_tall = isinstance(design, Dense) and size <= most
    is_worth = size <= settings.WHOLE_GRAM or is_tall
    return is_worth and problem.loss.quadratic and not has_runs(problem)


@Program
def multiply_out(loss: Any) -> GramForm:
    loss = jax.lax.stop_gradient(loss)
    return _with_gram(loss, loss.design.column_gram(typical_bends(loss)))


@Program
def downdate(loss: Any, weight: Array, whole: GramForm) -> GramForm:
    """A fold's form: that under `weight`, less the part of the rows that the fold leaves out."""
    kept, every = typical_bends(loss), typical_bends(loss.replace(weight=weight))
    factor, gram = jnp.max(ratio(kept, every)), whole.gram.array
    removed = factor * every - kept
    removed = jnp.where(removed <= 4 * epsilon(kept) * kept, 0, removed)
    found = factor * gram - some_rows(loss.design, None).column_gram(removed)
    cancels = ~jnp.all(settings.CANCELLATION * jnp.diag(found) >= factor * jnp.diag(gram))
    return _with_gram(loss, when(cancels, lambda _: loss.design.column_gram(kept), found))


def _with_gram(loss: Any, gram: Array) -> GramForm:
    return GramForm(Dense(gram), *evaluate(loss, loss.start(), jnp.zeros_like(loss.y))[1:])
