"""Full precision for matrix products, which TPUs and recent GPUs lower by default."""

import functools
from collections.abc import Callable
from typing import Any

import jax

FULL = jax.lax.Precision.HIGHEST


def full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Traces `function` with every matrix product at the highest precision."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
