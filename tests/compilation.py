"""Counts XLA compilations. JAX reports a load from the persistent cache as one too."""

import contextlib

import jax

_events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, seconds, **_: _events.append(name) if "backend_compile" in name else None
)


@contextlib.contextmanager
def compilations():
    """Yields a function that returns the number of compilations since the block began."""
    before = len(_events)
    yield lambda: len(_events) - before
