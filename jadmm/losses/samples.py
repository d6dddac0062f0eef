"""A loss given as a JAX function of the parameters and one sample."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jadmm.losses.base import Loss
from jadmm.losses.function import FunctionLoss, from_function
from jadmm.operators.sparse import is_sparse
from jadmm.utils.checks import as_float, at_least, checked, finite, is_concrete, one_of, require
from jadmm.utils.closure import closure
from jadmm.utils.inputs import as_numpy, unmasked_rows, without_missing
from jadmm.utils.pytree import Pytree, Requirement, Tree, is_floating


class Data(Pytree):
    """The user's arrays, with a sample in each row. They keep the dtypes that f was traced for."""

    arrays: Tree

    keeps_dtype = True

    def requirements(self) -> list[Requirement]:
        return [finite("data", leaf) for leaf in jax.tree.leaves(self.arrays) if is_floating(leaf)]


class PerSample(FunctionLoss):
    """Σ weightᵢ function(variable, sampleᵢ). `weight` includes the 1/n of a mean."""

    data: Data
    weight: Array

    def term(self, x: Array, sample: Tree) -> Array:
        """One sample's loss, unweighted."""
        return self.function(x, sample).astype(x.dtype)

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jax.vmap(self.term, (None, 0))(x, self.data.arrays))

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), at_least("sample_weight", self.weight, 0)]


def per_sample(
    f: Callable[[Tree, Tree], Array],
    x0: ArrayTree | Data,
    data: ArrayTree | Data,
    *,
    sample_weight: Data | None = None,
    reduction: str = "mean",
    convex: bool = False,
) -> Loss:
    """The mean of f(x, sample) over the rows of `data`. Any solver takes it, stochastic ones too.

    Args:
        f: A differentiable JAX function of x and one sample, which returns a scalar.
        x0: The default start, an array or a pytree of arrays, as for `from_function`.
        data: An array, or a tuple or dict of arrays, with the samples on the first axis.
        sample_weight: A nonnegative weight for each sample.
        reduction: "mean" (weighted, if there are weights) or "sum" over the samples.
        convex: True promises that f is convex in x.

    Returns:
        The loss.

    >>> def error(params, sample):
    ...     features, target = sample
    ...     return (features @ params["w"] - target) ** 2
    >>> loss = per_sample(error, {"w": jnp.zeros(2)}, (jnp.eye(2), jnp.array([1.0, 3.0])))
    >>> print(loss.value(loss.start()))
    5.0
    """
    one_of("reduction", reduction, "mean", "sum")
    data, sample_weight = _usable(data, sample_weight)
    arrays = jax.tree.map(_as_array, data, is_leaf=_is_list_of_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(f"data must hold arrays with one nonzero number of rows, got {shapes}")
    first = jax.tree.map(lambda leaf: leaf[0], arrays)
    one: Any = from_function(lambda x: f(x, first), x0, convex=convex)  # Checks f and x0.
    function = closure(lambda x, row: jnp.asarray(f(one.layout.unpack(x), row)), one.x0, first)
    weight = _weights(sample_weight, shapes[0][0], reduction).astype(one.x0.dtype)
    fields = function, one.x0, one.layout, one.is_convex
    return checked(PerSample(*fields, checked(Data(arrays)), weight))


def _usable(data: Tree, weight: Any) -> tuple[Tree, Any]:
    """Gives masked rows a weight of zero, and such rows stand-ins for what they miss."""
    leaves, structure = jax.tree.flatten(data, is_leaf=_is_list_of_numbers)
    pairs = [unmasked_rows("data", leaf) for leaf in leaves]
    for _, seen in pairs:
        if seen is not None:
            weight = seen * (1 if weight is None else as_numpy("sample_weight", weight))
    leaves = [leaf for leaf, _ in pairs]
    if weight is not None and is_concrete(weight):
        excluded = np.atleast_1d(as_numpy("sample_weight", weight) == 0)
        leaves = [without_missing(leaf, excluded) for leaf in leaves]
    return jax.tree.unflatten(structure, leaves), weight


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))


def _as_array(leaf: Any) -> Array:
    """Unlike `as_float`, keeps integers, which may be labels or indices."""
    if isinstance(leaf, Array) or not is_concrete(leaf):
        return jnp.asarray(leaf)
    array = np.array(leaf if is_sparse(leaf) else as_numpy("data", leaf))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"data must hold dense arrays of real numbers, got {type(leaf).__name__}")
    return jax.device_put(array)


def _weights(sample_weight: Any, count: int, reduction: str) -> Array:
    weight = as_float("sample_weight", np.ones(count) if sample_weight is None else sample_weight)
    if weight.shape != (count,):
        raise ValueError(f"sample_weight must have shape {(count,)}, got {weight.shape}")
    require(
        at_least("sample_weight", weight, 0),
        (jnp.any(weight > 0), "sample_weight must not be all zero"),
    )
    return weight / abs(jnp.sum(weight)) if reduction == "mean" else weight
