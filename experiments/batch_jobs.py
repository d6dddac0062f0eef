"""Many small problems in one JAX program: batches, layers with their gradients, a closed loop.

Each job has float32 data, the program that a user of jadmm would write, and an exact NumPy answer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jadmm
from experiments import oracles
from jadmm import composite, losses, operators, penalties

Data = dict[str, Any]
FORCE, REACH = 0.5, 4.0  # The controller's bounds on each force and on each predicted state.


class Answer(NamedTuple):
    """A row of x for each problem. A layer adds its gradient, and a closed loop its states."""

    x: Any
    status: Any = None
    gradient: Data | None = None
    states: Any = None


class Job:
    """A batch of problems. `size` scales their number and every dimension."""

    needs: str | None = None

    def __init__(self, seed: int = 0, size: float = 1.0) -> None:
        drawn = self.draw(np.random.default_rng(seed), lambda n: max(2, round(size * n)))
        self.data = {name: np.asarray(value, np.float32) for name, value in drawn.items()}
        self.wide = {name: value.astype(float) for name, value in self.data.items()}

    def draw(self, rng: np.random.Generator, scaled: Callable[[int], int]) -> Data:
        raise NotImplementedError

    def program(self, data: Data, tol: Any) -> Answer:
        """What the user puts under `jit`."""
        raise NotImplementedError

    def objective(self, x: np.ndarray) -> np.ndarray:
        """One positive value for each problem."""
        raise NotImplementedError

    @property
    def exact(self) -> Answer:
        raise NotImplementedError

    def lane_gaps(self, answer: Answer) -> np.ndarray:
        """Each problem's relative gap."""
        return _gaps(self.objective(np.asarray(answer.x, float)), self.objective(self.exact.x))

    def gap(self, answer: Answer) -> float:
        """The relative gap that 99% of the batch is within."""
        return float(np.quantile(self.lane_gaps(answer), 0.99, method="inverted_cdf"))

    def gradient_error(self, answer: Answer) -> float:
        """A layer's largest relative error, in norm, of the gradient in one of its arrays."""
        errors = []
        for name, exact in self.exact.gradient.items():
            found = np.asarray(answer.gradient[name], float)
            found = (found + found.T) / 2 if name == "Q" else found
            errors.append(_relative(found - exact, exact))
        return float(np.max(errors))


def _gaps(found: np.ndarray, least: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(found / least - 1), nan=np.inf, posinf=np.inf)


def _relative(error: np.ndarray, exact: np.ndarray) -> float:
    return np.linalg.norm(error) / max(np.linalg.norm(exact), 1e-30)


def _sweep(build: Callable[[Any], jadmm.Problem], lanes: Any, tol: Any) -> Answer:
    solution = jax.vmap(lambda lane: jadmm.solve(build(lane), tol=tol))(lanes)
    return Answer(solution.x, solution.status)


def layer(forward: Callable[[Data], Answer], data: Data) -> Answer:
    """The answer, with the gradient of its squared error from the target in all other data."""

    def error(inputs: Data) -> tuple[Any, Answer]:
        answer = forward(inputs)
        return jnp.sum((answer.x - data["target"]) ** 2), answer

    inputs = {name: value for name, value in data.items() if name != "target"}
    gradient, answer = jax.grad(error, has_aux=True)(inputs)
    return answer._replace(gradient=gradient)


class Unmixing(Job):
    """Each pixel's nonnegative shares of twelve spectra, which are sums of three broad bumps."""

    def draw(self, rng, scaled):
        pixels, bands, materials = map(scaled, (5000, 100, 12))
        centres, widths = rng.random((materials, 3)), rng.uniform(0.03, 0.2, (materials, 3))
        distances = np.subtract.outer(np.linspace(0, 1, bands), centres) / widths
        A = np.exp(-(distances**2) / 2).sum(axis=-1)
        shares = rng.dirichlet([0.3] * materials, pixels)
        return {"A": A, "Y": shares @ A.T + rng.normal(0, 0.02, (pixels, bands))}

    def program(self, data, tol):
        def build(y):
            fit = losses.least_squares(data["A"], y, reduction="sum")
            return composite(fit, penalties.nonnegative())

        return _sweep(build, data["Y"], tol)

    def objective(self, x):
        return np.sum((x.clip(0) @ self.wide["A"].T - self.wide["Y"]) ** 2, axis=1) / 2

    @functools.cached_property
    def exact(self):
        A, Y = self.wide["A"], self.wide["Y"]
        return Answer(np.array([scipy.optimize.nnls(A, y, maxiter=10**4)[0] for y in Y]))


class SparseCodes(Job):
    """A lasso for each 8 x 8 patch of a photograph, on more cosines than it has pixels."""

    needs = "skimage"

    def draw(self, rng, scaled):
        from skimage.data import camera

        windows = np.lib.stride_tricks.sliding_window_view(camera() / 255, (8, 8))
        Y = windows[*rng.integers(0, 500, (scaled(1000), 2)).T].reshape(-1, 64)
        Y = Y - Y.mean(axis=1, keepdims=True) + rng.normal(0, 1e-3, Y.shape)
        side = round(scaled(144) ** 0.5)
        cosines = np.cos(np.pi / side * np.arange(0.5, 8)[:, None] * np.arange(side))
        A = np.kron(cosines, cosines)
        unit = lambda M, axis: M / np.linalg.norm(M, axis=axis, keepdims=True)  # noqa: E731
        return {"A": unit(A, 0), "Y": unit(Y, 1), "weight": 0.1}

    def program(self, data, tol):
        def build(y):
            fit = losses.least_squares(data["A"], y, reduction="sum")
            return composite(fit, penalties.l1(data["weight"]))

        return _sweep(build, data["Y"], tol)

    def objective(self, x):
        misfit = x @ self.wide["A"].T - self.wide["Y"]
        return np.sum(misfit**2, axis=1) / 2 + self.wide["weight"] * abs(x).sum(axis=1)

    @functools.cached_property
    def exact(self):
        A, Y, weight = self.wide.values()
        return Answer(np.array([oracles.lasso(A, y, weight) for y in Y]))


class Bootstrap(Job):
    """A wide lasso, with each resample of its rows as sample weights."""

    def draw(self, rng, scaled):
        resamples, rows, columns, used = map(scaled, (200, 150, 400, 10))
        X = rng.normal(size=(rows, columns)) + rng.normal(0, 0.5, (rows, 1))
        X = (X - X.mean(axis=0)) / X.std(axis=0)
        y = X[:, :used] @ rng.normal(size=used) + rng.normal(size=rows)
        counts = rng.multinomial(rows, [1 / rows] * rows, resamples)
        return {"X": X, "y": y, "counts": counts, "weight": 0.1 * abs(y @ X).max() / rows}

    def program(self, data, tol):
        def build(counts):
            fit = losses.least_squares(data["X"], data["y"], sample_weight=counts)
            return composite(fit, penalties.l1(data["weight"]))

        return _sweep(build, data["counts"], tol)

    def objective(self, x):
        X, y, counts, weight = self.wide.values()
        return np.mean(counts * (x @ X.T - y) ** 2, axis=1) / 2 + weight * abs(x).sum(axis=1)

    @functools.cached_property
    def exact(self):
        X, y, counts, weight = self.wide.values()
        roots = np.sqrt(counts / len(y))
        return Answer(np.array([oracles.lasso(r[:, None] * X, r * y, weight) for r in roots]))


class ProgramLayer(Job):
    """A layer that maps q to the minimiser of ½xᵀQx + qᵀx with Gx ≤ h."""

    def draw(self, rng, scaled):
        count, n, rows = map(scaled, (128, 30, 40))
        root, G = (rng.normal(0, n**-0.5, (k, n)) for k in (n, rows))
        h, (q, target) = rng.uniform(0.1, 1, rows), rng.normal(size=(2, count, n))
        return {"Q": root @ root.T + np.eye(n) / 10, "q": q, "G": G, "h": h, "target": target}

    def program(self, data, tol):
        def forward(data):
            rows = penalties.box(-jnp.inf, data["h"]) @ data["G"]
            return _sweep(lambda q: composite(losses.quadratic(data["Q"], q), rows), data["q"], tol)

        return layer(forward, data)

    def objective(self, x):
        Q, q, G, h, _ = self.wide.values()
        return _program_objective(Q, q, x, x @ G.T - h)

    @functools.cached_property
    def exact(self):
        Q, qs, G, h, targets = self.wide.values()
        program = oracles.Program(Q, G)
        pairs = [program.solve(q, h) for q in qs]
        parts = [
            program.gradient(x, multiplier, 2 * (x - target))
            for (x, multiplier), target in zip(pairs, targets, strict=True)
        ]
        gradient = {name: sum(part[name] for part in parts) for name in "QGh"}
        gradient["q"] = np.array([part["q"] for part in parts])
        return Answer(np.array([x for x, _ in pairs]), gradient=gradient)


def _program_objective(Q: Any, q: Any, x: Any, excess: Any) -> np.ndarray:
    """The height above the free minimum, and ten times the violation."""
    away = x + np.linalg.solve(Q, q.T).T
    return np.sum(away @ Q * away, axis=1) / 2 + 10 * excess.clip(0).sum(axis=1)


class SignalLayer(Job):
    """A layer that denoises piecewise constant signals by total variation."""

    def draw(self, rng, scaled):
        shape = scaled(256), scaled(256)
        jumps = rng.normal(size=shape)
        target = np.where(rng.random(shape) < 0.03, jumps, 0).cumsum(axis=1)
        return {"Y": target + rng.normal(0, 0.3, shape), "weight": 1.0, "target": target}

    def program(self, data, tol):
        def forward(data):
            chain = penalties.l1(data["weight"]) @ operators.difference(data["Y"].shape[1])
            return _sweep(lambda y: composite(losses.squared_distance(y), chain), data["Y"], tol)

        return layer(forward, data)

    def objective(self, x):
        Y, weight, _ = self.wide.values()
        return np.sum((x - Y) ** 2, axis=1) / 2 + weight * abs(np.diff(x)).sum(axis=1)

    @functools.cached_property
    def exact(self):
        Y, weight, target = self.wide.values()
        x = oracles.total_variation(Y, weight)
        return Answer(x, gradient=oracles.total_variation_gradient(x, 2 * (x - target)))


def advance(data: Data, state: Any, plan: Any, push: Any) -> Any:
    """The next state, under the plan's first forces."""
    return data["A"] @ state + data["B"] @ plan[: data["B"].shape[1]] + push


def closed_loop(data: Data, decide: Callable[[Any, Any], tuple], memory: Any) -> Answer:
    """A `scan` from rest. `decide(state, memory)` gives a plan, its status and the next memory."""

    def step(carry: tuple, push: Any) -> tuple:
        plan, status, memory = decide(*carry)
        return (advance(data, carry[0], plan, push), memory), Answer(plan, status, None, carry[0])

    return jax.lax.scan(step, (jnp.zeros_like(data["pushes"][0]), memory), data["pushes"])[1]


def host_loop(data: Data, decide: Callable[[np.ndarray], np.ndarray]) -> Answer:
    """`closed_loop` in Python, for a `decide` that gives the plan alone."""
    states, plans = [np.zeros_like(data["pushes"][0])], []
    for push in data["pushes"]:
        plans.append(decide(states[-1]))
        states.append(advance(data, states[-1], plans[-1], push))
    return Answer(np.array(plans), states=np.array(states[:-1]))


class Control(Job):
    """Model predictive control of masses on springs, each solve starting from the last.

    At the state s, the plan u minimises ½uᵀQu + (Cs)ᵀu with |u| ≤ FORCE and |Gu + Hs| ≤ REACH.
    """

    def draw(self, rng, scaled):
        m, horizon, steps = map(scaled, (5, 12, 200))
        one, zero = np.eye(m), np.zeros((m, m))
        springs = np.eye(m, k=-1) - 2 * one + np.eye(m, k=1)
        rates = np.block([[zero, one, zero], [springs, zero, one], [zero, zero, zero]])
        A, B = np.split(scipy.linalg.expm(rates / 2)[: 2 * m], [2 * m], axis=1)
        # Each predicted state, as a map of the present one and the plan.
        maps = [np.eye(2 * m, (2 + horizon) * m)]
        for k in range(horizon):
            maps.append(A @ maps[-1] + B @ np.eye(m, (2 + horizon) * m, (2 + k) * m))
        H, G = np.split(np.vstack(maps[1:]), [2 * m], axis=1)
        pushes = np.pad(rng.uniform(-0.5, 0.5, (steps, m)), ((0, 0), (m, 0)))
        Q = G.T @ G + np.eye(horizon * m) / 10
        return {"A": A, "B": B, "G": G, "H": H, "Q": Q, "C": G.T @ H, "pushes": pushes}

    def program(self, data, tol):
        def decide(state, last):
            drift = data["H"] @ state
            problem = composite(
                losses.quadratic(data["Q"], data["C"] @ state),
                penalties.box(-FORCE, FORCE),
                penalties.box(-REACH - drift, REACH - drift) @ data["G"],
            )
            solution = jadmm.solve(problem, tol=tol, init=last)
            return solution.x, solution.status, solution

        return closed_loop(data, decide, decide(jnp.zeros_like(data["pushes"][0]), None)[2])

    @functools.cached_property
    def _oracle(self) -> oracles.Program:
        rows = np.vstack([np.eye(len(self.wide["Q"])), self.wide["G"]])
        return oracles.Program(self.wide["Q"], np.vstack([rows, -rows]))

    def _bounds(self, state: np.ndarray) -> np.ndarray:
        forces, drift = np.full(len(self.wide["Q"]), FORCE), self.wide["H"] @ state
        return np.concatenate([forces, REACH - drift, forces, REACH + drift])

    def _plan(self, state: np.ndarray) -> np.ndarray:
        return self._oracle.solve(self.wide["C"] @ state, self._bounds(state))[0]

    @functools.cached_property
    def exact(self):
        return host_loop(self.wide, self._plan)

    def lane_gaps(self, answer):
        """Each plan's gap at the state that it was made for, relative to the free minimum."""
        states, plans = np.asarray(answer.states, float), np.asarray(answer.x, float)
        if not np.isfinite(states).all():
            return np.full(len(states), np.inf)
        Q, q, h = self.wide["Q"], states @ self.wide["C"].T, np.array([*map(self._bounds, states)])
        found, least, resting = (
            _program_objective(Q, q, x, x @ self._oracle.G.T - h)
            for x in (plans, np.array([*map(self._plan, states)]), 0 * plans)
        )
        return abs(found - least) / np.maximum(resting, 1e-30)

    def gap(self, answer):
        """That of the whole run's cost, which an inexact controller may miss on either side."""
        cost, exact = (np.sum(np.asarray(a.states, float) ** 2) for a in (answer, self.exact))
        return float(_gaps(cost, exact))


JOBS: dict[str, type[Job]] = {
    "unmixing": Unmixing,
    "sparse_codes": SparseCodes,
    "bootstrap": Bootstrap,
    "program_layer": ProgramLayer,
    "signal_layer": SignalLayer,
    "control": Control,
}
