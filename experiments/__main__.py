"""The one entry point: `python -m experiments STUDY [--data FOLDER] [--quick]`."""

import argparse
import importlib
import os
import pkgutil
import sys
from pathlib import Path

import jax

from experiments import studies
from experiments.context import Context
from experiments.datasets import MissingData


def main(arguments: list[str] | None = None) -> None:
    names = [module.name for module in pkgutil.iter_modules(studies.__path__)]
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Runs one study.")
    parser.add_argument("study", choices=names)
    parser.add_argument("--data", type=Path, help="the folder of data sets")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    parser.add_argument("--quick", action="store_true", help="a small run that needs no data")
    parser.add_argument("--only", nargs="+", default=(), metavar="PART", help="parts to run")
    options = parser.parse_args(arguments)

    os.environ.setdefault("MPLBACKEND", "Agg")
    jax.config.update("jax_enable_x64", True)
    study = importlib.import_module(f"experiments.studies.{options.study}")
    if unknown := set(options.only) - set(study.PARTS):
        parser.error(
            f"{options.study} has no part {unknown.pop()}; it has {', '.join(study.PARTS)}"
        )
    try:
        study.run(Context(options.data, options.out, options.quick, tuple(options.only)))
    except MissingData as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
