"""The default solver beside the best peer, on regressions drawn from a seed.

`--only` takes rows, families or kinds of design. A ratio is the other solver's time over jadmm's.
"""

import statistics

from experiments.benchmarks import comparison, survey_problems
from experiments.benchmarks.harness import Result, ratio_text
from experiments.benchmarks.race import Effort
from experiments.benchmarks.survey_problems import FAMILIES, ROWS, SHAPES
from experiments.context import Context

PARTS = (*ROWS, *FAMILIES, *SHAPES)
EFFORT = Effort(limit=2.0, refine=0.05, repeat=0.3)
HEADER = (
    "problem",
    "drawn",
    "jadmm (s)",
    "steps",
    "fastest peer",
    "peer (s)",
    "ratio",
    "baseline (s)",
    "ratio to baseline",
    "build (s)",
    "first call (s)",
)


def _figure(result: Result | None) -> str:
    if result is None:
        return ""
    least = min(gap for _, gap in result.curve)
    return result.text if result.seconds else f"{result.text} (gap {least:.0e})"


def _summary(against: str, pairs: dict[str, tuple[Result, Result]]) -> str:
    """A row where only the other solver misses the gap counts at its lower bound."""
    missed = [name for name, (own, _) in pairs.items() if own.seconds is None]
    ratios = {
        name: other.bound / own.seconds for name, (own, other) in pairs.items() if own.seconds
    }
    median = statistics.median([*ratios.values(), *[0.0] * len(missed)])
    text = f"Against {against}, over {len(pairs)} problems: median ratio {median:.3g}"
    if ratios:
        worst = min(ratios, key=ratios.__getitem__)
        text += f", worst {ratios[worst]:.3g} ({worst})"
    if missed:
        text += f"; jadmm missed the gap on {', '.join(missed)}, each 0 in the median"
    return f"{text}."


def run(context: Context) -> None:
    names = [name for name, parts in ROWS.items() if any(map(context.wants, (name, *parts)))]
    rows, pairs = [], {"the best peer": {}, "the baseline": {}}
    print(*HEADER, sep=" | ")
    for name in ["lasso_small"] if context.quick and not context.only else names:
        model, note = survey_problems.draw(name, context.seed, context.quick)
        gap, key = 1e-6 if model.is_convex else 5e-3, f"survey-{context.seed}-{name}"
        found = comparison.compare(context, key, model, gap, EFFORT, with_baseline=True)
        own, peer = found.own, next(iter(found.peers), None)
        row = [name, note + ", optimum unsure" * (not found.settled), _figure(own)]
        row += ["" if found.steps is None else found.steps, peer.name if peer else ""]
        for against, other in zip(pairs, (peer, found.baseline), strict=True):
            row += [_figure(other), ratio_text(other, own)]
            if other is not None:
                pairs[against][name] = own, other
        rows.append([*row, f"{found.warm.build:.2g}", f"{found.warm.first:.2g}"])
        print(*rows[-1], sep=" | ", flush=True)
    context.table("survey", HEADER, rows)
    for against, results in pairs.items():
        if results:
            print(_summary(against, results))
