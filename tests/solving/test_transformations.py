"""Sweeps, devices, the progress bar and Ctrl-C."""

import _thread
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto

import jadmm
from jadmm import losses, operators, penalties
from tests import oracles
from tests.marks import full

X, Y = oracles.base()
SOLVER = jadmm.admm(beta=0.3)


def lasso(w, y=Y):
    return jadmm.composite(losses.least_squares(X, y), penalties.l1(w))


def two_blocks(w, y):
    misfit = jadmm.block(penalties.squared_l2(0.5 / 40), operators.identity())
    return jadmm.separable([jadmm.block(penalties.l1(w), X), misfit], y)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from equations(inner)


def sweep_of(name):
    """One solve as a function of a weight, β, data, a start and a key."""

    def solved(w, beta, y, x0, key):
        solver = jadmm.gist() if name == "gist" else getattr(jadmm, name)(beta=beta)
        in_blocks = name in ("ladmap", "ladmpsap")
        problem, init = (two_blocks(w, y), (x0, y)) if in_blocks else (lasso(w, y), x0)
        found = jadmm.solve(problem, solver, init=init, key=key, max_iter=150)
        return jax.tree.leaves(found.x)[0], found.status, found.iterations

    return solved


LANES = (
    np.array([0.001, 0.1, 10, np.nan]),
    np.array([1, 0.3, 2, 1]),
    Y * np.array([[1], [-1], [2], [1]]),
    X[:4],
    jax.random.split(jax.random.key(0), 4),
)
DETERMINISTIC = "ladmm", "ada_ladmm", "la_admm", "gist", "ladmap", "ladmpsap"
STOCHASTIC = "sadmm", "la_sadmm", "svrg_admm", "sag_admm", "saga_admm", "asvrg_admm"


@full
@pytest.mark.parametrize("name", ["admm", *DETERMINISTIC, *STOCHASTIC])
def test_each_lane_equals_its_single_solve(name):
    x, status, iterations = jax.jit(jax.vmap(sweep_of(name)))(*LANES)
    assert status[3] == jadmm.Status.INVALID_INPUT
    single = jax.jit(sweep_of(name))
    for lane in range(4):
        expected = single(*(values[lane] for values in LANES))
        np.testing.assert_allclose(x[lane], expected[0], atol=1e-9)
        assert (status[lane], iterations[lane]) == expected[1:]


@pytest.mark.parametrize("solver", [SOLVER, jadmm.ladmm(beta=0.3), jadmm.svrg_admm()])
def test_a_sweep_of_weights_shares_data_and_factors(solver):
    sweep = jax.vmap(lambda w: jadmm.solve(lasso(w), solver).x)
    made = list(equations(jax.make_jaxpr(sweep)(jnp.ones(7)).jaxpr))
    factored = [e for e in made if e.primitive.name in ("cholesky", "eigh")]
    assert factored
    assert all(e.invars[0].aval.ndim == 2 for e in factored)
    products = [v.aval.shape for e in made if e.primitive.name == "dot_general" for v in e.invars]
    assert (7, 40, 10) not in products
    assert solver is not SOLVER or (7, 10, 10) not in products


def test_a_sweep_compiles_once(caplog):
    def sweep(weights):
        return jax.vmap(lambda w: jadmm.solve(lasso(w), jadmm.admm(beta=0.3)).x)(weights)

    sweep(np.array([0.1, 0.2]))
    with jax.log_compiles():
        sweep(np.array([0.3, 0.05]))
    assert "Compiling" not in caplog.text


ON_TWO_DEVICES = """
import jax, numpy as np, jadmm
from jax.sharding import PartitionSpec as P
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
loss = jadmm.losses.squared_distance([3.0, 0.5])
solver = jadmm.admm(beta=1.0)
solved = lambda w: jadmm.solve(jadmm.composite(loss, jadmm.penalties.l1(w)), solver).x
both = lambda w: jax.value_and_grad(lambda w: solved(w).sum())(w)
weights, mesh = np.array([1.0, 0.25]), jax.sharding.Mesh(jax.devices(), ("i",))
sharded = jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=P("i"), out_specs=P("i"))
np.testing.assert_allclose(jax.jit(sharded)(weights), [[2, 3], [-1, -2]], atol=1e-5)
np.testing.assert_allclose(jax.pmap(solved)(weights), [[2, 0], [2.75, 0.25]], atol=1e-5)
import sys
assert not {"sklearn", "matplotlib", "tqdm"} & set(sys.modules)
"""


@full
def test_pmap_and_shard_map_with_no_extra_imported():
    command = [sys.executable, "-W", "error", "-c", ON_TWO_DEVICES]
    subprocess.run(command, check=True, timeout=600, cwd=Path(__file__).parents[2])


def test_progress_shows_residuals_and_changes_nothing(capsys):
    shown = jadmm.solve(lasso(0.1), SOLVER, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{shown.iterations} steps" in last
    assert f"primal {shown.primal_residual:.1e}, dual {shown.dual_residual:.1e}" in last
    np.testing.assert_array_equal(shown.x, jadmm.solve(lasso(0.1), SOLVER).x)
    assert not capsys.readouterr().err


def test_progress_under_vmap_is_one_bar_and_costs_nothing_when_off(capsys):
    def sweep(show):
        return jax.jit(jax.vmap(lambda w: jadmm.solve(lasso(w), SOLVER, progress=show).iterations))

    weights, shown = jnp.array([0.01, 0.1, np.nan]), sweep(True)
    for _ in range(2):
        iterations = shown(weights).block_until_ready()
        jax.effects_barrier()
        text = capsys.readouterr().err
        assert text.count("\n") == 1
        assert re.search(rf"{max(iterations.tolist())} steps.*3/3 done", text.split("\r")[-1])
    assert "callback" not in str(jax.make_jaxpr(sweep(False))(weights))


def test_progress_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        jadmm.solve(lasso(0.1), SOLVER, progress=True)


def test_ctrl_c_ends_a_long_solve(monkeypatch, request):
    # A background job starts with the signal ignored, and would run all of the steps.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    timer, show = threading.Timer(0.1, _thread.interrupt_main), tqdm.auto.tqdm.update

    def start_the_timer(*args):  # Once the loop is running, and so past compilation.
        show(*args)
        if timer.ident is None:
            timer.start()

    monkeypatch.setattr(tqdm.auto.tqdm, "update", start_the_timer)
    with pytest.raises(KeyboardInterrupt):
        jadmm.solve(lasso(0.1), jadmm.admm(beta=1e12), tol=0, max_iter=10**9, progress=True)
