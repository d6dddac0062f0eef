"""What each release stored still opens, and goes on as it would have."""

import io
import pickle
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jadmm
from jadmm import _legacy, penalties
from jadmm.utils.pytree import same_layout
from tests.contract.test_contract import fused
from tests.hard_cases import ALGORITHMS, DEFAULTS, X, Y
from tests.marks import full
from tests.promises import stored_cases as cases

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

VERSIONS = sorted(path.name.removesuffix(".pickle.xz") for path in cases.FOLDER.glob("*.xz"))
ARCHIVES = {version: cases.archive(version) for version in VERSIONS}


def each(kind, quick=None):
    """Runs a test on each release's entries of one kind, of which a quick run takes `quick`."""
    found = [
        pytest.param(
            name, *entry, id=f"{version} {name}", marks=full if quick and name not in quick else ()
        )
        for version, archive in ARCHIVES.items()
        for (own, name), entry in archive.items()
        if own == kind
    ]
    return pytest.mark.parametrize(("name", "stored", "expected"), found)


def assert_whole(result, expected):
    found = cases.public_fields(result)
    for name, leaves in expected.items():
        for leaf, other in zip(found[name], leaves, strict=True):
            assert_array_equal(leaf, other, strict=True)


@each("named")
def test_a_named_solver_and_its_solution_load_whole(name, stored, expected):
    (solver, solution), (make, build) = pickle.loads(stored), cases.NAMED[name]
    assert_whole(solution, expected[0])
    assert jax.tree.structure(solver) == jax.tree.structure(make())
    assert same_layout(solution, jax.eval_shape(jadmm.solve, build(), make()))


@each("named", quick=("admm", "ladmm, no solve", "gist", "ladmpsap, a set", "asvrg_admm"))
def test_a_named_solver_resumes_with_the_released_iterates(name, stored, expected):
    (solver, solution), problem = pickle.loads(stored), cases.NAMED[name][1]()
    resumed = cases.stopped(problem, solver, cases.END - cases.PAUSE, init=solution)
    assert resumed.state.count == cases.END
    assert_allclose(jax.tree.leaves(resumed.state.x)[0], expected[1], rtol=0, atol=1e-8)


@each("route")
def test_a_default_solution_loads_whole(name, stored, expected):
    assert_whole(pickle.loads(stored)[1], expected[0])


@full
@each("route", quick=("working sets", "alternating blocks"))
def test_a_default_solver_goes_on_from_its_stored_solution(name, stored, expected):
    (solver, solution), problem = pickle.loads(stored), cases.ROUTES[name][0]()
    found = jadmm.solve(problem, solver, init=solution)
    assert found.converged
    if problem.convex:
        assert float(found.objective) == pytest.approx(expected[1], rel=2e-5)
    else:  # A warm start only descends.
        assert found.objective <= solution.objective * (1 + 1e-9)


@full
@each("problem", quick=("many parts", "blocks"))
def test_a_problem_has_the_optimum_that_it_had(name, stored, expected):
    found = jadmm.solve(pickle.loads(stored))
    assert float(found.objective) == pytest.approx(expected, rel=2e-5)


@each("result")
def test_a_result_loads_whole(name, stored, expected):
    result = pickle.loads(stored)
    assert_whole(result, expected)
    if name == "cross_validation":
        problem = cases.fused(weight=result.weights[0], intercept=True)
        value = problem.objective(result.solution.x, result.solution.intercept)
        assert float(value) == pytest.approx(float(result.solution.objective))


@each("optax")
def test_an_optimiser_state_gives_the_next_update(name, stored, expected):
    optimizer = jadmm.as_optax(0.1, penalties.l1(0.1))
    assert_allclose(optimizer.update(Y, pickle.loads(stored), Y)[0], expected)


@each("estimator")
def test_an_estimator_predicts_as_it_did(name, stored, expected):
    assert_allclose(pickle.loads(stored).predict(X), expected)


def test_every_stored_class_of_the_default_goes_through_a_migration():
    """So that no earlier version's pickle holds `default` to a name or to a field."""
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module.removeprefix("jadmm."), name))
            return super().find_class(module, name)

    for version in ARCHIVES.keys() - {jadmm.__version__}:
        for stored, _ in ARCHIVES[version].values():
            Recorder(io.BytesIO(stored)).load()
    named = {(module, name) for module, name in named if module.startswith("default.")}
    assert len(named) >= 29
    assert [pair for pair in named if pair[1] not in _legacy._CLASSES.get(pair[0], ())] == []
    released = (module for module in _legacy._CLASSES if module.startswith("default."))
    assert not any(hasattr(sys.modules[f"jadmm.{module}"], "__file__") for module in released)


def test_a_fresh_process_needs_no_import_to_load():
    code = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read())[1].iterations)"
    stored = ARCHIVES["0.1.0"]["route", "dual newton"][0]
    found = subprocess.run([sys.executable, "-c", code], input=stored, capture_output=True)
    assert found.stdout.strip() == b"2", found.stderr


@pytest.fixture(scope="module")
def first():
    """0.1.0's other file: each algorithm after three steps on the contract's problem."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")
        return pickle.loads((cases.FOLDER / "0.1.0.pickle").read_bytes())


def test_the_first_states_fit_their_solvers(first):
    for name in first["solutions"].keys() - DEFAULTS:
        method = ALGORITHMS[name]
        expected = jax.eval_shape(jadmm.solve, fused(method), method.make())
        assert same_layout(first["solutions"][name], expected), name


@pytest.mark.parametrize("name", ["admm", *DEFAULTS])
def test_the_first_solutions_go_on(first, name):
    method = ALGORITHMS[name]
    solution = jadmm.solve(fused(method), method.make(), init=first["solutions"][name])
    assert solution.converged
    assert name in DEFAULTS or solution.state.count == solution.iterations + 3


def test_the_first_estimators_predict_as_they_did(first):
    for estimator, predictions in first["estimators"]:
        assert_allclose(estimator.predict(np.asarray(X)), predictions)
