"""Seeded random problems, posed for jadmm, for cvxpy and in NumPy.

The structures are few, since each compiles once, and the numbers vary widely within each.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

import jadmm
from jadmm import losses, operators, penalties

SHAPES = {
    "tall": (60, 12),
    "wide": (15, 40),
    "very wide": (20, 300),
    "large tall": (360, 324),
    "large wide": (324, 400),
    "sparse": (200, 4096),
    "medium": (120, 80),
    "many rows": (1200, 48),
}
STRUCTURES = [
    ("least_squares", "tall", ("l1",), False),
    ("least_squares", "wide", ("l1", "chain"), False),
    ("least_squares", "very wide", ("l1", "chain"), True),
    ("least_squares", "tall", ("trend",), False),
    ("least_squares", "wide", ("l1", "graph"), True),
    ("least_squares", "wide", ("groups",), False),
    ("least_squares", "tall", ("chain", "nonnegative"), False),
    ("logistic", "tall", ("l1", "graph"), True),
    ("logistic", "very wide", ("l1",), False),
    ("logistic", "wide", ("groups", "ridge"), False),
    ("hinge", "tall", ("l1", "chain"), True),
    ("absolute", "wide", ("l1", "graph"), False),
    ("huber", "tall", ("l1", "matrix"), False),
    ("poisson", "tall", ("l1", "chain"), True),
    ("squared_hinge", "wide", ("l1", "box"), False),
    ("epsilon_insensitive", "tall", ("ridge", "trend"), True),
]
# Nothing here penalises some direction of x, however long.
UNPENALISED = [
    ("least_squares", "tall", (), False),
    ("least_squares", "tall", ("nonnegative",), True),
    ("least_squares", "tall", ("partial",), True),
    ("huber", "tall", ("trend",), False),
]
# Past the size at which the default starts with Newton's method.
LARGE = [
    ("least_squares", "large tall", ("l1", "chain"), False),
    ("least_squares", "large tall", ("trend",), True),
    ("least_squares", "large wide", ("l1", "graph"), False),
    ("logistic", "large wide", ("l1",), True),
    ("least_squares", "sparse", ("l1",), False),
    ("logistic", "sparse", ("l1", "chain"), True),
]
# Solved by coordinate descent on working sets.
REGRESSIONS = [
    ("least_squares", "medium", ("l1",), True),
    ("least_squares", "very wide", ("l1", "nonnegative"), False),
    ("least_squares", "many rows", ("partial",), False),
    ("logistic", "many rows", ("l1", "ridge"), True),
    ("huber", "medium", ("l1",), True),
    ("poisson", "medium", ("l1",), False),
    ("squared_hinge", "sparse", ("l1",), False),
    ("least_squares", "sparse", ("l1", "ridge"), True),
]
# Posed as separable problems: two halves of x, and the residual.
BLOCKS = [
    ("least_squares", "tall", ("l1",), False),
    ("least_squares", "wide", ("l1",), False),
    ("absolute", "tall", ("l1",), False),
    ("absolute", "wide", ("ridge",), False),
]
BINARY = ("logistic", "hinge", "squared_hinge")


@dataclass(frozen=True)
class Instance:
    """One problem. Its loss is a mean; `size` is the scale of x and `spread` that of y."""

    loss: str
    terms: tuple[str, ...]
    intercept: bool
    X: Any
    y: np.ndarray
    weights: tuple[float, ...]
    size: float
    spread: float
    matrix: np.ndarray
    edges: np.ndarray
    note: str

    @property
    def groups(self) -> list[np.ndarray]:
        p = self.X.shape[1]
        return [np.arange(start, min(start + 6, p)) for start in range(0, p - 2, 4)]

    def problem(self, dtype: Any = np.float64, penalty: Any = penalties.l1) -> jadmm.Problem:
        """The jadmm problem; `penalty` makes the terms that are ℓ1 by default."""
        p = self.X.shape[1]
        options = {
            "huber": {"delta": self.spread / 2},
            "epsilon_insensitive": {"epsilon": self.spread / 8},
        }
        loss = getattr(losses, self.loss)(
            self.X.astype(dtype),
            self.y.astype(dtype),
            intercept=self.intercept,
            **options.get(self.loss, {}),
        )
        make = {
            "l1": penalty,
            "partial": lambda w: penalty(w * (np.arange(p) >= p // 3)),
            "chain": lambda w: penalty(w) @ operators.difference(p),
            "trend": lambda w: penalty(w) @ operators.difference(p, 2),
            "graph": lambda w: penalty(w) @ operators.graph(self.edges, p),
            "matrix": lambda w: penalty(w) @ self.matrix,
            "groups": lambda w: penalties.group_l2(w, self.groups),
            "ridge": lambda w: penalties.squared_l2(w / self.size),
            "nonnegative": lambda w: penalties.nonnegative(),
            "box": lambda w: penalties.box(-self.size, self.size),
        }
        return jadmm.composite(
            loss, *(make[t](w) for t, w in zip(self.terms, self.weights, strict=True))
        )

    def expression(self, x: Any, intercept: Any) -> tuple[Any, list[Any]]:
        """The cvxpy objective and constraints."""
        import cvxpy as cp

        t, y = self.X @ x + intercept, self.y
        loss = {
            "least_squares": lambda: cp.square(t - y) / 2,
            "logistic": lambda: cp.logistic(-cp.multiply(y, t)),
            "hinge": lambda: cp.pos(1 - cp.multiply(y, t)),
            "squared_hinge": lambda: cp.square(cp.pos(1 - cp.multiply(y, t))),
            "absolute": lambda: cp.abs(t - y),
            "epsilon_insensitive": lambda: cp.pos(cp.abs(t - y) - self.spread / 8),
            "huber": lambda: cp.huber(t - y, self.spread / 2) / 2,
            "poisson": lambda: cp.exp(t) - cp.multiply(y, t),
        }[self.loss]()
        total, constraints = cp.sum(loss) / len(y), []
        for term, w in zip(self.terms, self.weights, strict=True):
            if term == "groups":
                total += w * sum(cp.norm2(x[group]) for group in self.groups)
            elif term == "ridge":
                total += w / self.size * cp.sum_squares(x)
            elif term in ("nonnegative", "box"):
                constraints += [x >= 0] if term == "nonnegative" else [cp.abs(x) <= self.size]
            else:
                total += w * cp.norm1(self.operator(term) @ x)
        return total, constraints

    def operator(self, term: str) -> Any:
        """The matrix of an ℓ1 term."""
        p = self.X.shape[1]
        eye = scipy.sparse.eye(p, format="csr")
        chain = eye[1:] - eye[:-1]
        return {
            "l1": eye,
            "partial": eye[p // 3 :],
            "chain": chain,
            "trend": chain[1:] - chain[:-1],
            "graph": eye[self.edges[:, 0]] - eye[self.edges[:, 1]],
            "matrix": self.matrix,
        }[term]

    def objective(self, x: Any, intercept: Any) -> float:
        """The objective in float64, once x is clipped to the constraints."""
        import cvxpy as cp

        x = np.asarray(x, float)
        x = np.maximum(x, 0) if "nonnegative" in self.terms else x
        x = np.clip(x, -self.size, self.size) if "box" in self.terms else x
        if not np.all(np.isfinite(x)):
            return np.inf
        return float(self.expression(cp.Constant(x), float(intercept or 0))[0].value)

    def value(self, solution: jadmm.Solution) -> float:
        """The objective, less the rows of F x that rounding x to float32 could leave."""
        value, x = self.objective(solution.x, solution.intercept), np.asarray(solution.x)
        for term, w in zip(self.terms, self.weights, strict=True):
            if x.dtype == np.float32 and term in ("trend", "matrix"):
                rows, F = abs(self.operator(term) @ x.astype(float)), abs(self.operator(term))
                value -= w * rows[rows <= F @ np.spacing(abs(x)) / 2].sum()
        return value

    def optimum(self) -> float:
        """Clarabel's, on the rescaled problem."""
        return reference(self, tol_gap_abs=1e-12, tol_gap_rel=1e-10, tol_feas=1e-10)[0]


class InBlocks(Instance):
    """The same problem, as X₁x₁ + X₂x₂ + e = y."""

    def problem(self, dtype: Any = np.float64, penalty: Any = penalties.l1) -> jadmm.Problem:
        (w,), share = self.weights, 1 / len(self.y)
        term = penalty(w) if self.terms == ("l1",) else penalties.squared_l2(w / self.size)
        misfit = penalties.l1(share) if self.loss == "absolute" else penalties.squared_l2(share / 2)
        halves = [jadmm.block(term, part) for part in np.split(self.X.astype(dtype), 2, axis=1)]
        blocks = [*halves, jadmm.block(misfit, operators.identity())]
        return jadmm.separable(blocks, self.y.astype(dtype))

    def value(self, solution: jadmm.Solution) -> float:
        return self.objective(np.concatenate([solution.x[0], solution.x[1]]), None)


def in_blocks(seed: int, structures: list[Any] = BLOCKS) -> InBlocks:
    """`instance`, posed as a separable problem."""
    return InBlocks(**vars(instance(seed, structures)))


def instance(seed: int, structures: list[Any] = STRUCTURES) -> Instance:
    """The problem with this seed. Its numbers are exact in float32, so both dtypes pose it."""
    rng = np.random.default_rng(seed)
    loss, shape, terms, intercept = structures[seed % len(structures)]
    n, p = SHAPES[shape]
    kind = rng.choice(["plain", "conditioned", "correlated", "duplicated", "deficient", "columns"])
    if shape == "sparse":
        kind = {"conditioned": "correlated", "deficient": "duplicated"}.get(kind, kind)
    X, exponent = (_sparse_design if shape == "sparse" else _design)(rng, n, p, kind)
    truth = np.repeat(rng.standard_normal(p // 4) * (rng.random(p // 4) < 0.6), 4)
    signal = X @ truth
    signal = signal / (signal.std() or 1) + 10 ** rng.uniform(-3, 0) * rng.standard_normal(n)

    scale, spread = 2.0 ** rng.integers(-20, 21, 2)
    if loss in BINARY:
        y, spread = np.where(signal > np.median(signal), 1.0, -1.0), 1.0
        slopes = y / 2
    elif loss == "poisson":
        y, spread = rng.poisson(np.exp(np.clip(signal, -3, 3) + 1)).astype(float), 1.0
        slopes = y - y.mean()
    else:
        y = spread * (signal + (rng.normal(0, 3) if intercept else 0))
        slopes = y - intercept * y.mean()
        slopes = slopes if loss in ("least_squares", "huber") else np.sign(slopes)
    X, y = (np.float32(a).astype(float) for a in (scale * X, y))
    largest = np.abs(X.T @ slopes).max() / n
    share = rng.uniform(-6, 0.5)
    weights = tuple(
        float(np.float32(largest * 10 ** (share + rng.uniform(0, 1) * (i > 0))))
        for i in range(len(terms))
    )
    rows = 0 if shape == "sparse" else p + 3
    matrix = np.float32(rng.standard_normal((rows, p)) / np.sqrt(p)).astype(float)
    X = scipy.sparse.csr_matrix(X) if shape == "sparse" else X
    edges = np.array([rng.choice(p, 2, replace=False) for _ in range(2 * p)])
    note = f"{loss} {shape} {'+'.join(terms)}, {kind} 1e{exponent:.0f}, weight 1e{share:.1f}"
    return Instance(
        loss, terms, intercept, X, y, weights, spread / scale, spread, matrix, edges, note
    )


def _design(rng: np.random.Generator, n: int, p: int, kind: str) -> tuple[np.ndarray, float]:
    X, exponent = rng.standard_normal((n, p)), rng.uniform(1, 8)
    if kind == "conditioned":
        U, s, Vt = np.linalg.svd(X, full_matrices=False)
        X = (U * s[0] * np.logspace(0, -exponent, len(s))) @ Vt
    elif kind == "correlated":
        X = rng.standard_normal((n, 1)) + 10 ** (-exponent / 2) * np.cumsum(X, axis=1)
    elif kind == "duplicated":
        X = X[:, rng.integers(0, p // 2, p)]
    elif kind == "deficient":
        X = X[:, : min(n, p) // 2] @ rng.standard_normal((min(n, p) // 2, p))
    elif kind == "columns":
        X = X * 10 ** rng.uniform(-exponent / 2, exponent / 2, p)
    return X, exponent if kind in ("conditioned", "correlated", "columns") else 0


def _sparse_design(rng: np.random.Generator, n: int, p: int, kind: str) -> tuple[np.ndarray, float]:
    """Each four columns share their rows. The pattern is fixed, since a new one compiles anew."""
    pattern = np.repeat(np.random.default_rng(0).random((n, p // 4)) < 0.02, 4, axis=1)
    X, exponent = rng.standard_normal((n, p)), rng.uniform(1, 8)
    if kind in ("correlated", "duplicated"):
        X = np.repeat(X[:, ::4], 4, axis=1) + (kind == "correlated") * 10 ** (-exponent / 2) * X
    elif kind == "columns":
        X = X * 10 ** rng.uniform(-exponent / 2, exponent / 2, p)
    return X * pattern, exponent if kind in ("correlated", "columns") else 0


def reference(
    case: Instance, solver: str = "CLARABEL", rescale: bool = True, **options: Any
) -> tuple[float, bool]:
    """A cvxpy solver's objective, and whether it called its answer optimal.

    With `rescale` it sees x and the objective in units of order one.
    """
    import cvxpy as cp

    if rescale:
        power = 2 if case.loss in ("least_squares", "huber") else 1
        weights = tuple(w * case.size / case.spread**power for w in case.weights)
        X, y = case.X * case.size / case.spread, case.y / case.spread
        unit = Instance(
            case.loss, case.terms, case.intercept, X, y, weights, 1, 1, case.matrix, case.edges, ""
        )
        value, optimal = reference(unit, solver, False, **options)
        return value * case.spread**power, optimal
    x, intercept = cp.Variable(case.X.shape[1]), cp.Variable()
    total, constraints = case.expression(x, intercept if case.intercept else 0)
    problem = cp.Problem(cp.Minimize(total), constraints)
    try:
        problem.solve(solver, **options)
    except cp.SolverError:
        return np.inf, False
    if x.value is None:
        return np.inf, False
    return case.objective(x.value, intercept.value), problem.status == cp.OPTIMAL
