"""Solves the problem on one working set. Nothing here depends on the columns outside it.

Gradient steps on the columns take the loss as it is. A Gram matrix, or coordinate descent, needs a
quadratic, so any other loss gets a sequence of models.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.coordinates import sweep
from jadmm.default.regression.descent import descend
from jadmm.default.regression.ladder import Level
from jadmm.default.regression.model import (
    Point,
    Samples,
    predicted,
    samples_at,
)
from jadmm.default.regression.proximal_newton import by_models, model_goal, unmade
from jadmm.default.regression.reduction import typical_bends
from jadmm.default.regression.search import explore
from jadmm.default.regression.task import (
    Fit,
    Outcome,
    Task,
    damped_bends,
    model_of,
    moved,
    with_own_metric,
)
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.gram import Gram
from jadmm.utils.control import when


def first_hessian(loss: Any, prepared: Matrix | None, level: Level) -> Any:
    """What `solve_on` takes on a new set."""
    return unmade(loss, level) if level.has_gram and not level.is_exact(loss) else prepared


def solve_on(task: Task, loss: Any, hessian: Any, level: Level) -> tuple[Outcome, Any]:
    """`loss` is on the set's columns. Also returns the `hessian` for another task on them."""
    start, goal, gram = task.last.fit, task.goal, hessian if level.is_exact(loss) else None
    if task.beta is not None and level.polishes:
        start = when(task.beta > 0, lambda _: _explored(task, loss, gram, level), start)
    point, last = Point(start.x, start.gradient), task.last._replace(fit=start)

    if gram is None and (level.has_gram or (level.sweeps and not loss.quadratic)):
        last, hessian, progress = by_models(task.replace(last=last), loss, hessian, level)
        goal = model_goal(task, level)
    elif loss.quadratic:
        model = model_of(task, gram or Gram(hessian or loss.design, typical_bends(loss)), level)
        x, progress = (sweep if level.sweeps else descend)(model, point, goal)
        # Rounding can leave a Gram matrix indefinite, and the steps then run away.
        is_lost = goal.is_far(progress) & ~(progress.residual <= settings.RUNAWAY * progress.first)
        last = last._replace(fit=moved(loss, jnp.where(is_lost, start.x, x), start, gram))
    else:
        samples, bends = _at_start(task, loss)
        model = model_of(task, Gram(loss.design, bends), level)
        model = model if level.is_whole else with_own_metric(model)
        model = model.replace(hessian=None, loss=loss.replace(design=hessian or loss.design))
        x, progress = descend(model, point, goal, samples)
        last = last._replace(fit=moved(loss, x))
    failed = goal.is_far(progress) & (level.polishes | ~(progress.decade() <= goal.decade))
    decade = jnp.where(failed & (not level.polishes), progress.decade(), 0)
    return last._replace(decade=decade, failed=failed), hessian


def _at_start(task: Task, loss: Any) -> tuple[Samples, Array]:
    samples = samples_at(loss, predicted(loss, loss.design, task.last.fit.x))
    return samples, damped_bends(loss, samples, task.last.damping)


def _explored(task: Task, loss: Any, gram: Dense | None, level: Level) -> Fit:
    assert task.beta is not None
    start = task.last.fit
    hessian = gram or Dense(loss.design.column_gram(_at_start(task, loss)[1]))
    x = explore(model_of(task, hessian, level), Point(start.x, start.gradient), task.beta)
    return moved(loss, x, start, gram)
