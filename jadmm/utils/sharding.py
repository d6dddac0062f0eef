"""Placing arrays on a device mesh, which may span several processes.

`jax.make_mesh` gives explicit axes, on which every product must name its result's sharding. The
solvers leave that to the compiler, and so run on the same devices with automatic axes.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jadmm.utils.compat import is_tracer


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with axes along which the compiler places intermediate results."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _is_explicit(mesh: Any) -> bool:
    return not mesh.empty and AxisType.Explicit in mesh.axis_types


def explicit_mesh(leaves: list[Any]) -> Any:
    """The abstract mesh with explicit axes that is set, or that a leaf lies on; or None."""
    if jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty:
        leaves = [leaf for leaf in leaves if is_tracer(leaf)]
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, Array))
    return next(filter(_is_explicit, (jax.sharding.get_abstract_mesh(), *meshes)), None)


def with_axes(array: Any, types: tuple) -> Any:
    """The same shards, on a mesh whose axes are of these types. No data moves."""
    sharding = None if is_tracer(array) else getattr(array, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not isinstance(sharding.mesh, Mesh):
        return array
    mesh = sharding.mesh
    if mesh.axis_types == types or len(types) != len(mesh.axis_names):
        return array
    target = NamedSharding(Mesh(mesh.devices, mesh.axis_names, axis_types=types), sharding.spec)
    shards = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(array.shape, target, shards)


def with_automatic_axes(array: Array) -> Array:
    """The array on the `automatic` form of its mesh, unless `jax.set_mesh` rules that out."""
    sharding = None if is_tracer(array) else array.sharding
    if not isinstance(sharding, NamedSharding) or not jax.sharding.get_abstract_mesh().empty:
        return array
    return with_axes(array, (AxisType.Auto,) * len(sharding.mesh.axis_names))


def on_automatic_axes(function: Callable[..., Any], mesh: Any, layout: Any = None) -> Any:
    """`function`, for arguments on an explicit mesh. Its results are replicated, or as `layout`."""

    def wrapped(*args: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            specs = PartitionSpec() if layout is None else layout
            axes = tuple(mesh.explicit_axes)
            return jax.sharding.auto_axes(function, axes=axes, out_sharding=specs)(*args)

    return wrapped


def unplaced(array: Any) -> Any:
    """A replicated array off its mesh, so that it mixes with arrays on axes of either type."""
    sharding = None if is_tracer(array) else getattr(array, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not array.is_fully_replicated:
        return array
    return array if _is_explicit(sharding.mesh) else jax.device_put(np.asarray(array))


def may_be_sharded(array: Any) -> bool:
    """Whether the array's type, or `jax.set_mesh`, names a mesh of several devices."""
    return max(jax.typeof(array).sharding.mesh.size, jax.sharding.get_abstract_mesh().size) > 1


def is_distributed(value: Any) -> bool:
    """Whether this is a concrete array of which no one device holds all."""
    return isinstance(value, Array) and not is_tracer(value) and not value.is_fully_replicated


def by_rows(mesh: Mesh) -> PartitionSpec:
    """Splits the first axis over all of the mesh's devices."""
    return PartitionSpec(mesh.axis_names)


def shard_rows(array: Any, mesh: Mesh) -> Array:
    """Splits the first axis over the mesh. Every process passes the same, whole array."""
    sharding = NamedSharding(mesh, by_rows(mesh))
    if isinstance(array, np.ndarray):
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])
    if _is_explicit(jax.typeof(array).sharding.mesh):
        return array  # `Stack.map` splits it.
    return jax.lax.with_sharding_constraint(array, sharding)


def spec_of(array: Array | None) -> PartitionSpec:
    """How an array is split over a mesh's explicit axes; not at all, for None."""
    return PartitionSpec() if array is None else jax.typeof(array).sharding.spec


def laid_out(array: Array, like: Array | None) -> Array:
    """The array split as `like` is over explicit axes; or whole on every device, for None."""
    mesh = jax.typeof(array if like is None else like).sharding.mesh
    if not _is_explicit(mesh):
        return array
    concrete = array if like is None else like
    mesh = mesh if is_tracer(concrete) else concrete.sharding.mesh  # type: ignore[attr-defined]
    return jax.sharding.reshard(array, NamedSharding(mesh, spec_of(like)))
