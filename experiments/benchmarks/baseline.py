"""Another checkout of jadmm, in the folder that JADMM_BASELINE names, run in a subprocess."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from experiments.benchmarks.regression import Regression


def folder() -> Path | None:
    """The folder that holds the other `jadmm` package, if one is named."""
    if not (name := os.environ.get("JADMM_BASELINE")):
        return None
    if not (Path(name) / "jadmm" / "__init__.py").is_file():
        sys.exit(f"JADMM_BASELINE must name a folder that holds a jadmm package; {name} has none.")
    return Path(name).resolve()


@contextlib.contextmanager
def solver(model: Regression, timeout: float) -> Iterator[Callable[[Any], tuple[Any, float]]]:
    """Gives the baseline's `Warm`. A call of over `timeout` seconds ends it, and has no point."""
    command = [sys.executable, "-m", "experiments.benchmarks.baseline_worker", str(folder())]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as process:

        def ask(message: Any) -> Any:
            pickle.dump(message, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        def run(tol: float | None) -> tuple[Any, float]:
            if process.poll() is not None:
                return None, timeout
            began, timer = time.perf_counter(), threading.Timer(timeout, process.kill)
            timer.start()
            try:
                return ask(tol)
            except EOFError:
                process.wait()
                if time.perf_counter() - began < timeout:
                    raise RuntimeError("the baseline failed; its error is above") from None
                return None, timeout
            finally:
                timer.cancel()

        try:
            ask(model)  # Wait, so that its start does not slow another solver.
            yield run
        finally:
            process.kill()
