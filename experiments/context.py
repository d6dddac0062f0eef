"""What a study is given: where its data is, where its output goes, and how long it may take."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments import datasets


@dataclass(frozen=True)
class Context:
    """The command line's options.

    Attributes:
        data: The folder of data sets, if one was given.
        out: The folder for tables and figures.
        quick: Whether to run a small version, on generated data, that only shows the code works.
        only: The parts that were asked for; empty for all.
        seed: The seed of the problems that a study draws.
        draws: How many problems `nonconvex_speed` draws.
        reuse: Whether to take the peers' and the baseline's figures from an earlier run.
        size: The factor on the number and the dimensions of the problems of `batches`.
    """

    data: Path | None
    out: Path
    quick: bool = False
    only: tuple[str, ...] = ()
    seed: int = 0
    draws: int = 1
    reuse: bool = False
    size: float = 1.0

    def wants(self, part: str) -> bool:
        """Whether this part of the study should run."""
        return not self.only or part in self.only

    def load(self, name: str) -> dict[str, Any]:
        """Reads a data set; raises `MissingData`, which says where to get it."""
        return datasets.load(name, self.data)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Prints a Markdown table and saves it as NAME.md."""
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)
        self._path(f"{name}.md").write_text(text, encoding="utf-8")
        print(f"\n{name}\n\n{text}", flush=True)

    def figure(self, name: str, figure: Any) -> None:
        """Saves a matplotlib figure as NAME.png, and closes it."""
        import matplotlib.pyplot as plt

        path = self._path(f"{name}.png")
        figure.savefig(path, dpi=100, bbox_inches="tight")
        plt.close(figure)
        print(f"Saved {path}", flush=True)

    def _path(self, filename: str) -> Path:
        self.out.mkdir(parents=True, exist_ok=True)
        return self.out / filename


def _cell(value: Any) -> str:
    is_real = isinstance(value, float) or getattr(getattr(value, "dtype", None), "kind", "") == "f"
    return f"{float(value):.4g}" if is_real else str(value)
