"""Solves on four CPU devices and prints the results, for `test_devices`.

Run with no argument, or as one of two processes with a port and the process's index.
"""

import json
import math
import re
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jadmm import block, composite, losses, penalties, separable, solve


def data():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 6))
    return (
        rng.standard_normal((7, 12, 5)),
        rng.standard_normal(12),
        X,
        X[:, 0] + np.sin(9 * X[:, 1]),
    )


def pursuit(mesh=None):
    A, b, _, _ = data()
    return separable([block(penalties.l1(1.0), part) for part in A], b, mesh=mesh)


def lasso(X, y, weight=0.1):
    return composite(losses.least_squares(X, y), penalties.l1(weight))


def collectives(program):
    """The kind and the number of entries of each array that passes between devices."""
    found = re.findall(r"= (.*?) (all-[a-z-]+|collective-[a-z-]+)\(", program.as_text())
    return [
        (kind, math.prod(map(int, re.findall(r"\d+", shape))))
        for shapes, kind in found
        for shape in re.findall(r"\[(.*?)\]", shapes)
    ]


def main(port=None, index=None):
    jax.config.update("jax_num_cpu_devices", 4 if port is None else 2)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(index),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((4,), ("rows",))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    X, y = (jax.make_array_from_callback(a.shape, rows, a.__getitem__) for a in data()[2:])
    report = {}
    for name, problem in ("blocks", pursuit(mesh)), ("rows", lasso(X, y)):
        if port is None:
            program = jax.jit(solve).lower(problem).compile()
            solution, report[f"{name} traffic"] = program(problem), collectives(program)
        else:
            solution = solve(problem)
        report[name] = np.array(solution.x).tolist()
    if port is None:
        weights = np.array([0.1, 0.2, 0.3, 9.0])
        report["pmap"] = jax.pmap(lambda w: solve(lasso(*data()[2:], w)).x)(weights).tolist()
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
