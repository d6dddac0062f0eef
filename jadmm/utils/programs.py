"""Compiled programs: how many are kept, and how hard the compiler works on each."""

import collections
import functools
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.utils import compat, loops, platforms
from jadmm.utils.checks import is_concrete
from jadmm.utils.precision import full_precision
from jadmm.utils.pytree import Pytree, Tree, static
from jadmm.utils.sharding import explicit_mesh, on_automatic_axes, with_axes

LIMIT = 160  # A program holds up to 20 MB and 400 memory maps, of which Linux allows 65,530.
SMALL = 2**16  # Entries. Unoptimised code passes over this many in a fraction of a millisecond.
SHORT = 2**11  # Loops over a longer axis gain tenfold from vector instructions.

with compat.eval_context():
    _UNTRACED = compat.trace_state()


def entries(tree: Tree) -> int:
    """The number of entries in a pytree's arrays."""
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(tree))


def is_untraced() -> bool:
    """Whether no transformation encloses the caller."""
    return compat.trace_state() == _UNTRACED


def is_eager(arguments: Tree) -> bool:
    """Whether Python may steer a computation on these arguments.

    Not under `jit`, even if every argument is concrete, since results are then traced. Nor on
    arrays that span processes, which must all run the same programs.
    """
    return is_concrete(arguments) and (is_untraced() or is_concrete(_touch()))


@jax.jit
def _touch() -> Array:
    return jnp.zeros(())


class _Results(Pytree):
    """A program's results, less those that are its arguments, which XLA would copy.

    Attributes:
        sources: For each leaf of the results, its place among the arguments and then `computed`.
    """

    computed: list[Any]
    sources: tuple[int, ...] = static()
    structure: Any = static()


class _Entry:
    """One structure's program. It is freed with this object, since it has a function of its own."""

    def __init__(
        self, function: Any, structure: Any, static: dict, options: Any, mesh: Any
    ) -> None:
        static = dict(static)
        layout = static.pop("layout", None)

        def whole(*leaves: Any) -> Any:
            with loops.varying_like(leaves), platforms.known_cpu(options is not None):
                return function(*jax.tree.unflatten(structure, leaves), **static)

        run = whole if mesh is None else on_automatic_axes(whole, mesh, layout)

        def flat(*leaves: Any) -> _Results:
            found, shape = jax.tree.flatten(run(*leaves))
            places = {id(leaf): i for i, leaf in enumerate(leaves)}
            computed: list[Any] = []
            for leaf in found:
                if id(leaf) not in places:
                    places[id(leaf)] = len(leaves) + len(computed)
                    computed.append(leaf)
            return _Results(computed, tuple(places[id(leaf)] for leaf in found), shape)

        flat.__name__ = function.__name__
        self.run = jax.jit(flat, compiler_options=options or None)
        self.shapes: _Results | None = None

    def __call__(self, leaves: list[Any]) -> Any:
        if self.shapes is None:
            self.shapes = self.run.eval_shape(*leaves)
        found: Any = self.run(*leaves) if self.shapes.computed else self.shapes  # type: ignore[union-attr]
        pool = leaves + found.computed
        picked = (pool[place] for place in found.sources)
        return found.structure.unflatten(
            a if isinstance(a, Array) else jnp.asarray(a) for a in picked
        )


def _options(optimize: bool, shapes: tuple, kinds: tuple) -> dict[str, Any]:
    """What the CPU's compiler may leave out. It takes 5 to 10 ms for each kernel."""
    found: dict[str, Any] = {}
    if not optimize:  # That saves a third of its time, and the code runs two or more times slower.
        found["xla_backend_optimization_level"] = 0
        if compat.CHOOSES_EMITTERS:  # The newer ones take half as long again.
            found["xla_cpu_use_fusion_emitters"] = False
    # A sum in a tree takes three kernels. A short one can spare the roundings of a plain sum.
    is_short = max(itertools.chain([0], *shapes)) <= SHORT
    if is_short and (not optimize or np.dtype(np.float32) not in kinds):
        found["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return found


_ENTRIES: collections.OrderedDict[tuple, _Entry] = collections.OrderedDict()
_LOCK = threading.Lock()


class Program:
    """`jax.jit` at full precision, which keeps only the `LIMIT` programs that ran last.

    Keyword arguments are static. Of two more, `optimize` overrides the choice by the arguments'
    size, and `layout` shards the results on a mesh with explicit axes.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = full_precision(function)

    def __call__(self, *args: Any, optimize: bool | None = None, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if (mesh := explicit_mesh(leaves)) is not None:
            leaves = [with_axes(leaf, mesh.axis_types) for leaf in leaves]
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        if not is_untraced():  # JAX refuses options for a program within another.
            optimize = None
        elif optimize is None:
            optimize = sum(map(math.prod, shapes)) > SMALL
        kinds = tuple([getattr(leaf, "dtype", None) for leaf in leaves])
        key = self, structure, shapes, kinds, optimize, mesh, *static.items()
        with _LOCK:
            if (entry := _ENTRIES.pop(key, None)) is None:
                is_on_cpu = optimize is not None and jax.default_backend() == "cpu"
                options = _options(bool(optimize), shapes, kinds) if is_on_cpu else None
                entry = _Entry(self.function, structure, static, options, mesh)
            _ENTRIES[key] = entry
            if len(_ENTRIES) > LIMIT:
                _ENTRIES.popitem(last=False)
        return entry(leaves)
