"""The default on trends, long signals, graphs and pictures."""

import cvxpy as cp
import jax
import jax.extend
import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from experiments.benchmarks import signals
from experiments.context import Context
from jadmm import losses, operators, penalties
from jadmm.estimators import TrendFilter
from jadmm.penalties.total_variation import LONG
from tests.marks import full, in_full

N = 400
RNG = np.random.default_rng(0)
POINTS = np.cumsum(RNG.uniform(0.2, 1.8, N))
Y = np.sin(4 / (POINTS / N + 0.15)) + 0.2 * RNG.normal(size=N)
WEIGHTS = RNG.lognormal(size=N) * (RNG.random(N) < 0.8) * (abs(np.arange(N) - 200) > 15)


def differences(size, order, points=None):
    matrix = sp.eye(size, format="csr")
    for k in range(order):
        if k and points is not None:
            matrix = sp.diags(k / (points[k:] - points[:-k])).tocsr() @ matrix
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def excess(x, objective, constraints=lambda x: []):
    """The relative amount by which the objective at x is above that at Clarabel's point."""
    variable = cp.Variable(np.shape(x))
    problem = cp.Problem(cp.Minimize(expression := objective(variable)), constraints(variable))
    problem.solve("CLARABEL")
    least, variable.value = expression.value, np.asarray(x, float)
    return expression.value / least - 1


@pytest.mark.parametrize("order", [2, *in_full(1, 3, 4)])
def test_an_uneven_trend_with_missing_points_takes_tens_of_steps(order):
    matrix = differences(N, order, POINTS)
    for weight in (0.1, 10.0**order):
        term = penalties.l1(weight) @ operators.difference(N, order, points=POINTS)
        found = jadmm.solve(
            jadmm.composite(losses.squared_distance(Y, sample_weight=WEIGHTS), term)
        )

        def objective(x, weight=weight):
            return WEIGHTS @ (x - Y) ** 2 / 2 + weight * cp.norm1(matrix @ x)

        assert found.converged
        assert found.iterations < 50
        assert excess(found.x, objective) < 1e-5


@full
@pytest.mark.parametrize(("dtype", "accuracy"), [("float32", 1e-3), ("float64", 1e-5)])
def test_a_light_trend_is_carried_past_the_last_seen_point(dtype, accuracy):
    seen, matrix = 1.0 * (np.arange(N) < N - 30), differences(N, 3)
    for scale in (1e2, 1e3, 1e8):
        loss = losses.squared_distance((scale * Y).astype(dtype), sample_weight=seen)
        found = jadmm.solve(jadmm.composite(loss, penalties.l1(1.0) @ operators.difference(N, 3)))
        # The fit to the seen points is all but y, and past them it needs no further knot.
        assert found.converged
        assert float(found.objective) < (1 + accuracy) * scale * abs(matrix @ Y)[:-30].sum()


@full
@pytest.mark.parametrize("loss", ["absolute", "huber"])
def test_a_robust_trend_under_a_bound(loss):
    y, matrix = Y + 5.0 * (np.arange(N) % 25 == 0), differences(N, 2)
    fit = getattr(losses, loss)(operators.identity(N), y, reduction="sum")
    term = penalties.l1(20.0) @ operators.difference(N, 2)
    found = jadmm.solve(jadmm.composite(fit, term, penalties.box(-0.5, np.inf)))

    def objective(x):
        misfit = cp.norm1(x - y) if loss == "absolute" else cp.sum(cp.huber(x - y)) / 2
        return misfit + 20 * cp.norm1(matrix @ x)

    assert found.converged
    assert found.x.min() == -0.5
    assert excess(found.x, objective, lambda x: [x >= -0.5]) < 1e-5


@pytest.mark.parametrize(
    "points", [[0.0, 2.0, 1.0], [0.0, 1.0, 1.0], [0.0, np.nan, 2.0], [0.0, 1.0]]
)
def test_points_must_rise(points):
    with pytest.raises(ValueError, match="points must"):
        operators.difference(3, 2, points=points)


@full
def test_a_cubic_trend_on_clustered_points_is_the_polynomial_under_a_heavy_weight():
    rng = np.random.default_rng(1)
    t = np.r_[1e-3 * rng.normal(size=300), rng.random(300)]
    y = np.sin(8 * t) + 0.2 * rng.normal(size=600)
    fit = TrendFilter(1e9, order=3).fit(t[:, None], y)
    assert fit.n_iter_ < 50
    np.testing.assert_allclose(
        fit.predict(t[:, None]), np.polyval(np.polyfit(t, y, 3), t), atol=1e-5
    )


def test_a_long_signal_meets_the_conditions_of_optimality():
    rng, t = np.random.default_rng(2), np.linspace(0, 1, LONG)
    staircase = np.repeat(rng.normal(size=16), LONG // 16) + rng.normal(size=LONG)
    for y in (staircase, t**2):  # The taut string runs out of steps on a slow ramp.
        term = penalties.l1(5.0) @ operators.difference(LONG)
        found = jadmm.solve(jadmm.composite(losses.squared_distance(y), term))
        x = np.asarray(found.x)
        sums, jumps = np.cumsum(x - y), np.sign(np.diff(x))
        assert found.converged
        assert abs(sums).max() <= 5 + 1e-8
        assert abs(sums[-1]) < 1e-8
        np.testing.assert_allclose(sums[:-1][jumps != 0], 5 * jumps[jumps != 0], atol=1e-8)


@full
@pytest.mark.parametrize("unseen", [0.0, 0.5])
def test_a_weighted_graph_with_a_hub(unseen):
    rng, size = np.random.default_rng(3), 2100
    near = np.column_stack(
        [np.arange(size - 7), np.arange(size - 7) + rng.integers(1, 8, size - 7)]
    )
    edges = np.r_[near, np.column_stack([np.zeros(300, int), rng.integers(1, size, 300)])]
    y, eye = np.arange(size) // 700 + 0.5 * rng.normal(size=size), sp.eye(size, format="csr")
    masses = rng.lognormal(size=size) * (rng.random(size) >= unseen)
    strengths = rng.uniform(0.5, 2, len(edges))
    term = penalties.l1(0.5) @ operators.graph(edges, size, weights=strengths)
    found = jadmm.solve(jadmm.composite(losses.squared_distance(y, sample_weight=masses), term))

    def objective(x):
        return (
            masses @ (x - y) ** 2 / 2
            + strengths @ cp.abs(eye[edges[:, 0]] @ x - x[edges[:, 1]]) / 2
        )

    assert found.converged
    assert excess(found.x, objective) < 1e-5
    assert len(np.unique(found.x)) < size / 2


PICTURE = np.kron(RNG.random((6, 6)), np.ones((8, 8))) + 0.1 * RNG.normal(size=(48, 48))


def variation(x):
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 48))])
    right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((48, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")]), axis=0))


@pytest.mark.parametrize("dtype", ["float64", *in_full("float32")])
def test_a_picture_ends_at_a_small_gap_unless_tol_is_given(dtype):
    term = penalties.l21(0.2) @ operators.gradient(PICTURE.shape)
    problem = jadmm.composite(losses.squared_distance(PICTURE.astype(dtype)), term)
    found, loose = jadmm.solve(problem), jadmm.solve(problem, tol=1e-3)
    assert found.converged
    assert found.iterations <= 10 * loose.iterations
    assert excess(found.x, lambda x: cp.sum_squares(x - PICTURE) / 2 + 0.2 * variation(x)) < 1e-5
    assert jadmm.solve(problem, init=found).iterations == 0
    tight = jadmm.solve(problem, tol=1e-5)
    assert max(tight.primal_residual, tight.dual_residual) <= 1e-5


@full
def test_inpainting_with_no_loss():
    seen = np.random.default_rng(4).random(PICTURE.shape) < 0.4
    pins = penalties.box(np.where(seen, PICTURE, -np.inf), np.where(seen, PICTURE, np.inf))
    nothing = losses.quadratic(0 * operators.identity(PICTURE.shape), 0 * PICTURE)
    term = penalties.l21(1.0) @ operators.gradient(PICTURE.shape)
    found = jadmm.solve(jadmm.composite(nothing, term, pins))
    assert found.converged
    assert excess(found.x, variation, lambda x: [x[seen] == PICTURE[seen]]) < 1e-5


@full
@pytest.mark.parametrize("name", ["long_signal", "trend", "map_denoising", "deblurring", "video"])
def test_a_benchmark_case_poses_its_objective(name, tmp_path):
    case = getattr(signals, name)(Context(None, tmp_path, quick=True))
    found = jadmm.solve(case.build(), tol=1e-4)
    value = case.objective(jax.tree.map(np.asarray, found.x))
    assert value == pytest.approx(float(found.objective), rel=1e-3)


def scan_lengths(jaxpr):
    """Of every scan that a platform other than the CPU would run."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            yield equation.params["length"]
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        platforms = equation.params.get("branches_platforms") or [None] * len(inner)
        for part, names in zip(inner, platforms, strict=True):
            if names != ("cpu",):
                yield from scan_lengths(part)


def _trend(y, order=2):
    term = penalties.l1(1.0) @ operators.difference(len(y), order)
    return jadmm.composite(losses.squared_distance(y), term)


def _fused_scad(y):
    X, term = jax.numpy.tile(y, (2000, 1)), penalties.scad(1.0) @ operators.difference(len(y))
    return jadmm.composite(losses.least_squares(X, y[:2000]), penalties.scad(1.0), term)


@pytest.mark.parametrize(
    ("build", "solver"),
    [
        (_trend, None),
        (lambda y: _trend(y, 1), None),
        pytest.param(_trend, jadmm.admm(), marks=full),
        pytest.param(_fused_scad, None, marks=full),
    ],
)
def test_no_loop_on_an_accelerator_is_as_long_as_the_data(build, solver):
    traced = jax.jit(lambda y: jadmm.solve(build(y), solver).x).trace(np.zeros(5000))
    assert max(scan_lengths(traced.jaxpr.jaxpr), default=0) <= 256  # A banded factor's runs.
    assert "stablehlo.while" in traced.lower(lowering_platforms=("tpu",)).as_text()
