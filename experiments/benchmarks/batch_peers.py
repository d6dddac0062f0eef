"""What else a user could run on the jobs of `batch_jobs`. A library is imported when it runs."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

from experiments import oracles
from experiments.batch_jobs import FORCE, REACH, Answer, Data, closed_loop, host_loop, layer
from experiments.benchmarks.harness import TOLERANCES

FLOAT32_TOLERANCES = tuple(tol for tol in TOLERANCES if tol > 0.9e-7)
MOST_STEPS = 5000


class Peer(NamedTuple):
    """`run(data, setting)` gives an `Answer`. If it `is_traced`, it goes under `jit`."""

    name: str
    run: Callable[[Data, Any], Answer]
    needs: str | None = None
    is_traced: bool = False
    settings: Sequence[Any] = FLOAT32_TOLERANCES


def _shrink(v: Any, threshold: Any) -> Any:
    return v - jnp.clip(v, -threshold, threshold)


def _admm(H: Any, G: Any, beta: Any, steps: Any) -> Callable[..., tuple]:
    """ADMM for min ½xᵀHx + qᵀx + r(Gx), with a row of q for each problem. G is None for I."""
    inverse = jnp.linalg.inv(H + beta * (jnp.eye(len(H)) if G is None else G.T @ G))
    pull = beta * (inverse if G is None else G @ inverse)
    coupling = pull if G is None else pull @ G.T

    def solve(q: Any, prox: Callable[[Any], Any], start: Any = None) -> tuple:
        free = -q @ inverse
        image = free if G is None else free @ G.T

        def step(_: Any, v: Any) -> Any:  # v is z plus the scaled multiplier.
            z = prox(v)
            return image + (2 * z - v) @ coupling + v - z

        v = jax.lax.fori_loop(0, steps, step, jnp.zeros_like(image) if start is None else start)
        return prox(v) if G is None else free + (2 * prox(v) - v) @ pull, v

    return solve


def _plain_fit(data: Data, beta: Any, steps: Any) -> Answer:
    def prox(v: Any) -> Any:
        return _shrink(v, data["weight"] / beta) if "weight" in data else jnp.maximum(v, 0)

    A = data["A"]
    return Answer(_admm(A.T @ A, None, beta, steps)(-data["Y"] @ A, prox)[0])


def _plain_program(data: Data, beta: Any, steps: Any) -> Answer:
    solve = _admm(data["Q"], data["G"], beta, steps)
    return Answer(solve(data["q"], lambda v: jnp.minimum(v, data["h"][None]))[0])


def _control_rows(data: Data, xp: Any) -> tuple[Any, Callable[[Any], tuple]]:
    """The controller's constraints as one matrix, and its bounds at a state."""
    n, dtype = len(data["Q"]), data["Q"].dtype
    limit = xp.concatenate([xp.full(n, FORCE, dtype), xp.full(len(data["G"]), REACH, dtype)])
    drifts = xp.pad(data["H"], ((n, 0), (0, 0)))

    def bounds(state: Any) -> tuple:
        drift = drifts @ state
        return -limit - drift, limit - drift

    return xp.vstack([xp.eye(n, dtype=dtype), data["G"]]), bounds


def _plain_control(data: Data, beta: Any, steps: Any) -> Answer:
    rows, bounds = _control_rows(data, jnp)
    lengths = jnp.linalg.norm(rows, axis=1)
    solve = _admm(data["Q"], rows / lengths[:, None], beta, steps)

    def decide(state: Any, last: Any) -> tuple:
        low, high = (bound / lengths for bound in bounds(state))
        plan, last = solve(data["C"] @ state, lambda v: jnp.clip(v, low, high), last)
        return plan, None, last

    return closed_loop(data, decide, jnp.zeros_like(lengths))


# Hand-written ADMM with one inverse, as a function of the data, β and the number of steps.
PLAIN = {
    "unmixing": _plain_fit,
    "sparse_codes": _plain_fit,
    "program_layer": _plain_program,
    "control": _plain_control,
}


def _nnls(data: Data, _: None) -> Answer:
    basis, triangle = np.linalg.qr(data["A"].astype(float))
    return Answer(np.array([scipy.optimize.nnls(triangle, y)[0] for y in data["Y"] @ basis]))


def _lasso(X: np.ndarray, y: np.ndarray, weight: float, tol: float, **options: Any) -> np.ndarray:
    """scikit-learn's coordinate descent, spared its checks of the input."""
    from sklearn import config_context
    from sklearn.linear_model import Lasso

    model = Lasso(float(weight) / len(X), fit_intercept=False, tol=tol, copy_X=False, **options)
    with config_context(skip_parameter_validation=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(np.asfortranarray(X), np.asfortranarray(y), check_input=False).coef_


def _sklearn_codes(data: Data, tol: float) -> Answer:
    A = data["A"]
    return Answer(_lasso(A, data["Y"].T, data["weight"], tol, precompute=A.T @ A))


def _sklearn_bootstrap(data: Data, tol: float) -> Answer:
    def fit(counts: np.ndarray) -> np.ndarray:
        drawn = counts > 0
        roots = np.sqrt(counts[drawn] / len(counts))
        X, y = roots[:, None] * data["X"][drawn], roots * data["y"][drawn]
        return _lasso(X, y, data["weight"], tol)

    return Answer(np.array([fit(counts) for counts in data["counts"]]))


def _fista(smooth: Callable, prox: Callable, step: Any, start: Any, tol: Any) -> Any:
    from jaxopt import ProximalGradient

    options = {"tol": tol, "maxiter": MOST_STEPS, "value_and_grad": True, "implicit_diff": False}
    solver = ProximalGradient(smooth, prox, stepsize=lambda _: step, unroll=False, **options)
    return solver.run(start, None).params


def _jaxopt_fit(data: Data, tol: Any) -> Answer:
    gram = data["A"].T @ data["A"]
    step = 1 / jnp.linalg.eigvalsh(gram)[-1]

    def prox(v: Any, _: None, step: Any) -> Any:
        return _shrink(v, step * data["weight"]) if "weight" in data else jnp.maximum(v, 0)

    def fit(c: Any) -> Any:
        return _fista(lambda x: (0.0, x @ gram - c), prox, step, jnp.zeros_like(c), tol)

    return Answer(jax.vmap(fit)(data["Y"] @ data["A"]))


def _jaxopt_bootstrap(data: Data, tol: Any) -> Answer:
    X, y = data["X"], data["y"]

    def fit(weights: Any) -> Any:
        def power(_: Any, v: Any) -> Any:
            return (weights * (X @ (v / jnp.linalg.norm(v)))) @ X

        step = 1 / jnp.linalg.norm(jax.lax.fori_loop(0, 10, power, jnp.ones_like(X[0])))
        return _fista(
            lambda x: (0.0, (weights * (X @ x - y)) @ X),
            lambda v, _, step: _shrink(v, step * data["weight"]),
            step,
            jnp.zeros_like(X[0]),
            tol,
        )

    return Answer(jax.vmap(fit)(data["counts"] / len(y)))


def _box_osqp(tol: Any) -> Any:
    from jaxopt import BoxOSQP

    return BoxOSQP(tol=tol, check_primal_dual_infeasability=False, eq_qp_solve="lu")


def _jaxopt_program(data: Data, tol: Any) -> Answer:
    def forward(data: Data) -> Answer:
        bounds = jnp.full_like(data["h"], -1e6), data["h"]  # Infinity gives a NaN gradient.

        def solve(q: Any) -> Any:
            return _box_osqp(tol).run(None, (data["Q"], q), data["G"], bounds).params.primal[0]

        return Answer(jax.vmap(solve)(data["q"]))

    return layer(forward, data)


def _jaxopt_control(data: Data, tol: Any) -> Answer:
    (rows, bounds), solver = _control_rows(data, jnp), _box_osqp(tol)

    def posed(state: Any) -> tuple:
        return (data["Q"], data["C"] @ state), rows, bounds(state)

    def decide(state: Any, last: Any) -> tuple:
        last = solver.run(last, *posed(state)).params
        return last.primal[0], None, last

    return closed_loop(data, decide, solver.init_params(None, *posed(0 * data["pushes"][0])))


def _qpax_solve(Q: Any, q: Any, G: Any, h: Any, tol: Any) -> Any:
    import qpax

    return qpax.solve_qp_primal(Q, q, G[:0], h[:0], G, h, solver_tol=tol)


def _qpax_program(data: Data, tol: Any) -> Answer:
    def forward(data: Data) -> Answer:
        solve = jax.vmap(lambda q: _qpax_solve(data["Q"], q, data["G"], data["h"], tol))
        return Answer(solve(data["q"]))

    return layer(forward, data)


def _qpax_control(data: Data, tol: Any) -> Answer:
    rows, bounds = _control_rows(data, jnp)
    G = jnp.vstack([rows, -rows])

    def decide(state: Any, _: None) -> tuple:  # An interior-point method takes no start.
        low, high = bounds(state)
        return _qpax_solve(data["Q"], data["C"] @ state, G, jnp.append(high, -low), tol), None, None

    return closed_loop(data, decide, None)


def _osqp_control(data: Data, tol: float) -> Answer:
    """Sets up once, and then keeps its factor and its last solution."""
    import osqp

    data = {name: value.astype(float) for name, value in data.items()}
    (rows, bounds), solver, rest = _control_rows(data, np), osqp.OSQP(), 0 * data["pushes"][0]
    P, A = map(scipy.sparse.csc_matrix, (np.triu(data["Q"]), rows))
    options = {"eps_abs": tol, "eps_rel": tol, "check_termination": 5, "verbose": False}
    solver.setup(P, data["C"] @ rest, A, *bounds(rest), **options)

    def decide(state: np.ndarray) -> np.ndarray:
        low, high = bounds(state)
        solver.update(q=data["C"] @ state, l=low, u=high)
        return solver.solve(raise_error=False).x

    return host_loop(data, decide)


def _copt(data: Data, _: None) -> Answer:
    from copt.tv_prox import prox_tv1d

    x = np.array([prox_tv1d(y, float(data["weight"])) for y in data["Y"]])
    return Answer(x, gradient=oracles.total_variation_gradient(x, 2 * (x - data["target"])))


LIBRARIES = {
    "unmixing": [
        Peer("SciPy", _nnls, settings=[None]),
        Peer("jaxopt", _jaxopt_fit, "jaxopt", True),
    ],
    "sparse_codes": [
        Peer("scikit-learn", _sklearn_codes, "sklearn"),
        Peer("jaxopt", _jaxopt_fit, "jaxopt", True),
    ],
    "bootstrap": [
        Peer("scikit-learn", _sklearn_bootstrap, "sklearn"),
        Peer("jaxopt", _jaxopt_bootstrap, "jaxopt", True),
    ],
    "program_layer": [
        Peer("qpax", _qpax_program, "qpax", True),
        Peer("jaxopt", _jaxopt_program, "jaxopt", True),
    ],
    "signal_layer": [Peer("copt", _copt, "copt", settings=[None])],
    "control": [
        Peer("OSQP", _osqp_control, "osqp"),
        Peer("qpax", _qpax_control, "qpax", True),
        Peer("jaxopt", _jaxopt_control, "jaxopt", True),
    ],
}
