"""The two contracts that algorithms, wrappers and the driver share: `State` and `Solver`."""

from typing import Any, ClassVar, NamedTuple

from jax import Array

from jadmm.hooks import Hooks
from jadmm.utils.pytree import Pytree, Tree


class State(Pytree):
    """The state of any solver. Wrappers and the driver read every field but `memory`.

    Attributes:
        x: The iterate: the problem's variable (see `Loss`), or its blocks.
        z: For each split r(F x) of a composite problem, the copy of F x.
        multiplier: For each split or constraint, the unscaled multiplier λ, signed so that
            ∇f + Σ Fᵀλ = 0 and λ ∈ ∂r(z) at a solution.
        beta: The penalty parameter: a scalar, or one for each split.
        scaling: For each split, a factor on β: 1, or an array that equilibrates its rows.
        primal_residual: The last step's estimate of the relative primal residual. Estimates
            steer β and tell the driver when to check; they never decide a status.
        dual_residual: Likewise for the dual residual.
        count: The number of steps taken.
        units: The problem's natural scales, which make residuals relative.
        memory: Whatever else the solver keeps. It is private to the solver.
    """

    x: Any
    z: Any
    multiplier: Any
    beta: Any
    scaling: Any
    primal_residual: Array
    dual_residual: Array
    count: Array
    units: Any
    memory: Any = None


class Budget(NamedTuple):
    """How the driver paces a solver, in steps.

    Attributes:
        max_iter: The default limit.
        check_every: The least spacing of the checks that the estimates did not ask for.
        patience: The least run of steps with no progress that counts as a stall.
        lull: The factor on `patience` while the error is far above rounding, where a pause is
            more likely a slow spiral, such as ADMM makes on a polyhedral problem.
        block: The steps between two looks at the estimates. It is a Python integer.
    """

    max_iter: Any = 20_000
    check_every: Any = 25
    patience: Any = 500
    lull: Any = 8
    block: int = 5


class Solver(Hooks):
    """An algorithm: a pure `init` and `step` pair, whose fields are its parameters.

    A subclass defines `step`, and `prepare` if it needs a β or a memory. It overrides
    `with_beta` and `with_point` if that memory depends on them. `answer` and `budget` are optional.

    Attributes:
        stochastic: True if a step sees only a sample of the data.
        has_free_beta: True if β is a penalty parameter that a wrapper may steer.

    >>> import jadmm
    >>> problem = jadmm.composite(jadmm.losses.squared_distance([3.0]), jadmm.penalties.l1(1.0))
    >>> solver = jadmm.admm(beta=1.0)
    >>> state = solver.init(problem)
    >>> for _ in range(30):
    ...     state = solver.step(problem, state)
    >>> print(state.x.round(3))
    [2.]
    """

    stochastic: ClassVar[bool] = False
    has_free_beta: ClassVar[bool] = True

    def init(self, problem: Any, x0: Tree = None, key: Array | None = None) -> State:
        """The state at the start point `x0`. Only stochastic solvers use `key`."""
        return self.prepare(problem, problem.initial_state(x0), key)

    def prepare(self, problem: Any, state: State, key: Array | None) -> State:
        """Completes a state that holds a point: sets `beta`, `scaling` and `memory`."""
        return state

    def step(self, problem: Any, state: State) -> State:
        """One iteration. It advances `count` and estimates the residuals."""
        raise NotImplementedError

    def with_beta(self, problem: Any, state: State, beta: Array) -> State:
        """Sets β and rebuilds whatever depends on it. Nothing else may change β from outside."""
        return state.replace(beta=beta)

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        """Moves to another point and rebuilds whatever depends on it."""
        return state.replace(x=x, z=z, multiplier=multiplier)

    def answer(self, problem: Any, state: State) -> State:
        """The state that the driver checks and reports; an average of iterates, for some."""
        return state

    def budget(self, problem: Any) -> Budget:
        """The pace that suits this solver's steps."""
        return Budget()
