"""A wrapper hides nothing of the solver inside it."""

import inspect

import jax.numpy as jnp
import pytest

import jadmm
from jadmm import Solver, Status, wrappers
from jadmm.state import Budget
from tests.hard_cases import blocks, lasso
from tests.marks import full

METHODS = [
    name
    for name, _ in inspect.getmembers(Solver, inspect.isfunction)
    if not name.startswith("_") and name not in ("replace", "requirements")
]


class Plain(wrappers.Wrapper):
    def advance(self, problem, state, memory):
        return self.inner.step(problem, state), memory


class Reached(Exception):
    pass


@pytest.mark.parametrize("name", METHODS)
def test_every_method_reaches_the_inner_solver_with_its_own_state(name):
    def spy(self, *args):
        raise Reached(*(arg.memory for arg in args if isinstance(arg, jadmm.State)))

    problem = lasso()
    bare = problem.initial_state().replace(memory="inner")
    state = bare if name == "prepare" else Plain(Plain(Solver())).prepare(problem, bare, None)
    given = {"problem": problem, "state": state, "old": state, "new": state}
    method = getattr(Plain(Plain(type("Spy", (Solver,), {name: spy})())), name)
    parameters = inspect.signature(method).parameters
    with pytest.raises(Reached) as caught:
        method(*map(given.get, parameters))
    assert caught.value.args == ("inner",) * len({"state", "old", "new"} & set(parameters))


def test_a_wrappers_own_budget_stays_in_effect():
    class Patient(Plain):
        def budget(self, problem):
            return Budget(patience=12345)

    solver = Plain(Patient(jadmm.admm()))
    assert solver.pace(lasso(), solver.init(lasso())).patience == 12345


def test_binding_runs_no_constructor_again():
    class Own(Plain):
        def __post_init__(self):
            built.append(self)

    built = []
    assert isinstance(Own(jadmm.admm()).bind(lasso()), Own)
    assert len(built) == 1


def test_stages_still_stall_inside_another_wrapper():
    with pytest.warns(jadmm.ConvergenceWarning):
        found = jadmm.solve(lasso(), wrappers.anderson(jadmm.la_admm()), tol=1e-30)
    assert found.status == Status.STALLED


@full
@pytest.mark.parametrize(
    ("make", "build", "length"),
    [
        (jadmm.ladmpsap, blocks, 50),
        (jadmm.inexact_admm, lasso, 50),
        (jadmm.svrg_admm, lasso, 1000),
    ],
)
def test_a_stage_has_the_documented_length(make, build, length):
    history = jadmm.trace(build(), wrappers.stages(make(0.1)), length + 1).history
    assert jnp.flatnonzero(history.beta.ravel() > 0.15)[0] == length - 1


def test_line_search_refuses_a_solver_with_no_potential_when_it_is_built():
    with pytest.raises(TypeError, match="line_search needs admm or ladmm"):
        wrappers.line_search(wrappers.anderson(jadmm.ladmpsap()))
