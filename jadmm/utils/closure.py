"""A user's function as a pytree, with the arrays it closes over as leaves."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jadmm.utils import compat
from jadmm.utils.pytree import Pytree, Tree, static


class _Program:
    """A traced function, equal to any other that computes the same from the same inputs."""

    def __init__(self, function: Callable[..., Any], jaxpr: Any, outputs: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        source = getattr(function, "__code__", type(function))
        text = str(jaxpr)
        rules = _derivative(jaxpr) if "custom_jvp" in text or "custom_vjp" in text else None
        self.key = (source, text, outputs, tuple(_embedded(jaxpr)), rules)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return getattr(self.key[0], "co_name", "function")


def _derivative(jaxpr: Any) -> Any:
    """Identifies a jaxpr's custom derivative rules, which may close over data of their own."""

    def pull_back(constants: list[Any], arguments: list[Any]) -> Any:
        results, pull = jax.vjp(lambda a: compat.eval_jaxpr(jaxpr, constants, *a), arguments)
        return pull(results)

    inputs = [[atom.aval for atom in atoms] for atoms in (jaxpr.constvars, jaxpr.invars)]
    try:
        traced = jax.make_jaxpr(pull_back)(*inputs)
    except (TypeError, ValueError):  # No reverse derivative, so no solver can use the rules.
        return None
    return str(traced), *map(_fingerprint, traced.consts), *_embedded(traced.jaxpr)


def _fingerprint(value: Any) -> int:
    try:
        return hash(np.asarray(value).tobytes())
    except TypeError:  # A tracer or a random key.
        return id(value)


def _embedded(jaxpr: Any) -> Iterator[Any]:
    """Identifies the values that a jaxpr holds but does not print in full."""
    for equation in jaxpr.eqns:
        values = [atom.val for atom in equation.invars if hasattr(atom, "val")]
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    values += getattr(inner, "consts", [])
                    yield from _embedded(inner)
        yield from map(_fingerprint, values)


class Closure(Pytree):
    """A function traced for fixed argument shapes.

    The arrays it closed over are leaves, so they are differentiated and batched like any other
    data, and the same code over new arrays compiles nothing. Python numbers are part of the code.
    """

    constants: tuple[Any, ...]
    program: _Program = static()

    keeps_dtype = True

    def __call__(self, *args: Tree) -> Any:
        results = compat.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, results)

    def is_made_of(self, primitives: set[str]) -> bool:
        """Whether it uses only these, and no literal."""
        return all(
            step.primitive.name in primitives and not any(hasattr(a, "val") for a in step.invars)
            for step in self.program.jaxpr.eqns
        )


def closure(function: Callable[..., Any], *examples: Tree) -> Closure:
    """Traces `function` for arguments shaped as `examples`."""
    # A new lambda each time: JAX caches traces by function, and would keep old closed-over data.
    trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    # optax's schedules mix integers and floats. A product keeps the precision of its trace.
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        traced, outputs = trace(*examples)
    constants = tuple(
        value if isinstance(value, jax.Array) else jax.device_put(np.array(value))
        for value in traced.consts
    )
    return Closure(constants, _Program(function, traced.jaxpr, jax.tree.structure(outputs)))
