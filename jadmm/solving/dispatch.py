"""Runs a request eagerly wherever its numbers can be read, and otherwise as one traced program.

Outside `jit` they can be read under `grad`, and in each lane of a `vmap`. A few lanes are solved
in turn: they then share a plain solve's programs, and none waits for another.
"""

from typing import Any

import jax
import numpy as np

from jadmm.solution import Solution
from jadmm.solving import progress, running, widening
from jadmm.solving.padding import padded, trimmed
from jadmm.solving.request import Request
from jadmm.utils import compat
from jadmm.utils.checks import is_concrete, meets_requirements, nodes
from jadmm.utils.closure import Closure
from jadmm.utils.padding import on_host
from jadmm.utils.programs import SMALL, Effort, entries, is_eager, is_untraced
from jadmm.utils.pytree import same_layout

FEW_LANES = 16  # Beyond this, a millisecond of Python for each outweighs a tiny problem's solve.


def fulfil(request: Request, show: bool = False) -> Solution:
    """Solves, with a progress bar if `show`. It gives no warning."""
    if show:
        progress.tqdm()  # If it is missing, fail here and not inside a callback.
    if is_eager(request):
        return trimmed(widening.solve(padded(request), show)[0], request.problem)
    longer = padded(request)
    if not show and (found := _lane_by_lane(longer)) is not None:
        return trimmed(running.differentiable(longer.problem, *found), request.problem)
    if longer is not request and _is_wasted(longer, request):
        longer = request.replace(signed=longer.problem)
    return trimmed(running.solve_traced(longer, effort=Effort(), show=show), request.problem)


def _is_wasted(longer: Request, request: Request) -> bool:
    """Whether padding copies much data. A traced solve pads to have an eager one's layout."""
    problem: Any = request.problem
    if is_concrete(problem.loss.design) or not problem.loss.smooth or entries(problem) <= SMALL:
        return False
    starts = (each.replace(init=None) for each in (longer, request))
    return same_layout(*(jax.eval_shape(lambda r: running.start(r, False), s) for s in starts))


def _lane_by_lane(request: Request) -> tuple[Solution, Any] | None:
    """The solution and its variable; None unless each lane is concrete and valid."""
    is_own = all(
        type(node).__module__.startswith("jadmm.") and not isinstance(node, Closure)
        for node in nodes(request)  # A user's code may sum over the lanes.
    )
    if request.solver is not None or not is_own or not is_eager(()):
        return None
    leaves, structure = jax.tree.flatten(request)
    moving = [i for i, leaf in enumerate(leaves) if not is_concrete(leaf)]
    values = jax.lax.stop_gradient([leaves[i] for i in moving])
    results: list[tuple[Solution, Any]] = []

    def solve(lanes: list[list[Any]]) -> None:
        requests = []
        for lane in lanes:
            given = dict(zip(moving, lane, strict=True))
            filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            requests.append(jax.tree.unflatten(structure, filled))
        if all(map(_is_valid, requests)):
            results.extend(widening.solve(each, False) for each in requests)

    if is_concrete(values):
        with compat.eval_context():
            solve([values])
        return results[0] if results else None

    @jax.custom_batching.custom_vmap
    def enter(values: list[Any]) -> tuple[()]:
        return ()

    @enter.def_vmap
    def _(size: int, batched: list[Any], values: list[Any]) -> tuple[Any, Any]:
        if 0 < size <= FEW_LANES and is_untraced() and all(map(on_host, values)):
            parts = list(zip(map(np.asarray, values), batched[0], strict=True))
            solve([jax.device_put([a[k] if b else a for a, b in parts]) for k in range(size)])
        return (), ()

    enter(values)
    return _as_lanes(results, values) if results else None


def _as_lanes(results: list[Any], values: list[Any]) -> Any:
    """The results as one that is batched by the `vmap` that `values` are."""
    stacked = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *results))
    leave = jax.custom_batching.custom_vmap(lambda first, _: first)
    leave.def_vmap(lambda *_: (stacked, jax.tree.map(lambda _: True, stacked)))
    return leave(results[0], values)


def _is_valid(request: Request) -> bool:
    """Traced numbers were not checked as the request was built."""
    limits = (request.tol, request.max_iter)
    is_allowed = all(limit is None or np.asarray(limit) >= 0 for limit in limits)
    return is_allowed and meets_requirements((request.problem, request.stop))
