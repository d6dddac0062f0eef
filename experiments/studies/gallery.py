"""Runs the examples of docs/gallery.md with JAX as it starts, and saves their pictures."""

import re
import time
from pathlib import Path

import jax

from experiments.context import Context

PAGE = Path(__file__).parents[2] / "docs" / "gallery.md"
OPENING, *EXAMPLES = re.findall(
    r"^```python\n(.*?)^```(?:\n\n!\[.*?\]\(figures/gallery_(\w+)\.png\))?",
    PAGE.read_text(encoding="utf-8"),
    re.M | re.S,
)
PARTS = tuple(name for _, name in EXAMPLES)


def run(context: Context) -> None:
    import matplotlib.pyplot as plt

    was_double = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        for code, name in EXAMPLES[:1] if context.quick else EXAMPLES:
            if context.wants(name):
                began = time.perf_counter()
                exec(compile(OPENING[0] + code, str(PAGE), "exec"), {})
                print(f"{name} took {time.perf_counter() - began:.1f} s")
                context.figure(f"gallery_{name}", plt.gcf())
    finally:
        jax.config.update("jax_enable_x64", was_double)
