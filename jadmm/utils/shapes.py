"""`jax.eval_shape` with a memory: even a cached trace costs as much as a small solve's step."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jadmm.utils import compat


def shape_of(function: Callable[..., Any], *args: Any) -> Any:
    """The shape and dtype of `function(*args)`, for a function that closes over nothing."""
    if any(compat.is_tracer(a) or not hasattr(a, "dtype") for a in jax.tree.leaves(args)):
        return jax.eval_shape(function, *args)
    return _remembered(jax.eval_shape, function, *_key(args))


def by_structure(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for one whose result holds no array and depends on no array's values."""
    return _remembered(_abstractly, function, *_key(args))


def _abstractly(function: Callable[..., Any], *args: Any) -> Any:
    found = []
    jax.eval_shape(lambda *args: found.append(function(*args)), *args)
    return found[0]


def _key(args: tuple) -> tuple:
    leaves, structure = jax.tree.flatten(args)
    arrays = (leaf if hasattr(leaf, "dtype") else jax.typeof(leaf) for leaf in leaves)
    kinds = tuple((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) for leaf in arrays)
    return structure, kinds, jax.dtypes.canonicalize_dtype(float)


@functools.lru_cache(maxsize=256)
def _remembered(trace: Any, function: Any, structure: Any, kinds: tuple, _mode: Any) -> Any:
    leaves = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds)
    return trace(function, *jax.tree.unflatten(structure, leaves))
