"""The base class of problems, solvers and states, and arithmetic over pytrees."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jadmm.utils.exporting import serializable
from jadmm.utils.padding import is_readable

Tree = Any
Shape = tuple[int, ...]
Requirement = tuple[Any, str]
T = TypeVar("T")
_FIELDS: dict[type, list[str]] = {}
_COMPLEX = np.dtype(np.complex64), np.dtype(np.complex128)


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a `Pytree` as structure: hashable, and a new value compiles anew.

    Args:
        default: The field's default value, if it has one.

    Returns:
        A field of a dataclass.

    >>> class Repeated(Pytree):
    ...     times: int = static(default=2)
    >>> jax.tree.leaves(Repeated())
    []
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """Makes each subclass a frozen dataclass whose fields are leaves unless `static`.

    >>> class Scaled(Pytree):
    ...     factor: float
    ...     axis: int = static(default=0)
    >>> jax.tree.leaves(Scaled(2.0).replace(factor=3.0))
    [3.0]
    """

    keeps_dtype: ClassVar[bool] = False  # True exempts the node's leaves from `cast`.

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        _register(cls)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = ", ".join(f"{f.name}={_brief(getattr(self, f.name))}" for f in fields)
        return f"{type(self).__name__}({shown})"

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with the named fields changed."""
        fields = {name: getattr(self, name) for name in _FIELDS[type(self)]}
        return type(self)(**(fields | changes))  # `dataclasses.replace` takes thrice as long.

    def requirements(self) -> list[Requirement]:
        """Lists (condition, message) pairs on this node's own numbers.

        A broken one raises `ValueError(message)` on concrete input and gives `INVALID_INPUT` on
        traced input. Write conditions with Python operators, so that NumPy can evaluate them.
        """
        return []


def _register(cls: Any) -> None:
    """Stands in for `register_dataclass`, whose structures compare equal across classes with like
    fields: in JAX 0.10 that lets `jit` run one class's program, say SCAD's, for another."""
    fields = dataclasses.fields(cls)
    _FIELDS[cls] = [field.name for field in fields if field.init]
    data = [field.name for field in fields if not field.metadata.get("static")]
    meta = [field.name for field in fields if field.metadata.get("static")]
    keys = [jax.tree_util.GetAttrKey(name) for name in data]
    get_data, get_meta = _getter(data), _getter(meta)

    def flatten(node: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return get_data(node), get_meta(node)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> Any:
        node = object.__new__(cls)
        # A structure that an earlier release pickled may lack the last fields, which have defaults.
        node.__dict__.update(zip(meta, structure, strict=False))
        node.__dict__.update(zip(data, children, strict=False))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    serializable(cls)


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """Reads the named fields into a tuple, quickly: each call of a compiled program does so."""
    if not names:
        return lambda node: ()
    get = operator.attrgetter(*names)
    return get if len(names) > 1 else lambda node: (get(node),)


def _brief(value: Any) -> str:
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return f"({', '.join(map(_brief, value))})"
    if isinstance(value, Array | np.ndarray):
        return str(value) if value.ndim == 0 else f"{value.dtype}{list(value.shape)}"
    return repr(value)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Gives every floating leaf one dtype, so that parameters follow the data's precision."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Array) and leaf.dtype in _COMPLEX:
            return leaf.astype(np.result_type(dtype, np.complex64))
        if isinstance(leaf, Array):
            stale = leaf.dtype != dtype or leaf.weak_type
            return converted(leaf, dtype) if stale and is_floating(leaf) else leaf
        return np.asarray(leaf, dtype) if is_floating(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: getattr(node, "keeps_dtype", False))


def converted(array: Array, dtype: DTypeLike) -> Array:
    """The array in a strong dtype. NumPy converts it if it can, since JAX would first compile."""
    if not is_readable(array) or array.committed:
        return jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(array, dtype))


def is_floating(leaf: Any) -> bool:
    """Whether a leaf is a Python float or an array of floats."""
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", bool), jnp.floating)


def where(condition: ArrayLike, left: T, right: T) -> T:
    """Selects between two pytrees; leaves they share pass through, and so stay unbatched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), left, right)


def vdot(left: Tree, right: Tree) -> Array:
    """The inner product of two pytrees; zero if they have no leaves.

    Unlike the dot of `optax.tree.vdot`, a sum of products fuses with the arithmetic before it.
    """
    products = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), left, right))
    return functools.reduce(jnp.add, products) if products else jnp.asarray(0.0)


def sums(*arrays: Array) -> list[Array]:
    """The sum of each array, not differentiable.

    Small arrays of one shape share a kernel. XLA would compile three for each sum on a CPU, and
    those make up most of the time of a first call.
    """
    arrays, totals = jax.lax.stop_gradient(arrays), {}
    for shape in dict.fromkeys(array.shape for array in arrays):
        group = {i: array for i, array in enumerate(arrays) if array.shape == shape}
        if len(group) == 1 or not 0 < math.prod(shape) < 2**12:
            totals.update({i: jnp.sum(array, dtype=array.dtype) for i, array in group.items()})
            continue
        operands = tuple(group.values())
        zeros = tuple(jnp.zeros((), operand.dtype) for operand in operands)
        add = functools.partial(jax.tree.map, jnp.add)
        totals.update(
            zip(group, jax.lax.reduce(operands, zeros, add, range(len(shape))), strict=True)
        )
    return [totals[i] for i in range(len(arrays))]


def norm(tree: Tree) -> Array:
    """The Euclidean norm of a pytree."""
    return jnp.sqrt(vdot(tree, tree))


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """A relative size, with 0/0 = 0."""
    return jnp.asarray(numerator / jnp.where(numerator == 0, 1, denominator))


def rms(x: Array) -> Array:
    """The root mean square of an array."""
    return jnp.sqrt(jnp.mean(x * x))


def epsilon(like: Any) -> float:
    """The machine precision of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def zeros_from(function: Callable[..., T], *args: Any) -> T:
    """Zeros shaped as `function(*args)`, which is traced and not run."""
    shapes = jax.eval_shape(function, *args)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def layout_change(old: Tree, new: Tree, name: str) -> str | None:
    """Names the first leaf whose shape or dtype has changed. A weak type may stand for any."""
    before, after = (dict(jax.tree.leaves_with_path(tree)) for tree in (old, new))
    for path in before | after:
        types = [jax.typeof(side[path]) if path in side else None for side in (before, after)]
        words = [f"{t.dtype}{list(t.shape)}" if t is not None else "nothing" for t in types]
        a, b = types
        is_weak = a is not None and b is not None and (a.weak_type or b.weak_type)
        if words[0] != words[1] and not (is_weak and a.shape == b.shape):  # type: ignore[union-attr]
            return f"{name}{jax.tree_util.keystr(path)} went from {words[0]} to {words[1]}"
    return None


def same_layout(left: Tree, right: Tree) -> bool:
    """Whether two pytrees have one structure, with leaves of the same shapes and dtypes."""
    if jax.tree.structure(left) != jax.tree.structure(right):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return all(a.shape == b.shape and a.dtype == b.dtype for a, b in pairs)


def positive(values: Array) -> Array:
    """Replaces zeros by one."""
    return jnp.where(values == 0, 1, values)
