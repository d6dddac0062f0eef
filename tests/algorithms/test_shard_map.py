"""A user's own loop inside `shard_map`, against the same loop on each shard alone."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, operators, penalties
from tests.algorithms.test_own_loop import SOLVERS, first_block
from tests.marks import full, in_full

RNG = np.random.default_rng(0)
X, TARGETS = RNG.normal(size=(20, 40)), RNG.normal(size=(2, 20))


def sharded(function, devices=1):
    """One device is enough for JAX to check which values vary."""
    mesh, rows = Mesh(np.array(jax.devices()[:devices]), ("rows",)), PartitionSpec("rows")
    each = jax.shard_map(lambda y: function(y[0])[None], mesh=mesh, in_specs=rows, out_specs=rows)
    return jax.jit(each)


def own_loop(name):
    def run(y):
        solver, problem = SOLVERS[name][0](), SOLVERS[name][1](X, y, 0.1, 2.0)
        state = jax.lax.fori_loop(0, 12, lambda _, s: solver.step(problem, s), solver.init(problem))
        return first_block(solver, problem, state)

    return run


def solved(y):
    return jadmm.solve(jadmm.composite(losses.least_squares(X, y), penalties.l1(0.1))).x


def trained(y):
    optimizer = jadmm.as_optax(0.1, penalties.l1(0.1) @ operators.difference(20))

    def step(_, carry):
        updates, state = optimizer.update(carry[0] - y, carry[1], carry[0])
        return carry[0] + updates, state

    return optimizer.structured(*jax.lax.fori_loop(0, 12, step, (y, optimizer.init(y))))


@pytest.mark.parametrize("name", ["admm", *in_full(*list(SOLVERS)[1:])])
def test_a_loop_of_steps_passes_the_type_checks(name):
    assert jax.eval_shape(sharded(own_loop(name)), TARGETS[:1]).shape == (1, 40)


@full
def test_two_devices():
    root, env = Path(__file__).parents[2], os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run(
        [sys.executable, "-m", "tests.algorithms.test_shard_map"], cwd=root, env=env, check=True
    )


if __name__ == "__main__":
    slopes = (jax.grad(lambda y, f=f: jnp.sum(f(y) ** 2)) for f in (own_loop("gist"), solved))
    for function in (own_loop("admm"), solved, trained, *slopes):
        expected = list(map(jax.jit(function), TARGETS))
        assert_allclose(sharded(function, 2)(TARGETS), expected, atol=1e-8)
