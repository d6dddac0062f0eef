"""SciPy's and PyLops's linear operators, which run on the host through a callback."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jadmm.operators.base import Operator, to_complex
from jadmm.utils import compat
from jadmm.utils.pytree import Shape, static


def is_host_operator(A: Any) -> bool:
    """Whether A has the interface of a `scipy.sparse.linalg.LinearOperator`."""
    return all(hasattr(A, name) for name in ("matvec", "rmatvec", "shape"))


def _on_host(A: Any, adjoint: bool, dtype: np.dtype, bits: Any) -> np.ndarray:
    """Takes and gives a vector in each row, as raw bits."""
    vectors = np.array(bits).reshape(len(bits), -1).view(dtype)
    product = A.rmatvec if adjoint else A.matvec
    if np.dtype(A.dtype).kind == "c":  # Its real and imaginary parts alternate.
        vectors = vectors.view(np.result_type(dtype, np.complex64))
    images = np.stack([np.ravel(product(vector)) for vector in vectors]).astype(vectors.dtype)
    return images.view(np.uint32)


def _width(A: Any, adjoint: bool) -> int:
    return int(A.shape[adjoint]) * (2 if np.dtype(A.dtype).kind == "c" else 1)


def _call(rows: Array, *, A: Any, adjoint: bool) -> Array:
    # The callback's thread may not be in 64-bit mode, and would then round float64.
    shape, words = (len(rows), _width(A, adjoint)), rows.dtype.itemsize // 4
    bits = jax.pure_callback(
        functools.partial(_on_host, A, adjoint, rows.dtype),
        jax.ShapeDtypeStruct((shape[0], words * shape[1]), np.uint32),
        jax.lax.bitcast_convert_type(rows, np.uint32),
    )
    return jax.lax.bitcast_convert_type(bits.reshape(shape + (2,) * (words - 1)), rows.dtype)


def _batched(args: tuple, axes: tuple, **options: Any) -> tuple[Array, int]:
    rows = jnp.moveaxis(args[0], axes[0], 0)
    images = _product.bind(rows.reshape(-1, rows.shape[-1]), **options)
    return images.reshape(*rows.shape[:-1], -1), 0


# A primitive of its own, since a callback has no transpose and so no reverse derivative.
_product = Primitive("host_product")
_product.def_impl(_call)
_product.def_abstract_eval(
    lambda x, *, A, adjoint: compat.shaped((x.shape[0], _width(A, adjoint)), x)
)
mlir.register_lowering(_product, mlir.lower_fun(_call, multiple_results=False))
ad.deflinear2(_product, lambda y, _, *, A, adjoint: [_product.bind(y, A=A, adjoint=not adjoint)])
batching.primitive_batchers[_product] = _batched


class Host(Operator):
    """It acts on the first axis; or, as in PyLops, from arrays shaped `dims` to `dimsd`."""

    A: Any = static()

    is_complex = property(lambda self: np.dtype(self.A.dtype).kind == "c")  # type: ignore[assignment]

    @property
    def in_shape(self) -> Shape:
        return tuple(getattr(self.A, "dims", self.A.shape[1:]))

    def _multiply(self, x: Array, adjoint: bool) -> Array:
        grids = tuple(getattr(self.A, "dimsd", self.A.shape[:1])), self.in_shape
        size, shape = self.A.shape[not adjoint], grids[adjoint]
        if x.shape != grids[not adjoint]:
            if x.shape[:1] != (size,):
                raise ValueError(f"the operator expects shape {grids[not adjoint]}, got {x.shape}")
            shape = (self.A.shape[adjoint], *x.shape[1:])
        rows = x.reshape(size, x.size // size).T
        if self.is_complex:
            rows = to_complex(rows)
            rows = jnp.stack([rows.real, rows.imag], axis=-1).reshape(len(rows), -1)
        images = _product.bind(rows, A=self.A, adjoint=adjoint)
        if self.is_complex:
            images = jax.lax.complex(images[:, ::2], images[:, 1::2])
        return images.T.reshape(shape)

    def apply(self, x: Array) -> Array:
        return self._multiply(x, False)

    def adjoint(self, y: Array) -> Array:
        return self._multiply(y, True)


def host_operator(A: Any, name: str) -> Host:
    """Raises unless A has an adjoint."""
    if len(A.shape) != 2 or not math.prod(A.shape):
        raise ValueError(f"{name} must have rows and columns, got shape {A.shape}")
    try:
        A.rmatvec(np.zeros(A.shape[0], A.dtype))
    except NotImplementedError:
        raise ValueError(f"{name} needs an adjoint; give the LinearOperator an rmatvec") from None
    return Host(A)
