"""The methods that Lin, Liu and Li compare LADMPSAP with, in NumPy with full SVDs.

Each is a generator of iterates. Those for latent LRR yield (Z, L, E) for the constraint
X = A Z + L X + E, where A is X itself unless Z is held in a basis of X's rows.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.special

Iterates = Iterator[tuple[np.ndarray, ...]]
norm = np.linalg.norm


def soft(v: np.ndarray, level: float) -> np.ndarray:
    return v - np.clip(v, -level, level)


def svt(matrix: np.ndarray, level: float) -> np.ndarray:
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # The fast driver fails on the odd matrix of low rank.
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    rank = np.count_nonzero(values > level)
    return (left[:, :rank] * (values[:rank] - level)) @ right[:rank]


def naive_pursuit(A: np.ndarray, b: np.ndarray, beta: float, steps: int) -> np.ndarray:
    """‖Σ Aᵢ xᵢ − b‖ after each sequential sweep on problem (15), until it passes 1e12."""
    x, dual, residual, sizes = np.zeros(A.shape[::2]), np.zeros_like(b), -b, []
    taus = 1.02 * beta * norm(A, 2, axis=(1, 2)) ** 2
    while len(sizes) < steps and norm(residual) < 1e12:
        for i, (part, tau) in enumerate(zip(A, taus, strict=True)):
            new = soft(x[i] - part.T @ (dual + beta * residual) / tau, 1 / tau)
            residual, x[i] = residual + part @ (new - x[i]), new
        dual = dual + beta * residual
        sizes.append(norm(residual))
    return np.array(sizes)


def naive_growth(A: np.ndarray) -> float:
    """The spectral radius of that sweep far from the solution, where it is linear."""
    count, rows, columns = A.shape
    unit = np.eye(count * columns + rows)
    x, dual = unit[:-rows].reshape(count, columns, -1).copy(), unit[-rows:]
    residual = np.einsum("kij,kjl->il", A, x)
    for i, part in enumerate(A):
        move = -part.T @ (dual + residual) / (1.02 * norm(part, 2) ** 2)
        x[i], residual = x[i] + move, residual + part @ move
    return abs(np.linalg.eigvals(np.vstack([*x, dual + residual]))).max()


def _zeros(A: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.zeros((A.shape[1], X.shape[1])), np.zeros((len(X), len(X))), np.zeros_like(X)


def apg(A: np.ndarray, X: np.ndarray, weight: float) -> Iterates:
    """Accelerated proximal gradient on the constraint as a penalty, with continuation."""
    point = ahead = _zeros(A, X)
    lipschitz, level, t = 2 * norm(X, 2) ** 2 + 1, 0.99 * norm(X, 2), 1.0
    least = 1e-5 * level
    while True:
        Z, L, E = ahead
        slope, step = (A @ Z + L @ X + E - X) / lipschitz, level / lipschitz
        new = svt(Z - A.T @ slope, step), svt(L - slope @ X.T, step), soft(E - slope, weight * step)
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        ahead = tuple(a + (t - 1) / following * (a - b) for a, b in zip(new, point, strict=True))
        point, t, level = new, following, max(0.9 * level, least)
        yield point


def naive_adm(A: np.ndarray, X: np.ndarray, weight: float) -> Iterates:
    """Five blocks in turn, with copies P = Z and Q = L; β grows by a tenth from 1e-6 to 1e6."""
    (P, Q, E), (for_z, for_l, dual), beta = _zeros(A, X), _zeros(A, X), 1e-6
    left, right = (np.linalg.inv(np.eye(len(G)) + G) for G in (A.T @ A, X @ X.T))
    while True:
        Z, L = svt(P + for_z / beta, 1 / beta), svt(Q + for_l / beta, 1 / beta)
        target = X - E - dual / beta
        P = left @ (A.T @ (target - Q @ X) + Z - for_z / beta)
        Q = ((target - A @ P) @ X.T + L - for_l / beta) @ right
        misfit = X - A @ P - Q @ X
        E = soft(misfit - dual / beta, weight / beta)
        dual, for_z, for_l = (
            dual + beta * (E - misfit),
            for_z + beta * (P - Z),
            for_l + beta * (Q - L),
        )
        beta = min(1.1 * beta, 1e6)
        yield Z, L, E


def ladm(A: np.ndarray, X: np.ndarray, weight: float, *, back_substitution: bool) -> Iterates:
    """Three linearised blocks in turn; with Gaussian back substitution this is LADMGB."""
    (Z, L, E), dual = _zeros(A, X), np.zeros_like(X)
    beta, eta = 2.5 / min(X.shape), 1.02 * norm(X, 2) ** 2
    while True:
        offset = dual / beta - X
        z = svt(Z - A.T @ (offset + A @ Z + L @ X + E) / eta, 1 / (eta * beta))
        offset = offset + A @ z
        salient = svt(L - (offset + L @ X + E) @ X.T / eta, 1 / (eta * beta))
        offset = offset + salient @ X
        e = soft(-offset, weight / beta)
        ascent = beta * (offset + e) - dual
        if back_substitution:
            by_e = 0.99 * (e - E)
            by_l = 0.99 * (salient - L) - by_e @ X.T / eta
            by_z = 0.99 * (z - Z) - A.T @ (by_l @ X + by_e) / eta
            Z, L, E, dual = Z + by_z, L + by_l, E + by_e, dual + 0.99 * ascent
        else:
            Z, L, E, dual = z, salient, e, dual + ascent
        yield z, salient, e


def ladmpsap(X: np.ndarray, weight: float) -> Iterates:
    """The paper's method at the paper's settings."""
    (Z, L, E), dual, residual = _zeros(X, X), np.zeros_like(X), -X
    top = norm(X, 2)
    beta, eta = 1e-4 * top * min(X.shape), 3.06 * top**2
    while True:
        guess, old = dual / beta + residual, (Z, L, E)
        Z, L = (svt(v, 1 / (eta * beta)) for v in (Z - X.T @ guess / eta, L - guess @ X.T / eta))
        E = soft(E - guess / 3.06, weight / (3.06 * beta))
        residual = X @ Z + L @ X + E - X
        dual = dual + beta * residual
        moves = np.sqrt([eta, eta, 3.06]) * [
            norm(a - b) for a, b in zip((Z, L, E), old, strict=True)
        ]
        beta *= 10 if beta * moves.max() < 1e-4 * norm(X) else 1
        yield Z, L, E


def until_settled(iterates: Iterates, A: np.ndarray, X: np.ndarray, limit: int) -> tuple:
    """The blocks and the step at which the rule of the paper's section 6.1 fires."""
    old = _zeros(A, X)
    for count, (Z, L, E) in enumerate(itertools.islice(iterates, limit), 1):
        moved = max(norm(a - b) for a, b in zip((Z, L, E), old, strict=True))
        if norm(A @ Z + L @ X + E - X) <= 1e-3 * norm(X) and moved <= 1e-4 * norm(X):
            return (Z, L, E), count
        old = Z, L, E
    return old, limit


def three_operator(observed: np.ndarray, mask: np.ndarray, mu: float) -> Iterates:
    """Davis and Yin's splitting for nonnegative completion, at 95% of its longest step."""
    z, step = np.zeros_like(observed), 1.9 * mu
    X = z
    while True:
        z = z + svt(2 * X - z - step / mu * mask * (X - observed), step) - X
        X = np.maximum(z, 0)
        yield (X,)


def group_logistic(
    X: np.ndarray,
    y: np.ndarray,
    groups: np.ndarray,
    weight: float,
    *,
    beta: float,
    linearised: bool,
    parallel: bool = False,
    growth: float = 1.0,
    limit: int = 500,
) -> tuple[np.ndarray, int, int]:
    """ADM and its kin on model (6), for groups of one size, with an inner loop for w.

    Returns w, the outer steps, and the gradients that the inner loops took.
    """
    shares = np.bincount(groups.ravel(), minlength=X.shape[1])
    eta = 2.01 if parallel else 1.02 if linearised else 1.0
    metric = eta * shares.max() if linearised else shares
    lipschitz, gradients = norm(X, 2) ** 2 / (4 * len(y)), 0
    w, z, dual = np.zeros(X.shape[1]), np.zeros(groups.shape), np.zeros(groups.shape)
    for count in range(1, limit + 1):  # noqa: B007
        guess, start = dual + beta * (w[groups] - z), w
        force = np.bincount(groups.ravel(), guess.ravel(), len(w))
        ahead, age = w, 0
        while True:
            slope = -X.T @ (y * scipy.special.expit(-y * (X @ ahead))) / len(y)
            slope, gradients = slope + force + beta * metric * (ahead - start), gradients + 1
            new = ahead - slope / (lipschitz + beta * metric)
            age = 0 if slope @ (new - w) > 0 else age + 1
            w, ahead = new, new + age / (age + 3) * (new - w)
            if norm(slope) < 1e-6:
                break
        guess = guess if parallel else dual + beta * (w[groups] - z)
        point, old = z + guess / (eta * beta), z
        level = weight / (eta * beta)
        z = point * (1 - level / np.maximum(norm(point, axis=1, keepdims=True), level))
        dual = dual + beta * (w[groups] - z)
        moved = beta * np.sqrt(eta) * max(np.sqrt(shares.max()) * norm(w - start), norm(z - old))
        if moved < 2e-3 and norm(w[groups] - z) < 2e-4:
            break
        beta *= growth if moved < 2e-3 else 1
    return w, count, gradients
