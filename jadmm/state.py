"""The two contracts that algorithms, wrappers and the driver share: `State` and `Solver`."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jax import Array

from jadmm.utils.pytree import Pytree, Tree

if TYPE_CHECKING:
    from jadmm.problems.base import Problem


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
    """

    max_iter: Any = 20_000
    check_every: Any = 25
    patience: Any = 500
    lull: Any = 8


class Solver(Pytree):
    """An algorithm: a pure `init` and `step` pair, whose fields are its parameters.

    A subclass defines `step`, and `prepare` if it needs a β or a memory.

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

    def init(self, problem: "Problem", x0: Tree = None, key: Array | None = None) -> State:
        """The state at the start point `x0`. Only stochastic solvers use `key`."""
        return self.prepare(problem, problem.initial_state(x0), key)

    def prepare(self, problem: Any, state: State, key: Array | None) -> State:
        """Completes a state that holds a point: sets `beta`, `scaling` and `memory`."""
        return state

    def bind(self, problem: Any) -> "Solver":
        """This solver, holding what its steps would otherwise derive from the problem each time.

        A solve calls it once, outside its loops. It must not change the iterates.
        """
        return self

    def step(self, problem: Any, state: State) -> State:
        """One iteration. It advances `count` and estimates the residuals."""
        raise NotImplementedError

    def with_beta(self, problem: Any, state: State, beta: Array) -> State:
        """Sets β and rebuilds whatever depends on it. Nothing else may change β from outside."""
        return state.replace(beta=beta)

    def with_point(self, problem: Any, state: State, x: Tree, z: Tree, multiplier: Tree) -> State:
        """Moves to another point and rebuilds whatever depends on it."""
        return state.replace(x=x, z=z, multiplier=multiplier)

    def with_stage(
        self, problem: Any, state: State, beta: Array, growth: Array, reach: Array
    ) -> State:
        """Sets the parameters for a stage of `wrappers.stages`.

        `beta` is the very first β, `growth` the factor that the stages since the last restart
        have compounded, and `reach` the one that the restarts have.
        """
        return self.with_beta(problem, state, beta * growth / reach)

    def answer(self, problem: Any, state: State) -> State:
        """The state that the driver checks and reports; an average of iterates, for some."""
        return state

    def coordinates(self, problem: Any, state: State) -> Tree:
        """A linear image of the point, in whose Euclidean norm the steps are nonexpansive."""
        return problem.coordinates(state)

    def stationarity(self, problem: Any, old: State, new: State) -> Array:
        """The measure of a step that `wrappers.adaptive_penalty` compares with its threshold."""
        return new.dual_residual

    def constants(self, problem: Any, state: State) -> tuple[Array, Array]:
        """The loss's Lipschitz constant L and the proximal weight δ, for `wrappers.line_search`."""
        raise TypeError(f"line_search needs admm or ladmm, not {type(self).__name__}")

    def is_exact(self, problem: Any) -> bool:
        """Whether x always has exact zeros and ties, so that the driver need not restore them."""
        return False

    def opening(self) -> "tuple[Solver, int] | None":
        """A solver that takes the same first steps but compiles faster, and the most such steps.

        An eager solve then compiles the rest only for a problem that gets that far.
        """
        return None

    def handovers(self, state: State) -> tuple[Any, ...]:
        """The counts at which the steps change their kind, and may become far dearer."""
        return ()

    def budget(self, problem: Any) -> Budget:
        """The pace that suits this solver's steps."""
        return Budget()

    def pace(self, problem: Any, state: State) -> Budget:
        """`budget`, for a solver whose steps change their kind as it goes."""
        return self.budget(problem)
