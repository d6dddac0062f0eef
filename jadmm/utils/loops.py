"""`jax.lax`'s loops, made to pass the type checks of a user's `shard_map`.

There a loop's carry must vary over the same mesh axes going in as coming out, and one that starts
from constants does not. Within `varying_like`, every carry is marked as varying wherever the data
does. A loop also follows its own start, since a derivative rule is traced outside that context.
Anywhere else these are exactly JAX's own functions.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jadmm.utils import compat

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

_AXES: contextvars.ContextVar[frozenset] = contextvars.ContextVar("axes", default=frozenset())


@contextlib.contextmanager
def varying_like(tree: Any) -> Iterator[None]:
    """Makes `varying` mark the mesh axes that any leaf of `tree` varies over."""
    traced = filter(compat.is_tracer, jax.tree.leaves(tree))
    token = _AXES.set(_AXES.get().union(*map(compat.varying_axes, traced)))
    try:
        yield
    finally:
        _AXES.reset(token)


def is_varying() -> bool:
    """Whether the data varies over the axes of a `shard_map`."""
    return bool(_AXES.get())


def varying(tree: T) -> T:
    """Marks each leaf as varying. No data moves."""

    def mark(leaf: Any) -> Any:
        missing = tuple(_AXES.get() - compat.varying_axes(leaf))
        return compat.as_varying(leaf, missing) if missing else leaf

    return jax.tree.map(mark, tree) if _AXES.get() else tree


def follows_data(function: Function) -> Function:
    """Runs a function `varying_like` its arguments. Its results can start the caller's loop."""

    @functools.wraps(function)
    def marked(*args: Any, **options: Any) -> Any:
        with varying_like((args, options)):
            args, options = varying((args, options))
            return varying(function(*args, **options))

    return marked  # type: ignore[return-value]


def while_loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """`jax.lax.while_loop`."""
    with varying_like(start):
        return jax.lax.while_loop(unfinished, lambda carry: varying(step(carry)), varying(start))


def fori_loop(lower: Any, upper: Any, step: Callable[..., Any], start: Any, **options: Any) -> Any:
    """`jax.lax.fori_loop`."""
    with varying_like(start):
        return jax.lax.fori_loop(
            lower, upper, lambda i, carry: varying(step(i, carry)), varying(start), **options
        )


def scan(step: Callable[[Any, Any], Any], start: Any, xs: Any = None, **options: Any) -> Any:
    """`jax.lax.scan`."""
    with varying_like((start, xs)):
        return jax.lax.scan(lambda carry, x: varying(step(carry, x)), varying(start), xs, **options)


def cond(flag: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *args: Any) -> Any:
    """`jax.lax.cond`."""
    return jax.lax.cond(
        flag, lambda *a: varying(if_true(*a)), lambda *a: varying(if_false(*a)), *args
    )


def read(array: Any, index: Any) -> Any:
    """array[index] for one index that is not negative, as a scalar loop needs it."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Any, index: Any, value: Any) -> Any:
    """The array with that entry replaced."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
