"""Times solvers to a gap from the best value that any of them finds, in few runs."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from experiments.benchmarks import harness
from experiments.benchmarks.harness import Contender, Result

STRIDE = 4  # The rungs of a ladder in a decade.
COLD = 0.2  # A first run under this many seconds is made again: its start-up may dominate it.
HOPELESS = 1.5  # A peer is dropped once a run takes this many times the fastest peer's figure.


def ladder(first: int, last: int) -> list[float]:
    """Tolerances from 10^−first to 10^−last."""
    return [10 ** (-k / STRIDE) for k in range(first * STRIDE, last * STRIDE + 1)]


@dataclass(frozen=True)
class Effort:
    """How many seconds a race may spend on one solver.

    Attributes:
        limit: No tighter setting follows a run this long, or runs three times as long in all.
        refine: Settings between decades are tried for a figure below this.
        repeat: The budget for repeating the chosen setting.
    """

    limit: float
    refine: float
    repeat: float


@dataclass
class Record:
    """A solver's runs: the seconds and the objective at each index of its settings."""

    name: str
    is_peer: bool = True
    runs: dict[int, tuple[float, Any]] = field(default_factory=dict)
    settled: bool = False  # Whether tighter settings were seen to lower the objective no more.


class Race:
    """The runs of several solvers on one problem. `records` may come from an earlier race."""

    def __init__(
        self,
        objective: Callable[[Any], Any],
        gap: float,
        convex: bool,
        effort: Effort,
        records: Sequence[Record] = (),
    ) -> None:
        self.objective, self.gap, self.convex, self.effort = objective, gap, convex, effort
        self.records = {record.name: record for record in records}
        self.best: Any = np.inf
        for record in records:
            for _, value in record.runs.values():
                self.best = np.fmin(self.best, value)

    @property
    def settled(self) -> bool:
        """Whether some solver ran until it stopped improving, so that the best value is sound."""
        return any(record.settled for record in self.records.values())

    def run(self, peers: Sequence[Contender], others: Sequence[Contender]) -> dict[str, Result]:
        """Each solver's result, by name. Only peers are dropped for being slower than the rest."""
        # A watched run comes last: it needs the best value to know when to stop.
        contenders = sorted([*peers, *others], key=lambda contender: contender.watch is not None)
        for contender in contenders:
            self.records[contender.name] = Record(contender.name, contender in peers)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Loose tolerances and step limits make solvers warn.
            for _ in range(2):  # A later solver may lower the best value.
                for contender in contenders:
                    (self._watch if contender.watch else self._descend)(contender)
            close = [c for c in contenders if self._matters(self.records[c.name])]
            for contender in close:
                self._refine(contender)
            self._repeat(close)
        return {name: self._result(record) for name, record in self.records.items()}

    def _gap_of(self, value: Any) -> float:
        return float(np.nan_to_num(np.max((value - self.best) / abs(self.best)), nan=np.inf))

    def _loosest(self, record: Record) -> int | None:
        reached = (k for k, (_, value) in record.runs.items() if self._gap_of(value) <= self.gap)
        return min(reached, default=None)

    def _figure(self, record: Record) -> float:
        index = self._loosest(record)
        return np.inf if index is None else record.runs[index][0]

    def _patience(self, record: Record) -> float:
        """The seconds beyond which this solver's figure is of no interest."""
        if not record.is_peer:
            return np.inf
        rivals = (r for r in self.records.values() if r.is_peer and r is not record)
        return HOPELESS * min(map(self._figure, rivals), default=np.inf) + 0.005

    def _matters(self, record: Record) -> bool:
        return self._figure(record) < self._patience(record)

    def _note(self, record: Record, index: int, point: Any, seconds: float) -> None:
        value = np.inf if point is None else self.objective(point)
        record.runs[index], self.best = (seconds, value), np.fmin(self.best, value)

    def _is_done(self, record: Record, index: int, earlier: int | None) -> bool:
        """Whether to stop at this run. It settles the record if no better than run `earlier`."""
        seconds, value = record.runs[index]
        if earlier in record.runs and np.all(np.isfinite(value)):
            change = np.max(abs(record.runs[earlier][1] / value - 1))
            # A convex run that stalls above another's value has not settled.
            sound = not self.convex or self._gap_of(value) <= self.gap / 10
            record.settled |= bool(change <= self.gap / 10 and sound)
        if seconds > self.effort.limit:
            return True
        if not self.convex or not self.settled:
            return record.settled
        return self._loosest(record) is not None or seconds > self._patience(record)

    def _descend(self, contender: Contender) -> None:
        record, settings = self.records[contender.name], contender.settings
        for index in range(0, len(settings), STRIDE):
            if index not in record.runs:
                point, seconds = contender.run(settings[index])
                if index == 0 and seconds < COLD:
                    point, seconds = contender.run(settings[index])
                self._note(record, index, point, seconds)
            # Two loose tolerances may give one point far from the optimum.
            earlier = index - STRIDE if 2 * index >= len(settings) - 1 else None
            spent = sum(seconds for seconds, _ in record.runs.values())
            if self._is_done(record, index, earlier) or spent > 3 * self.effort.limit:
                break

    def _watch(self, contender: Contender) -> None:
        record = self.records[contender.name]

        def report(setting: Any, point: Any, seconds: float) -> bool:
            index = contender.settings.index(setting)
            self._note(record, index, point, seconds)
            return not self._is_done(record, index, index - 7)  # Half as many steps.

        if not record.runs or not self._is_done(record, max(record.runs), None):
            contender.watch(report)

    def _refine(self, contender: Contender) -> None:
        record = self.records[contender.name]
        if contender.watch or self._figure(record) > self.effort.refine:
            return
        for back in (STRIDE // 2, STRIDE // 4):
            index = (self._loosest(record) or 0) - back
            if index > 0 and index not in record.runs:
                self._note(record, index, *contender.run(contender.settings[index]))

    def _repeat(self, contenders: Sequence[Contender]) -> None:
        chosen = [(c, self._loosest(self.records[c.name])) for c in contenders]
        chosen = [(c, index) for c, index in chosen if index is not None]
        results = [
            Result(c.name, setting=c.settings[index], seconds=self.records[c.name].runs[index][0])
            for c, index in chosen
        ]
        harness.repeat([c for c, _ in chosen], results, self.effort.repeat)
        for (contender, index), result in zip(chosen, results, strict=True):
            runs = self.records[contender.name].runs
            runs[index] = result.seconds, runs[index][1]

    def _result(self, record: Record) -> Result:
        """Its `setting` is an index of the solver's settings."""
        curve = [(seconds, self._gap_of(value)) for seconds, value in record.runs.values()]
        index = self._loosest(record)
        return Result(record.name, curve, index, None if index is None else record.runs[index][0])
