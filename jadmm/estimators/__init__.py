"""scikit-learn estimators. They need the `sklearn` extra.

Their fitted attributes are plain NumPy arrays and numbers, so a pickle holds nothing of JAX's.

Attributes keep the input's dtype, even on a TPU, where every fit is in float32. Dates count in the
unit that they had at `fit`. Data of up to 512 rows and 32 columns is padded to that size, so that
it shares one program for each structure. A fit that falls short gives a warning that is both
scikit-learn's `ConvergenceWarning` and jadmm's.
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
