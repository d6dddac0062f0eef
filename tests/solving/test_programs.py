"""How many programs a solve compiles, how large they are, and how many are kept."""

import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jadmm
from jadmm import losses, models, operators, penalties
from jadmm.utils import padding, programs
from tests import oracles
from tests.compilation import compilations
from tests.marks import full

X, Y = oracles.base(n=60)


def lasso(X=X, y=Y, weight=0.1):
    return jadmm.composite(losses.least_squares(X, y, intercept=True), penalties.l1(weight))


def test_the_ladder_is_short_and_wastes_little():
    lengths = np.arange(1, 50_000, 7)
    for width in (1, 200, 10_000):
        rungs = np.array([padding.rung(int(n), width) for n in lengths])
        waste = rungs - lengths
        assert np.all(waste >= 0)
        assert np.all((waste * width <= padding.FREE_ENTRIES) | (waste <= lengths / 32))
        assert all(padding.rung(int(n), width) == n for n in set(rungs))
    assert len({padding.rung(n, 200) for n in range(100, 1100)}) < 25


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_a_growing_window_compiles_once_and_shows_no_padding(container, monkeypatch):
    monkeypatch.setattr(padding, "HOST", "none")  # As on an accelerator.
    jadmm.solve(lasso(container(X[:52]), Y[:52]), tol=1e-9)
    for rows in range(53, 58):
        with compilations() as count:
            found = jadmm.solve(lasso(container(X[:rows]), Y[:rows]), tol=1e-9)
        assert count() == 0
        expected = Lasso(0.1, tol=1e-13).fit(X[:rows], Y[:rows])
        assert_allclose(found.x, expected.coef_, atol=1e-7)
        assert_allclose(found.intercept, expected.intercept_, atol=1e-7)


def test_a_nonsmooth_loss_has_a_multiplier_for_each_row_and_resumes_from_it():
    problem = jadmm.composite(losses.absolute(X[:53], Y[:53]), penalties.l1(0.1))
    found = jadmm.solve(problem)
    assert found.multiplier[-1].shape == (53,)
    assert jadmm.solve(problem, init=found).iterations == 0


def compiled_by(job):
    """The names of the programs that a job adds."""
    before = set(programs._ENTRIES)
    job()
    return {key[0].__name__ for key in set(programs._ENTRIES) - before}


def test_solvers_share_a_problems_certificate():
    jadmm.solve(lasso(X[:, :7]), jadmm.admm())
    assert compiled_by(lambda: jadmm.solve(lasso(X[:, :7]), jadmm.ladmm())) <= {
        "_begin",
        "_take_steps",
        "_answer",
    }


def test_paths_and_folds_take_the_programs_of_a_single_solve():
    loss = losses.least_squares(*oracles.base(n=48, p=400))

    def build(weight):
        return jadmm.composite(loss, penalties.l1(weight))

    assert "_take_steps" in compiled_by(lambda: jadmm.solve(build(0.3)))
    assert compiled_by(lambda: jadmm.path(build, [0.5, 0.4, 0.3])) == set()
    added = compiled_by(lambda: jadmm.cross_validate(build, 4, folds=2, ratio=0.3))
    assert not added & {"_begin", "_take_steps", "_measure", "_judge"}


@full
def test_old_programs_are_freed_and_the_users_are_not(monkeypatch):
    monkeypatch.setattr(programs, "_ENTRIES", type(programs._ENTRIES)())
    monkeypatch.setattr(programs, "LIMIT", 3)
    total, theirs, ones = programs.Program(jnp.sum), jax.jit(jnp.cumsum), np.ones(9)
    theirs(ones), total(ones[:1])
    first = weakref.ref(next(iter(programs._ENTRIES.values())).run)
    assert [total(ones[:n]) for n in range(2, 9)] == list(range(2, 9))
    gc.collect()
    assert first() is None
    with compilations() as count:
        theirs(ones), total(ones[:6])
    assert (count(), len(programs._ENTRIES)) == (0, 3)


def fused(penalty):
    X, y = oracles.base(n=100, p=200)
    chain = penalty(0.5) @ operators.difference(200)
    return jadmm.composite(losses.least_squares(X, y), penalty(0.05), chain)


def picture():
    return jadmm.composite(
        losses.squared_distance(X), penalties.l21(0.1) @ operators.gradient(X.shape)
    )


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: fused(penalties.l1), 2000),
        (lambda: fused(penalties.scad), 4900),
        (picture, 2700),
        (lambda: models.robust_pca(X), 2000),
    ],
    ids=["fused lasso", "fused SCAD", "picture", "robust PCA"],
)
def test_the_main_programs_stay_small(build, most):
    """Compiling takes about a millisecond for each operation."""
    operations = jax.jit(jadmm.solve).lower(build()).as_text().count("stablehlo.")
    assert operations <= most


CACHED = """
import sys, jax, jadmm
from experiments.benchmarks import first_jobs

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
misses = []
jax.monitoring.register_event_listener(lambda name, **_: misses.append("cache_misses" in name))
first_jobs.fused_lasso(20, 8)()
print(sum(misses))
"""


@full
def test_with_the_persistent_cache_a_second_process_compiles_nothing(tmp_path):
    def misses():
        root, command = Path(__file__).parents[2], [sys.executable, "-c", CACHED, str(tmp_path)]
        bare = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        return int(subprocess.check_output(command, cwd=root, env=bare))

    assert misses() > 0
    assert misses() == 0
