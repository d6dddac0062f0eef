"""What a larger batch, a status and a gradient cost under `jit`, in float32."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from experiments.batch_jobs import Unmixing
from experiments.benchmarks.harness import timed
from experiments.context import Context
from jadmm import composite, losses, operators, penalties
from jadmm.utils import compat

PARTS = ()


def _seconds(function: Callable[..., Any], *args: Any) -> float:
    call = timed(jax.jit(function))
    return statistics.median([call(*args)[1] for _ in range(6)][1:])


def _fit(A: Any, y: Any) -> jadmm.Problem:
    return composite(losses.least_squares(A, y, reduction="sum"), penalties.nonnegative())


def _sweep(A: Any, Y: Any, *solver: Any, **options: Any) -> jadmm.Solution:
    return jax.vmap(lambda y: jadmm.solve(_fit(A, y), *solver, **options))(Y)


def _bare_steps(A: Any, Y: Any, solver: jadmm.Solver, steps: int) -> jax.Array:
    def run(y: Any) -> jax.Array:
        bound = solver.bind(problem := _fit(A, y))
        return jax.lax.fori_loop(
            0, steps, lambda _, s: bound.step(problem, s), bound.init(problem)
        ).x

    return jax.vmap(run)(Y)


def _denoising_error(weights: Any, noisy: Any, clean: Any) -> jax.Array:
    variation = penalties.l21(0.1) @ operators.gradient(noisy.shape)
    x = jadmm.solve(composite(losses.squared_distance(noisy, sample_weight=weights), variation)).x
    return jnp.mean((x - clean) ** 2)


def run(context: Context) -> None:
    from skimage import data

    rng, rows = np.random.default_rng(context.seed), []
    with compat.enable_x64(False):
        A, Y = Unmixing(context.seed).data.values()
        for lanes in (20,) if context.quick else (100, 5000, 100_000):
            seconds = _seconds(lambda A, Y: _sweep(A, Y).x, A, np.resize(Y, (lanes, len(A))))
            rows.append([f"µs a lane, of {lanes}", 1e6 * seconds / lanes])

        Y, solver = Y[: 20 if context.quick else 2000], jadmm.admm(1.0)
        columns = _seconds(lambda A, Y: jadmm.solve(_fit(A, Y.T)).x, A, Y)
        rows.append(
            ["as columns, over the vmap", columns / _seconds(lambda *a: _sweep(*a).x, A, Y)]
        )
        whole = _seconds(lambda A, Y: _sweep(A, Y, solver, tol=0, max_iter=300).x, A, Y)
        bare = _seconds(lambda A, Y: _bare_steps(A, Y, solver, 300), A, Y)
        rows.append(["300 steps of admm in solve, over bare ones", whole / bare])

        every = 32 if context.quick else 2
        clean = np.float32(data.camera()[::every, ::every] / 255)
        picture = np.ones_like(clean), np.float32(clean + rng.normal(0, 0.1, clean.shape)), clean
        both = _seconds(jax.value_and_grad(_denoising_error), *picture)
        rows.append(
            ["a picture's gradient, over its solve", both / _seconds(_denoising_error, *picture)]
        )
    context.table("overheads", ("measure", "value"), rows)
