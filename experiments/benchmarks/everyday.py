"""The everyday regressions. With `variant`, each poses other data at another size."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks import designs
from experiments.benchmarks.regression import Regression
from experiments.context import Context

QUICK = (30, 40)


class Job(NamedTuple):
    """A regression, the relative gap to reach, and the ratio to the fastest peer aimed at."""

    name: str
    model: Regression
    gap: float
    target: float


def _job(name: str, model: Regression, target: float, gap: float = 1e-6) -> Job:
    return Job("{}, {} x {}".format(name, *model.X.shape), model, gap, target)


def _factor_data(context: Context, variant: bool, *shapes: tuple[int, int]) -> tuple:
    return designs.factor_data(int(variant), *(QUICK if context.quick else shapes[variant]))


def _relative(X: Any, y: np.ndarray, loss: str, penalty: str, shares: Any) -> Regression:
    """The regression whose weights are these shares of the zeroing weight."""
    model = Regression(X, y, loss, penalty, 1.0)
    return dataclasses.replace(model, weight=shares * model.zeroing_weight())


def _lasso_path(X: np.ndarray, y: np.ndarray) -> Regression:
    return _relative(X, y, "least_squares", "l1", np.geomspace(1, 0.01, 100))


def lasso_path_genes(context: Context, variant: bool = False) -> Job:
    if context.quick:
        return _job("lasso_path", _lasso_path(*designs.factor_data(0, *QUICK)), 0.7)
    name = "p53" if variant else "colon"
    data = context.load(name)
    X, y = designs.standardized(np.log10(data["X"][:, :4000])), data["y"].astype(float)
    return _job(f"lasso_path on {name}", _lasso_path(X, y - y.mean()), 0.7)


def lasso_path_wide(context: Context, variant: bool = False) -> Job:
    data = _factor_data(context, variant, (500, 10_000), (700, 6000))
    return _job("lasso_path", _lasso_path(*data), 1)


def lasso_path_tall(context: Context, variant: bool = False) -> Job:
    data = _factor_data(context, variant, (50_000, 200), (30_000, 350))
    return _job("lasso_path", _lasso_path(*data), 0.7)


def group_path(context: Context, variant: bool = False) -> Job:
    X, y = _factor_data(context, variant, (500, 5000), (350, 8000))
    labels, shares = 2.0 * (y > 0) - 1, np.geomspace(1, 0.05, 50)
    return _job("group_path", _relative(X, labels, "logistic", "groups", shares), 1)


def mcp(context: Context, variant: bool = False) -> Job:
    data = _factor_data(context, variant, (500, 5000), (800, 3500))
    return _job("mcp", _relative(*data, "least_squares", "mcp", 1 / 30), 1, gap=5e-3)


def svm(context: Context, variant: bool = False) -> Job:
    if context.quick:
        X, y = designs.factor_data(0, *QUICK)
        return _job("svm", Regression(X, np.sign(y), "hinge", "squared_l2", 0.1), 0.5)
    name = "w8a" if variant else "a9a"
    data = context.load(name)
    X, y = data["X"].astype(float), data["y"].astype(float)
    return _job(f"svm on {name}", Regression(X, y, "hinge", "squared_l2", 1e-4), 0.5)


def fused_correlated(context: Context, variant: bool = False) -> Job:
    shape = QUICK if context.quick else (700, 14_000) if variant else (1000, 20_000)
    return _job("fused_correlated", designs.fused_correlated(int(variant), *shape), 5)
