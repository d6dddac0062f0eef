"""The peers of a `Regression`. Each gets X in the layout that it prefers, made before the clock."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from experiments.benchmarks.harness import Contender, installed, step_counts, timed
from experiments.benchmarks.race import ladder
from experiments.benchmarks.regression import GROUP, LOSSES, MCP_A, SCAD_A, SLOPES, Regression


def peers(model: Regression) -> list[Contender]:
    """Those that fit the model and are installed, with the likely fastest first."""
    if model.fusion:
        return installed([_copt(model, accelerated=True), _copt(model, accelerated=False)])
    columns = model.X.tocsc() if sp.issparse(model.X) else np.asfortranarray(model.X)
    loss, penalty, found = model.loss, model.penalty, []
    if loss in ("least_squares", "logistic", "poisson") and model.is_convex:
        found += installed(_adelie(model, columns))
    # skglm has no Gram form of a path. Its group solvers take most of a minute to compile, so they
    # only stand in for adelie, and on a dense X.
    unfit = model.is_path and _is_tall(model)
    unfit |= penalty == "groups" and bool(found or sp.issparse(columns))
    if "hinge" not in loss and not unfit:
        found.insert(len(found) if model.is_path else 0, _skglm(model, columns))
    if loss == "least_squares" and penalty in ("l1", "elastic_net"):
        found.insert(0 if _is_tall(model) else len(found), _scikit_learn(model, columns))
    # liblinear would penalise an intercept.
    if ("hinge" in loss or (loss, penalty) == ("logistic", "l1")) and not model.intercept:
        found.append(_liblinear(model))
    return installed(found)


def _is_tall(model: Regression) -> bool:
    """Whether the Gram matrix is smaller than a dense X."""
    return not sp.issparse(model.X) and model.X.shape[0] > model.X.shape[1]


def _mixture(model: Regression) -> tuple[np.ndarray, float]:
    """The weights and the share of ℓ1, in glmnet's convention."""
    share = 0.5 if model.penalty == "elastic_net" else 1.0
    return np.atleast_1d(model.weight) / share, share


def _adelie(model: Regression, columns: Any) -> list[Contender]:
    (weights, share), (n, p) = _mixture(model), columns.shape
    starts = np.arange(0, p, GROUP if model.penalty == "groups" else 1)
    options = {"groups": starts, "alpha": share, "penalty": np.ones(len(starts))}
    options |= {"early_exit": False, "progress_bar": False}

    def fit(path: np.ndarray, threads: int, gram: bool, tol: float) -> tuple[np.ndarray, float]:
        # Otherwise the import pins this thread, and so every other solver, to one core.
        os.environ.setdefault("OMP_PROC_BIND", "FALSE")
        import adelie

        began, shared = time.perf_counter(), {"lmda_path": path, "tol": tol, **options}
        if gram:
            state = adelie.gaussian_cov(
                (columns.T @ columns).T / n, model.y @ columns / n, **shared
            )
        else:
            X = adelie.matrix.sparse(columns) if sp.issparse(columns) else columns
            family = {"least_squares": "gaussian", "logistic": "binomial", "poisson": "poisson"}
            y = (model.y + 1) / 2 if model.loss == "logistic" else model.y
            glm = getattr(adelie.glm, family[model.loss])(y)
            shared |= {"irls_tol": tol, "intercept": model.intercept, "n_threads": threads}
            state = adelie.grpnet(X, glm, **shared)
        seconds = time.perf_counter() - began
        points, done = np.zeros((len(path), p + model.intercept)), state.betas.shape[0]
        points[:done, :p] = state.betas.toarray()  # A fit that fails leaves the rest at zero.
        if model.intercept:
            points[:done, p] = state.intercepts
        return points if model.is_path else points[-1], seconds

    forms = {"adelie": (weights, 1, False)}
    if _is_tall(model) and model.loss == "least_squares" and not model.intercept:
        forms = {"adelie, by X'X": (weights, 1, True), **forms}
    if model.is_path:
        forms["adelie, threaded"] = weights, os.cpu_count() or 1, False
    else:  # Its screening is made for paths, so a short one may beat a cold start.
        top = model.zeroing_weight() / share
        forms["adelie, by a path"] = np.geomspace(top, weights[0], 10), 1, False
    return [
        Contender(name, functools.partial(fit, *form), ladder(2, 16), needs="adelie")
        for name, form in forms.items()
    ]


def _scikit_learn(model: Regression, columns: Any) -> Contender:
    (weights, share), y, tall = _mixture(model), model.y, _is_tall(model)

    def run(tol: float) -> tuple[np.ndarray, float]:
        from sklearn.linear_model import ElasticNet, enet_path

        began, options = time.perf_counter(), {"l1_ratio": share, "tol": tol, "max_iter": 10_000}
        if model.is_path:
            options |= {"precompute": columns.T @ columns, "Xy": y @ columns} if tall else {}
            options = {"precompute": False, "copy_X": False, "check_input": False, **options}
            point = enet_path(columns, y, alphas=weights, **options)[1].T
        else:
            options |= {"fit_intercept": model.intercept, "copy_X": model.intercept}
            # Without its checks, it would centre our copy of X in place.
            fit = ElasticNet(weights[0], precompute=tall, **options).fit(
                columns, y, check_input=model.intercept
            )
            point = np.append(fit.coef_, fit.intercept_) if model.intercept else fit.coef_
        return point, time.perf_counter() - began

    return Contender("scikit-learn", run, ladder(1, 11), needs="sklearn")


def _liblinear(model: Regression) -> Contender:
    X, y = model.X, model.y
    if sp.issparse(X):
        X = sp.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    cost = model.row_weight / model.weight / (2 if model.penalty == "squared_l2" else 1)
    options = {"C": cost, "fit_intercept": False, "random_state": 0}

    def run(tol: float) -> tuple[np.ndarray, float]:
        from sklearn.linear_model import LogisticRegression
        from sklearn.svm import LinearSVC

        if model.loss == "logistic":
            fit = LogisticRegression(l1_ratio=1, solver="liblinear", max_iter=1000, **options)
        elif model.loss == "hinge":
            fit = LinearSVC(loss="hinge", dual=True, max_iter=10**5, **options)
        else:
            fit = LinearSVC(penalty="l1", dual=False, max_iter=10_000, **options)
        return timed(lambda: fit.set_params(tol=tol).fit(X, y).coef_[0])()

    return Contender("liblinear", run, ladder(0, 8), needs="sklearn")


def _past_numba(run: Callable[..., Any]) -> Callable[..., Any]:
    """Repeats a call in which numba compiled anything."""

    def warm(*args: Any) -> Any:
        from numba.core.event import install_recorder

        with install_recorder("numba:compile") as compilations:
            result = run(*args)
        return run(*args) if compilations.buffer else result

    return warm


def _skglm(model: Regression, columns: Any) -> Contender:
    (n, p), grouped = columns.shape, model.penalty == "groups"
    groups = np.arange(0, p + 1, GROUP, dtype=np.int32), np.arange(p, dtype=np.int32)

    @timed
    def run(tol: float) -> np.ndarray:
        from skglm import datafits, penalties, solvers

        penalty = {
            "l1": penalties.L1,
            "elastic_net": lambda w: penalties.L1_plus_L2(2 * w, 0.5),
            "groups": lambda w: penalties.WeightedGroupL2(w, np.ones(p // GROUP), *groups),
            "mcp": lambda w: penalties.MCPenalty(w, MCP_A),
            "scad": lambda w: penalties.SCAD(w, SCAD_A),
        }[model.penalty]
        solver, datafit, arguments = {
            ("least_squares", False): (solvers.AndersonCD, datafits.Quadratic, ()),
            ("least_squares", True): (solvers.GroupBCD, datafits.QuadraticGroup, groups),
            ("logistic", False): (solvers.ProxNewton, datafits.Logistic, ()),
            ("logistic", True): (solvers.GroupProxNewton, datafits.LogisticGroup, groups),
            ("huber", False): (solvers.AndersonCD, datafits.Huber, (1.0,)),
            ("poisson", False): (solvers.ProxNewton, datafits.Poisson, ()),
        }[model.loss, grouped]
        x, fitted, points = np.zeros(p + model.intercept), np.zeros(n), []
        for weight in np.atleast_1d(model.weight):
            # Its tolerance is absolute. It updates x and the fitted values in place.
            solve = solver(tol=tol * weight, fit_intercept=model.intercept, max_iter=200).solve
            x = solve(columns, model.y, datafit(*arguments), penalty(weight), x, fitted)[0]
            points.append(x.copy())
        return np.array(points) if model.is_path else x

    return Contender("skglm", _past_numba(run), ladder(0, 8), needs="skglm")


def _copt(model: Regression, accelerated: bool) -> Contender:
    """Proximal gradient with the exact total-variation map, for a fused lasso on a chain."""
    X, y, p, counts = model.X, model.y, model.X.shape[1], step_counts(4)

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        t = model.predict(point)
        slopes = model.row_weight * SLOPES[model.loss](t, y)
        gradient = np.append(X.T @ slopes, slopes.sum()) if model.intercept else X.T @ slopes
        return model.row_weight * LOSSES[model.loss](t, y).sum(), gradient

    def minimize(steps: int, callback: Any = None) -> np.ndarray:
        import copt
        from copt.tv_prox import prox_tv1d

        def prox(point: np.ndarray, step: float) -> np.ndarray:
            x, threshold = prox_tv1d(point[:p], step * model.fusion), step * model.weight
            return np.append(x - np.clip(x, -threshold, threshold), point[p:])

        options = {"tol": 0, "max_iter": steps, "accelerated": accelerated, "callback": callback}
        start = np.zeros(p + model.intercept)
        return copt.minimize_proximal_gradient(
            value_and_gradient, start, prox, jac=True, **options
        ).x

    def watch(report: Callable[[int, np.ndarray, float], bool]) -> None:
        minimize(1)  # numba compiles the map.
        steps, began = -1, time.perf_counter()

        def callback(variables: dict[str, Any]) -> bool:
            nonlocal steps, began
            steps, paused = steps + 1, time.perf_counter()
            go_on = steps not in counts or report(steps, variables["x"], paused - began)
            began += time.perf_counter() - paused
            return go_on

        minimize(counts[-1] + 1, callback)

    name = "copt, accelerated" if accelerated else "copt"
    # It takes one more step than `max_iter`.
    return Contender(name, timed(lambda k: minimize(k - 1)), counts, needs="copt", watch=watch)
