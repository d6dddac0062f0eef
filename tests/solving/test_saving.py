"""Saving solutions with orbax and pickle, and resuming from them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jadmm
from jadmm import losses, penalties
from tests import oracles
from tests.marks import full, in_full

SOLVER = jadmm.admm(beta=0.3)


def lasso(w):
    return jadmm.composite(losses.least_squares(*oracles.base()), penalties.l1(w))


def stopped(solver, steps, **options):
    with pytest.warns(jadmm.ConvergenceWarning):
        return jadmm.solve(lasso(0.1), solver, tol=0, max_iter=steps, **options)


@pytest.mark.parametrize("solver", [SOLVER, *in_full(jadmm.saga_admm())])
def test_orbax_resumes_with_the_same_iterates(solver, tmp_path):
    key = jax.random.key(1)
    template = jax.eval_shape(lambda: jadmm.solve(lasso(0.1), solver, key=key))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", stopped(solver, 10, key=key))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", template)
    resumed, whole = stopped(solver, 10, init=restored), stopped(solver, 20, key=key)
    np.testing.assert_array_equal(resumed.state.x, whole.state.x)
    assert not np.array_equal(restored.state.x, whole.state.x)


def test_a_solution_with_other_solver_memory_still_warm_starts(tmp_path):
    solution = jadmm.solve(lasso(0.1), SOLVER, tol=1e-9)
    old = solution.replace(state=solution.state.replace(memory={"retired": jnp.ones(3)}))
    with ocp.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "old", old)
        template = solution.replace(state=None, signature=None)
        arguments = ocp.args.PyTreeRestore(
            template,
            restore_args=ocp.checkpoint_utils.construct_restore_args(template),
            partial_restore=True,
        )
        restored = checkpointer.restore(tmp_path / "old", arguments)
    for init in (restored, pickle.loads(pickle.dumps(old))):
        warm = jadmm.solve(lasso(0.1), SOLVER, init=init)
        assert warm.converged
        assert warm.iterations == 0


@pytest.mark.parametrize("solver", [None, *in_full(jadmm.admm(), jadmm.svrg_admm())])
def test_orbax_stores_the_solution_of_a_problem_with_no_terms(solver, tmp_path):
    problem = jadmm.composite(losses.least_squares(*oracles.base()))
    solution = jadmm.solve(problem, solver, key=jax.random.key(0))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", (problem, solution))
        checkpointer.wait_until_finished()
        problem, restored = checkpointer.restore(tmp_path / "run", (problem, solution))
    assert jadmm.solve(problem, solver, init=restored, key=jax.random.key(0)).iterations == 0


@full
def test_an_exported_solve_is_serialised_with_its_solution():
    exported = jax.export.export(jax.jit(jadmm.solve))(lasso(0.1))
    found = jax.export.deserialize(exported.serialize()).call(lasso(0.2))
    assert isinstance(found, jadmm.Solution) and found.converged
    np.testing.assert_allclose(found.x, jadmm.solve(lasso(0.2)).x, atol=1e-6)
