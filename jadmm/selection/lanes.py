"""Runs the fits of a cross-validation: side by side under `vmap`, as far as memory allows.

A *lane* is one fold with one choice of every weight but the first. It walks down the first
weight's grid by warm starts.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default.regression.sharing import Shared
from jadmm.problems import Composite
from jadmm.selection import sweeps
from jadmm.selection.fitting import Build, Fitter, bytes_of, cold_start
from jadmm.selection.folds import Fold, linear_loss, restricted
from jadmm.solution import Solution
from jadmm.solving.padding import padded_problem
from jadmm.solving.progress import counted
from jadmm.utils.padding import leading
from jadmm.utils.programs import Program

COPIES = 4  # Of the solver's state and of its largest array, live at once in a lane.


def descending(grid: np.ndarray) -> np.ndarray:
    """The order in which a lane visits the first grid."""
    return np.argsort(-grid, kind="stable")


def predictions(
    build: Build,
    grids: Sequence[np.ndarray],
    folds: Sequence[Fold],
    fit: Fitter,
    max_bytes: float,
    progress: bool,
) -> Iterator[tuple[tuple[int, ...], np.ndarray, int]]:
    """Yields each fit's index (into the grids, then the folds), predictions and status."""
    problem: Any = build(*(grid[0] for grid in grids))
    if sweeps.family(lambda w: build(w, *(g[0] for g in grids[1:])), grids[0], problem, fit):
        return _by_sweeps(build, grids, folds, fit, progress)
    return _by_lanes(build, problem, grids, folds, fit, max_bytes, progress)


def _by_sweeps(
    build: Build, grids: Sequence[np.ndarray], folds: Sequence[Fold], fit: Fitter, progress: bool
) -> Iterator[tuple[tuple[int, ...], np.ndarray, int]]:
    """Lanes go one at a time where each carries a working set of its own."""
    order = descending(grids[0])
    for places in counted(list(np.ndindex(*map(len, grids[1:]))), progress, "paths"):
        others = [grid[place] for grid, place in zip(grids[1:], places, strict=True)]
        first: Any = build(grids[0][order[0]], *others)
        problems = sweeps.family(lambda w, o=others: build(w, *o), grids[0][order], first, fit)
        if problems is None:  # These weights make another kind of problem.
            alone = [grids[0], *(np.array([other]) for other in others)]
            fits = _by_lanes(build, first, alone, folds, fit, 0, False)
            yield from (((at[0], *places, at[-1]), values, status) for at, values, status in fits)
            continue
        shared = Shared(padded_problem(first).loss)
        for part, fold in enumerate(folds):
            problem = restricted(first, fold.counts(len(first.loss.y)).astype(np.int32))
            found = sweeps.sweep(problems.replace(first=problem), len(order), fit, parent=shared)
            for k, i in enumerate(order):
                intercept = None if found.intercept is None else found.intercept[k]
                predicted = np.asarray(_predict(problem, found.x[k], intercept))
                yield (i, *places, part), predicted, found.status[k]


def _by_lanes(
    build: Build,
    problem: Any,
    grids: Sequence[np.ndarray],
    folds: Sequence[Fold],
    fit: Fitter,
    max_bytes: float,
    progress: bool,
) -> Iterator[tuple[tuple[int, ...], np.ndarray, int]]:
    shape = (*map(len, grids[1:]), len(folds))
    total, rows = math.prod(shape), len(linear_loss(problem).y)
    width = max(1, int(min(max_bytes // lane_bytes(problem, fit), total))) if max_bytes else 1
    if width > 1 and not _is_traceable(build, grids):
        width = 1
    chunks = -(-total // width)
    width = -(-total // chunks)

    def step(start: Solution, first: Any, others: Any, counts: Any) -> tuple[Solution, Any]:
        problem = restricted(build(first, *others), counts)
        start, solution = fit.advance(problem, start)
        return start, (_predict(problem, solution.x, solution.intercept), solution.status)

    cold = cold_start(restricted(problem, np.ones(rows, np.int32)))
    advance: Any = step
    if width > 1:
        cold = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *leaf.shape)), cold)
        advance = jax.vmap(step, (0, None, 0, 0))
    order = descending(grids[0])
    for chunk, i in counted(list(itertools.product(range(chunks), order)), progress, "folds"):
        if i == order[0]:
            # The last chunk repeats a lane, so that all have one shape.
            flat = np.minimum(np.arange(chunk * width, (chunk + 1) * width), total - 1)
            *places, parts = np.unravel_index(flat, shape)
            others = [grid[place] for grid, place in zip(grids[1:], places, strict=True)]
            inputs = others, np.stack([folds[part].counts(rows) for part in parts]).astype(np.int32)
            start = cold
            if width == 1:
                inputs = jax.tree.map(lambda leaf: leaf[0], inputs)
        start, found = advance(start, grids[0][i], *inputs)
        predicted, status = (np.asarray(a) if width > 1 else np.asarray(a)[None] for a in found)
        for lane, index in enumerate(zip(*places, parts, strict=True)):
            yield (i, *index), predicted[lane], status[lane]


def _is_traceable(build: Build, grids: Sequence[np.ndarray]) -> bool:
    """Whether lanes can differ in their weights; not if `build` hands them to NumPy or to `if`."""
    first, *others = (grid[0] for grid in grids)
    try:
        jax.eval_shape(lambda *others: build(first, *others), *others)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return False
    return True


def _predict(problem: Any, x: Array, intercept: Array | None) -> Array:
    return leading(_applied(padded_problem(problem), x, intercept), len(linear_loss(problem).y))


@Program
def _applied(problem: Any, x: Array, intercept: Array | None) -> Array:
    return linear_loss(problem).design.apply(problem.pack(x, intercept))


def lane_bytes(problem: Composite, fit: Fitter) -> int:
    """An estimate of the memory that one more lane takes, from shapes alone."""
    counts = jax.ShapeDtypeStruct(linear_loss(problem).y.shape[:1], jnp.int32)

    def solved(problem: Composite, counts: Array) -> Solution:
        return fit(restricted(problem, counts), cold_start(problem))

    program, solution = jax.make_jaxpr(solved, return_shape=True)(problem, counts)
    return COPIES * (bytes_of(solution) + max(_sizes(program.jaxpr)))


def _sizes(jaxpr: Any) -> Iterator[int]:
    """The size of each array that a program makes."""
    for equation in jaxpr.eqns:
        yield from (bytes_of(variable.aval) for variable in equation.outvars)
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from _sizes(inner)
