"""Restores IMAGE.npy in place with scico, and prints the seconds that the steps took.

scico pins an older JAX, so this runs in an environment of its own and imports nothing of jadmm's:
python scico_tv.py IMAGE.npy WEIGHT STEPS [KERNEL.npy]
"""

import sys
import time
from typing import Any

import jax
import numpy as np

PRIMAL_STEP = 0.02  # About the best for unit-range pictures; scico's own estimate is far slower.
RHO = 30.0  # Times the weight. It was not searched for.


def denoiser(y: Any, weight: float) -> Any:
    from scico import functional, linop, loss
    from scico.optimize import PDHG

    gradient = linop.FiniteDifference(y.shape, input_dtype=y.dtype, append=0)
    fit, penalty = loss.SquaredL2Loss(y=y), weight * functional.L21Norm()
    return PDHG(fit, penalty, gradient, PRIMAL_STEP, 1 / (8 * PRIMAL_STEP), x0=y)


def deblurrer(y: Any, weight: float, kernel: Any) -> Any:
    """ADMM whose x-update is an FFT."""
    from scico import functional, linop, loss
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    centre = [size // 2 for size in kernel.shape]
    blur = linop.CircularConvolve(kernel, y.shape, input_dtype=y.dtype, h_center=centre)
    gradient = linop.FiniteDifference(y.shape, input_dtype=y.dtype, circular=True)
    fit, penalty = loss.SquaredL2Loss(y=y, A=blur), weight * functional.L21Norm()
    exact = CircularConvolveSolver()
    return ADMM(fit, [penalty], [gradient], [RHO * weight], x0=y, subproblem_solver=exact)


def main(path: str, weight: str, steps: str, kernel: str | None = None) -> None:
    jax.config.update("jax_enable_x64", True)
    y = jax.numpy.asarray(np.load(path))
    for count in (2, int(steps)):  # The first run compiles.
        if kernel is None:
            solver = denoiser(y, float(weight))
        else:
            solver = deblurrer(y, float(weight), jax.numpy.asarray(np.load(kernel)))
        began = time.perf_counter()
        for _ in range(count):
            solver.step()
        x = np.asarray(solver.x)
    print(time.perf_counter() - began)
    np.save(path, x)


if __name__ == "__main__":
    main(*sys.argv[1:])
