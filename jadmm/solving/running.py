"""Runs a request from its start to its solution, in one compiled program."""

import jax
import jax.numpy as jnp

from jadmm import driver
from jadmm.driver import Run
from jadmm.implicit import Optimum, with_derivatives
from jadmm.problems import Problem
from jadmm.solution import Solution, Status
from jadmm.solving import progress
from jadmm.solving.request import Request
from jadmm.solving.starting import starting_state
from jadmm.utils import loops
from jadmm.utils.checks import is_valid
from jadmm.utils.programs import Program
from jadmm.utils.pytree import Tree, is_floating, where


def start(request: Request, validate: bool) -> Run:
    """A run at the request's start point."""
    solver, limits = request.resolved()
    state = starting_state(request.problem, solver, request.init, request.key, request.signature)
    valid = (limits.tol >= 0) & (limits.max_iter >= 0)
    for leaf in filter(is_floating, jax.tree.leaves((state.x, state.units))):
        valid &= jnp.all(jnp.isfinite(leaf))
    if validate:
        valid &= is_valid((request.problem, solver, request.stop))
    return driver.begin(state, limits, valid, check_first=isinstance(request.init, Solution))


def conclude(request: Request, run: Run) -> Solution:
    """The solution that a run has reached."""
    return _solution(request, _blanked(run))


def _blanked(run: Run) -> Run:
    """Invalid input gives NaN, which nobody mistakes for an answer."""
    blank = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), run.kept)
    return run.replace(kept=where(run.status == Status.INVALID_INPUT.value, blank, run.kept))


def _solution(request: Request, run: Run) -> Solution:
    problem, (solver, _) = request.problem, request.resolved()
    x, intercept = problem.unpack(run.kept.variable)
    return Solution(
        x=x,
        intercept=intercept,
        objective=run.kept.objective,
        status=run.status,
        iterations=run.iterations,
        primal_residual=run.kept.primal_residual,
        dual_residual=run.kept.dual_residual,
        multiplier=solver.answer(problem, run.state).multiplier,
        state=run.state,
        signature=request.signature(),
    )


@Program
def solve_traced(request: Request, *, show: bool) -> Solution:
    """Solves, with derivatives from the optimality conditions."""
    with loops.varying_like(request):
        request = loops.varying(request)
        problem, request = request.problem, jax.lax.stop_gradient(request)
        first, observe = start(request, validate=True), progress.report if show else None
        solver, limits = request.resolved()
        solver = solver.bind(request.problem)
        run = _blanked(driver.advance(request.problem, solver, limits, first, observe=observe))
        solution = _solution(request, run)
    return differentiable(problem, solution, run.kept.variable)


def differentiable(problem: Problem, solution: Solution, variable: Tree) -> Solution:
    """The solution as a function of the problem, given it as the solvers' `variable` too."""
    optimum = Optimum(variable, solution.multiplier, solution.objective)
    optimum = with_derivatives(problem, optimum, solution.state.units)
    x, intercept = problem.unpack(optimum.variable)
    return solution.replace(
        x=x, intercept=intercept, objective=optimum.objective, multiplier=optimum.multiplier
    )
