"""Full precision for matrix products, which TPUs and recent GPUs lower by default."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

FULL = jax.lax.Precision.HIGHEST


def contract(left: Array, right: Array, axes: tuple[int, int] = (-1, 0)) -> Array:
    """The product along one axis of each, at full precision. Either may be a vector."""
    if left.ndim > 1 and right.ndim > 1:
        return jnp.tensordot(left, right, axes, precision=FULL)
    if left.dtype == right.dtype == jnp.float64:  # No device lowers this.
        return jnp.tensordot(left, right, axes, precision="default")
    return _with_vector(left, right, axes)


@functools.partial(jax.jit, static_argnums=2)
def _with_vector(left: Array, right: Array, axes: tuple[int, int]) -> Array:
    """A CPU's default is full already, and asking for more is 15 times slower on JAX 0.12."""
    product = functools.partial(jnp.tensordot, axes=axes)
    cpu, others = (functools.partial(product, precision=p) for p in ("default", FULL))
    return jax.lax.platform_dependent(left, right, cpu=cpu, default=others)


def full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Traces `function` with every matrix product at the highest precision."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
