"""Forward and reverse derivatives over the catalogue, against seeded one-sided differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, models, operators, penalties, wrappers
from jadmm.penalties.total_variation import total_variation_prox
from tests.marks import full, in_full

RNG = np.random.default_rng(5)
X, Y, V = RNG.normal(size=(12, 6)), RNG.normal(size=12), RNG.normal(size=6)
TIED = np.array([1.3, 1.3, 0, 0, -1.3, 0.4])
GROUPS = [[0, 1], [2, 3], [4, 5]]


def differentiated(function):
    """A check of both modes at a point, along a direction that keeps it in the domain."""

    @jax.jit
    def both(point, direction):
        value, linear = jax.linearize(lambda p: jnp.sum(jnp.sin(1 + function(*p))), point)
        pulled = jax.linear_transpose(linear, point)(1.0)[0]
        return value, linear(direction), sum(map(jnp.vdot, pulled, direction))

    def check(point, direction, h=1e-6):
        point, direction = (tuple(np.asarray(a, float) for a in p) for p in (point, direction))
        moved = (
            tuple(np.asarray(a + k * h * d) for a, d in zip(point, direction, strict=True))
            for k in (0, 1, 2)
        )
        found = [both(p, direction) for p in moved]
        expected = (4 * found[1][0] - 3 * found[0][0] - found[2][0]) / (2 * h)
        assert_allclose(found[0][1:], expected, rtol=1e-4, atol=1e-6)

    return check


def as_map(make, shape=(6,)):
    return lambda w, v: make(w).prox(v.reshape(shape), 0.7)


MAPS = {
    "l1": as_map(penalties.l1),
    "squared_l2": as_map(penalties.squared_l2),
    "l21": as_map(lambda w: penalties.l21(w, axis=1), (3, 2)),
    "group_l2": as_map(lambda w: penalties.group_l2(w, GROUPS)),
    "grouped": as_map(lambda w: penalties.grouped(penalties.l1(w), GROUPS)),
    "scad": as_map(penalties.scad),
    "mcp": as_map(penalties.mcp),
    "capped_l1": as_map(lambda w: penalties.capped_l1(w, 1.0)),
    "log_sum": as_map(lambda w: penalties.log_sum(w, 1.0)),
    "l_half": as_map(penalties.l_half),
    "l0": as_map(penalties.l0),
    "slope": as_map(lambda w: penalties.slope(w * np.linspace(1, 0.5, 6))),
    "nuclear": as_map(penalties.nuclear, (3, 2)),
    "box": as_map(lambda w: penalties.box(-0.1 - w, 0.1 + w)),
    "l1_ball": as_map(penalties.l1_ball),
    "l2_ball": as_map(penalties.l2_ball),
    "nuclear_ball": as_map(penalties.nuclear_ball, (3, 2)),
    "shifted": as_map(lambda w: penalties.shifted(penalties.l1(0.3), w)),
    "multiple": as_map(lambda w: w * penalties.shifted(penalties.l1(1.0), 0.0)),
    "kl_divergence": as_map(lambda w: penalties.kl_divergence((w + 0.1) * np.arange(1.0, 7))),
    "l0_ball": lambda w, v: w * penalties.l0_ball(3).prox(v, 0.7),
    "spectral": as_map(lambda w: penalties.spectral(penalties.mcp(w)), (3, 2)),
    "simplex": lambda w, v: penalties.simplex().prox((1 + w) * v / 2, 0.7),
    "psd": lambda w, v: penalties.psd().prox(v[:4].reshape(2, 2) + (w + 0.2) * np.eye(2), 0.7),
    "log_det": lambda w, v: penalties.log_det().prox(v[:4].reshape(2, 2), 0.3 + w),
    "total variation": lambda w, v: total_variation_prox(v, w, jnp.zeros(5))[0],
}


@pytest.mark.parametrize("name", ["l1", *in_full(*list(MAPS)[1:])])
def test_a_proximal_map(name):
    check = differentiated(MAPS[name])
    check((0.4, V), (1.0, Y[:6]))
    check((0.4, TIED), (1.0, TIED))
    if name in ("l1_ball", "nuclear_ball"):  # At a radius of zero the side is that of zero.
        return
    check((0.0, V), (1.0, 0 * V))
    if name not in ("slope", "total variation"):  # A kink: any weight would tie equal entries.
        check((0.0, TIED), (1.0, 0 * V))
    check((0.0, 0 * V), (1.0, 0 * V))


LOSSES = {
    "least_squares": Y,
    "huber": Y,
    "absolute": Y,
    "quantile": Y,
    "epsilon_insensitive": Y,
    "logistic": Y > 0,
    "hinge": Y > 0,
    "squared_hinge": Y > 0,
    "poisson": np.round(abs(2 * Y)),
    "gamma": np.exp(Y),
    "binomial": abs(np.sin(Y)),
    "sigmoid": Y > 0,
    "multinomial": np.arange(12) % 3,
}


@full
@pytest.mark.parametrize("name", LOSSES)
def test_a_solution_in_the_numbers_of_its_loss(name):
    def solved(X, weights, ridge):
        loss = getattr(losses, name)(X, LOSSES[name], sample_weight=weights)
        problem = jadmm.composite(loss, penalties.squared_l2(ridge))
        return jadmm.solve(problem, jadmm.admm(0.3), tol=1e-13).x

    weights = np.where(np.arange(12) == 4, 0, 1 + Y**2)
    differentiated(solved)((X, weights, 0.1), (X[::-1], abs(Y), 0.1), h=1e-5)


def ridge(loss):
    return jadmm.composite(loss, penalties.squared_l2(0.1))


def penalised(operator, y, penalty=penalties.l1):
    return jadmm.composite(losses.squared_distance(y), penalty(0.2) @ operator)


def fitted(operator, y):
    return ridge(losses.least_squares(operator, y))


def with_number(name, key):
    loss = getattr(losses, name)
    return lambda A, w: ridge(loss(X, Y + A[:, 0], intercept=True, offset=A[:, 1], **{key: w[0]}))


def covariances(A):
    return jnp.stack([A[:6, :3].T @ A[:6, :3], A[6:, :3].T @ A[6:, :3]]) / 6


EDGES = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5)]
# Each takes a 12 x 6 matrix and six weights: all equal, or with a zero among them.
PROBLEMS = {
    "huber's delta": with_number("huber", "delta"),
    "quantile's q": with_number("quantile", "q"),
    "epsilon": with_number("epsilon_insensitive", "epsilon"),
    "cox": lambda A, w: ridge(
        losses.cox(A, np.arange(12) // 2, Y > -0.5, sample_weight=jnp.tile(w, 2))
    ),
    "quadratic": lambda A, w: jadmm.composite(losses.quadratic(A.T @ A, A[0]), penalties.l1(w)),
    "squared_distance": lambda A, w: ridge(losses.squared_distance(A[0], sample_weight=w)),
    "loss from_function": lambda A, w: jadmm.composite(
        losses.from_function(lambda x: jnp.sum(jnp.cosh(A @ x - Y)), np.zeros(6)), penalties.l1(w)
    ),
    "per_sample": lambda A, w: ridge(
        losses.per_sample(
            lambda x, row: jnp.cosh(row @ x - 1), np.zeros(6), A, sample_weight=jnp.tile(w, 2)
        )
    ),
    "matrix": lambda A, w: penalised(A[:3] * w[None], A[3]),
    "difference": lambda A, w: penalised(
        operators.difference(6, 2, points=jnp.cumsum(1 + w)), A[0]
    ),
    "graph": lambda A, w: jadmm.composite(
        losses.squared_distance(A[0]),
        penalties.l1(w / 2) @ operators.graph(EDGES, 6, weights=1 + w),
    ),
    "gradient": lambda A, w: penalised(w[0] * operators.gradient((4, 3)), A[:4, :3], penalties.l21),
    "wavelet": lambda A, w: penalised(w[0] * operators.wavelet((8,), "db2"), A[:8, 0]),
    "fft": lambda A, w: penalised(operators.fft((6,)), A[0] + w),
    "select": lambda A, w: penalised(operators.select([0, 2, 2], 6), A[0] + w),
    "mask": lambda A, w: penalised(operators.mask(V > 0), A[0] + w),
    "stack": lambda A, w: penalised(operators.stack(A[:2], operators.difference(6)), A[3] + w),
    "convolution": lambda A, w: fitted(operators.convolution(w[:3], (12,)), A[:, 0]),
    "left and right": lambda A, w: fitted(
        operators.left(A[:3, :2]) @ operators.right(w.reshape(2, 3)), A[3:6, :3]
    ),
    "operator from_function": lambda A, w: fitted(
        operators.from_function(lambda x: jnp.cumsum((w + 0.3) * x), (6,)), A[0]
    ),
    "robust_pca": lambda A, w: models.robust_pca(A[:4, :4], w[0] + 0.2),
    "matrix_completion": lambda A, w: models.matrix_completion(A[:4, :3], X[:4, :3] > -0.8, w[0]),
    "robust_regression": lambda A, w: models.robust_regression(A[:6, :2], A[:6, 2:5], w[0]),
    "low_rank_representation": lambda A, w: models.low_rank_representation(A[:3, :4], w[0]),
    "latent_lrr": lambda A, w: models.latent_lrr(A[:3, :3], w[0] / 2),
    "graphical_lasso": lambda A, w: models.graphical_lasso(
        covariances(A), w[0] / 3, fusion=w[2] / 9
    ),
    "consensus": lambda A, w: models.consensus(
        [losses.least_squares(A[i::2], Y[i::2]) for i in (0, 1)], penalties.l1(w / 4)
    ),
}


@full
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solution_in_the_numbers_of_a_loss_an_operator_or_a_model(name):
    def solved(A, w):
        problem = PROBLEMS[name](A, w)
        solver = jadmm.admm() if hasattr(problem, "terms") else None
        found = jadmm.solve(problem, solver, tol=1e-13, max_iter=20_000)
        # The optimal value is unique even where the blocks are not.
        unique = found.objective if name == "latent_lrr" else jax.tree.leaves(found.x)[0]
        return jnp.append(unique, found.objective)

    check = differentiated(solved)
    for weights in (np.full(6, 0.4), np.array([0.4, 0, 0.3, 0.5, 0.4, 0.6])):
        check((X, weights), (X[::-1], abs(V)), h=1e-5)


def stochastic(make):
    return lambda b: make(b, step_size=b / 9, batch_size=4, equilibrate=False)


UNROLLED = {
    "flat schedule": lambda b: jadmm.admm(lambda k: b + (b - 1) * k.astype(float)),
    "geometric": lambda b: wrappers.geometric(jadmm.admm(b), 1.1 * b),
    "average": lambda b: wrappers.average(jadmm.admm(b)),
    "sadmm": stochastic(jadmm.sadmm),
    "sag_admm": stochastic(jadmm.sag_admm),
    "saga_admm": stochastic(jadmm.saga_admm),
    "svrg_admm": stochastic(jadmm.svrg_admm),
    "asvrg_admm": stochastic(jadmm.asvrg_admm),
    "la_sadmm": lambda b: jadmm.la_sadmm(
        b, step_size=b / 9, batch_size=4, radius=9.0, length=2, equilibrate=False
    ),
    "admm": lambda b: jadmm.admm(b, relaxation=b + 0.5),
    "ladmm": lambda b: jadmm.ladmm(b, delta=4 * b),
    "ladmm, linearised": lambda b: jadmm.ladmm(b, delta=4.0, linearize_constraint=True),
    "ladmm, bound": lambda b: jadmm.ladmm(b, metric="bound"),
    "ada_ladmm": lambda b: jadmm.ada_ladmm(b, delta=4 * b, lipschitz=3.0),
    "la_admm": lambda b: jadmm.wrappers.stages(jadmm.ladmm(b, delta=4.0), length=2),
    "gist": lambda b: jadmm.gist(3 * b, rule="constant"),
}


@full
@pytest.mark.parametrize("name", UNROLLED)
def test_an_unrolled_algorithm_in_every_number(name):
    def stepped(X, y, w, b):
        terms = penalties.l1(w[0]), penalties.l1(w[1]) @ operators.difference(6)
        problem, solver = jadmm.composite(losses.least_squares(X, y), *terms), UNROLLED[name](b)
        start = solver.init(problem, key=jax.random.key(0))
        return jax.lax.fori_loop(0, 5, lambda _, s: solver.step(problem, s), start).x

    check = differentiated(stepped)
    for weights in ([0.05, 0.05], [0.0, 0.05]):
        check((X, Y, weights, 1.0), (X[::-1], Y[::-1], [0.3, 0.2], 0.5))


@full
@pytest.mark.parametrize("name", ["ladmap", "ladmpsap"])
def test_an_unrolled_method_for_blocks_in_every_number(name):
    def stepped(y, w, b):
        blocks = [
            jadmm.block(penalties.l1(w), X),
            jadmm.block(penalties.squared_l2(0.5), operators.identity(12)),
        ]
        found = jadmm.trace(jadmm.separable(blocks, y), getattr(jadmm, name)(b), 5)
        return jnp.concatenate(found.state.x, axis=None)

    check = differentiated(stepped)
    for weight in (0.3, 0.0):
        check((Y, weight, 1.0), (Y[::-1], 0.3, 0.5))


@full
def test_inexact_steps_have_a_forward_derivative():
    @jax.jit
    def stepped(t):
        problem = jadmm.composite(losses.least_squares(t * X, Y + t), penalties.l1(t / 20))
        return jadmm.trace(problem, jadmm.inexact_admm(t, optimizer=optax.sgd(0.1), steps=3), 5).x

    expected = (stepped(1 + 1e-6) - stepped(1 - 1e-6)) / 2e-6
    assert_allclose(jax.jacfwd(stepped)(1.0), expected, atol=1e-6)
