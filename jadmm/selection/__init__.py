"""Choosing the weights of a problem: warm-started paths and cross-validation."""

from jadmm.selection.grids import zeroing_weight
from jadmm.selection.paths import Path, path
from jadmm.selection.validation import CrossValidation, cross_validate

__all__ = ["CrossValidation", "Path", "cross_validate", "path", "zeroing_weight"]
