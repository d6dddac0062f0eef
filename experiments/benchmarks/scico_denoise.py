"""Denoises IMAGE.npy in place with scico, and prints the seconds that the steps took.

scico pins an older JAX, so this runs in an environment of its own and imports nothing of jadmm's:
python scico_denoise.py IMAGE.npy WEIGHT STEPS
"""

import sys
import time

import jax
import numpy as np

PRIMAL_STEP = 0.02  # About the best for unit-range pictures; scico's own estimate is far slower.


def main(path: str, weight: float, steps: int) -> None:
    jax.config.update("jax_enable_x64", True)
    from scico import functional, linop, loss
    from scico.optimize import PDHG

    y = jax.numpy.asarray(np.load(path))
    gradient = linop.FiniteDifference(y.shape, input_dtype=y.dtype, append=0)
    fit, penalty = loss.SquaredL2Loss(y=y), weight * functional.L21Norm()
    for count in (2, steps):  # The first run compiles.
        solver = PDHG(fit, penalty, gradient, PRIMAL_STEP, 1 / (8 * PRIMAL_STEP), x0=y)
        began = time.perf_counter()
        for _ in range(count):
            solver.step()
        x = np.asarray(solver.x)
    print(time.perf_counter() - began)
    np.save(path, x)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
