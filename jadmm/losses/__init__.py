"""Losses: the data-fitting part of a composite problem."""

from jadmm.losses.base import Loss
from jadmm.losses.catalogue import (
    absolute,
    epsilon_insensitive,
    hinge,
    huber,
    least_squares,
    logistic,
    poisson,
    sigmoid,
    squared_hinge,
)
from jadmm.losses.function import from_function
from jadmm.losses.quadratics import quadratic, squared_distance
from jadmm.losses.samples import per_sample

__all__ = [
    "Loss",
    "absolute",
    "epsilon_insensitive",
    "from_function",
    "hinge",
    "huber",
    "least_squares",
    "logistic",
    "per_sample",
    "poisson",
    "quadratic",
    "sigmoid",
    "squared_distance",
    "squared_hinge",
]
