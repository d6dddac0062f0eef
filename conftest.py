"""Runs tests and docstring examples in 64-bit mode, with JAX's strictest promotion rules."""

import gc
import importlib.metadata
import os
import time
from pathlib import Path

import pytest

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The problems are tiny, so compiling takes nearly all of the time: ask XLA for less effort.
flags = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", flags)

collect_ignore = ["tests/fresh"]  # It runs with none of these settings.


@pytest.fixture(autouse=True, scope="session")
def keep_programs():
    """The tests go round more methods than jadmm would keep the programs of."""
    from jadmm.utils import programs

    programs.LIMIT = 10_000


@pytest.fixture(autouse=True)
def release_old_programs():
    """Each compiled kernel holds memory maps, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        import jax

        jax.clear_caches()
        gc.collect()


def pytest_runtest_setup(item):
    """CI's second run has until JADMM_DEADLINE, in Unix time, and gives the end to slow tests."""
    is_slow = item.get_closest_marker("slow")
    if is_slow and not os.environ.get("JADMM_FULL"):
        pytest.skip("slow; set JADMM_FULL=1")
    if time.time() > float(os.environ.get("JADMM_DEADLINE", "inf")) - (0 if is_slow else 25 * 60):
        pytest.skip("out of time on this machine")
