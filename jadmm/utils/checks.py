"""Input checks: an error on concrete values, a flag on traced ones."""

import functools
import weakref
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import compat
from jadmm.utils.inputs import as_numpy, refuse_masked
from jadmm.utils.padding import device_copy, is_readable
from jadmm.utils.pytree import Pytree, Requirement, Tree
from jadmm.utils.sharding import is_distributed, with_automatic_axes

Node = TypeVar("Node", bound=Pytree)

_PASSED: weakref.WeakSet[Pytree] = weakref.WeakSet()


def is_concrete(tree: Tree) -> bool:
    """Whether this process can read every leaf now."""
    return not any(
        compat.is_tracer(leaf) or (is_distributed(leaf) and not leaf.is_fully_addressable)
        for leaf in jax.tree.leaves(tree)
    )


def as_float(name: str, value: Any) -> Array:
    """Converts an array-like to a floating array.

    float32 and float64 are kept as far as JAX's 64-bit mode allows, half precision becomes
    float32, and integers and booleans take JAX's default float. A Python number stays weakly
    typed, so that it follows the arrays it meets. A sharded array stays where it is.
    """
    if type(value) in (int, float):
        return jax.device_put(float(value))
    if not isinstance(value, Array):
        value = as_numpy(name, value) if is_concrete(value) else jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        dtype = np.float32 if value.dtype.itemsize <= 4 else np.float64
    elif value.dtype.kind in "biu":
        dtype = np.float64
    else:
        raise TypeError(f"{name} must hold real numbers, got dtype {value.dtype}")
    target = jax.dtypes.canonicalize_dtype(dtype)
    if isinstance(value, Array):
        value = with_automatic_axes(value)
        return value if value.dtype == target else value.astype(target)
    return device_copy(value, target)


def as_number(name: str, value: Any) -> Array:
    """`as_float`, except that complex numbers stay so."""
    if type(value) in (int, float):
        return as_float(name, value)
    if not isinstance(value, Array):
        value = as_numpy(name, value) if is_concrete(value) else jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.complexfloating):
        return as_float(name, value)
    if isinstance(value, Array):
        return with_automatic_axes(value)
    return jax.device_put(np.array(value, jax.dtypes.canonicalize_dtype(value.dtype)))


def optional_float(name: str, value: Any) -> Array | None:
    """`as_float`, except that None stays None."""
    return None if value is None else as_float(name, value)


def as_indices(name: str, value: Any) -> Any:
    """Converts an array-like to int32 indices: a NumPy array, unless it is traced.

    A traced number that is not whole becomes −1, which is out of range.
    """
    if not is_concrete(value):
        index = (value := jnp.asarray(value)).astype(jnp.int32)
        is_whole = value.dtype.kind != "f" or index.astype(value.dtype) == value
        return index if is_whole is True else jnp.where(is_whole, index, -1)
    refuse_masked(name, value)
    value = np.asarray(value)
    if value.size and value.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, got dtype {value.dtype}")
    return np.clip(value.astype(np.int64), -1, 2**31 - 1).astype(np.int32)


def as_size(name: str, value: Any, low: int = 1) -> int:
    """Converts a count that is part of a problem's structure."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < low:
        raise ValueError(f"{name} must be an integer of at least {low}, got {value!r}")
    return int(value)


def in_range(name: str, index: Any, size: int) -> Requirement:
    """Requires 0 <= index < size, since JAX would clamp or wrap such an index silently."""
    return (index >= 0) & (index < size), f"{name} must hold indices from 0 to {size - 1}"


def finite(name: str, value: Any) -> Requirement:
    """Requires that `value` holds no NaN or infinity."""
    return abs(value) < np.inf, f"{name} must be finite, but holds NaN or infinity"


def at_least(name: str, value: Any, low: float) -> Requirement:
    """Requires low <= value < infinity."""
    return (value >= low) & (value < np.inf), f"{name} must be finite and at least {low:g}"


def above(name: str, value: Any, low: float) -> Requirement:
    """Requires low < value < infinity."""
    return (value > low) & (value < np.inf), f"{name} must be finite and greater than {low:g}"


def one_of(name: str, value: Any, *choices: Any) -> None:
    """Raises unless `value` is among `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def require(*requirements: Requirement) -> None:
    """Raises on the first broken requirement that is concrete."""
    for condition, message in requirements:
        if not _holds(condition):
            raise ValueError(message)


def _holds(condition: Any) -> bool:
    """False only if that is known now. Only the answer leaves a device."""
    if compat.is_tracer(condition):
        return True
    condition = condition if is_readable(condition) else jnp.all(condition)
    return not is_concrete(condition) or bool(np.all(np.asarray(condition)))


def checked(node: Node) -> Node:
    """Returns `node`, having raised if its concrete numbers break its own requirements."""
    require(*_requirements(node))
    return node


def meets_requirements(tree: Tree) -> bool:
    """`is_valid` for concrete numbers, which compiles nothing."""
    return all(_holds(met) for node in nodes(tree) for met, _ in _requirements(node))


def _requirements(node: Pytree) -> list[Requirement]:
    def readable(leaf: Any) -> Any:
        is_number = isinstance(leaf, Array) and leaf.size == 1 and is_concrete(leaf)
        is_read = is_number or (isinstance(leaf, Array) and is_readable(leaf))
        return np.asarray(leaf) if is_read else leaf

    return jax.tree.map(readable, node).requirements()


def nodes(tree: Tree) -> list[Pytree]:
    """Every `Pytree` in `tree`, outermost first."""
    found: list[Pytree] = []

    def visit(node: Any) -> bool:
        if isinstance(node, Pytree):
            found.append(node)
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return found


def check_small(root: Pytree) -> None:
    """Applies `checked` to each node that is small enough to check again, once for each `root`."""
    if root in _PASSED:
        return
    for node in nodes(root):
        if type(node).requirements is Pytree.requirements:
            continue
        if sum(np.size(leaf) for leaf in jax.tree.leaves(node)) <= 10_000:
            checked(node)
    _PASSED.add(root)


def is_valid(tree: Tree) -> Array:
    """Whether every node of `tree` meets its requirements, as a traceable boolean."""
    met = [jnp.all(condition) for node in nodes(tree) for condition, _ in node.requirements()]
    return functools.reduce(jnp.logical_and, met, jnp.asarray(True))
