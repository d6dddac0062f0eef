"""Losses: the data-fitting part of a composite problem."""

from jadmm.losses.base import Loss
from jadmm.losses.catalogue import (
    absolute,
    binomial,
    epsilon_insensitive,
    gamma,
    hinge,
    huber,
    least_squares,
    logistic,
    poisson,
    quantile,
    sigmoid,
    squared_hinge,
)
from jadmm.losses.classes import multinomial
from jadmm.losses.function import from_function
from jadmm.losses.quadratics import quadratic, squared_distance
from jadmm.losses.samples import per_sample
from jadmm.losses.survival import cox

__all__ = [
    "Loss",
    "absolute",
    "binomial",
    "cox",
    "epsilon_insensitive",
    "from_function",
    "gamma",
    "hinge",
    "huber",
    "least_squares",
    "logistic",
    "multinomial",
    "per_sample",
    "poisson",
    "quadratic",
    "quantile",
    "sigmoid",
    "squared_distance",
    "squared_hinge",
]
