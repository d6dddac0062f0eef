"""What wrappers share: each keeps its own memory beside the inner solver's, and delegates."""

import copy
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.state import Budget, Solver, State
from jadmm.utils import loops
from jadmm.utils.control import when
from jadmm.utils.pytree import Pytree, Tree, where


class Layer(Pytree):
    """A wrapper's memory, and that of the solver inside it."""

    own: Any
    inner: Any


def peel(state: State) -> tuple[State, Any]:
    """The inner solver's state and the wrapper's memory."""
    return state.replace(memory=state.memory.inner), state.memory.own


def layered(state: State, own: Any) -> State:
    """The inverse of `peel`."""
    return state.replace(memory=Layer(own, state.memory))


class Wrapper(Solver):
    """A solver made from another. A subclass defines `advance`, and `start` if it has a memory.

    Both see the inner solver's state, which they may read but change only through its methods.

    >>> class Halving(Wrapper):
    ...     def advance(self, problem, state, memory):
    ...         state = self.inner.step(problem, state)
    ...         return self.inner.with_beta(problem, state, state.beta / 2), memory
    """

    inner: Solver

    stochastic = property(lambda self: self.inner.stochastic)  # type: ignore[assignment]
    has_free_beta = property(lambda self: self.inner.has_free_beta)  # type: ignore[assignment]

    def start(self, problem: Any, state: State) -> tuple[State, Any]:
        """Returns the inner solver's first state and the wrapper's first memory."""
        return state, None

    def advance(self, problem: Any, state: State, memory: Any) -> tuple[State, Any]:
        """Takes a step; returns the inner solver's new state and the wrapper's new memory."""
        raise NotImplementedError

    def moved(self, problem: Any, state: State, memory: Any) -> Any:
        """The wrapper's memory after the point or β was changed from outside."""
        return memory

    @loops.follows_data
    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        return layered(*self.start(problem, self.inner.init(problem, x0, key)))

    def prepare(self, problem: Any, state: State, key: Array | None) -> State:
        return layered(*self.start(problem, self.inner.prepare(problem, state, key)))

    @loops.follows_data
    def step(self, problem: Any, state: State) -> State:
        return layered(*self.advance(problem, *peel(state)))

    def _change(self, method: Any, problem: Any, state: State, *args: Any) -> State:
        inner, memory = peel(state)
        inner = method(problem, inner, *args)
        return layered(inner, self.moved(problem, inner, memory))

    def with_beta(self, problem: Any, state: State, beta: Array) -> State:
        new = self._change(self.inner.with_beta, problem, state, beta)
        own = where(jnp.any(beta != state.beta), new.memory.own, state.memory.own)
        return layered(peel(new)[0], own)

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        return self._change(self.inner.with_point, problem, state, x, z, multiplier)

    def with_stage(
        self, problem: Any, state: State, beta: Array, growth: Array, reach: Array
    ) -> State:
        return self._change(self.inner.with_stage, problem, state, beta, growth, reach)

    def answer(self, problem: Any, state: State) -> State:
        return self.inner.answer(problem, peel(state)[0])

    def coordinates(self, problem: Any, state: State) -> Tree:
        return self.inner.coordinates(problem, peel(state)[0])

    def stationarity(self, problem: Any, old: State, new: State) -> Array:
        return self.inner.stationarity(problem, peel(old)[0], peel(new)[0])

    def constants(self, problem: Any, state: State) -> tuple[Array, Array]:
        return self.inner.constants(problem, peel(state)[0])

    def is_exact(self, problem: Any) -> bool:
        return self.inner.is_exact(problem)

    def budget(self, problem: Any) -> Budget:
        return self.inner.budget(problem)

    def pace(self, problem: Any, state: State) -> Budget:
        if type(self).budget is not Wrapper.budget:  # A subclass's own budget outranks the inner.
            return self.budget(problem)
        return self.inner.pace(problem, peel(state)[0])

    def handovers(self, state: State) -> tuple[Any, ...]:
        return self.inner.handovers(peel(state)[0])

    def is_searching(self, state: State) -> Any:
        return self.inner.is_searching(peel(state)[0])

    def bind(self, problem: Any) -> Solver:
        return self._around(self.inner.bind(problem))

    def opening(self) -> tuple[Solver, int] | None:
        found = self.inner.opening()
        return found and (self._around(found[0]), found[1])

    def _around(self, inner: Solver) -> Solver:
        """Unlike `replace` it runs no constructor, which a subclass may have changed."""
        new = copy.copy(self)
        object.__setattr__(new, "inner", inner)
        return new


class BetaRule(Wrapper):
    """A wrapper that steers β. One that is a `fallback` gives way to any other put around it."""

    has_free_beta = False
    fallback: ClassVar[bool] = False

    def steer(self, problem: Any, state: State, beta: Array) -> State:
        """Sets β, paying for the inner solver's refresh only if it changed."""
        # Two β that are equal may still have different derivatives.
        # The checkpoint keeps the rule for an outer derivative, which a `scan` would inline.
        moves = jax.checkpoint(_has_tangent)(beta - state.beta) > 0
        changed = jnp.any(beta != state.beta) | moves
        return when(changed, lambda state: self.inner.with_beta(problem, state, beta), state)


@jax.custom_jvp
def _has_tangent(value: Array) -> Array:
    """1 under a derivative that `value` takes part in, which alone calls the rule; else 0."""
    return jnp.zeros(())


_has_tangent.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())))


def provider(solver: Solver, protocol: type) -> Any:
    """The outermost layer that itself defines a protocol's methods, or None if none does."""
    names = [name for name in vars(protocol) if not name.startswith("_")]
    base = Wrapper if isinstance(solver, Wrapper) else Solver
    if all(getattr(type(solver), name, None) is not getattr(base, name, None) for name in names):
        return solver
    return provider(solver.inner, protocol) if isinstance(solver, Wrapper) else None


def innermost(state: State) -> State:
    """The state of the algorithm inside all wrappers."""
    return innermost(peel(state)[0]) if isinstance(state.memory, Layer) else state


def inner_solver(name: str, solver: Any, *, stochastic: bool = False) -> Solver:
    """Checks the first argument of a wrapper; `stochastic` says whether such a solver will do."""
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} takes a solver such as jadmm.admm() first, got {solver!r}")
    if solver.stochastic and not stochastic:
        raise TypeError(
            f"{name} needs a deterministic solver; a stochastic one takes geometric, scheduled, "
            "stages, restarts or average"
        )
    return solver


def steerable(name: str, solver: Any, *, stochastic: bool = False) -> Solver:
    """Checks the first argument of a rule for β, and removes its fallback rule if it has one.

    Args:
        name: What an error calls your wrapper.
        solver: The solver that it was given.
        stochastic: Whether it takes a stochastic one.

    Returns:
        The solver, with nothing else steering its β.

    >>> import jadmm
    >>> solver = steerable("my_rule", jadmm.admm())
    """
    solver = _without_fallback(inner_solver(name, solver, stochastic=stochastic))
    if not solver.has_free_beta:
        while isinstance(solver, Wrapper) and not solver.inner.has_free_beta:
            solver = solver.inner  # Down to the layer that is in the way.
        raise TypeError(
            f"{name} steers β, but {type(solver).__name__} sets its own; "
            "wrap one rule around an algorithm such as admm, ladmm or ladmpsap"
        )
    return solver


def _without_fallback(solver: Solver) -> Solver:
    if isinstance(solver, BetaRule) and solver.fallback:
        return solver.inner
    if isinstance(solver, Wrapper):
        return solver.replace(inner=_without_fallback(solver.inner))
    return solver
