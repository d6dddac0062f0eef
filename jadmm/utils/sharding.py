"""Placing arrays on a device mesh, which may span several processes."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with axes along which the compiler places intermediate results.

    `jax.make_mesh` gives explicit axes, on which every product must name its result's sharding.
    """
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def with_automatic_axes(array: Array) -> Array:
    """The same shards, on the `automatic` form of their mesh. No data moves."""
    if isinstance(array, jax.core.Tracer):
        return array
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    assert isinstance(sharding.mesh, Mesh)
    target = NamedSharding(automatic(sharding.mesh), sharding.spec)
    shards = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(array.shape, target, shards)


def is_distributed(value: Any) -> bool:
    """Whether this is a concrete array of which no one device holds all."""
    is_placed = isinstance(value, Array) and not isinstance(value, jax.core.Tracer)
    return is_placed and not value.is_fully_replicated


def by_rows(mesh: Mesh) -> PartitionSpec:
    """Splits the first axis over all of the mesh's devices."""
    return PartitionSpec(mesh.axis_names)


def shard_rows(array: Any, mesh: Mesh) -> Array:
    """Splits the first axis over the mesh. Every process passes the same, whole array."""
    sharding = NamedSharding(mesh, by_rows(mesh))
    if isinstance(array, np.ndarray):
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])
    return jax.lax.with_sharding_constraint(array, sharding)
