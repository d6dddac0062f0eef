"""Runs tests and docstring examples in 64-bit mode, with JAX's strictest promotion rules."""

import atexit
import gc
import importlib.metadata
import os
import shutil
import tempfile
from pathlib import Path

import pytest

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The problems are tiny, so compiling takes nearly all of the time: ask XLA for less effort.
# Only on a CPU, since at this level a GPU's code has given a wrong Cholesky factor.
flags = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
if os.environ.setdefault("JAX_PLATFORMS", "cpu") == "cpu":
    os.environ.setdefault("XLA_FLAGS", flags)

# The workers inherit one persistent cache, which lasts for this run unless the caller names one.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp(prefix="jadmm-programs-")
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

gc.set_threshold(100_000)  # Tracing makes millions of objects, and few are cyclic garbage.

collect_ignore = ["tests/fresh"]  # It runs with none of these settings.


@pytest.fixture(autouse=True, scope="session")
def keep_programs():
    """The tests go round more methods than jadmm would keep the programs of."""
    from jadmm.utils import programs

    programs.LIMIT = 10_000


@pytest.fixture(scope="session")
def compilations():
    import jax

    seen = []

    def note(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    return seen


@pytest.fixture(autouse=True)
def release_old_programs(compilations):
    """Each compiled kernel holds memory maps, of which Linux allows a process 65,530."""
    if len(compilations) < 20:  # Reading the maps takes longer than most tests.
        return
    compilations.clear()
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        import jax

        jax.clear_caches()
        gc.collect()


def pytest_collection_modifyitems(items):
    """A file's tests of one engine or method run in a row, while its programs are still held.

    The files that clear JAX's caches go first, while there is nothing to lose.
    """
    places = {}

    def place(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        subject = given.get("engine", given.get("method"))
        order = places.setdefault((item.path, id(subject)), len(places))
        return "solving/test_accelerator" not in item.nodeid, order

    items.sort(key=place)


def pytest_sessionfinish():
    gc.freeze()  # Spares the exit several walks through every traced program.


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("JADMM_FULL"):
        pytest.skip("slow; set JADMM_FULL=1")
