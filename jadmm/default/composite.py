"""The default solver of a composite problem. docs/architecture.md describes the choice."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadmm.algorithms.admm import ADMM, admm
from jadmm.algorithms.gist import gist
from jadmm.algorithms.ladmm import ladmm
from jadmm.default import consensus, sample_dual, settings
from jadmm.default.annealing import annealing
from jadmm.default.multistart import MultiStart, Rescue
from jadmm.default.newton import interior
from jadmm.default.newton.dual import DualNewton
from jadmm.default.newton.interior import InteriorPoint
from jadmm.default.newton.multipliers import NewtonMultipliers
from jadmm.default.newton.samples import Undecided, has_many_samples
from jadmm.default.newton.successive import Successive, convexified
from jadmm.default.primal_dual import PrimalDual, WatchedDenoising, is_on_graph
from jadmm.default.proximal import Proximal
from jadmm.default.regression.ladder import has_runs
from jadmm.default.regression.solver import WorkingSets, applies
from jadmm.default.switching import Switch, Watched
from jadmm.linalg.system import DENSE_CHOICE, MAX_BANDWIDTH, bandwidth
from jadmm.losses.linear import LinearModel
from jadmm.operators.base import Identity
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.differences import Gradient, Graph
from jadmm.operators.gram import Gram
from jadmm.optimality.decrement import may_be_flat
from jadmm.penalties.ranked import Slope
from jadmm.problems import Composite, joint_prox
from jadmm.state import Solver
from jadmm.utils.programs import entries
from jadmm.wrappers import anderson, residual_balancing, spectral


class Method(NamedTuple):
    """A solver, and the most steps that it gets for each digit."""

    solver: Solver
    decade: int
    is_newton: bool = False

    def on_models(self, problem: Composite | None = None) -> Successive:
        """Given the problem, it keeps a costly Hessian for as long as that serves."""
        multiplies = isinstance(self.solver, NewtonMultipliers)
        lags = multiplies and problem is not None and _has_costly_hessian(problem)
        return Successive(self.solver, self.decade, multiplies, lags)


def for_composite(problem: Composite, tol: Any) -> Solver:
    """The cheapest method that fits, with a robust one behind it."""
    if has_working_sets(problem):
        return Switch(WorkingSets(jnp.asarray(tol, problem.dtype)), _behind_working_sets(problem))
    if not all(term.penalty.has_value for term in problem.terms):
        return ADMM(None, jnp.ones((), problem.dtype), False, "auto")  # β must stay fixed.
    if not all(term.penalty.convex for term in problem.terms):
        return _for_nonconvex(problem)
    if _is_denoising(problem) and joint_prox.order(problem) is not None:
        return Proximal()
    cheap, robust = _methods(problem, has_copies=True)
    if robust is not None and isinstance(robust.solver, NewtonMultipliers) and _is_program(problem):
        decade = settings.PROGRAM_DECADE if cheap.is_newton else cheap.decade
        return Switch(Watched(cheap.solver, decade), InteriorPoint())
    if cheap.is_newton:
        is_model = problem.loss.quadratic or not problem.loss.smooth
        return cheap.solver if is_model else cheap.on_models(problem)
    if robust is None:
        return cheap.solver
    watched = WatchedDenoising if isinstance(cheap.solver, PrimalDual) else Watched
    second = robust.on_models() if robust.is_newton else robust.solver
    return Switch(watched(cheap.solver, cheap.decade), second)


def has_working_sets(problem: Composite) -> bool:
    """Whether the default begins with `WorkingSets`."""
    if not applies(problem):
        return False
    rows, columns = problem.loss.design_operator.shape
    is_tiny = rows <= settings.TINY_ROWS and columns <= settings.TINY_COLUMNS
    convex = _majorized(problem)
    if is_tiny or joint_prox.order(convex) is None:
        return False
    # Along a short chain, Newton's method on all of x is as fast, and compiles sooner.
    order = _newton(convex)[1] if problem.convex else columns
    return order > settings.CHEAP_ORDER or not has_runs(problem)


def _behind_working_sets(problem: Composite) -> Solver:
    """Newton's method. On a sequence of models its state is small, as an unused one should be."""
    robust: Any = _methods(_majorized(problem))[1]
    is_small = entries(problem) <= settings.CHEAP_DATA
    return (
        robust.solver
        if is_small and problem.convex and problem.loss.quadratic
        else robust.on_models()
    )


def _majorized(problem: Composite) -> Composite:
    """The problem with terms of the kinds and shapes of their convex majorants."""
    terms = jax.eval_shape(lambda p: convexified(p, p.split(p.loss.start()))[0], problem)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), terms)
    return problem.replace(terms=zeros)


def _for_nonconvex(problem: Composite) -> Solver:
    z = jax.eval_shape(lambda: problem.split(problem.loss.start()))
    pairs = list(zip(problem.splits, z, strict=True))
    known = all(jax.eval_shape(split.penalty.majorant, copy) is not None for split, copy in pairs)
    if not known or not _has_convex_models(problem):
        return _first_order(problem).solver
    convex = _majorized(problem)
    cheap, robust = _methods(convex)
    has_cusp = any(term.penalty.has_cusp for term in problem.terms)
    # These first-order methods are quick only to a low accuracy, which many models outgrow.
    is_slow = isinstance(cheap.solver, PrimalDual) or not problem.loss.smooth
    is_slow |= has_cusp and joint_prox.order(convex) is None  # So is ADMM on rows pinned to zero.
    if robust is not None and is_slow:
        cheap, robust = robust, None
    is_small = entries((problem, z)) <= settings.CHEAP_DATA
    is_exact = problem.loss.quadratic or not problem.loss.smooth or not problem.loss.bounded
    explorer = admm(1.0) if is_exact else ladmm(1.0, metric="bound", lipschitz=1.0)
    # No majorant moves an entry away from a cusp, so there the search must be thorough.
    if is_small or has_cusp:
        is_small = is_small and cheap.is_newton and _newton(convex)[1] <= settings.CHEAP_ORDER
        search = MultiStart(
            cheap.on_models(), explorer, len(settings.FIRST_BETAS) if is_small else 2, False
        )
    else:
        exact = explorer if _has_cheap_factor(problem) else None
        search = annealing(cheap.on_models(problem), exact)
    if robust is None or cheap.is_newton:
        return search
    return Rescue(search.replace(gives_up=True), search.replace(descent=robust.on_models()))


def _has_cheap_factor(problem: Composite) -> bool:
    design, size = problem.loss.design_operator, problem.like.size
    order = min(design.shape[0], size) if isinstance(design, Dense) else size
    return order**2 * size <= settings.CHEAP_FACTOR


def _has_convex_models(problem: Composite) -> bool:
    """Whether the loss gives a positive semidefinite Hessian of a size that can be handled."""
    loss = problem.loss
    if (isinstance(loss, LinearModel) and loss.has_diagonal_hessian) or not loss.smooth:
        return True
    return loss.convex and (loss.quadratic or problem.like.size <= DENSE_CHOICE)


def _methods(problem: Composite, has_copies: bool = False) -> tuple[Method, Method | None]:
    """The method to start with, and the one to fall back on, for convex terms."""
    cheap = _first_order(problem)
    if _is_denoising(problem) and joint_prox.order(problem) is not None:
        return cheap, None  # One proximal step solves it.
    newton, order = _newton(problem)
    if consensus.applies(problem) and has_copies:
        copies = Method(residual_balancing(consensus.Consensus()), settings.ADMM_DECADE)
        return copies, newton if order <= DENSE_CHOICE else None
    if newton is not None and order <= settings.CHEAP_ORDER:
        return newton, newton
    if newton is not None and isinstance(newton.solver, Undecided) and order <= DENSE_CHOICE:
        is_cheap = order**3 <= settings.ORDER_CUBES * entries(problem.loss.design_operator)
        return newton if is_cheap else cheap, newton
    if newton is not None and order <= DENSE_CHOICE:
        return cheap, newton
    if newton is not None and _has_dual(problem):
        return cheap, Method(DualNewton(factored=False), settings.NEWTON_DECADE, True)
    is_special = isinstance(cheap.solver, PrimalDual | sample_dual.SampleDual)
    return cheap, _splitting(problem) if is_special else None


def _first_order(problem: Composite) -> Method:
    if problem.loss.smooth and joint_prox.order(problem) is not None:
        is_ranked = any(isinstance(term.penalty, Slope) for term in problem.terms)
        rule = "adaptive" if joint_prox.is_entrywise(problem) or is_ranked else "barzilai_borwein"
        decade = settings.RANKED_DECADE if is_ranked else settings.DECADE
        return Method(gist(rule=rule, equilibrate=True), decade)
    if sample_dual.applies(problem):
        return Method(sample_dual.SampleDual(), settings.DUAL_DECADE)
    operators = [term.operator for term in problem.terms]
    is_local = all(isinstance(operator, Gradient | Graph | Identity) for operator in operators)
    is_picture = _is_denoising(problem) and problem.like.ndim > 1
    is_map = _is_distance(problem) and is_on_graph(problem) and problem.has_long_tail
    if is_local and problem.convex and (is_picture or is_map):
        return Method(PrimalDual(), settings.PICTURE_DECADE)
    return _splitting(problem)


def _splitting(problem: Composite) -> Method:
    z = jax.eval_shape(problem.split, problem.like)
    solver = spectral(admm(relaxation=1.6 if problem.convex else 1.0))
    is_small = sum(copy.size for copy in z) <= settings.ANDERSON_LIMIT
    return Method(anderson(solver, every=5) if is_small else solver, settings.ADMM_DECADE)


def _newton(problem: Composite) -> tuple[Method | None, int]:
    """The Newton method that fits, if any, and the order of the matrix that it factors."""
    loss, like = problem.loss, problem.like
    penalties = [term.penalty for term in problem.terms]
    simple = all(p.entrywise or p.semismooth for p in penalties)
    if not simple or not _has_convex_models(problem):
        return None, 0
    design = loss.design if isinstance(loss, LinearModel) else None
    # Padding can add half as many rows again to a small design.
    rows = max(like.size, min(1.5 * like.size, settings.CHEAP_ORDER))
    if isinstance(design, Dense) and design.shape[0] < rows and _has_dual(problem):
        return Method(DualNewton(), settings.NEWTON_DECADE, True), design.shape[0]
    order = like.size
    if design is not None and all(penalty.entrywise for penalty in penalties):
        operators = [design, *(split.operator for split in problem.splits)]
        width = bandwidth([Gram(operator, like) for operator in operators], like)
        if width is not None and width <= MAX_BANDWIDTH:
            order = width
            if interior.applies(problem) and (width > 1 or like.size > settings.CHEAP_ORDER):
                return Method(InteriorPoint(), settings.NEWTON_DECADE, True), order
    is_small = isinstance(design, Matrix) and entries(loss) <= settings.CHEAP_DATA
    solver: Solver = NewtonMultipliers(is_small and loss.quadratic and may_be_flat(problem))
    solver = Undecided(solver) if has_many_samples(problem) else solver
    return Method(solver, settings.NEWTON_DECADE, True), order


def _is_program(problem: Composite) -> bool:
    """Whether it is a quadratic or linear program with more than bounds on x."""
    has_rows = any(
        t.penalty.constraint and not isinstance(t.operator, Identity) for t in problem.terms
    )
    is_quadratic = problem.loss.quadratic or not problem.loss.smooth
    return has_rows and is_quadratic and problem.convex and interior.applies(problem)


def _has_costly_hessian(problem: Composite) -> bool:
    loss, size = problem.loss, problem.like.size
    is_matrix = isinstance(loss, LinearModel) and loss.smooth and isinstance(loss.design, Matrix)
    return is_matrix and size >= settings.LEAST_LAGGED and entries(loss) > settings.CHEAP_DATA


def _has_dual(problem: Composite) -> bool:
    """Whether `DualNewton` fits the loss's quadratic models."""
    is_matrix = isinstance(problem.loss.design_operator, Matrix) and problem.like.ndim == 1
    is_matrix &= getattr(problem.loss, "has_diagonal_hessian", True)
    return is_matrix and problem.loss.smooth and joint_prox.order(problem) is not None


def _is_distance(problem: Composite) -> bool:
    """Whether the loss is ½ Σ w(x − y)²."""
    loss = problem.loss
    return isinstance(loss, LinearModel) and isinstance(loss.design, Identity) and loss.quadratic


def _is_denoising(problem: Composite) -> bool:
    """Whether the loss is ½‖x − y‖², times a number."""
    return _is_distance(problem) and problem.loss.weight.ndim == 0  # type: ignore[attr-defined]
