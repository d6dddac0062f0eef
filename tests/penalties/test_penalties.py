"""The penalties' values and maps, against dense grids, cvxpy and the properties of any map."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from jadmm import composite, losses, operators, penalties
from jadmm.penalties.total_variation import total_variation_prox
from jadmm.problems import joint_prox
from tests import oracles

value = jax.jit(lambda penalty, x: penalty.value(x))
prox = jax.jit(lambda penalty, v, step: penalty.prox(v, step))

ENTRYWISE = [
    ("l1", ()),
    ("squared_l2", ()),
    ("l0", ()),
    ("l_half", ()),
    ("scad", (3.7,)),
    ("scad", (2.1,)),
    ("mcp", (3.0,)),
    ("mcp", (0.5,)),
    ("capped_l1", (0.2,)),
    ("capped_l1", (2.0,)),
    ("log_sum", (0.05,)),
    ("log_sum", (2.0,)),
]
# These hold each step at which SCAD's and MCP's scalar problems turn nonconvex, and its neighbours.
STEPS = [1e-3, 0.3, 0.5, 1.0, 1.1, 2.0, 2.699, 2.7, 2.701, 2.999, 3.0, 3.001, 3.7, 4.7, 10.0, 50.0]
POINTS = np.arange(-120, 121) / 10


@pytest.mark.parametrize(("name", "extra"), ENTRYWISE)
def test_map_beats_a_dense_grid_at_every_step(name, extra):
    grid = np.arange(-2400, 2401) / 200
    distance = (grid[None] - POINTS[:, None]) ** 2 / 2
    for w in (0.0, 0.3, 1.0):
        penalty, phi = getattr(penalties, name)(w, *extra), oracles.profile(name, w, *extra)
        assert_allclose(value(penalty, POINTS), phi(abs(POINTS)).sum(), rtol=1e-12)
        for step in STEPS:
            x = np.asarray(prox(penalty, POINTS, step))
            best = (distance + step * phi(abs(grid))).min(axis=1)
            assert np.all(step * phi(abs(x)) + (x - POINTS) ** 2 / 2 <= best + 1e-11), (w, step)


@pytest.mark.parametrize(("name", "extra"), ENTRYWISE[:5] + ENTRYWISE[6::2])
def test_weights_and_steps_may_differ_by_entry(name, extra):
    make = getattr(penalties, name)
    weights, steps = np.resize([0.0, 0.3, 1.0], 241), np.resize([0.3, 0.3, 0.3, 9, 9, 9], 241)
    found = np.asarray(prox(make(weights, *extra), POINTS, steps))
    for k in range(6):
        alone = np.asarray(prox(make(float(weights[k]), *extra), POINTS, float(steps[k])))
        assert_allclose(found[k::6], alone[k::6], rtol=1e-12)
    single = prox(make(weights, *extra), POINTS.astype(np.float32) + 0.013, steps)
    assert single.dtype == np.float32
    assert_allclose(single, prox(make(weights, *extra), POINTS + 0.013, steps), atol=2e-5)


@pytest.mark.parametrize(("name", "extra"), ENTRYWISE[:5] + ENTRYWISE[6::2])
def test_derivatives_of_a_map_match_finite_differences(name, extra):
    v = np.array([0.0, 0.013, -0.62, 0.93, -1.71, 2.53, 8.0])

    def total(scale, w):
        return jnp.sum(getattr(penalties, name)(w, *extra).prox(scale * v, 0.8) * v)

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    by_scale = (both(1 + 1e-6, 0.5)[0] - both(1 - 1e-6, 0.5)[0]) / 2e-6
    by_weight = (both(1.0, 0.5 + 1e-6)[0] - both(1.0, 0.5 - 1e-6)[0]) / 2e-6
    assert_allclose(both(1.0, 0.5)[1], (by_scale, by_weight), atol=1e-6)


@pytest.mark.parametrize(("name", "extra"), ENTRYWISE[:5] + ENTRYWISE[6::2])
def test_majorant_touches_at_its_point_and_lies_above(name, extra):
    z = np.array([0.0, 0.1, -0.2, 0.9, -2.0, 7.0])
    w = np.array([0.7, 0.7, 0.7, 0.0, 0.7, 0.7])
    convex, slope = jax.jit(lambda p, z: p.majorant(z))(getattr(penalties, name)(w, *extra), z)
    assert convex.convex
    phi = oracles.profile(name, w, *extra)
    moves = (np.eye(6)[:, None] * np.append(POINTS, [0, 1e-4, -1e-4])[:, None]).reshape(-1, 6)
    u = z + moves
    bound = np.asarray(jax.vmap(value, (None, 0))(convex, u)) - u @ np.asarray(slope)
    gap = bound - phi(abs(u)).sum(1)
    assert np.all(gap >= gap[120] - 1e-12)  # Row 120 is u = z.


GROUPS, OVERLAPPING = [[0, 3], [4, 1, 2]], [[0, 1, 2], [2, 3], [3, 4, 0]]
CONVEX = {
    "l1": lambda: penalties.l1([1, 0, 2, 1, 0.5, 3]),
    "squared_l2": lambda: penalties.squared_l2(0.7),
    "groups": lambda: penalties.group_l2([1.0, 0.4], GROUPS),
    "overlapping": lambda: penalties.group_l2([1.0, 0.4, 2.0], OVERLAPPING),
    "l21_columns": lambda: penalties.l21([1.0, 0.3]),
    "l21_rows": lambda: penalties.l21(0.8, axis=1),
    "nonnegative": penalties.nonnegative,
    "box": lambda: penalties.box([-1, 0, -np.inf, 2, 0, 0], 2.0),
    "l2_ball": lambda: penalties.l2_ball(1.5),
    "simplex": penalties.simplex,
}
CVXPY = {
    "l1": lambda x: (np.array([1, 0, 2, 1, 0.5, 3]) @ cp.abs(x), []),
    "squared_l2": lambda x: (0.7 * cp.sum_squares(x), []),
    "groups": lambda x: (cp.norm(x[GROUPS[0]]) + 0.4 * cp.norm(x[GROUPS[1]]), []),
    "overlapping": lambda x: (
        sum(w * cp.norm(x[g]) for w, g in zip([1, 0.4, 2], OVERLAPPING, strict=True)),
        [],
    ),
    "l21_columns": lambda x: (cp.norm(x[:, 0]) + 0.3 * cp.norm(x[:, 1]), []),
    "l21_rows": lambda x: (0.8 * cp.sum(cp.norm(x, axis=1)), []),
    "nonnegative": lambda x: (cp.Constant(0), [x >= 0]),
    "box": lambda x: (cp.Constant(0), [x <= 2, x[[0, 1, 3, 4, 5]] >= np.array([-1, 0, 2, 0, 0])]),
    "l2_ball": lambda x: (cp.Constant(0), [cp.norm(x) <= 1.5]),
    "simplex": lambda x: (cp.Constant(0), [x >= 0, cp.sum(x) == 1]),
}


@functools.cache
def convex_case(name):
    return CONVEX[name](), (6, 2) if name.startswith("l21") else (6,)


@pytest.mark.parametrize("name", CONVEX)
def test_convex_map_matches_cvxpy(name):
    penalty, shape = convex_case(name)
    v, x = 2 * np.random.default_rng(1).standard_normal(shape), cp.Variable(shape)
    expression, constraints = CVXPY[name](x)
    best = oracles.clarabel(0.9 * expression + cp.sum_squares(x - v) / 2, constraints, 1e-9)
    x.value = found = np.asarray(prox(penalty, v, 0.9))
    assert_allclose(value(penalty, found), expression.value, rtol=1e-12)
    assert_allclose(0.9 * expression.value + np.sum((found - v) ** 2) / 2, best, rtol=1e-7)


@pytest.mark.parametrize("name", CONVEX)
@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(data=st.data(), step=st.floats(1e-3, 1e3))
def test_convex_map_is_firmly_nonexpansive_and_gives_a_subgradient(name, data, step):
    penalty, shape = convex_case(name)
    points = arrays(float, shape, elements=st.floats(-100, 100, allow_subnormal=False))
    u, v = data.draw(points), data.draw(points)
    p, q = (np.asarray(prox(penalty, point, step)) for point in (u, v))
    assert np.sum((p - q) ** 2) <= np.vdot(p - q, u - v) + 1e-8
    at_p, at_q = float(value(penalty, p)), float(value(penalty, q))
    assert np.isfinite(at_p)
    assert step * (at_q - at_p) >= np.vdot(u - p, q - p) - 1e-8


def test_penalties_with_like_fields_are_different_structures():
    # Otherwise `jit` may run the program that it compiled for one on the other.
    assert jax.tree.structure(penalties.scad(1.0)) != jax.tree.structure(penalties.mcp(1.0))


def test_known_values():
    weighted = penalties.l1([1, 0, 2])
    assert value(weighted, np.array([1, -2, 3])) == 7
    assert_array_equal(prox(weighted, np.array([1, -2, 3]), 1.0), [0, -2, 1])
    for v, expected in [((0.3, 0.4), (0.3, 0.4)), ((0, 0), (0, 0)), ((3, 4), (0.6, 0.8))]:
        assert_allclose(prox(penalties.l2_ball(1), np.array(v, float), 1.0), expected)
    assert_array_equal(prox(penalties.mcp(1, a=3), np.array([3.4, 3.5]), 4.0), [0, 3.5])
    assert value(penalties.nonnegative(), np.array([1.0, -1e-300])) == np.inf


@pytest.mark.parametrize("name", ["groups", "overlapping", "l21_rows", "l2_ball"])
def test_a_zero_group_maps_to_zero_with_a_finite_gradient(name):
    penalty, shape = convex_case(name)
    assert_array_equal(prox(penalty, np.zeros(shape), 1.0), 0)
    slope = jax.jit(jax.grad(lambda v: jnp.sum(penalty.prox(v, 1.0)) + penalty.value(v)))
    assert np.isfinite(slope(np.zeros(shape))).all()


def test_derivative_of_the_overlapping_map_matches_finite_differences():
    v, direction = np.random.default_rng(2).standard_normal((2, 6))

    def total(t, w):
        return jnp.sum(penalties.group_l2(w, OVERLAPPING).prox(v + t * direction, 1.0) ** 2)

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    for w in (0.2, 0.9):
        by_point = (both(1e-6, w)[0] - both(-1e-6, w)[0]) / 2e-6
        by_weight = (both(0.0, w + 1e-6)[0] - both(0.0, w - 1e-6)[0]) / 2e-6
        assert_allclose(both(0.0, w)[1], (by_point, by_weight), atol=1e-6)


@pytest.mark.parametrize("name", CONVEX)
def test_a_map_passes_nan_on_and_ends(name):
    penalty, shape = convex_case(name)
    assert np.isnan(prox(penalty, np.full(shape, np.nan), 1.0)).all()


@pytest.mark.parametrize(("name", "extra"), ENTRYWISE)
def test_an_entrywise_map_passes_nan_on(name, extra):
    penalty, v = getattr(penalties, name)(1.0, *extra), np.full(241, np.nan)
    assert np.isnan(prox(penalty, v, 1.0)).all() and np.isnan(prox(penalty, v, 50.0)).all()
    assert np.isnan(value(penalty, v))


def fit(term):
    return composite(losses.squared_distance(np.zeros(4)), term)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: penalties.l1(-1), "weight w.*at least 0"),
        (lambda: penalties.l1([1, np.nan]), "weight w must be finite"),
        (lambda: penalties.scad(np.inf), "weight w must be finite"),
        (lambda: penalties.l1("big"), "w must hold real numbers"),
        (lambda: penalties.l1(None), "w must"),
        (lambda: penalties.scad(1, a=2), "a must be.*greater than 2"),
        (lambda: penalties.mcp(1, a=0), "a must be.*greater than 0"),
        (lambda: penalties.capped_l1(1, 0), "theta"),
        (lambda: penalties.log_sum(1, -1), "theta"),
        (lambda: penalties.box(1, 0), "lo <= hi"),
        (lambda: penalties.box(np.nan, 0), "no NaN"),
        (lambda: penalties.box([0, 0], [1, 1, 1]), "lo.*shape"),
        (lambda: penalties.box([0, 0], np.ones((2, 3))), "lo.*shape"),
        (lambda: penalties.l2_ball(-1), "radius"),
        (lambda: penalties.l2_ball([1, 2]), "radius r must be a number"),
        (lambda: penalties.l21(1, axis=0.5), "axis"),
        (lambda: penalties.l21(1, axis=2).value(np.ones((2, 2))), "axis 2 is out of range"),
        (lambda: penalties.group_l2(1, [[0, -1]]), "groups must hold indices"),
        (lambda: penalties.group_l2(1, [[0.5]]), "groups must hold integers"),
        (lambda: penalties.group_l2(1, [0, 0, 1]), "lists of indices"),
        (lambda: penalties.group_l2(1, 3), "lists of indices"),
        (lambda: penalties.group_l2([1, 2], [[0]]), "w must be a number or one for each"),
        (lambda: fit(penalties.group_l2(1, [[0, 4]])), "groups hold the index 4"),
        (lambda: fit(penalties.l1([1, 2])), r"terms\[0\].*w has shape \(2,\)"),
        (lambda: fit(penalties.l1(np.ones((4, 1)))), r"w has shape \(4, 1\)"),
        (lambda: fit(penalties.l1(1) @ operators.difference(5)), r"difference\(5\)"),
        (lambda: fit(penalties.l1(1) @ operators.identity(5)), r"identity expects"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


SIGNALS = {
    "noise": lambda rng: rng.standard_normal(200),
    "walk": lambda rng: np.cumsum(rng.standard_normal(200)),
    "ties": lambda rng: rng.integers(0, 3, 200).astype(float),
    "ramp": lambda rng: np.arange(200.0) ** 2 / 500,
    "zigzag": lambda rng: (-1.0) ** np.arange(200) * np.arange(200) / 20,
    "offset": lambda rng: 1e3 + np.repeat(rng.standard_normal(10), 20),
}
fused_map = jax.jit(total_variation_prox)


@pytest.mark.parametrize("signal", SIGNALS)
def test_total_variation_map_is_exact_from_any_guess(signal):
    rng = np.random.default_rng(0)
    v = SIGNALS[signal](rng)
    for scale in (1e-3, 0.5, 7.0, 1e4):
        for w in (np.full(199, scale), scale * rng.random(199) * (rng.random(199) > 0.1)):
            for guess in (np.zeros(199), rng.integers(-1, 2, 199).astype(float)):
                x, dual, _ = map(np.asarray, fused_map(v, w, guess))
                # The optimality conditions, which also demand exactly equal runs.
                sums, jumps = np.cumsum(x - v), np.diff(x)
                assert_allclose(np.append(dual, 0), sums, atol=1e-8)
                assert np.all(abs(dual) <= w + 1e-8)
                assert np.all(w * abs(jumps) - dual * jumps <= 1e-9 * abs(jumps) + 1e-11 * w)
            single = fused_map(*(a.astype(np.float32) for a in (v, w, guess)))[0]
            assert_allclose(single, x, atol=2e-6 * (abs(v).max() + min(scale, 100)))


WEIGHTS = np.linspace(0, 1, 12)
BLOCKS = [[0, 1, 2], [5, 6, 7, 8]]
TERMS = {
    "chain": lambda x: (penalties.l1(0.4) @ operators.difference(12), 0.4 * cp.tv(x)),
    "l1": lambda x: (penalties.l1(0.3), 0.3 * cp.norm1(x)),
    "weighted": lambda x: (penalties.l1(WEIGHTS), WEIGHTS @ cp.abs(x)),
    "ridge": lambda x: (penalties.squared_l2(0.2), 0.2 * cp.sum_squares(x)),
    "groups": lambda x: (penalties.group_l2(1.0, BLOCKS), sum(cp.norm(x[g]) for g in BLOCKS)),
    "box": lambda x: (penalties.box(0.1, 1.0), [x >= 0.1, x <= 1]),
    "positive": lambda x: (penalties.nonnegative(), [x >= 0]),
}


@pytest.mark.parametrize(
    "names",
    [
        "chain",
        "l1 chain",
        "box ridge l1 chain",
        "chain positive l1",
        "ridge weighted box",
        "groups weighted",
    ],
)
def test_joint_map_and_its_multipliers_match_cvxpy(names):
    x, v = cp.Variable(12), 2 * np.random.default_rng(3).standard_normal(12)
    terms, parts = zip(*(TERMS[name](x) for name in names.split()), strict=True)
    constraints = [c for part in parts if isinstance(part, list) for c in part]
    total = sum(part for part in parts if not isinstance(part, list))
    oracles.clarabel(0.7 * total + cp.sum_squares(x - v) / 2, constraints, 1e-9)
    problem = composite(losses.squared_distance(v), *terms)

    @jax.jit
    def run(problem, v):
        found, duals, _ = joint_prox.prox(
            problem, v, jnp.asarray(0.7), joint_prox.init_memory(problem, v)
        )
        pairs = list(zip(problem.terms, problem.split(found), duals, strict=True))
        return found, problem.pull(duals), [t.penalty.prox(z + d, 1.0) - z for t, z, d in pairs]

    found, pulled, not_subgradient = run(problem, v)
    assert_allclose(found, x.value, atol=1e-4 if "groups" in names else 1e-6)
    assert_allclose(found + 0.7 * pulled, v, atol=1e-12)
    assert_allclose(np.concatenate(not_subgradient), 0, atol=1e-12)


@pytest.mark.parametrize("names", ["chain weighted", "chain groups", "groups box", "chain chain"])
def test_terms_whose_maps_do_not_compose_have_no_joint_map(names):
    terms = [TERMS[name](cp.Variable(12))[0] for name in names.split()]
    assert joint_prox.order(composite(losses.squared_distance(np.zeros(12)), *terms)) is None
