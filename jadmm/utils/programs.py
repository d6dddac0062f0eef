"""Compiled programs: how many are kept, how hard the compiler works on each, and when it starts."""

import collections
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.utils import compat
from jadmm.utils.checks import is_concrete
from jadmm.utils.precision import full_precision
from jadmm.utils.pytree import Tree
from jadmm.utils.sharding import explicit_mesh, on_automatic_axes, with_axes

LIMIT = 96  # A program holds up to 20 MB and 400 memory maps, of which Linux allows 65,530.
SMALL = 2**16  # Entries. Unoptimised code passes over this many in a fraction of a millisecond.

with compat.eval_context():
    _UNTRACED = compat.trace_state()


class Effort(NamedTuple):
    """What the CPU compiler spends its time on. Other platforms' compilers are left as they are.

    Attributes:
        optimizes: Whether to optimise machine code. It then runs two or more times faster.
        splits_sums: Whether to add in a tree, which rounds less and takes four kernels a sum.
        fuses_scatters: Whether JAX 0.10 uses its newer emitters, which take half as long again.
    """

    optimizes: bool = True
    splits_sums: bool = True
    fuses_scatters: bool = True

    def options(self) -> dict[str, Any] | None:
        found: dict[str, Any] = {}
        if not self.optimizes:
            found["xla_backend_optimization_level"] = 0
        if not self.splits_sums:
            found["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        if not (self.fuses_scatters and self.optimizes) and compat.CHOOSES_EMITTERS:
            found["xla_cpu_use_fusion_emitters"] = False
        return found if found and jax.default_backend() == "cpu" else None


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


class _Entry:
    """One structure's program. It is freed with this object, since it has a function of its own."""

    def __init__(
        self, function: Any, structure: Any, static: dict, effort: Effort | None, mesh: Any
    ) -> None:
        static = dict(static)
        layout = static.pop("layout", None)

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves), **static)

        run = flat if mesh is None else on_automatic_axes(flat, mesh, layout)
        run.__name__ = function.__name__
        self.run = jax.jit(run, compiler_options=effort and effort.options())
        self.compiling: threading.Thread | None = None
        self.is_new = True


_ENTRIES: collections.OrderedDict[tuple, _Entry] = collections.OrderedDict()
_LOCK = threading.Lock()


class Program:
    """`jax.jit` at full precision, which keeps only the `LIMIT` programs that ran last.

    Keyword arguments are static. Of two more, `effort` overrides the choice by the arguments' size,
    and `layout` shards the results on a mesh with explicit axes.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = full_precision(function)

    def __call__(self, *args: Any, effort: Effort | None = None, **static: Any) -> Any:
        entry, leaves = self._entry(args, effort, static)
        if (thread := entry.compiling) is not None:
            thread.join()
        entry.compiling, entry.is_new = None, False
        return entry.run(*leaves)

    def is_new(self, *args: Any, effort: Effort | None = None, **static: Any) -> bool:
        """Whether a call on such arguments would compile."""
        return self._entry(args, effort, static)[0].is_new and not jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def ahead(self, *args: Any, effort: Effort | None = None, **static: Any) -> Any:
        """Returns the results' shapes, and compiles while the caller traces its next program.

        The arguments may be shapes too.
        """
        entry, leaves = self._entry(args, effort, static)
        traced = entry.run.trace(*leaves)
        if entry.is_new:
            thread = threading.Thread(target=_compile, args=(traced.lower(), _mode()))
            thread.start()
            entry.compiling, entry.is_new = thread, False
        return traced.out_info

    def _entry(self, args: tuple, effort: Effort | None, static: dict) -> tuple[_Entry, list]:
        leaves, structure = jax.tree.flatten(args)
        if (mesh := explicit_mesh(leaves)) is not None:
            leaves = [with_axes(leaf, mesh.axis_types) for leaf in leaves]
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        if not is_untraced():  # JAX refuses options for a program within another.
            effort = None
        elif effort is None:
            effort = Effort(optimizes=sum(map(math.prod, shapes)) > SMALL)
        kinds = tuple([getattr(leaf, "dtype", None) for leaf in leaves])
        key = self, structure, shapes, kinds, effort, mesh, *static.items()
        with _LOCK:
            entry = _ENTRIES.pop(key, None) or _Entry(
                self.function, structure, static, effort, mesh
            )
            _ENTRIES[key] = entry
            if len(_ENTRIES) > LIMIT:
                _ENTRIES.popitem(last=False)
        return entry, leaves


def _mode() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def _compile(lowered: Any, is_double: bool) -> None:
    try:
        with compat.enable_x64(is_double):  # The caller's setting may be its thread's own.
            lowered.compile()
    except Exception:  # The call compiles again, and raises it to the caller.
        return
