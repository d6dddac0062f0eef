"""One problem for each route of the default solver, and one solve for each algorithm."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jadmm
from jadmm import composite, losses, models, operators, penalties
from jadmm.penalties import l1

Build = Callable[[Callable[..., np.ndarray]], jadmm.Problem]


def _fit(noise: Any, rows: int, columns: int, loss: Any = losses.least_squares) -> Any:
    X = noise(rows, columns)
    y = X[:, :6].sum(axis=1) + noise(rows) / 2
    return loss(X, np.sign(y) if loss in (losses.hinge, losses.logistic) else y)


def _fused(noise: Any, rows: int, columns: int, penalty: Any = l1, **options: Any) -> Any:
    chain = penalty(0.1) @ operators.difference(columns)
    return composite(_fit(noise, rows, columns, **options), penalty(0.1), chain)


def _sparse(noise: Any) -> Any:
    X = noise(300, 2500)
    X = scipy.sparse.csr_array(X * (X > 2.3))
    return composite(losses.logistic(X, noise(300) > 0, intercept=True), l1(0.01))


def _denoising(y: np.ndarray, term: Any) -> Any:
    return composite(losses.squared_distance(y), term)


def _functions(noise: Any) -> Any:
    A, B, y = noise(30, 8), noise(5, 8), noise(30)
    loss = losses.from_function(lambda x: jnp.mean((A @ x - y) ** 2), 0 * A[0], convex=True)
    return composite(loss, l1(0.05) @ operators.from_function(lambda x: B @ x, A[0]))


def _program(noise: Any) -> Any:
    A = noise(6, 12)
    b = A @ abs(noise(12))
    loss = losses.quadratic(A.T @ A, abs(noise(12)))
    return composite(loss, penalties.box(b, b) @ A, penalties.nonnegative())


def _decomposition(noise: Any) -> Any:
    y = noise(1200)
    trend, spikes = operators.parts((y, y))
    loss = losses.least_squares(trend + spikes, y, reduction="sum")
    return composite(loss, l1(5.0) @ operators.difference(1200, 2) @ trend, l1(1.0) @ spikes)


def _fourier(noise: Any) -> Any:
    scanner = operators.mask(noise(32, 32) > 0) @ operators.fft((32, 32))
    loss = losses.least_squares(scanner, scanner @ noise(32, 32), reduction="sum")
    return composite(loss, l1(0.3) @ operators.wavelet((32, 32), "db2"))


def _pursuit(noise: Any) -> Any:
    return jadmm.separable([jadmm.block(l1(1.0), noise(12, 10)) for _ in "ab"], noise(12))


ROUTES: dict[str, Build] = {
    "working_sets": lambda noise: composite(_fit(noise, 400, 800), l1(0.1)),
    "sparse_working_sets": _sparse,
    "search_on_sets": lambda noise: _fused(noise, 100, 400, penalties.scad),
    "search": lambda noise: _fused(noise, 40, 12, penalties.mcp),
    "annealing": lambda noise: composite(
        _fit(noise, 700, 400), penalties.scad(0.1) @ operators.difference(400, 2)
    ),
    "newton": lambda noise: _fused(noise, 60, 12, loss=losses.logistic),
    "dual_newton": lambda noise: _fused(noise, 30, 200),
    "undecided_samples": lambda noise: composite(_fit(noise, 9000, 30, losses.hinge), l1(0.01)),
    "sample_dual": lambda noise: composite(
        _fit(noise, 60, 400, losses.hinge), penalties.squared_l2(0.1)
    ),
    "program": _program,
    "signal": lambda noise: _denoising(noise(5000), l1(2.0) @ operators.difference(5000)),
    "trend": lambda noise: _denoising(noise(5000), l1(5.0) @ operators.difference(5000, 2)),
    "sparse_factor": _decomposition,
    "picture": lambda noise: _denoising(
        noise(64, 64), penalties.l21(0.3) @ operators.gradient((64, 64))
    ),
    "functions": _functions,
    "fourier": _fourier,
    "multinomial": lambda noise: composite(
        losses.multinomial(noise(90, 8), np.arange(90) % 3),
        penalties.slope(np.linspace(0.03, 0, 24)),
    ),
    "cox": lambda noise: composite(
        losses.cox(noise(90, 8), noise(90), noise(90) > 0), penalties.l1_ball(0.3)
    ),
    "consensus": lambda noise: models.consensus([_fit(noise, 30, 8) for _ in "abc"], l1(0.1)),
    "projected_blocks": _pursuit,
    "low_rank": lambda noise: models.robust_pca(noise(100, 3) @ noise(3, 100)),
}
# Large enough to fill an accelerator.
LARGE: dict[str, Build] = {
    "large_picture": lambda noise: _denoising(
        np.kron(noise(16, 16), np.ones((128, 128), "f")) + noise(2048, 2048) / 2,
        penalties.l21(0.5) @ operators.gradient((2048, 2048)),
    ),
    "large_low_rank": lambda noise: models.robust_pca(
        noise(2000, 20) @ noise(20, 2000) + noise(2000, 2000) * (noise(2000, 2000) > 1.6) * 20
    ),
}
_COMPOSITE = "admm", "ladmm", "ada_ladmm", "la_admm", "gist", "inexact_admm"
_STOCHASTIC = "sadmm", "la_sadmm", "sag_admm", "saga_admm", "svrg_admm", "asvrg_admm"
ALGORITHMS: dict[str, Build] = {
    **dict.fromkeys((*_COMPOSITE, *_STOCHASTIC), lambda noise: _fused(noise, 60, 12)),
    **dict.fromkeys(("ladmap", "ladmpsap"), _pursuit),
}


def posed(name: str, dtype: Any) -> tuple[jadmm.Problem, jadmm.Solver | None]:
    """The problem of a route or an algorithm, on the default device, and the solver to name."""
    rng = np.random.default_rng(0)
    build = (ROUTES | LARGE | ALGORITHMS)[name]
    problem = build(lambda *shape: rng.normal(size=shape).astype(dtype))
    return problem, getattr(jadmm, name)() if name in ALGORITHMS else None
