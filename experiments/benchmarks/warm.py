"""Times jadmm on a `Regression` without its compilation, which any new tolerance may bring on."""

import warnings
from typing import Any

import jax
import numpy as np

import jadmm
from experiments.benchmarks.harness import timed
from experiments.benchmarks.regression import Regression

_compilations = 0


def _count(event: str, seconds: float, **_: Any) -> None:
    global _compilations
    _compilations += event.endswith("backend_compile_duration")


jax.monitoring.register_event_duration_secs_listener(_count)


class Warm:
    """A function from a tolerance to the point and the seconds of a solve that compiles nothing.

    Attributes:
        build: The seconds that posing the problem took.
        first: Those of the first call, with its compilation.
        steps: The iterations at each tolerance that was tried.
    """

    def __init__(self, model: Regression) -> None:
        jax.clear_caches()
        self.model, (self.solve, self.build) = model, timed(model.pose)()
        self.first: float | None = None
        self.steps: dict[float | None, int] = {}

    def __call__(self, tol: float | None) -> tuple[np.ndarray, float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
            for _ in range(3):
                before = _compilations
                solution, seconds = timed(self.solve)(tol)
                self.first = self.first or seconds
                if _compilations == before:
                    break
        self.steps[tol] = int(np.sum(np.asarray(solution.iterations)))
        return self.model.point(solution), seconds
