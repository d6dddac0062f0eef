"""The deterministic methods against NumPy transcriptions of their papers, and their theorems."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import losses, operators, penalties, stopping, wrappers
from tests import oracles
from tests.marks import full

X, Y = oracles.base()
SIGNS, EYE = np.sign(Y), np.eye(10)
D = oracles.difference_matrix(10).toarray()
L = np.linalg.norm(X, 2) ** 2 / (4 * 40)  # Of the mean logistic loss.
LEAST = np.linalg.eigvalsh(D @ D.T)[0]
GAMMA, THETA = 0.02, 0.3

init = jax.jit(lambda solver, problem: solver.init(problem))
step = jax.jit(lambda solver, problem, state: solver.step(problem, state))


def states(solver, problem, count):
    state = init(solver, problem)
    for _ in range(count):
        state = step(solver, problem, state)
        yield jax.tree.map(np.asarray, state.replace(memory=None))


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def scad_at_unit_step(t, w, a=3.7):
    """Table 1 of Xiu et al."""
    bent = np.sign(t) * ((a - 1) * abs(t) - a * w) / (a - 2)
    return np.where(abs(t) <= 2 * w, soft(t, w), np.where(abs(t) <= a * w, bent, t))


def capped(z):
    return GAMMA * np.minimum(abs(z), THETA)


def capped_map(u, beta):
    """Equation (7) of Qiao et al."""
    large = np.sign(u) * np.maximum(abs(u), THETA)
    small = np.sign(u) * np.minimum(THETA, np.maximum(abs(u) - GAMMA / beta, 0))
    first, second = ((x - u) ** 2 / 2 + capped(x) / beta for x in (large, small))
    return np.where(first <= second, large, small)


def log_loss(x):
    return np.mean(np.log1p(np.exp(-SIGNS * (X @ x))))


def xiu_problem(penalty):
    loss = losses.least_squares(X, Y, reduction="sum")
    return jadmm.composite(loss, penalty(0.5), penalty(0.3) @ operators.difference(10))


@pytest.mark.parametrize(
    ("penalty", "shrink", "mu"),
    [(penalties.scad, scad_at_unit_step, (1.0, 1.0)), (penalties.l1, soft, (2.0, 7.0))],
)
def test_admm_is_algorithm_1_of_xiu(penalty, shrink, mu):
    b, w1, w2 = np.zeros(10), np.zeros(10), np.zeros(9)
    for state in states(jadmm.admm(mu), xiu_problem(penalty), 15):
        alpha = shrink(b + w1 / mu[0], 0.5 / mu[0])
        gamma = shrink(D @ b + w2 / mu[1], 0.3 / mu[1])
        rhs = X.T @ Y + mu[0] * alpha - w1 + D.T @ (mu[1] * gamma - w2)
        b = np.linalg.solve(X.T @ X + mu[0] * EYE + mu[1] * D.T @ D, rhs)
        w1, w2 = w1 - mu[0] * (alpha - b), w2 - mu[1] * (gamma - D @ b)
        found = np.concatenate([state.x, *state.z, *state.multiplier])
        assert_allclose(found, np.concatenate([b, alpha, gamma, w1, w2]), atol=1e-10)


def test_the_papers_stopping_rule_firing_early_is_not_convergence():
    problem, rule = xiu_problem(penalties.l1), stopping.relative_step(1e-3)
    best, *_ = oracles.generalized_lasso(
        "least_squares", X, Y, [(0.5, None), (0.3, D)], reduction="sum"
    )
    with pytest.warns(jadmm.ConvergenceWarning, match="STALLED"):
        early = jadmm.solve(problem, jadmm.admm(1e4), stop=rule)
    assert early.iterations < 500 and early.objective > 1.5 * best
    assert jadmm.solve(problem, jadmm.admm(10.0), stop=stopping.relative_step(1e-12)).converged


def test_the_rule_on_the_objective_compares_relative_change():
    problem = xiu_problem(penalties.l1)
    old, new = states(jadmm.admm((2.0, 7.0)), problem, 2)
    before, after = (
        np.sum((X @ s.x - Y) ** 2) / 2 + 0.5 * abs(s.x).sum() + 0.3 * abs(D @ s.x).sum()
        for s in (old, new)
    )
    fires = jax.jit(lambda rule: rule(problem, old, new))
    assert fires(stopping.relative_objective(1.01 * abs(after / before - 1)))
    assert not fires(stopping.relative_objective(0.99 * abs(after / before - 1)))


def qiao_problem():
    term = penalties.capped_l1(GAMMA, THETA) @ operators.difference(10)
    return jadmm.composite(losses.logistic(X, SIGNS), term)


def qiao_step(x, z, lam, beta, delta):
    rhs = D.T @ lam + beta * D.T @ z + delta * x - oracles.logistic_gradient(X, SIGNS, x)
    x = np.linalg.solve(delta * EYE + beta * D.T @ D, rhs)
    lam = lam - beta * (D @ x - z)
    return x, capped_map(D @ x - lam / beta, beta), lam


def potential(x, z, lam, previous, beta, delta):
    gap, weight = D @ x - z, (3 * L**2 + 3 * delta**2) / (beta * LEAST)
    lagrangian = log_loss(x) + capped(z).sum() - lam @ gap + beta / 2 * gap @ gap
    return lagrangian + weight * np.sum((x - previous) ** 2)


def as_qiao(state):
    return state.x, state.z[0], -state.multiplier[0]


def test_ladmm_is_algorithm_1_of_qiao():
    point = np.zeros(10), np.zeros(9), np.zeros(9)
    for state in states(jadmm.ladmm(0.4), qiao_problem(), 30):
        point = qiao_step(*point, 0.4, L)
        assert_allclose(np.concatenate(as_qiao(state)), np.concatenate(point), atol=1e-10)
    assert np.any(abs(point[1]) > THETA) and np.any(point[1] == 0)


@pytest.mark.parametrize("share", [0.51, 1.0, 3.0])
def test_the_potential_of_lemma_2_decreases(share):
    delta = share * L
    beta = (3 * L**2 + 6 * delta**2) / (LEAST * (delta - L / 2))
    run = list(states(jadmm.ladmm("bound", delta=delta), qiao_problem(), 200))
    assert_allclose(run[0].beta, beta)
    values = [potential(*as_qiao(b), a.x, beta, delta) for a, b in itertools.pairwise(run)]
    assert np.all(np.diff(values) < 0)


@pytest.mark.parametrize("rule", ["last", "constant"])
def test_ada_ladmm_is_algorithm_2_of_qiao(rule):
    point, previous, beta, seen = (np.zeros(10), np.zeros(9), np.zeros(9)), np.zeros(10), 0.05, []
    for state in states(jadmm.ada_ladmm(0.05, rule=rule), qiao_problem(), 40):
        beta = beta if rule == "last" else 0.05
        while True:
            new = qiao_step(*point, beta, L)
            required = 1e-5 * L / 2 * np.sum((new[0] - point[0]) ** 2)
            before = potential(*point, previous, beta, L)
            if before - required >= potential(*new, point[0], beta, L):
                break
            beta *= 1.1
        point, previous, seen = new, point[0], [*seen, beta]
        assert_allclose(state.beta, beta)
        assert_allclose(np.concatenate(as_qiao(state)), np.concatenate(point), atol=1e-9)
    assert max(seen) > 0.1


def test_the_row_bound_is_the_papers():
    state = init(jadmm.ladmm(1.0, lipschitz="rows"), qiao_problem())
    assert_allclose(state.memory.constants[0], 0.25 * np.max(np.sum(X**2, axis=1)))


@pytest.mark.parametrize(
    ("rule", "window"), [("barzilai_borwein", 5), ("last", 1), ("constant", 1)]
)
def test_gist_is_that_of_gong(rule, window):
    def objective(x):
        return log_loss(x) + capped(x).sum()

    problem = jadmm.composite(losses.logistic(X, SIGNS), penalties.capped_l1(GAMMA, THETA))
    x, guess = np.zeros(10), 0.01
    values = [objective(x)]
    for state in states(jadmm.gist(0.01, rule=rule, window=window), problem, 12):
        gradient, t = oracles.logistic_gradient(X, SIGNS, x), guess
        while True:
            new = capped_map(x - gradient / t, t)
            if objective(new) <= max(values[-window:]) - 1e-5 * t / 2 * np.sum((new - x) ** 2):
                break
            t *= 2
        change = oracles.logistic_gradient(X, SIGNS, new) - gradient
        secant = change @ (new - x) / np.sum((new - x) ** 2)
        guess = {"barzilai_borwein": secant, "last": t, "constant": 0.01}[rule]
        x, values = new, [*values, objective(new)]
        assert_allclose(state.x, x, atol=1e-9)


# Xu et al. minimise f(x) + ψ(A x) over a set. Here f is ℓ1 or a box, and ψ the absolute loss.
def xu_problem(f):
    return jadmm.composite(losses.absolute(X, Y), f)


def xu_admm(x, beta, count, prox_f):
    """Algorithm 1 with G = γI − βAᵀA; yields its iterates."""
    y, lam, gamma = X @ x, np.zeros(40), beta * np.linalg.norm(X, 2) ** 2
    for _ in range(count):
        x = prox_f(x - beta * X.T @ (X @ x - y - lam / beta) / gamma, gamma)
        y = Y + soft(X @ x - lam / beta - Y, 1 / (40 * beta))
        lam = lam - beta * (X @ x - y)
        yield x


def xu_stages(x, beta, stages, length):
    """Algorithm 2; yields each stage's output."""
    for k in range(stages):
        run = xu_admm(x, beta * 2**k, length, lambda v, gamma: soft(v, 0.1 / gamma))
        x = np.mean(list(run), axis=0)
        yield x


def test_linearised_constraint_is_algorithm_1_of_xu():
    solver = jadmm.ladmm(0.02, linearize_constraint=True)
    found = [state.x for state in states(solver, xu_problem(penalties.box(0, 0.8)), 30)]
    expected = list(xu_admm(np.zeros(10), 0.02, 30, lambda v, _: np.clip(v, 0, 0.8)))
    assert_allclose(found, expected, atol=1e-10)
    assert np.min(found) == 0 and np.max(found) == 0.8


def staged(restart, **options):
    return jadmm.la_admm(restart=restart, linearize_constraint=True, keep=0, **options)


def test_la_admm_is_algorithm_2_of_xu():
    solver = staged(False, beta=0.01, length=6, count=4)
    run = list(states(solver, xu_problem(penalties.l1(0.1)), 24))
    expected = list(xu_stages(np.zeros(10), 0.01, 4, 6))
    assert_allclose([state.x for state in run[5::6]], expected, atol=1e-10)


@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
def test_restarted_la_admm_is_algorithm_5_of_xu(theta):
    solver = staged(True, beta=0.01, length=4, count=3, sharpness=theta)
    run = list(states(solver, xu_problem(penalties.l1(0.1)), 90))
    x, beta, length, taken = np.zeros(10), 0.01, 4, 0
    for _ in range(3):
        steps = int(np.ceil(length - 1e-9))
        *_, x = xu_stages(x, beta, 3, steps)
        taken += 3 * steps
        assert_allclose(run[taken - 1].x, x, atol=1e-10)
        length, beta = length * 2 ** (1 - theta), beta / 2 ** (1 - theta)


@pytest.mark.parametrize("theta", [0.0, 0.5])
def test_restarts_that_do_not_reset_beta_only_lengthen_the_stages(theta):
    solver = staged(True, beta=0.001, length=4, count=2, sharpness=theta, reset_beta=False)
    run = list(states(solver, xu_problem(penalties.l1(0.1)), 56))
    x, beta, length, taken = np.zeros(10), 0.001, 4, 0
    for _ in range(3):
        steps = int(np.ceil(length - 1e-9))
        *_, x = xu_stages(x, beta, 2, steps)
        taken += 2 * steps
        length, beta = length * 2 ** (1 - theta), beta * 2**2
        assert_allclose(run[taken - 1].x, x, atol=1e-10)
        assert_allclose(run[taken - 1].beta, beta)


def test_a_beta_that_is_never_reset_stays_finite_and_claims_no_convergence():
    options = {"length": 1, "count": 2, "factor": 10.0, "sharpness": 1.0, "reset_beta": False}
    with pytest.warns(jadmm.ConvergenceWarning):
        found = jadmm.solve(
            xu_problem(penalties.l1(0.1)), staged(True, beta=0.01, **options), max_iter=400
        )
    assert found.status in (jadmm.Status.MAX_ITER, jadmm.Status.STALLED)
    assert 0.99e8 <= found.state.beta.max() <= 1.01e9


def test_reset_beta_is_checked():
    with pytest.raises(ValueError, match="reset_beta must be"):
        jadmm.la_admm(reset_beta="never")
    with pytest.raises(TypeError, match="deterministic solver if reset_beta is False"):
        wrappers.restarts(jadmm.sadmm(), reset_beta=False)


@full
def test_la_admm_converges_linearly_on_a_polyhedral_problem():
    best, *_ = oracles.generalized_lasso("absolute", X, Y, [(0.1, None)], tol=1e-12)
    start = abs(Y).mean() - best
    # With the theorem's parameters, for an error-bound constant that is large enough here.
    found = jadmm.la_admm_parameters(
        gap=start,
        accuracy=1e-8,
        subgradient_bound=40**-0.5,
        operator_norm=np.linalg.norm(X, 2),
        error_bound=15.0,
    )
    count, length = int(found["count"]), int(found["length"])
    problem, solver = xu_problem(penalties.l1(0.1)), jadmm.la_admm(**found, keep=0)
    run = jadmm.trace(problem, solver, count * length, every=length, record=lambda state: state.x)
    x = np.asarray(run.history.recorded)
    gaps = abs(x @ X.T - Y).mean(axis=1) + 0.1 * abs(x).sum(axis=1) - best
    assert np.all(gaps <= start / 2.0 ** np.arange(1, count + 1) + 1e-8)
    assert gaps[-1] <= 2e-8


def test_the_average_is_that_of_the_iterates():
    problem, inner = qiao_problem(), wrappers.geometric(jadmm.ladmm(0.4), 1.5, max_beta=3.0)
    betas = np.minimum(0.4 * 1.5 ** np.arange(10), 3)
    point, iterates = (np.zeros(10), np.zeros(9), np.zeros(9)), []
    for beta in betas:
        point = qiao_step(*point, beta, L)
        iterates.append(point[0])
    for weighting, weights in (("uniform", None), ("inverse_beta", 1 / betas)):
        solver = wrappers.average(inner, weighting=weighting)
        state = init(solver, problem)
        for _ in betas:
            state = step(solver, problem, state)
        assert_allclose(solver.answer(problem, state).x, np.average(iterates, 0, weights))
