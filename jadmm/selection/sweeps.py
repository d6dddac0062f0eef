"""Walks down a grid of weights with one loss, carrying the working set and its Gram matrix along.

The steps stop on the solver's own estimate. The certificates then follow for many weights at once,
which reads X once for all of them, and any point that fails goes on by `solve`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import stepper_for
from jadmm.default.regression import stepping
from jadmm.problems import Composite, Problem
from jadmm.problems.base import Packed
from jadmm.selection.fitting import Build, Fitter, as_start
from jadmm.solution import Status
from jadmm.solving.progress import counted
from jadmm.solving.request import default_tolerance, make_request
from jadmm.state import State
from jadmm.utils.checks import is_concrete, nodes
from jadmm.utils.precision import full_precision
from jadmm.utils.pytree import same_layout

BATCH, BATCH_ENTRIES = 32, 2**23  # The most certificates at once, and the most entries of theirs.


class Family(NamedTuple):
    """Problems that differ only in their penalties' numbers.

    Attributes:
        first: One of them.
        penalties: Those of all, with the problems on the first axis of each leaf that varies.
        axes: For each leaf, 0 if it varies and None if not.
    """

    first: Composite
    penalties: list[Any]
    axes: tuple[int | None, ...]

    def leaves(self, index: Any) -> list[Any]:
        pairs = zip(self.penalties, self.axes, strict=True)
        return [leaf if axis is None else leaf[index] for leaf, axis in pairs]


class Fits(NamedTuple):
    """The fields of solutions, stacked."""

    x: Any
    intercept: Any
    objective: Any
    status: Any
    iterations: Any


def _with_penalties(problem: Composite, leaves: list[Any]) -> Composite:
    penalties = jax.tree.unflatten(jax.tree.structure([t.penalty for t in problem.terms]), leaves)
    pairs = zip(problem.terms, penalties, strict=True)
    return problem.replace(terms=tuple(term.replace(penalty=penalty) for term, penalty in pairs))


def family(build: Build, weights: np.ndarray, first: Problem, fit: Fitter) -> Family | None:
    """The problems at all the weights, from one call of `build`; None if `sweep` does not apply."""
    if (
        fit.solver is not None
        or not isinstance(first, Composite)
        or stepper_for(first, True) is None
    ):
        return None
    seen: list[Any] = []

    def varying(weight: Any) -> list[Array]:
        problem: Any = build(weight)
        if not same_layout(problem, first) or not is_concrete(problem.loss):
            return []
        leaves = jax.tree.leaves([term.penalty for term in problem.terms])
        seen.extend(leaf if is_concrete(leaf) else None for leaf in leaves)
        return [leaf for leaf in leaves if not is_concrete(leaf)]

    try:
        stacks = list(map(np.asarray, jax.vmap(varying)(weights)))
    except Exception:  # It needs a concrete weight. A fault of its own recurs when it gets one.
        return None
    if not stacks:
        return None
    leaves = [stacks.pop(0) if leaf is None else leaf for leaf in seen]
    found = Family(first, leaves, tuple(0 if leaf is None else None for leaf in seen))
    on_host = found._replace(penalties=list(map(np.asarray, leaves)))
    for index in range(len(weights)):
        for node in nodes(_with_penalties(first, on_host.leaves(index)).terms):
            if not all(np.all(met) for met, _ in node.requirements()):
                return None  # Then `build` names the weight that is out of range.
    return found


def sweep(problems: Family, count: int, fit: Fitter, progress: bool = False) -> Fits:
    """Solves each in turn, from the solution of the last."""
    first, stepper = problems.first, stepper_for(problems.first, True)
    assert stepper is not None
    request = make_request(first, None, fit.tol, fit.max_iter, None, None, fit.key)
    tol = first.dtype.type(default_tolerance(first.dtype) if fit.tol is None else request.tol)
    most = stepping.MOST_STEPS if fit.max_iter is None else int(request.max_iter)
    leaves = jax.device_put([problems.leaves(index) for index in range(count)])
    points: list[list[np.ndarray]] = []
    steps: list[int] = []

    def finish(index: int) -> Fits:
        """Leaves one weight to `solve`, from where its steps ended."""
        (x, *multiplier), taken = points[index], steps[index]
        is_sound = all(np.isfinite(part).all() for part in points[index])
        start = as_start(first, x, tuple(multiplier)) if is_sound else None
        rest = fit if fit.max_iter is None else fit._replace(max_iter=most - taken)
        found = jax.device_get(rest(_with_penalties(first, leaves[index]), start))
        return Fits(
            found.x, found.intercept, found.objective, found.status, taken + found.iterations
        )

    state = cold = stepping.started(first, None, tol, np.int32(count))
    finished = {}
    for index in counted(range(count), progress, "path"):
        problem, before = _with_penalties(first, leaves[index]), state
        state, taken = stepper.planned(problem, stepping.renewed(state, cold)), 0
        if not stepping.has_reached(state, tol):
            state, taken = stepper.steps(problem, state, tol, most)
        points.append([np.asarray(part) for part in (state.x, *state.multiplier)])
        steps.append(taken)
        if not stepping.has_reached(state, tol):
            found = finished[index] = finish(index)
            has_failed = found.status > Status.STALLED  # That must not spoil those after it.
            x = before.x if has_failed else first.pack(found.x, found.intercept)
            state = stepping.started(problem, Packed(x), tol, np.int32(count - index))

    x, intercept, objective, passed = _certificates(problems, cold, points, tol)
    fits = Fits(x, intercept, objective, np.zeros(count, np.int32), np.array(steps, np.int32))
    finished |= {i: finish(i) for i in range(count) if not passed[i] and i not in finished}
    for index, found in finished.items():
        for stack, value in zip(*map(jax.tree.leaves, (fits, found)), strict=True):
            stack[index] = value
    return fits


def _certificates(problems: Family, state: State, points: list[Any], tol: Any) -> tuple:
    """`_certified`, in batches of one size."""
    first, count, state = problems.first, len(points), state.replace(memory=None)
    entries = sum(first.loss.design_operator.shape)
    batch = min(1 << (count - 1).bit_length(), BATCH, max(BATCH_ENTRIES // entries, 1))
    stacks, parts = [np.stack(column) for column in zip(*points, strict=True)], []
    for begin in range(0, count, batch):
        some = np.minimum(np.arange(begin, begin + batch), count - 1)
        chosen = [stack[some] for stack in stacks]
        parts.append(_certified(first, problems.leaves(some), problems.axes, state, chosen, tol))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def _certified(
    first: Composite, leaves: list[Any], axes: tuple, state: State, points: list[Array], tol: Array
) -> tuple:
    """For each point: x, the intercept, the objective, and whether it has converged."""

    def one(leaves: list[Any], point: list[Array]) -> tuple:
        at = state.replace(x=point[0], multiplier=tuple(point[1:]))
        found = _with_penalties(first, leaves).certify(at, True, tol)
        passed = jnp.isfinite(found.objective) & (found.error <= tol)
        return *first.unpack(found.variable), found.objective, passed

    return jax.vmap(one, (list(axes), 0))(leaves, points)
