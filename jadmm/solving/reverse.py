"""A clear error for reverse derivatives that JAX would refuse. Forward ones pass untouched."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jadmm.utils.pytree import Tree, is_floating, vdot


def _transpose(cotangent: Array, _: Any, *, test: Callable[[], None]) -> list[Array]:
    test()
    return [cotangent]


def _batched(_: Any, args: tuple, axes: tuple, **params: Any) -> tuple[Array, Any]:
    return _identity.bind(*args, **params), axes[0]


# Only a primitive can tell the two modes apart: a `custom_vjp` would forbid the forward one.
_identity = Primitive("test_reverse_mode")
_identity.def_impl(lambda value, test: value)
_identity.def_abstract_eval(lambda value, test: value)
mlir.register_lowering(_identity, lambda _, value, test: [value])
ad.deflinear2(_identity, _transpose)
batching.fancy_primitive_batchers[_identity] = _batched


def explain_reverse(function: Callable[[Tree], Tree], argument: Tree, message: str) -> Tree:
    """`function(argument)`, whose reverse derivative raises `message` where JAX would fail."""
    shapes, is_tested = jax.eval_shape(lambda: argument), False

    def total(argument: Tree) -> Array:
        leaves = list(filter(is_floating, jax.tree.leaves(function(argument))))
        return vdot(leaves, leaves)

    def test() -> None:
        nonlocal is_tested
        try:
            if not is_tested:
                jax.eval_shape(jax.grad(total, allow_int=True), shapes)
        except ValueError as error:
            raise ValueError(message) from error
        is_tested = True

    found = function(argument)
    return jax.tree.map(lambda a: _identity.bind(a, test=test) if is_floating(a) else a, found)
