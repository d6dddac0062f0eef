"""Paths and cross-validation."""

from jadmm.selection import CrossValidation, Path, cross_validate, path, zeroing_weight

__all__ = ["CrossValidation", "Path", "cross_validate", "path", "zeroing_weight"]
