"""Times each solver at the loosest setting that reaches a case's gap."""

import functools
import importlib.util
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax

import jadmm

T = TypeVar("T")

TOLERANCES = tuple(m * 10.0**-k for k in range(1, 11) for m in (7, 5, 3, 2, 1.5, 1))
LIMIT = 30.0  # A contender is dropped once a run takes this many seconds.
SHORT_LIMIT = 6.0  # Or this many, once another peer has done ten times better.


@dataclass(frozen=True)
class Contender:
    """A solver of one case.

    Attributes:
        run: Solves at a setting; returns the point and the seconds that count.
        settings: Tolerances or step counts, loosest first.
        warm_up: Whether to run once untimed, so that compilation does not count.
        needs: The module without which it is skipped.
        watch: Makes one long run, passing the setting, point and seconds at each step count to a
            function that says whether to go on. A `Race` prefers it to many runs.
    """

    name: str
    run: Callable[[Any], tuple[Any, float]]
    settings: Sequence[Any]
    warm_up: bool = False
    needs: str | None = None
    watch: Callable[[Callable[[Any, Any, float], bool]], None] | None = None


@functools.cache
def _is_installed(module: str) -> bool:
    if not (found := importlib.util.find_spec(module) is not None):
        print(f"Skipping the peers that need {module}, which is not installed.")
    return found


def installed(contenders: Iterable[T]) -> list[T]:
    """Those that can run here, by the module that each `needs`."""
    return [c for c in contenders if c.needs is None or _is_installed(c.needs)]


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
        solve: Runs jadmm on what `build` gave, at a tolerance.
        work: Given the solution, the bytes read and the flops of its steps, for the floor.
    """

    name: str
    build: Callable[[], Any]
    objective: Callable[[Any], float]
    gap: float
    target: float
    peers: Sequence[Contender]
    optimum: float | None = None
    point: Callable[[jadmm.Solution], Any] = lambda solution: solution.x
    solve: Callable[..., Any] = jadmm.solve
    work: Callable[[jadmm.Solution], tuple[float, float]] | None = None


def step_counts(first: int) -> list[int]:
    """Step counts from `first` on, about a tenth apart."""
    return sorted({round(first * 1.1**k) for k in range(120)})


def timed(function: Callable[..., Any]) -> Callable[..., tuple[Any, float]]:
    """Makes a function return its wall time beside its result."""

    def run(*args: Any) -> tuple[Any, float]:
        began = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        return result, time.perf_counter() - began

    return run


@dataclass
class Result:
    """The (seconds, gap) of each setting that a contender tried, and its figure if it has one."""

    name: str
    curve: list[tuple[float, float]] = field(default_factory=list)
    setting: Any = None
    seconds: float | None = None

    @property
    def bound(self) -> float:
        """The figure, or else the longest run that fell short."""
        return self.seconds or max(seconds for seconds, _ in self.curve)

    @property
    def text(self) -> str:
        return f"{'' if self.seconds else '> '}{self.bound:.3g}"


def ranked(results: Iterable[Result]) -> list[Result]:
    """The fastest first, and those without a figure last."""
    return sorted(results, key=lambda result: (result.seconds is None, result.bound))


def ratio_text(other: Result | None, own: Result) -> str:
    """The other's time over ours, or a bound if one of them fell short."""
    if other is None or not (own.seconds or other.seconds):
        return ""
    sign = "< " if own.seconds is None else "> " if other.seconds is None else ""
    return f"{sign}{other.bound / own.bound:.3g}"


def search(
    contender: Contender, gap_of: Callable[[Any], float], gap: float, limit: float
) -> Result:
    """Finds the loosest setting that reaches the gap in under `limit` seconds, if any does."""
    result, settings = Result(contender.name), contender.settings
    if contender.warm_up:
        contender.run(settings[min(8, len(settings) - 1)])  # The loosest may take no step at all.

    def reaches(index: int) -> bool:
        point, seconds = contender.run(settings[index])
        result.curve.append((seconds, gap_of(point)))
        if reached := result.curve[-1][1] <= gap:
            result.setting, result.seconds = settings[index], seconds
        return reached

    # A long list of settings is crossed in strides, and the last stride is then bisected.
    stride, failed = 8 if len(settings) > 40 else 1, -1
    for index in range(0, len(settings), stride):
        if reaches(index):
            while index - failed > 1:
                middle = (failed + index) // 2
                failed, index = (failed, middle) if reaches(middle) else (middle, index)
            break
        failed = index
        if result.curve[-1][0] > limit:
            break
    return result


def repeat(contenders: Sequence[Contender], results: Sequence[Result], budget: float) -> None:
    """Replaces each figure by the median of three bursts of runs, as far as `budget` seconds allow.

    A burst follows a pause, since the spinning threads of one library's pool would slow the next
    library. It has five runs, or enough to outlast the cold caches that the pause leaves.
    """
    pairs = [(c, r) for c, r in zip(contenders, results, strict=True) if r.seconds is not None]
    times = {r.name: [r.seconds] for _, r in pairs}
    for _ in range(3):
        for contender, result in pairs:
            runs, burst = times[result.name], []
            if sum(runs) < budget:
                time.sleep(0.2)
            while sum(runs + burst) < budget and (len(burst) < 5 or sum(burst) < 0.3):
                burst.append(contender.run(result.setting)[1])
            runs += burst
    for _, result in pairs:
        result.seconds = statistics.median(times[result.name])
