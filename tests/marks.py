"""Tests that are too slow for every run. Set JADMM_FULL=1 to include them."""

import pytest

full = pytest.mark.slow


def in_full(*values):
    """Parameters that only a full run takes."""
    return [pytest.param(value, marks=full) for value in values]
