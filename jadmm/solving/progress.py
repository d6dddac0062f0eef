"""The progress bar: driven from Python in an eager solve, and by a callback in a traced one."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.driver import RUNNING, Run

T = TypeVar("T")


def tqdm() -> Any:
    """tqdm's bar for a terminal or a notebook, whichever this is."""
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from None
    return tqdm


def counted(items: Iterable[T], show: bool, name: str) -> Iterable[T]:
    """`items`, with a bar if `show`."""
    return tqdm()(items, desc=name) if show else items


def _open() -> Any:
    # No total: `max_iter` is a cap that a solve seldom nears, so an estimate from it misleads.
    return tqdm()(desc="solve", unit=" steps")


def _show(bar: Any, steps: Any, primal: Any, dual: Any, done: Any = 0, lanes: Any = 1) -> None:
    text = f"primal {float(primal):.1e}, dual {float(dual):.1e}"
    bar.set_postfix_str(text + (f", {done}/{lanes} done" if lanes > 1 else ""), refresh=False)
    bar.update(max(int(steps) - bar.n, 0))


@contextlib.contextmanager
def watching(show: bool) -> Iterator[Callable[[Run], None]]:
    """Gives a function that shows a concrete run. The bar closes on Ctrl-C too."""
    if not show:
        yield lambda run: None
        return
    with _open() as bar:
        yield lambda run: _show(bar, run.pause.iterations, *_residuals(run))


def _residuals(run: Run) -> tuple[Array, Array]:
    return run.kept.primal_residual, run.kept.dual_residual


def report(run: Run) -> None:
    """Shows a traced run. Under `vmap` one bar shows the slowest lane and the worst residuals."""
    running = run.status == RUNNING
    residuals = jnp.nan_to_num(jnp.stack(_residuals(run)), nan=0, posinf=0)
    counts = jnp.stack([~running, jnp.ones_like(running)]).astype(jnp.int32)
    jax.debug.callback(_SHARED.update, *_over_lanes(run.pause.iterations, residuals, counts))


@jax.custom_batching.custom_vmap
def _over_lanes(steps: Array, residuals: Array, counts: Array) -> tuple[Array, Array, Array]:
    return steps, residuals, counts


@_over_lanes.def_vmap
def _over_lanes_batched(size: int, batched: list[bool], *values: Array) -> tuple[Any, Any]:
    steps, residuals, counts = (
        value if is_batched else jnp.broadcast_to(value, (size, *value.shape))
        for value, is_batched in zip(values, batched, strict=True)
    )
    merged = _over_lanes(steps.max(0), residuals.max(0), counts.sum(0, dtype=jnp.int32))
    return merged, (False, False, False)


class _SharedBar:
    """The bar of traced solves. A compiled program outlives any one bar, so it cannot own one."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.lock = threading.Lock()

    def update(self, steps: Any, residuals: Any, counts: Any) -> None:
        done, lanes = np.asarray(counts)
        with self.lock:
            self.bar = _open() if self.bar is None else self.bar
            _show(self.bar, np.asarray(steps), *np.asarray(residuals), done, lanes)  # type: ignore[call-arg]
            if done == lanes:
                self.bar.close()
                self.bar = None


_SHARED = _SharedBar()
