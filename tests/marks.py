"""Tests that are too slow for every run. Set JADMM_FULL=1 to include them."""

import os

import pytest

IS_FULL = bool(os.environ.get("JADMM_FULL"))
full = pytest.mark.skipif(not IS_FULL, reason="slow; set JADMM_FULL=1")


def in_full(*values):
    """Parameters that only a full run takes."""
    return [pytest.param(value, marks=full) for value in values]
