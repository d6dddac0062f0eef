"""Chooses between the form of a computation that suits a CPU and the one for an accelerator."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jadmm.utils import loops

T = TypeVar("T")

_is_forced = False
_IS_CPU = contextvars.ContextVar("is_cpu", default=False)


@contextlib.contextmanager
def accelerator_forms() -> Iterator[None]:
    """Makes a CPU run what a GPU or a TPU would, in every thread. It clears JAX's caches."""
    global _is_forced
    before, _is_forced = _is_forced, True
    jax.clear_caches()
    try:
        yield
    finally:
        _is_forced = before
        jax.clear_caches()


@contextlib.contextmanager
def known_cpu(is_known: bool) -> Iterator[None]:
    """If a program is known to be for a CPU, this spares it the tracing of the other forms."""
    token = _IS_CPU.set(is_known or _IS_CPU.get())
    try:
        yield
    finally:
        _IS_CPU.reset(token)


def is_cpu() -> bool:
    """Whether the default device is a CPU: a guess that may decide a speed, but never a result."""
    return not _is_forced and jax.default_backend() == "cpu"


def by_platform(*operands: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """`jax.lax.platform_dependent`, which `accelerator_forms` can overrule."""
    with loops.varying_like(operands):
        operands = loops.varying(operands)
        if _is_forced or _IS_CPU.get():
            return loops.varying((accelerator if _is_forced else cpu)(*operands))
        return jax.lax.platform_dependent(
            *operands,
            cpu=lambda *a: loops.varying(cpu(*a)),
            default=lambda *a: loops.varying(accelerator(*a)),
        )


def lane_by_lane(function: Callable[..., T]) -> Callable[..., T]:
    """A CPU's loop of small steps, which under `vmap` takes the lanes in turn.

    Batched, it would copy its whole carry at each step. It may close over no array.
    """

    @jax.custom_batching.sequential_vmap
    def in_turn(*operands: Any) -> T:
        with loops.varying_like(operands):  # `vmap` traces it again, outside the caller's context.
            return loops.varying(function(*loops.varying(operands)))

    return in_turn
