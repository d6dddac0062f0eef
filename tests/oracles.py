"""Reference answers from NumPy, SciPy and cvxpy. Nothing here imports jadmm or JAX."""

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special


def base(seed=0, n=40, p=10):
    """X standard normal, and y = X (1, 1, 1, 0, …, 0) + 0.1 noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, X[:, :3].sum(1) + 0.1 * rng.standard_normal(n)


def cyclic_edges(p):
    """A ring with one chord."""
    return np.array([(i, (i + 1) % p) for i in range(p)] + [(0, p // 2)])


def difference_matrix(p, order=1):
    matrix = scipy.sparse.eye_array(p, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def graph_matrix(edges, p):
    nodes = scipy.sparse.eye_array(p, format="csr")
    return nodes[np.asarray(edges)[:, 0]] - nodes[np.asarray(edges)[:, 1]]


def clarabel(objective, constraints=(), tol=1e-10):
    """The optimal value of a cvxpy expression; the variables then hold the solution."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    assert problem.status == cp.OPTIMAL, problem.status
    return problem.value


# Each row's loss as a cvxpy expression of the predictions t. Labels are −1 and 1.
CVXPY_LOSSES = {
    "least_squares": lambda t, y: cp.square(t - y) / 2,
    "logistic": lambda t, y: cp.logistic(-cp.multiply(y, t)),
    "hinge": lambda t, y: cp.pos(1 - cp.multiply(y, t)),
    "squared_hinge": lambda t, y: cp.square(cp.pos(1 - cp.multiply(y, t))),
    "absolute": lambda t, y: cp.abs(t - y),
    "epsilon_insensitive": lambda t, y: cp.pos(cp.abs(t - y) - 0.1),
    "huber": lambda t, y: cp.huber(t - y, 1.0) / 2,
    "poisson": lambda t, y: cp.exp(t) - cp.multiply(y, t),
}


def generalized_lasso(loss, X, y, terms, *, intercept=False, reduction="mean", tol=1e-10):
    """Minimises a named loss plus Σ w‖F x‖₁ over `terms` of (w, F), with None for F = I.

    Returns the optimal value, x and the intercept.
    """
    x, b = cp.Variable(X.shape[1]), cp.Variable() if intercept else None
    rows = CVXPY_LOSSES[loss](X @ x + b if intercept else X @ x, y)
    objective = cp.sum(rows) / (len(y) if reduction == "mean" else 1)
    for w, F in terms:
        objective += cp.norm1(cp.multiply(w, x if F is None else F @ x))
    return clarabel(objective, tol=tol), x.value, b.value if intercept else None


def least_squares_gradient(X, y, x):
    """Of the mean loss."""
    return X.T @ (X @ x - y) / len(y)


def logistic_gradient(X, y, x):
    """Of the mean loss, for labels −1 and 1."""
    return -(X.T @ (y * scipy.special.expit(-y * (X @ x)))) / len(y)


def _scad(t, w, a=3.7):
    bent = (2 * a * w * t - t * t - w * w) / (2 * (a - 1))
    return np.where(t <= w, w * t, np.where(t <= a * w, bent, w * w * (a + 1) / 2))


# φ(t, parameters) for sizes t >= 0, in the textbooks' piecewise forms.
PROFILES = {
    "l1": lambda t, w: w * t,
    "squared_l2": lambda t, w: w * t * t,
    "l0": lambda t, w: w * (t != 0),
    "l_half": lambda t, w: w * np.sqrt(t),
    "scad": _scad,
    "mcp": lambda t, w, a=3.0: np.where(t <= a * w, w * t - t * t / (2 * a), a * w * w / 2),
    "capped_l1": lambda t, w, theta: w * np.minimum(t, theta),
    "log_sum": lambda t, w, theta: w * np.log1p(t / theta),
}


def profile(name, *parameters):
    """The φ of a named penalty Σ φ(|x|), such as `profile("scad", 0.1)`."""
    return lambda t: PROFILES[name](t, *parameters)


def stationarity(gradient, x, terms, zero=0.0):
    """The distance from 0 to ∇f(x) + Σ Fᵀ ∂φ(F x), relative to ‖∇f(x)‖.

    `terms` holds (φ, F), with φ from `profile` and None for F = I. Entries of F x of size at most
    `zero` count as zeros. The slopes come from finite differences, and the best subgradient from
    bounded least squares.
    """
    x, residual = np.asarray(x, float), np.array(gradient, float)
    columns, bounds = [], []
    for phi, F in terms:
        F = scipy.sparse.csr_array(scipy.sparse.eye_array(len(x)) if F is None else F)
        z = F @ x
        free = abs(z) <= zero
        t = np.where(free, 1.0, abs(z))
        slope = np.sign(z) * (phi(t * (1 + 1e-6)) - phi(t * (1 - 1e-6))) / (2e-6 * t)
        residual += F.T @ np.where(free, 0, slope)
        reach = phi(np.full(len(z), 1e-30)) / 1e-30  # φ′(0), which is huge at a cusp.
        free &= reach > 0
        columns.append(F[np.flatnonzero(free)].T.toarray())
        bounds.append(reach[free])
    scale = np.linalg.norm(gradient)
    A, bound = np.hstack(columns), np.concatenate(bounds) / scale
    residual = residual / scale
    if bound.size:
        residual += A @ scipy.optimize.lsq_linear(A, -residual, (-bound, bound), "bvls", 1e-14).x
    return np.linalg.norm(residual)


def assert_solves(problem, objective, x=None, constraints=(), solver=None):
    """The default solver reaches Clarabel's optimum, and its x if that is given."""
    import cvxpy as cp

    import jadmm

    optimum = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    solution = jadmm.solve(problem, solver)
    assert solution.converged
    np.testing.assert_allclose(solution.objective, optimum, rtol=1e-5)
    if x is not None:
        np.testing.assert_allclose(solution.x, x.value, atol=2e-3 * abs(x.value).max())
    return solution
