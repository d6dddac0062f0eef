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

ROUNDING = 1e-3  # Of a dot test, in any precision.


def is_host_operator(A: Any) -> bool:
    """Whether A has the interface of a `scipy.sparse.linalg.LinearOperator`."""
    return all(hasattr(A, name) for name in ("matvec", "rmatvec", "shape"))


def _on_host(A: Any, adjoint: bool, is_complex: bool, dtype: np.dtype, bits: Any) -> np.ndarray:
    """Takes and gives a vector in each row, as raw bits."""
    vectors = np.array(bits).reshape(len(bits), -1).view(dtype)
    product = A.rmatvec if adjoint else A.matvec
    if is_complex:  # Its real and imaginary parts alternate.
        vectors = vectors.view(np.result_type(dtype, np.complex64))
    images = np.stack([np.ravel(product(vector)) for vector in vectors])
    return (images if is_complex else images.real).astype(vectors.dtype).view(np.uint32)


def _width(A: Any, adjoint: bool, is_complex: bool) -> int:
    return int(A.shape[adjoint]) * (2 if is_complex else 1)


def _call(rows: Array, *, A: Any, adjoint: bool, is_complex: bool) -> Array:
    # The callback's thread may not be in 64-bit mode, and would then round float64.
    shape, words = (len(rows), _width(A, adjoint, is_complex)), rows.dtype.itemsize // 4
    bits = jax.pure_callback(
        functools.partial(_on_host, A, adjoint, is_complex, rows.dtype),
        jax.ShapeDtypeStruct((shape[0], words * shape[1]), np.uint32),
        jax.lax.bitcast_convert_type(rows, np.uint32),
    )
    return jax.lax.bitcast_convert_type(bits.reshape(shape + (2,) * (words - 1)), rows.dtype)


def _batched(_: Any, args: tuple, axes: tuple, **options: Any) -> tuple[Array, int | None]:
    if axes[0] is None:
        return _product.bind(*args, **options), None
    rows = jnp.moveaxis(args[0], axes[0], 0)
    images = _product.bind(rows.reshape(-1, rows.shape[-1]), **options)
    return images.reshape(*rows.shape[:-1], -1), 0


# A primitive of its own, since a callback has no transpose and so no reverse derivative.
_product = Primitive("host_product")
_product.def_impl(_call)
_product.def_abstract_eval(lambda x, **options: compat.shaped((x.shape[0], _width(**options)), x))
mlir.register_lowering(_product, mlir.lower_fun(_call, multiple_results=False))
ad.deflinear2(
    _product, lambda y, _, *, adjoint, **options: [_product.bind(y, adjoint=not adjoint, **options)]
)
batching.fancy_primitive_batchers[_product] = _batched


class Host(Operator):
    """It acts on the first axis; or, as in PyLops, from arrays shaped `dims` to `dimsd`.

    Attributes:
        hides_complex: True if A gives complex numbers, though its dtype is real.
    """

    A: Any = static()
    hides_complex: bool = static(default=False)

    is_complex = property(lambda self: self.hides_complex or np.dtype(self.A.dtype).kind == "c")  # type: ignore[assignment]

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
        images = _product.bind(rows, A=self.A, adjoint=adjoint, is_complex=self.is_complex)
        if self.is_complex:
            images = jax.lax.complex(images[:, ::2], images[:, 1::2])
        return images.T.reshape(shape)

    def apply(self, x: Array) -> Array:
        return self._multiply(x, False)

    def adjoint(self, y: Array) -> Array:
        return self._multiply(y, True)


def host_operator(A: Any, name: str) -> Host:
    """Tries A out, since its dtype may be a mere default. Raises unless it has an adjoint."""
    if len(A.shape) != 2 or not math.prod(A.shape):
        raise ValueError(f"{name} must have rows and columns, got shape {A.shape}")
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal(size) for size in A.shape)
    dtype = np.dtype(A.dtype) if np.dtype(A.dtype).kind in "fc" else float
    try:
        back = A.rmatvec(y.astype(dtype))
    except NotImplementedError:
        raise ValueError(f"{name} needs an adjoint; give the LinearOperator an rmatvec") from None
    if Host(A).is_complex or not any(map(_is_complex, (A.matvec(x.astype(dtype)), back))):
        return Host(A)
    x, y = (part + 1j * rng.standard_normal(len(part)) for part in (x, y))
    image = A.matvec(x)
    error = abs((np.vdot(image, y) - np.vdot(x, A.rmatvec(y))).real)
    if not error <= ROUNDING * np.linalg.norm(image):
        raise ValueError(
            f"{name} gives complex numbers though its dtype is {A.dtype}, and its rmatvec is not "
            "their adjoint; build it, and each of its parts, with a complex dtype"
        )
    return Host(A, True)


def _is_complex(image: Any) -> bool:
    """Whether more than rounding is imaginary, as it is not in a real filter by way of the FFT."""
    if not np.iscomplexobj(image):
        return False
    return bool(
        np.linalg.norm(image.imag) > 100 * np.finfo(image.dtype).eps * np.linalg.norm(image)
    )
