"""Model predictive control of a chain of masses and springs: a small QP, solved again and again."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import jadmm
from jadmm import losses, operators, penalties

MASSES, HORIZON = 6, 16
Controller = Callable[[np.ndarray], np.ndarray]


class Plant(NamedTuple):
    """Minimise ½xᵀPx with Ax = b and |x| ≤ limit. x holds all states, then all forces."""

    P: Any
    A: Any
    limit: np.ndarray
    dynamics: np.ndarray

    def b(self, state: np.ndarray) -> np.ndarray:
        return np.pad(self.dynamics @ state, (0, self.A.shape[0] - len(state)))


def plant(masses: int = MASSES, horizon: int = HORIZON) -> Plant:
    """Wang and Boyd's example in "Fast Model Predictive Control Using Online Optimization"."""
    n, m = 2 * masses, masses // 2
    rates = np.zeros((n + m, n + m))
    rates[:masses, masses:n] = np.eye(masses)
    rates[masses:n, :masses] = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    rates[masses:n, n:] = np.kron(np.eye(m), [[1], [-1]])
    dynamics, forcing = np.split(scipy.linalg.expm(rates / 2)[:n], [n], axis=1)
    on_states = sp.eye(horizon * n) - sp.kron(sp.eye(horizon, k=-1), dynamics)
    A = sp.hstack([on_states, -sp.kron(sp.eye(horizon), forcing)], format="csc")
    limit = np.repeat([4.0, 0.5], [horizon * n, horizon * m])
    return Plant(sp.eye(len(limit), format="csc"), A, limit, dynamics)


def with_jadmm(plant: Plant, tol: float, rebuilds: bool) -> Controller:
    """Starts from the last solution. Unless it `rebuilds`, it converts the matrices only once."""

    def parts() -> tuple:
        cost = losses.quadratic(plant.P, np.zeros(len(plant.limit)))
        return cost, penalties.box(-plant.limit, plant.limit), operators.as_operator(plant.A)

    kept, last = parts(), None

    def control(state: np.ndarray) -> np.ndarray:
        nonlocal last
        (cost, bounds, A), b = parts() if rebuilds else kept, plant.b(state)
        problem = jadmm.composite(cost, bounds, penalties.box(b, b) @ A)
        last = jadmm.solve(problem, tol=tol, init=last)
        return np.asarray(last.x)

    return control


def with_osqp(plant: Plant, tol: float, rebuilds: bool) -> Controller:
    """Starts from the last solution. Unless it `rebuilds`, it keeps its factor too."""
    import osqp

    solver = last = None

    def control(state: np.ndarray) -> np.ndarray:
        nonlocal solver, last
        b, size = plant.b(state), len(plant.limit)
        bounds = {"l": np.r_[b, -plant.limit], "u": np.r_[b, plant.limit]}
        if rebuilds or last is None:
            solver, rows = osqp.OSQP(), sp.vstack([plant.A, sp.eye(size)], format="csc")
            options = {"eps_abs": tol, "eps_rel": tol, "verbose": False}
            solver.setup(plant.P, np.zeros(size), rows, **bounds, **options)
            if last is not None:
                solver.warm_start(last.x, last.y)
        else:
            solver.update(**bounds)
        last = solver.solve(raise_error=True)
        return last.x

    return control


def closed_loop(plant: Plant, control: Controller, steps: int) -> tuple[float, np.ndarray]:
    """The median seconds of a step under seeded disturbances, and the states visited."""
    rng, times = np.random.default_rng(0), []
    states = [rng.uniform(-1, 1, len(plant.dynamics))]
    for _ in range(steps):
        began = time.perf_counter()
        plan = control(states[-1])
        times.append(time.perf_counter() - began)
        states.append(plan[: len(states[0])] + rng.uniform(-0.25, 0.25, len(states[0])))
    return float(np.median(times)), np.array(states)
