"""What the named algorithms share: a `step` that takes the problem as it is now.

A state's memory holds what the last step computed from the data, such as the gradient at x. The
caller of `step` may have changed the data since, so a bare step computes that again. A bound
solver has been promised one problem, and trusts its memory.
"""

import functools
from typing import Any, ClassVar, Self

from jax import Array

from jadmm.state import Solver, State
from jadmm.utils import loops
from jadmm.utils.pytree import Tree


class Algorithm(Solver):
    """A subclass defines `update`, and `refresh` if its memory holds anything of the data."""

    is_bound: ClassVar[bool] = False

    def update(self, problem: Any, state: State) -> State:
        """One iteration, from a state whose memory is of this problem."""
        raise NotImplementedError

    def refresh(self, problem: Any, state: State) -> State:
        """Computes again what the memory holds of the data at the state's point."""
        return state

    @loops.follows_data
    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        return super().init(problem, x0, key)

    @loops.follows_data
    def step(self, problem: Any, state: State) -> State:
        return self.update(problem, state if self.is_bound else self.refresh(problem, state))

    def bind(self, problem: Any) -> Self:
        return self if self.is_bound else _bound(type(self), vars(self))


def _bound(kind: Any, fields: dict[str, Any]) -> Any:
    solver: Any = object.__new__(_bound_class(kind))
    vars(solver).update(fields)
    return solver


@functools.cache
def _bound_class(kind: type) -> type:
    """A subclass, since one more field would change the structure of stored solvers."""
    members = {"is_bound": True, "__reduce__": lambda self: (_bound, (kind, vars(self)))}
    return type(f"Bound{kind.__name__}", (kind,), members | {"__module__": __name__})
