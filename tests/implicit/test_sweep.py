"""Forward and reverse derivatives over the catalogue, against seeded one-sided differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, operators, penalties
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


UNROLLED = {
    "admm": lambda b: jadmm.admm(b, relaxation=b + 0.5),
    "ladmm": lambda b: jadmm.ladmm(b, delta=4 * b),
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
        state = jax.lax.fori_loop(0, 5, lambda _, s: solver.step(problem, s), solver.init(problem))
        return state.x

    check = differentiated(stepped)
    for weights in ([0.05, 0.05], [0.0, 0.05]):
        check((X, Y, weights, 1.0), (X[::-1], Y[::-1], [0.3, 0.2], 0.5))
