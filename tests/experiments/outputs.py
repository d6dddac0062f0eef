"""Reads what a study has written."""

import matplotlib.pyplot as plt
import numpy as np


def table(path):
    """Each row of a Markdown table, by the names of its columns."""
    header, _, *rows = (
        line[2:-2].split(" | ") for line in path.read_text(encoding="utf-8").splitlines()
    )
    return [dict(zip(header, map(_parse, row), strict=True)) for row in rows]


def _parse(cell):
    try:
        number = float(cell)
    except ValueError:
        return cell
    assert np.isfinite(number)
    return number


def assert_is_drawn(path):
    """Axes and labels are grey, so coloured pixels come from data."""
    assert np.sum(np.ptp(plt.imread(path)[..., :3], axis=-1) > 0.1) > 100
