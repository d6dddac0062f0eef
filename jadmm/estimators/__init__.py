"""scikit-learn estimators. They need the `sklearn` extra.

Their fitted attributes are plain NumPy arrays and numbers, so a pickle holds nothing of JAX's.
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    message = "jadmm.estimators needs scikit-learn: pip install scikit-learn"
    raise ImportError(message) from error

from jadmm.estimators.classification import FusedClassifier, FusedClassifierCV
from jadmm.estimators.regression import FusedRegressor, FusedRegressorCV
from jadmm.estimators.trend import TrendFilter

__all__ = [
    "FusedClassifier",
    "FusedClassifierCV",
    "FusedRegressor",
    "FusedRegressorCV",
    "TrendFilter",
]

# Pickles name a class by its module. This one is public, so the files can move.
for _name in __all__:
    globals()[_name].__module__ = __name__
