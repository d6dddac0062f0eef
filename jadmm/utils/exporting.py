"""Lets `jax.export` serialise a function that takes or returns the package's pytrees."""

import contextlib
import pickle
from typing import Any, TypeVar

import jax.export

T = TypeVar("T")


def serializable(cls: T) -> T:
    """Registers a pytree class or a named tuple."""
    kind: Any = cls
    name = f"{kind.__module__}.{kind.__qualname__}"
    with contextlib.suppress(ValueError):  # A class that is defined again, as in a notebook.
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=pickle.dumps,
                deserialize_auxdata=pickle.loads,
            )
    return cls
