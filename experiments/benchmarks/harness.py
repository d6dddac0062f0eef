"""Times each solver at the loosest setting that reaches a case's gap."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

import jadmm

TOLERANCES = tuple(m * 10.0**-k for k in range(1, 11) for m in (3, 1))


@dataclass(frozen=True)
class Contender:
    """A solver of one case.

    Attributes:
        run: Solves at a setting; returns the point and the seconds that count.
        settings: Tolerances or step counts, loosest first.
    """

    name: str
    run: Callable[[Any], tuple[Any, float]]
    settings: Sequence[Any]


@dataclass(frozen=True)
class Case:
    """A problem, posed for jadmm and for its peers.

    Attributes:
        build: Builds the jadmm problem.
        objective: The NumPy objective of a point: what a peer returns, or `point(solution)`.
        gap: The relative gap to reach.
        target: The ratio to the fastest peer that is aimed at.
        optimum: The known optimum; if None, the least objective of a tight jadmm solve and of
            every peer's runs.
        work: Given the solution, the bytes read and the flops of its steps, for the floor.
    """

    name: str
    build: Callable[[], jadmm.Problem]
    objective: Callable[[Any], float]
    gap: float
    target: float
    peers: Sequence[Contender]
    optimum: float | None = None
    point: Callable[[jadmm.Solution], Any] = lambda solution: solution.x
    work: Callable[[jadmm.Solution], tuple[float, float]] | None = None


def timed(function: Callable[..., Any]) -> Callable[..., tuple[Any, float]]:
    """Makes a function return its wall time beside its result."""

    def run(*args: Any) -> tuple[Any, float]:
        began = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        return result, time.perf_counter() - began

    return run


@dataclass
class Result:
    """A contender's runs: the (seconds, gap) of each setting tried, and the figure if it got there."""

    name: str
    curve: list[tuple[float, float]] = field(default_factory=list)
    setting: Any = None
    seconds: float | None = None


def search(
    contender: Contender, gap_of: Callable[[Any], float], gap: float, limit: float
) -> Result:
    """Tightens the setting until the gap is reached, or a run takes over `limit` seconds."""
    result = Result(contender.name)
    for setting in contender.settings:
        point, seconds = contender.run(setting)
        result.curve.append((seconds, gap_of(point)))
        if result.curve[-1][1] <= gap:
            result.setting, result.seconds = setting, seconds
            break
        if seconds > limit:
            break
    return result


def repeat(contenders: Sequence[Contender], results: Sequence[Result], budget: float) -> None:
    """Replaces each figure by a median of interleaved runs, as many as `budget` seconds allow."""
    pairs = [(c, r) for c, r in zip(contenders, results, strict=True) if r.seconds is not None]
    times = {r.name: [r.seconds] if r.seconds > 1 else [] for _, r in pairs}
    for _ in range(11):
        for contender, result in pairs:
            if sum(times[result.name]) < budget:
                times[result.name].append(contender.run(result.setting)[1])
    for _, result in pairs:
        result.seconds = statistics.median(times[result.name])
