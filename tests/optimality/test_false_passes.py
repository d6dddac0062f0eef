"""Points that look optimal and are not, and optimal ones that do not look it."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize

import jadmm
from jadmm import losses, operators, penalties
from tests import oracles
from tests.marks import full, in_full

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")

WAYS = [jadmm.solve, *in_full(jax.jit(jadmm.solve))]


def near_duplicates(seed, distance):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, 24))
    hidden = X[:, 1].copy()
    X[:, 1] = X[:, 0] + distance * hidden
    return np.float32(X), np.float32(X[:, 2] + hidden + 0.3 * rng.normal(size=40))


def least_deviation(X, y):
    """HiGHS's, on orthonormal columns."""
    (n, p), Q = X.shape, np.linalg.qr(X.astype(float))[0]
    rows, bounds = np.c_[Q, np.eye(n), -np.eye(n)], [(None, None)] * p + [(0, None)] * 2 * n
    return scipy.optimize.linprog(
        np.r_[np.zeros(p), np.ones(2 * n)], None, None, rows, y, bounds
    ).fun


@pytest.mark.parametrize("solve", WAYS)
@pytest.mark.parametrize(("seed", "distance"), [(3, 1e-5), (2, 3e-5), (4, 3e-6), (2, 1e-3)])
def test_a_loss_free_fit_claims_only_the_optimum_and_reports_its_own_value(solve, seed, distance):
    X, y = near_duplicates(seed, distance)
    found = solve(jadmm.composite(None, penalties.shifted(penalties.l1(1.0), y) @ X))
    value = abs(X.astype(float) @ np.asarray(found.x, float) - y).sum()
    assert float(found.objective) == pytest.approx(value, rel=3e-4)
    assert not found.converged or value < 1.003 * least_deviation(X, y)
    assert found.converged or distance < 1e-3 or solve is not jadmm.solve


@pytest.mark.parametrize("solve", [jax.jit(jadmm.solve), *in_full(jadmm.solve)])
@pytest.mark.parametrize("dtype", [np.float32, *in_full(np.float64)])
def test_an_exact_fit_has_converged(solve, dtype):
    t = np.linspace(0, 1, 10_000, dtype=dtype)
    found = solve(jadmm.composite(losses.absolute(t[:, None], 2 * t + 1, intercept=True)))
    assert found.converged
    np.testing.assert_allclose([found.x[0], found.intercept], [2, 1], atol=1e-5)


def test_the_centre_of_a_flat_program_is_not_its_optimum():
    loss = losses.quadratic(1e-14 * np.eye(2), [1.0, -1.0])
    problem = jadmm.composite(loss, penalties.box(-1.0, 1.0) @ np.array([[1.0, 0], [1, 1]]))
    state = problem.initial_state().replace(multiplier=(np.array([-2.0, 1.0]),))
    assert jax.jit(lambda state: problem.certify(state, True).error)(state) > 0.1


@pytest.mark.parametrize("solve", in_full(jadmm.solve, jax.jit(jadmm.solve)))
def test_a_misfit_that_is_small_beside_an_offset_is_no_exact_fit(solve):
    one = np.ones((1, 1), np.float32)
    parts = (
        losses.absolute(one, np.float32([1e4 + 5])),
        losses.least_squares(one, np.float32([1e4])),
    )
    found = solve(jadmm.composite(*parts))
    assert not found.converged or float(found.objective) == pytest.approx(4.5, rel=1e-2)


@pytest.mark.parametrize("offset", [1e7, 1e9])
def test_a_loss_that_is_small_beside_its_start_still_has_its_decrement_measured(offset):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(48, 6))
    X[:, 1], X[:, -1] = X[:, 0] + 1e-3 * X[:, 1], 1
    y = X @ rng.normal(size=6) + rng.normal(size=48)
    found = jadmm.solve(jadmm.composite(losses.least_squares(X, y + offset, reduction="sum")))
    assert found.converged
    assert float(found.objective) == pytest.approx(np.linalg.lstsq(X, y)[1][0] / 2, rel=1e-4)


@full
@pytest.mark.parametrize("seed", range(4))
def test_a_slight_norm_beside_two_losses_does_not_vouch_for_a_weak_direction(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 8))
    y = X[:, 1] + X[:, 2] + 0.1 * rng.normal(size=60)
    X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    X, y = np.float32(X), np.float32(y)
    parts = losses.least_squares(X[:5], y[:5]), losses.absolute(X[5:], y[5:]), penalties.l1(1e-6)
    found = jax.jit(jadmm.solve)(jadmm.composite(*parts))

    def objective(x):
        misfit = X.astype(float) @ x - y
        return np.mean(misfit[:5] ** 2) / 2 + np.mean(abs(misfit[5:])) + 1e-6 * abs(x).sum()

    plain_fit = objective(np.linalg.lstsq(X.astype(float), y)[0])
    assert not found.converged or objective(np.asarray(found.x, float)) < 1.01 * plain_fit


@full
@pytest.mark.parametrize("kind", ["box", "ball"])
def test_a_narrow_set_far_from_zero_is_met_to_its_own_width(kind):
    rng = np.random.default_rng(0)
    X, center = np.float32(rng.normal(size=(20, 4))), np.float32([1e4, -1e4, 5e3, 0])
    y, near = X @ center, penalties.shifted(penalties.l1(1.0), center + 0.3)
    narrow = penalties.box(-0.2, 0.2) if kind == "box" else penalties.l2_ball(0.2)
    found = jadmm.solve(jadmm.composite(None, penalties.shifted(narrow, y) @ X, near))
    misfit = X.astype(float) @ np.asarray(found.x, float) - y
    assert found.converged
    assert np.linalg.norm(misfit, np.inf if kind == "box" else 2) < 0.25


@full
def test_the_slope_of_a_shifted_norm_counts_though_x_is_too_large_to_show_it():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(60, 8))
    y = X[:, 1] + X[:, 2] + 0.1 * rng.normal(size=60)
    X[:, 1] = X[:, 0] + 1e-8 * X[:, 1]
    plain, inverse = np.linalg.lstsq(X, y)[0], np.linalg.pinv(X)
    best = plain - 60 * 1e-11 * inverse @ (np.sign(plain) @ inverse)
    slight = penalties.shifted(penalties.l1(1e-11), np.zeros(8))
    found = jadmm.solve(jadmm.composite(losses.least_squares(X, y), slight))
    least = np.mean((X @ best - y) ** 2) / 2 + 1e-11 * abs(best).sum()
    assert not found.converged or found.objective < least * (1 + 1e-4)


@full
def test_a_shifted_barrier_is_not_least_at_its_shift():
    barrier, bound = penalties.shifted(penalties.log_det(), -np.eye(3)), 100 * np.eye(3)
    found = jadmm.solve(jadmm.composite(None, barrier, penalties.box(0.0, bound), shape=(3, 3)))
    assert found.converged
    assert float(found.objective) == pytest.approx(-3 * np.log(101), rel=1e-5)


@full
@pytest.mark.parametrize("shift", [0, -1])
def test_a_barrier_alone_has_no_minimum(shift):
    barrier = penalties.shifted(penalties.log_det(), shift * np.eye(3))
    assert not jadmm.solve(jadmm.composite(None, barrier, shape=(3, 3)), max_iter=500).converged


@full
@pytest.mark.parametrize("solve", WAYS)
@pytest.mark.parametrize("loss", [losses.absolute, losses.quantile])
@pytest.mark.parametrize(("stiffness", "far"), [(1e3, 100), (1e4, 10)])
def test_a_nonsmooth_loss_keeps_its_slope_beside_a_stiff_one(solve, loss, stiffness, far):
    row, rows = np.float32([[stiffness] * 2]), np.float32([[1, 0], [1, 0]])
    stiff = losses.least_squares(row, 2 * row[:, 0], reduction="sum")
    found = solve(jadmm.composite(stiff, loss(rows, np.float32([far, far + 1]), reduction="sum")))
    assert not found.converged or far - 0.01 <= found.x[0] <= far + 1.01


@full
@pytest.mark.parametrize("solve", WAYS)
def test_an_entry_of_no_weight_goes_all_the_way_to_its_penaltys_centre(solve):
    y, weight, centre = np.float32([[100, 0, 1], [100, 0, 1e-3], [100, 1000, 0]])
    loss = losses.squared_distance(y, sample_weight=weight)
    found = solve(jadmm.composite(loss, penalties.shifted(penalties.l1(1e-3), centre)))
    assert not found.converged or found.x[1] == pytest.approx(1000)


@full
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_saturated_losses_in_a_sum_have_no_rounding_to_excuse(seed):
    rng = np.random.default_rng(seed)
    X, A = rng.normal(size=(14, 8)) * np.logspace(1, 4, 8), 1e-3 * rng.normal(size=(5, 8))
    X, A, b, centre = map(np.float32, (X, A, 100 * rng.normal(size=5), 100 * rng.normal(size=8)))
    problem = jadmm.composite(
        losses.logistic(X, X[:, 0] > 0, reduction="sum"),
        losses.huber(A, b, delta=1e-7),
        penalties.shifted(penalties.l1(1e-5), centre),
    )
    found, wider = jax.jit(jadmm.solve)(problem), jadmm.solve(problem, precision="float64")
    assert not found.converged or found.objective < 1.01 * problem.objective(wider.x)


@full
@pytest.mark.parametrize("solve", WAYS)
@pytest.mark.parametrize("counts", [[1e-3, 1e-3], [1e-3, 0], [3, 5]])
def test_positive_counts_have_positive_means(solve, counts):
    A, counts = np.float32([[1, 1], [1, 2]]), np.float32(counts)
    pull = losses.squared_distance(np.float32([-100, -100]))
    problem = jadmm.composite(pull, penalties.kl_divergence(counts) @ A, penalties.nonnegative())
    found = solve(problem)
    assert found.converged or counts[0] < 1
    assert not found.converged or found.objective == pytest.approx(problem.objective(found.x))


@full
def test_with_no_loss_a_small_column_still_counts():
    def fit(X, y):
        misfit = penalties.shifted(penalties.squared_l2(1.0), y) @ X
        return jadmm.solve(jadmm.composite(None, misfit))

    rng, solve = np.random.default_rng(0), jax.jit(fit)
    for _ in range(100):
        scales = 10 ** rng.uniform(-3, 3, 10)
        X = np.float32((rng.normal(size=(40, 10)) + 10) * scales)
        y = np.float32(X @ (rng.normal(size=10) / scales) + rng.normal(size=40))
        least, found = np.linalg.lstsq(X / scales, y.astype(float))[1][0], solve(X, y)
        assert found.converged
        assert np.sum((X @ np.asarray(found.x, float) - y) ** 2) < 1.001 * least


@full
def test_two_fits_that_pull_hard_against_each_other_hide_no_gap():
    def fit(X, labels, A, b):
        hinge = losses.hinge(X, labels, reduction="sum")
        return jadmm.solve(jadmm.composite(hinge, losses.least_squares(A, b, reduction="sum")))

    rng, solve, x, count = np.random.default_rng(0), jax.jit(fit), cp.Variable(10), 0
    for _ in range(100):
        mean = 10 ** rng.uniform(0, 3)
        X, A = (np.float32(rng.normal(size=(rows, 10)) + mean) for rows in (40, 6))
        labels, b = np.float32(rng.choice([-1, 1], 40)), np.float32(A @ rng.normal(size=10))
        if (found := solve(X, labels, A, b)).converged:
            cost = cp.sum(cp.pos(1 - cp.multiply(labels, X @ x))) + cp.sum_squares(A @ x - b) / 2
            assert float(found.objective) < 1.003 * oracles.clarabel(cost, tol=1e-7)
            count += 1
    assert count > 20


@full
@pytest.mark.parametrize("spelling", ["loss", "term"])
def test_the_units_of_an_unknown_that_only_a_constraint_sees_do_not_matter(spelling):
    rng = np.random.default_rng(0)
    X, y = np.float32(np.pad(rng.normal(size=(30, 8)), ((0, 0), (0, 4)))), rng.normal(size=30)
    C, d, x = rng.normal(size=(5, 12)), np.float32(rng.normal(size=5)), cp.Variable(12)
    best = oracles.clarabel(cp.norm1(X @ x - y), [C @ x == d], tol=1e-8)

    def fit(C, y):
        first = [losses.absolute(X, y, reduction="sum")]
        if spelling == "term":
            first = [None, penalties.shifted(penalties.l1(1.0), y) @ X]
        return jadmm.solve(jadmm.composite(*first, penalties.box(d, d) @ C))

    solve = jax.jit(fit)
    for unit in (1e-8, 1e-5, 1, 1e5):
        found = solve(np.float32(C * np.repeat([1, unit], [8, 4])), np.float32(y))
        assert found.converged
        assert float(found.objective) == pytest.approx(best, rel=1e-3)


@full
def test_a_heavy_penalty_does_not_hide_a_loss_free_fit_along_its_null_space():
    @jax.jit
    def smooth(y, weight):
        heavy = penalties.squared_l2(weight) @ operators.difference(12)
        return jadmm.solve(jadmm.composite(None, penalties.shifted(penalties.l1(1.0), y), heavy))

    y = np.float32(8 + np.random.default_rng(0).normal(size=12))
    for weight in np.float32([1e4, 1e6, 1e12, 1e14]):
        found = smooth(y, weight)
        assert found.converged or weight > 1e6
        assert not found.converged or found.objective < 1.001 * abs(y - np.median(y)).sum()


@full
def test_a_fill_value_of_weight_zero_or_a_slight_term_sets_no_scale():
    x, (y, b) = cp.Variable(12), 3 + np.random.default_rng(0).normal(size=(2, 12))
    seen, D = np.arange(12) != 5, np.diff(np.eye(12), 2, axis=0)
    best = oracles.clarabel(cp.sum_squares(D @ x) / 2 + cp.norm1((x - y)[seen]), tol=1e-9)
    fit = penalties.shifted(penalties.l1(1.0 * seen), np.where(seen, y, 1e15))
    found = jadmm.solve(jadmm.composite(None, fit, penalties.squared_l2(0.5) @ D))
    assert float(found.objective) == pytest.approx(best, rel=1e-5 if found.converged else 1e-2)

    slight = penalties.shifted(penalties.l1(1e-20), b)
    found = jadmm.solve(jadmm.composite(losses.least_squares(D, np.zeros(10)), slight))
    assert not found.converged or found.objective < 1e-20 * abs(b - np.median(b)).sum()


@full
@pytest.mark.parametrize("solve", [jadmm.solve, jax.jit(jadmm.solve)])
def test_a_heavy_pin_does_not_hide_a_loss_free_fit(solve):
    pinned = np.arange(30) < 5
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, b = np.float32(rng.normal(size=(80, 30))), np.float32(5 * rng.normal(size=30))
        y = np.float32(X @ b + 5 * rng.normal(size=80))
        free, rest = np.float64(X[:, ~pinned]), y - np.float64(X[:, pinned]) @ b[pinned]
        best = np.sqrt(np.linalg.lstsq(free, rest, rcond=None)[1][0]) / 80
        fit = penalties.shifted(penalties.l21(1 / 80), y) @ X
        pin = penalties.shifted(penalties.l1(np.float32(1e8 * pinned)), b)
        found = solve(jadmm.composite(None, fit, pin))
        assert found.converged or solve is not jadmm.solve
        assert not found.converged or float(found.objective) == pytest.approx(best, rel=1e-3)


@full
@pytest.mark.parametrize("solve", [jadmm.solve, jax.jit(jadmm.solve)])
def test_a_heavy_loss_does_not_hide_a_slight_one(solve):
    rng = np.random.default_rng(0)
    X, truth = np.float32(rng.normal(size=(200, 30)) / 300), 100 * rng.normal(size=30)
    y = np.sign(X @ truth + rng.normal(size=200))
    E, u = np.float32(rng.normal(size=(3, 30))), cp.Variable(30)
    b = np.float32(E @ truth / 10)
    cost = cp.sum(cp.logistic(-cp.multiply(y, 100 * X @ u))) / 200
    best = oracles.clarabel(cost, [E @ u == b / 100], tol=1e-7)
    for weight in np.float32([1e4, 1e6, 1e9]):
        heavy = losses.least_squares(E, b, sample_weight=np.full(3, weight), reduction="sum")
        found = solve(jadmm.composite(losses.logistic(X, y), heavy))
        assert found.converged or weight > 1e4 or solve is not jadmm.solve
        assert not found.converged or float(found.objective) == pytest.approx(best, rel=3e-3)


@full
def test_several_exact_fits_converge_in_float32_under_jit():
    rng, solve = np.random.default_rng(0), jax.jit(jadmm.solve)
    for _ in range(10):
        (X, A), truth = np.float32(rng.normal(size=(2, 20, 8))), np.float32(rng.normal(size=8))
        first = losses.least_squares(X, X @ truth)
        for other in (losses.least_squares(A, A @ truth), losses.absolute(A, A @ truth)):
            found = solve(jadmm.composite(first, other))
            assert found.converged
            np.testing.assert_allclose(found.x, truth, atol=1e-4)


@full
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_opposed_terms_do_not_hide_new_data_from_a_warm_start(loss):
    rng, x = np.random.default_rng(0), cp.Variable(12)
    A, old, shifts = 1e3 * rng.normal(size=(5, 12)), rng.normal(size=12), rng.normal(size=(2, 5))
    shifts, y = A @ old + shifts, old + 150 * rng.normal(size=12)
    terms = [penalties.shifted(penalties.l1(1e5), b) @ A for b in shifts]

    def problem(y):
        huber = losses.huber(operators.identity(), y, delta=100.0, reduction="sum")
        return jadmm.composite(huber if loss == "huber" else losses.squared_distance(y), *terms)

    found = jadmm.solve(problem(y), init=jadmm.solve(problem(old)))
    misfit = cp.sum(cp.huber(x - y, 100) if loss == "huber" else cp.square(x - y)) / 2
    between = [shifts.min(0) <= A @ x, A @ x <= shifts.max(0)]  # There the terms are constant.
    best = oracles.clarabel(misfit, between) + 1e5 * np.ptp(shifts, axis=0).sum()
    assert found.converged
    assert float(found.objective) == pytest.approx(best, rel=1e-4)


@full
@pytest.mark.parametrize("design", [operators.identity(), np.eye(12, dtype=np.float32)])
def test_a_start_far_up_an_exponential_loss_sets_no_scale(design):
    x, y = cp.Variable(12), np.exp(np.random.default_rng(0).normal(size=12))
    cost = cp.sum(cp.multiply(y, cp.exp(-x)) + x) / 12 + 0.01 * cp.norm1(cp.diff(x))
    best, fusion = oracles.clarabel(cost, tol=1e-8), penalties.l1(0.01) @ operators.difference(12)
    for unit in (1e6, 1e8, 1e15):
        found = jadmm.solve(jadmm.composite(losses.gamma(design, np.float32(unit * y)), fusion))
        assert found.converged
        assert float(found.objective) == pytest.approx(best + np.log(unit), rel=1e-3)

    counts = np.float32(np.arange(12) % 4 + 1)
    loss = losses.poisson(design, counts, offset=np.log(1e8))
    found = jadmm.solve(jadmm.composite(loss, penalties.box(-30.0, 0.0)))
    assert found.converged
    np.testing.assert_allclose(1e8 * np.exp(found.x), counts, rtol=1e-2)


@full
@pytest.mark.parametrize(("dtype", "fill"), [(np.float64, 1e20), (np.float32, 1e10)])
def test_mostly_missing_data_is_no_exact_fit(dtype, fill):
    rng, x = np.random.default_rng(0), cp.Variable(100)
    y, seen = np.repeat([1, 3, 2, 5], 25) + 0.1 * rng.normal(size=100), rng.random(100) > 0.9
    best = oracles.clarabel(cp.norm1((x - y)[seen]) + 0.5 * cp.norm1(cp.diff(x)))
    fit = penalties.shifted(penalties.l1(dtype(seen)), dtype(np.where(seen, y, fill)))
    found = jadmm.solve(jadmm.composite(None, fit, penalties.l1(0.5) @ operators.difference(100)))
    assert found.converged
    assert float(found.objective) == pytest.approx(best, rel=1e-3)


@full
@pytest.mark.parametrize("name", ["slope", "nuclear"])
def test_a_multiplier_that_rounds_to_zero_shows_no_optimum(name):
    y = np.float32(np.random.default_rng(0).normal(size=(4, 3)))
    y = y.ravel() if name == "slope" else y
    held = np.arange(12).reshape(y.shape) < 2
    slight = penalties.shifted(getattr(penalties, name)(np.float32(1e-5)), y)
    problem = jadmm.composite(
        None, slight, penalties.shifted(penalties.squared_l2(np.float32(held)), y + 1)
    )
    for far in (1e4, 1e6, 1e8):
        found = jax.jit(jadmm.solve)(problem, init=np.float32(np.where(held, y + 1, far)))
        assert not found.converged or found.objective < 2.1e-5  # That is y, with two entries held.


@full
@pytest.mark.parametrize("unit", [1e-14, 1e-20, 1e-24])
def test_a_shift_too_small_to_square_gives_no_false_pass(unit):
    X, y = near_duplicates(0, 1)
    best, y = unit * least_deviation(X, y), np.float32(unit * y)

    def fit(y):
        return jadmm.solve(jadmm.composite(None, penalties.shifted(penalties.l1(1.0), y) @ X))

    assert float(fit(y).objective) == pytest.approx(best, rel=1e-3, abs=0)
    if (found := jax.jit(fit)(y)).status != jadmm.Status.INVALID_INPUT:
        assert float(found.objective) == pytest.approx(best, rel=1e-3, abs=0)


@full
@pytest.mark.parametrize("spelling", ["loss", "term", "groups"])
def test_filled_rows_of_weight_zero_forgive_no_residual(spelling):
    rng, seen = np.random.default_rng(0), np.arange(60) < 15
    X, y = np.float32(rng.normal(size=(60, 8))), np.float32(rng.normal(size=60))
    best, w = least_deviation(X[seen], y[seen]), np.float32(seen)
    X[~seen], y[~seen] = 1e9, 1e15
    if spelling == "loss":
        parts = [losses.absolute(X, y, sample_weight=w, reduction="sum")]
    else:
        norm = penalties.l1(w) if spelling == "term" else penalties.group_l2(w, np.c_[:60].tolist())
        parts = [None, penalties.shifted(norm, y) @ X]
    for solver in (None, jadmm.admm()):
        found = jadmm.solve(jadmm.composite(*parts), solver)
        assert found.converged or solver is not None or spelling != "loss"
        assert not found.converged or float(found.objective) == pytest.approx(best, rel=2e-3)
