"""Problems whose splitting is not obvious. Each returns a separable problem to pass to `solve`."""

from jadmm.models.graphical import feature_graph, graphical_lasso
from jadmm.models.low_rank import (
    latent_lrr,
    low_rank_representation,
    matrix_completion,
    robust_pca,
    robust_regression,
)

__all__ = [
    "feature_graph",
    "graphical_lasso",
    "latent_lrr",
    "low_rank_representation",
    "matrix_completion",
    "robust_pca",
    "robust_regression",
]
