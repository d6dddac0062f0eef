"""Solves on four CPU devices and prints the results, for `test_devices`.

Run with no argument, or as one of two processes with a port and the process's index.
"""

import json
import math
import re
import sys

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jadmm import (
    block,
    composite,
    inexact_admm,
    losses,
    models,
    operators,
    penalties,
    separable,
    solve,
)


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


def thinned():
    X = data()[2]
    return scipy.sparse.csr_array(X * (abs(X) > 0.7))


def sites(mesh=None):
    X, y = data()[2:]
    parts = [losses.least_squares(X[k::5], y[k::5]) for k in range(5)]
    return models.consensus(parts, penalties.l1(0.5), mesh=mesh)


def explicit(mesh):
    """The same lasso, posed in each way that a mesh with explicit axes allows."""
    rows, (X, y) = NamedSharding(mesh, PartitionSpec("rows")), data()[2:]
    sharded = jax.device_put((X, y), rows)
    weights = jax.device_put(np.array([0.1, 0.2, 0.3, 9.0]), rows)
    found = {"sweep": jax.vmap(lambda w: solve(lasso(X, y, w)).x)(weights)}
    found["jit"] = jax.jit(lambda *data: solve(lasso(*data)).x)(*sharded)
    with jax.set_mesh(mesh):
        found["set_mesh"] = solve(lasso(*sharded)).x
        assert (sharded[0] @ found["set_mesh"]).shape == (400,)
    assert (sharded[0] @ solve(lasso(*sharded)).x).shape == (400,)
    specs = {"mesh": mesh, "in_specs": rows.spec, "out_specs": rows.spec}
    inexact = jax.shard_map(lambda w: solve(lasso(X, y, w[0]), inexact_admm()).x[None], **specs)
    found["shard_map"] = jax.jit(inexact)(weights)
    batched = jax.device_put(BCOO.fromdense(X, n_batch=1), rows)
    found["bcoo"] = solve(lasso(batched, sharded[1])).x
    return {name: np.asarray(x).reshape(-1, 6)[0].tolist() for name, x in found.items()}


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
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Explicit,))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    X, y = (jax.make_array_from_callback(a.shape, rows, a.__getitem__) for a in data()[2:])
    report = {}
    own = slice(None) if port is None else slice(200 * int(index), 200 * int(index) + 200)
    problems = {
        "blocks": pursuit(mesh),
        "rows": lasso(X, y),
        "sparse": lasso(operators.shard_rows(thinned()[own], mesh), y),
        "consensus": sites(mesh),
    }
    for name, problem in problems.items():
        if port is None:
            program = jax.jit(solve).lower(problem).compile()
            solution, report[f"{name} traffic"] = program(problem), collectives(program)
        else:
            solution = solve(problem)
        report[name] = np.array(solution.x).tolist()
    if port is None:
        weights = np.array([0.1, 0.2, 0.3, 9.0])
        report["pmap"] = jax.pmap(lambda w: solve(lasso(*data()[2:], w)).x)(weights).tolist()
        report["explicit"] = explicit(mesh)
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
