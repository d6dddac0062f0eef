"""The one entry point: `python -m experiments STUDY [--data FOLDER] [--quick]`."""

import argparse
import contextlib
import importlib
import os
import pkgutil
import sys
from pathlib import Path

import jax

from experiments import studies
from experiments.context import Context
from experiments.datasets import MissingData
from jadmm.utils.platforms import accelerator_forms


def main(arguments: list[str] | None = None) -> None:
    names = [module.name for module in pkgutil.iter_modules(studies.__path__)]
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Runs one study.")
    parser.add_argument("study", choices=names)
    parser.add_argument("--data", type=Path, help="the folder of data sets")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    parser.add_argument("--quick", action="store_true", help="a small run that needs no data")
    parser.add_argument("--only", nargs="+", default=(), metavar="PART", help="parts to run")
    parser.add_argument("--seed", type=int, default=0, help="for the studies that draw problems")
    parser.add_argument("--draws", type=int, default=1, help="problems that nonconvex_speed draws")
    parser.add_argument("--size", type=float, default=1.0, help="scales the problems of batches")
    parser.add_argument(
        "--reuse", action="store_true", help="take other solvers' figures from the output folder"
    )
    parser.add_argument(
        "--accelerator-forms", action="store_true", help="run a GPU's or TPU's code on the CPU"
    )
    options = parser.parse_args(arguments)
    if options.seed < 0 or options.draws < 1:
        parser.error("--seed must be at least 0, and --draws at least 1")
    if not 0 < options.size < float("inf"):
        parser.error("--size must be a positive number")

    os.environ.setdefault("MPLBACKEND", "Agg")
    jax.config.update("jax_enable_x64", True)
    study = importlib.import_module(f"experiments.studies.{options.study}")
    if unknown := set(options.only) - set(study.PARTS):
        parser.error(
            f"{options.study} has no part {unknown.pop()}; it has {', '.join(study.PARTS)}"
        )
    timing = options.seed, options.draws, options.reuse, options.size
    context = Context(options.data, options.out, options.quick, tuple(options.only), *timing)
    try:
        with accelerator_forms() if options.accelerator_forms else contextlib.nullcontext():
            study.run(context)
    except MissingData as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
