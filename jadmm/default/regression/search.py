"""The search among the local minima of a nonconvex penalty: a schedule of easier problems.

Each attempt ends with a descent on the problem itself, and the lowest is kept. The first follows
the solution down from a large weight. With fused terms a second starts from the ℓ1 fit, and
more start from runs of ADMM on a working set about the lowest point. While its β is small the exact
proximal maps jump between local minima, and as β grows they settle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.default import settings
from jadmm.default.regression.ladder import has_runs
from jadmm.default.regression.model import Model, Point
from jadmm.default.regression.terms import roles
from jadmm.linalg.dense import dense
from jadmm.problems import Composite
from jadmm.utils import loops


class Leg(NamedTuple):
    """One problem of the schedule, and how it begins and ends.

    Attributes:
        power: The weights are multiplied by this power of the factor that would zero x.
        concavity: As in `Terms`.
        steps: The most steps to take.
        from_best: Whether it starts from the lowest point so far.
        beta: The first β of a run of ADMM to begin with, or zero for none.
        competes: Whether its end is compared with the lowest point.
    """

    power: Any = 0.0
    concavity: Any = 1.0
    steps: Any = settings.DESCENT_STEPS
    from_best: Any = False
    beta: Any = 0.0
    competes: Any = False


def schedule(problem: Composite) -> list[Leg]:
    """The legs, of which the last is the problem itself and has no end."""
    powers = np.linspace(1, 0, settings.CONTINUATION + 2)[1:-1]
    legs = [*(Leg(power, steps=1) for power in powers), Leg(competes=True)]
    if has_runs(problem):
        legs += [Leg(concavity=0.0), Leg(competes=True)]
        legs += [Leg(from_best=True, beta=beta, competes=True) for beta in settings.RUN_BETAS]
    return [*legs, Leg(from_best=True)]


def leg_at(problem: Composite, index: Array) -> Leg:
    def column(values: tuple) -> Array:
        kinds = {bool: bool, int: jnp.int32}
        return jnp.asarray(values, kinds.get(type(values[0]), problem.dtype))[index]

    return Leg(*map(column, zip(*schedule(problem), strict=True)))


def scaled(problem: Composite, factor: Array) -> Composite:
    """The problem with the weights of its sparse penalties times `factor`."""
    terms = (
        term.replace(penalty=term.penalty.replace(w=factor * term.penalty.w))  # type: ignore[attr-defined]
        if role in ("sizes", "jumps")
        else term
        for role, term in zip(roles(problem) or (), problem.terms, strict=True)
    )
    return problem.replace(terms=tuple(terms))


def explore(model: Model, point: Point, first: Array) -> Array:
    """Runs ADMM from a stationary point of the model, with β growing from `first` curvatures."""
    terms, counts, jumps = model.terms, model.terms.counts, model.terms.jumps
    hessian = model.hessian.array
    assert jumps is not None
    unit, linked = jnp.mean(model.curvature / counts), (jumps.w > 0).astype(counts.dtype)
    ridge = 0 * counts if terms.ridge is None else 2 * counts * terms.ridge
    chain = jnp.diag(jnp.pad(linked, (0, 1)) + jnp.pad(linked, (1, 0)))
    coupling = chain - jnp.diag(linked, 1) - jnp.diag(linked, -1) + jnp.diag(counts)
    pull = hessian @ point.x - point.gradient

    def one_round(k: Array, carry: tuple) -> tuple:
        share = k.astype(first.dtype) / (settings.RUN_ROUNDS - 1)
        beta = unit * first * (settings.RUN_LAST_BETA / first) ** share
        factor = dense(hessian + jnp.diag(ridge) + beta * coupling, reuse=True)

        def step(_: Array, carry: tuple) -> tuple:
            x, on_sizes, on_jumps = carry
            sizes = terms.sizes.prox(x + on_sizes / beta, 1 / beta)
            sizes = sizes if terms.box is None else terms.box.project(sizes)
            steps = jumps.prox(jnp.diff(x) + on_jumps / beta, 1 / beta)
            along = jnp.pad(linked * (beta * steps - on_jumps), 1)
            x = factor.solve(pull + counts * (beta * sizes - on_sizes) - jnp.diff(along))
            return x, on_sizes + beta * (x - sizes), on_jumps + beta * (jnp.diff(x) - steps)

        return loops.fori_loop(0, settings.RUN_LENGTH, step, carry)

    start = point.x, jnp.zeros_like(point.x), jnp.zeros_like(linked)
    x = loops.fori_loop(0, settings.RUN_ROUNDS, one_round, start)[0]
    return jax.lax.select(jnp.all(jnp.isfinite(x)), x, point.x)
