"""Races jadmm on a `Regression` against its peers and, if asked, the baseline."""

import contextlib
import dataclasses
from typing import NamedTuple

from experiments.benchmarks import baseline, regression_peers, saved
from experiments.benchmarks.harness import Contender, Result, ranked
from experiments.benchmarks.race import Effort, Race, ladder
from experiments.benchmarks.regression import Regression
from experiments.benchmarks.warm import Warm
from experiments.context import Context

TOLERANCES = ladder(1, 10)
QUICK = Effort(limit=1, refine=0, repeat=0)
BASELINE_TIMEOUT = 40.0  # For a call, which may compile and then solve again.
REFERENCE = "jadmm, earlier"


class Comparison(NamedTuple):
    """The results, with the fastest peer first; `settled` is as in a `Race`."""

    own: Result
    peers: list[Result]
    baseline: Result | None
    warm: Warm
    steps: int | None
    settled: bool


def compare(
    context: Context,
    key: str,
    model: Regression,
    gap: float,
    effort: Effort,
    with_baseline: bool = False,
) -> Comparison:
    """The others' runs are saved under `key`."""
    records = saved.load(context, key, model)
    known = {record.name for record in records}
    race = Race(model.objective, gap, model.is_convex, QUICK if context.quick else effort, records)
    peers = [peer for peer in regression_peers.peers(model) if peer.name not in known]
    if context.quick:
        peers = [peer for peer in peers if peer.needs == "sklearn"]
    warm = Warm(model)
    others = [Contender("jadmm", warm, TOLERANCES)]
    with contextlib.ExitStack() as stack:
        if with_baseline and "baseline" not in known and baseline.folder():
            run = stack.enter_context(baseline.solver(model, BASELINE_TIMEOUT))
            others.append(Contender("baseline", run, TOLERANCES))
        results = race.run(peers, others)

    settled, mine = race.settled, race.records.pop("jadmm")
    if model.is_convex and mine.settled:  # It fixed the best value, which later races then keep.
        race.records[REFERENCE] = dataclasses.replace(mine, name=REFERENCE)
    saved.save(context, key, model, race.records.values())
    own = results["jadmm"]
    steps = None if own.seconds is None else warm.steps[TOLERANCES[own.setting]]
    rivals = ranked(results[name] for name, record in race.records.items() if record.is_peer)
    return Comparison(own, rivals, results.get("baseline"), warm, steps, settled)
