"""The stochastic methods, against NumPy transcriptions and Clarabel."""

import functools
import re
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jadmm
from experiments import datasets, graph_guided
from experiments.context import Context
from experiments.studies import stochastic_speed, xu2017_svm, zeng2023
from jadmm import Status, losses, operators, penalties, wrappers
from jadmm.algorithms.stochastic.sampling import integers
from tests.marks import full

N, P, WEIGHT = 101, 6, 0.03
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, P)) + RNG.normal(size=(N, 1))
TARGET = X @ [1.0, 1.0, 0.0, 0.0, -1.0, -1.0] + RNG.normal(size=N) + 1
LABELS = np.sign(TARGET)
D = np.diff(np.eye(P), axis=0)
F = np.vstack([np.eye(P), D])
DATA = Path(__file__).parents[3] / "shared" / "data"


def fused(loss, weight=WEIGHT):
    own, shared = np.broadcast_to(weight, 2)
    terms = penalties.l1(own), penalties.l1(shared) @ operators.difference(P)
    return jadmm.composite(loss, *terms)


def clarabel(kind, X=X, weights=None, weight=WEIGHT):
    x, b = cp.Variable(P), cp.Variable()
    weights = np.full(N, 1 / N) if weights is None else weights / weights.sum()
    margins = cp.multiply(LABELS, X @ x + b)
    each = cp.pos(1 - margins) if kind == "hinge" else cp.logistic(-margins)
    own, shared = np.broadcast_to(weight, 2)
    problem = cp.Problem(cp.Minimize(weights @ each + own * cp.norm1(x) + shared * cp.norm1(D @ x)))
    return problem.solve(cp.CLARABEL), x.value


@jax.jit
def advance(problem, solver, steps, key=None):
    state = solver.init(problem, key=key)
    return jax.lax.fori_loop(0, steps, lambda _, state: solver.step(problem, state), state)


def batches(state, steps, size):
    memory = state.memory
    while not hasattr(memory, "sampler"):
        memory = memory.inner
    draw = jax.vmap(lambda count: integers(memory.sampler.key, count, size, N))
    return np.asarray(jax.jit(draw)(jnp.arange(steps, dtype=jnp.int32)))


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def gradients(x):
    return (-LABELS / (1 + np.exp(LABELS * (X @ x))))[:, None] * X


NORM = np.linalg.norm(F, 2) ** 2


@pytest.mark.parametrize(
    ("method", "theta"), [("asvrg", 0.3), ("asvrg", "decay"), ("saga", 1), ("sag", 1)]
)
def test_variance_reduced_iterates_match_numpy(method, theta):
    eta, beta, size, length = 0.2, 0.5, 25, 4
    own = {"theta": theta, "epoch_length": length} if method == "asvrg" else {}
    solver = getattr(jadmm, f"{method}_admm")(beta, step_size=eta, batch_size=size, **own)
    state = advance(fused(losses.logistic(X, LABELS)), solver, 11)

    x = w = snapshot = np.zeros(P)
    u, table = np.zeros(len(F)), gradients(x) * (method == "saga")
    for t, batch in enumerate(batches(state, 11, size)):
        if method == "asvrg":
            snapshot = x if t % length == 0 else snapshot
            table = gradients(snapshot)
        v = (gradients(x) - table)[batch].mean(axis=0) + table.mean(axis=0)
        table[batch] = gradients(x)[batch]
        v = table.mean(axis=0) if method == "sag" else v
        share = 2 / (t // length + 2) if theta == "decay" else theta
        y = soft(F @ w + u, WEIGHT / beta)
        gamma = 1 + eta * beta * NORM / share
        w = w - eta / (gamma * share) * (v + beta * F.T @ (F @ w - y + u))
        x = share * w + (1 - share) * snapshot
        u = u + F @ w - y
    np.testing.assert_allclose(state.x, x, atol=1e-12)
    np.testing.assert_allclose(np.concatenate(state.multiplier), beta * u, atol=1e-12)


def numpy_sadmm(x, rates, beta, drawn, radius=np.inf):
    """Algorithm 3 of Xu et al. on the hinge loss, with their sign of λ. Returns the iterates."""
    center, y, dual, found = x, F @ x, np.zeros(len(F)), []
    for eta, batch in zip(rates, drawn, strict=True):
        g = -(X * (LABELS * (LABELS * (X @ x) < 1))[:, None])[batch].mean(axis=0)
        x = x - eta / (1 + eta * beta * NORM) * (g + F.T @ (beta * (F @ x - y) - dual))
        x = center + (x - center) * min(1, radius / np.linalg.norm(x - center))
        y = soft(F @ x - dual / beta, WEIGHT / beta)
        dual = dual - beta * (F @ x - y)
        found.append(x)
    return np.array(found)


@pytest.mark.parametrize(
    ("options", "rates"),
    [
        ({"step_size": 0.3, "decay": True}, 0.3 / np.sqrt(np.arange(1, 10))),
        ({"step_size": optax.linear_schedule(0.25, 0.75, 8)}, np.linspace(0.25, 0.75, 9)),
    ],
)
def test_sadmm_iterates_match_numpy(options, rates):
    state = advance(fused(losses.hinge(X, LABELS)), jadmm.sadmm(0.5, batch_size=3, **options), 9)
    expected = numpy_sadmm(np.zeros(P), rates, 0.5, batches(state, 9, 3))
    np.testing.assert_allclose(state.x, expected[-1], atol=1e-12)


def test_la_sadmm_stages_and_restarts_match_numpy():
    solver = jadmm.la_sadmm(0.5, step_size=0.3, batch_size=3, radius=0.2, length=3, count=2)
    state = advance(fused(losses.hinge(X, LABELS)), solver, 30)
    x, drawn = np.zeros(P), list(batches(state, 30, 3))
    for length, radius in ((3, 0.2), (12, 0.4)):
        for growth in (1, 2):
            stage, drawn = drawn[:length], drawn[length:]
            rates = [0.3 / growth] * length
            x = numpy_sadmm(x, rates, 0.5 * growth, stage, radius / growth).mean(axis=0)
    np.testing.assert_allclose(state.x, x, atol=1e-12)


def test_theorem_4_parameters():
    found = jadmm.la_sadmm_parameters(
        gap=2.0,
        accuracy=0.25,
        gradient_bound=3.0,
        subgradient_bound=0.1,
        operator_norm=2.0,
        sharpness=0.5,
        failure_probability=0.01,
    )
    expected = {"beta": 6.75, "step_size": 1 / 27, "radius": 4, "count": 3}
    expected["length"] = np.ceil(6912 * 9 * np.log(300) * 16 / 4)
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected)
    assert not found["restart"]
    assert jadmm.la_sadmm(**found).stochastic


def test_theta_of_one_is_svrg_and_a_key_fixes_the_run():
    problem, options = fused(losses.logistic(X, LABELS)), {"step_size": 0.2, "batch_size": 7}
    solvers = jadmm.svrg_admm(**options), jadmm.asvrg_admm(theta=1.0, **options)
    keys = jax.vmap(jax.random.key)(jnp.array([1, 2, 1]))
    plain, momentum = (jax.vmap(functools.partial(advance, problem, s, 50))(keys) for s in solvers)
    np.testing.assert_array_equal(plain.x, momentum.x)
    np.testing.assert_array_equal(plain.x[0], plain.x[2])
    assert abs(plain.x[0] - plain.x[1]).max() > 1e-4


VARIANTS = [
    (X, np.ones(N), WEIGHT),
    (X * 1e6, np.ones(N), WEIGHT * 1e6),
    (X * 1e-6, np.ones(N), WEIGHT * 1e-6),
    (X * np.geomspace(1e-4, 1e4, P), np.ones(N), (WEIGHT, 0.0)),
    (X, RNG.lognormal(0, 2, N) * (np.arange(N) > 9), WEIGHT),
]


@functools.cache
def optimum(kind, variant):
    # Scaling X and the weight together changes nothing, and Clarabel is surer without.
    return clarabel(kind, *VARIANTS[0 if variant < 3 else variant])


@pytest.mark.parametrize("method", ["svrg_admm", "asvrg_admm", "sag_admm", "saga_admm"])
def test_defaults_reach_clarabel_at_any_scale(method):
    steps = []
    for variant, (design, weights, weight) in enumerate(VARIANTS):
        loss = losses.logistic(design, LABELS, sample_weight=weights, intercept=True)
        solution = jadmm.solve(fused(loss, weight), getattr(jadmm, method)())
        assert solution.objective == pytest.approx(optimum("logistic", variant)[0], rel=1e-6)
        steps.append(int(solution.iterations))
        if variant == 0:
            zeros = abs(F @ optimum("logistic", 0)[1]) < 1e-6
            assert zeros.any()
            np.testing.assert_array_equal(F @ np.asarray(solution.x) == 0, zeros)
    assert steps[0] == steps[1] == steps[2]


@full
@pytest.mark.parametrize("solver", [jadmm.la_sadmm(), wrappers.average(jadmm.sadmm())])
def test_subgradient_methods_near_clarabel_on_the_hinge(solver):
    for variant, (design, weights, weight) in enumerate(VARIANTS):
        loss = losses.hinge(design, LABELS, sample_weight=weights, intercept=True)
        with pytest.warns(jadmm.ConvergenceWarning, match="MAX_ITER"):
            solution = jadmm.solve(fused(loss, weight), solver, max_iter=10_000)
        assert solution.objective == pytest.approx(optimum("hinge", variant)[0], rel=1e-2)


@full
def test_la_sadmm_gives_exact_zeros_and_meets_a_loose_tolerance():
    loss = losses.hinge(X, LABELS, sample_weight=np.ones(N), intercept=True)
    solution = jadmm.solve(fused(loss, 0.5), jadmm.la_sadmm(), max_iter=10_000, tol=0.05)
    assert solution.converged and not solution.x.any()


def test_a_batch_larger_than_the_data_is_the_full_gradient():
    problem = fused(losses.logistic(X, LABELS))
    state = advance(problem, jadmm.saga_admm(0.5, step_size=0.2, batch_size=1000), 5)
    x, u = np.zeros(P), np.zeros(len(F))
    for _ in range(5):
        y = soft(F @ x + u, WEIGHT / 0.5)
        x = x - 0.2 / (1 + 0.1 * NORM) * (gradients(x).mean(axis=0) + 0.5 * F.T @ (F @ x - y + u))
        u = u + F @ x - y
    np.testing.assert_allclose(state.x, x, atol=1e-12)


@full
def test_pytree_parameters_with_curvature_that_grows():
    counts = RNG.poisson(np.exp(3 + X[:, 0] / 2))

    def deviance(params, sample):
        level = sample["features"] @ params["w"] + params["b"]
        return jnp.exp(level) - sample["count"].astype(float) * level

    start = {"w": np.zeros(P), "b": 0.0}
    loss = losses.per_sample(deviance, start, {"features": X, "count": counts}, convex=True)
    term = penalties.l1(0.5) @ operators.from_function(lambda params: params["w"], start)
    solution = jadmm.solve(jadmm.composite(loss, term), jadmm.saga_admm())
    w, b = cp.Variable(P), cp.Variable()
    fit = cp.sum(cp.exp(X @ w + b) - cp.multiply(counts, X @ w + b)) / N
    cp.Problem(cp.Minimize(fit + 0.5 * cp.norm1(w))).solve(cp.CLARABEL)
    np.testing.assert_allclose(solution.x["w"], w.value, atol=1e-4)
    np.testing.assert_allclose(solution.x["b"], b.value, atol=1e-4)


@full
def test_scad_with_several_targets_and_ragged_rows_is_stationary():
    design = np.random.default_rng(2).normal(size=(N, 40))
    design[1:] *= abs(design[1:]) > 1.5
    noise = np.random.default_rng(3).normal(size=(N, 2))
    targets = design[:, :2] + 0.3 * noise
    loss = losses.least_squares(scipy.sparse.csr_array(design), targets)
    assert loss.design.by_row.rows is not None
    x = np.asarray(jadmm.solve(jadmm.composite(loss, penalties.scad(0.03)), jadmm.asvrg_admm()).x)
    gradient = design.T @ (design @ x - targets) / N
    slope = np.clip((3.7 * 0.03 - abs(x)) / 2.7, 0, 0.03)
    np.testing.assert_allclose(gradient[x != 0], -(np.sign(x) * slope)[x != 0], atol=1e-6)
    assert 0 < abs(gradient[x == 0]).max() <= 0.03 + 1e-6


def test_a_stream_of_batches_with_an_intercept():
    rng, truth = np.random.default_rng(1), np.array([1.0, 1.0, 0.0, 0.0, -1.0, -1.0])

    def batch(size):
        X = rng.normal(size=(size, P)) + 3
        return fused(losses.least_squares(X, X @ truth + 5, intercept=True), 1e-6)

    solver, first = jadmm.sadmm(batch_size=16), batch(16)
    state, step = jax.jit(solver.init)(first), jax.jit(solver.step)
    for size in [16] * 200 + [5]:
        state = step(batch(size), state)
    x, intercept = first.unpack(state.x)
    np.testing.assert_allclose(np.append(x, intercept), np.append(truth, 5), atol=1e-3)
    with pytest.raises(ValueError, match="batch_size of at least"):
        step(batch(17), state)


@full
def test_float32_sparse_zero_data_divergence_and_nan():
    design = scipy.sparse.csr_array((X * (abs(X) > 1)).astype(np.float32))

    @jax.jit
    def solve(y, step_size):
        solver = jadmm.saga_admm(step_size=step_size, batch_size=7)
        return jadmm.solve(fused(losses.least_squares(design, y, intercept=True)), solver)

    good, zero = solve(TARGET, 0.02), solve(0 * TARGET, 0.02)
    assert good.converged and good.x.dtype == np.float32
    assert zero.converged and not zero.x.any()
    wild = solve(TARGET, 2.0)
    assert wild.status == Status.DIVERGED and np.isfinite(wild.x).all()
    assert solve(TARGET * np.nan, 0.02).status == Status.INVALID_INPUT
    assert solve(TARGET, -1.0).status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("solver", "loss"),
    [(jadmm.saga_admm(batch_size=1), losses.logistic), (jadmm.la_sadmm(), losses.hinge)],
)
def test_steps_copy_nothing_of_the_size_of_the_data(solver, loss):
    problem = fused(loss(X, LABELS))

    def steps(problem, state):
        return jax.lax.fori_loop(0, 9, lambda _, state: solver.step(problem, state), state).x

    state = jax.eval_shape(solver.init, problem)
    program = jax.jit(steps).lower(problem, state).compile().as_text()
    loops = program[: program.index("ENTRY")]
    assert not re.search(rf"\[({N}|{4 * N})[\],]\S* copy\(", loops)


@pytest.mark.parametrize(
    ("solver", "loss", "message"),
    [
        (jadmm.svrg_admm(), losses.hinge(X, LABELS), "svrg_admm .* use sadmm, la_sadmm or admm"),
        (jadmm.sag_admm(), losses.absolute(X, TARGET), "sag_admm needs a smooth loss"),
        (jadmm.sadmm(), losses.squared_distance(np.ones(P)), "sum over samples.*admm or ladmm"),
        (jadmm.la_sadmm(), losses.quadratic(np.eye(P), np.ones(P)), "la_sadmm needs a sum"),
        (jadmm.sadmm([1.0, 2.0, 3.0]), losses.hinge(X, LABELS), "2 for the terms"),
    ],
)
def test_a_wrong_pairing_is_refused(solver, loss, message):
    with pytest.raises(ValueError, match=message):
        jadmm.solve(fused(loss), solver)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (jadmm.sadmm, "batch_size", 0),
        (jadmm.sadmm, "batch_size", 2.5),
        (jadmm.saga_admm, "step_size", -1.0),
        (jadmm.saga_admm, "step_size", [1.0, 2.0]),
        (jadmm.sag_admm, "beta", np.nan),
        (jadmm.svrg_admm, "epoch_length", 0),
        (jadmm.asvrg_admm, "theta", 0.0),
        (jadmm.asvrg_admm, "theta", "nesterov"),
        (jadmm.la_sadmm, "radius", 0.0),
    ],
)
def test_bad_parameters_are_named(method, name, value):
    with pytest.raises(ValueError, match=name):
        method(**{name: value})


@full
@pytest.mark.skipif(not (DATA / "a9a.npz").exists(), reason="needs the data sets")
def test_a9a_with_defaults():
    data = datasets.load("a9a", DATA)
    problem = graph_guided.problem(losses.logistic(data["X"], data["y"]), data["edges"], 1e-4)
    x = np.asarray(advance(problem, jadmm.asvrg_admm(), 25_000).x)
    jumps = x[data["edges"][:, 0]] - x[data["edges"][:, 1]]
    fit = np.logaddexp(0, -data["y"] * (data["X"] @ x)).mean()
    assert fit + 1e-4 * (abs(x).sum() + abs(jumps).sum()) == pytest.approx(0.3415020830, rel=1e-4)


@full
@pytest.mark.parametrize(
    ("study", "parts", "outputs"),
    [
        (zeng2023, ("fused", "parameters"), ["zeng2023_fused", "zeng2023_parameters"]),
        (xu2017_svm, ("gglasso",), ["xu2017_svm"]),
        (stochastic_speed, ("overhead",), ["stochastic_overhead"]),
    ],
)
def test_quick_studies(study, parts, outputs, tmp_path):
    study.run(Context(None, tmp_path, quick=True, only=parts))
    for name in outputs:
        table = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
        assert table.count("\n") > 2 and "nan" not in table
