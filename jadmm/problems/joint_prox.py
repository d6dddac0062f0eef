"""The proximal map of all of a problem's terms at once, where it has a closed form.

The map of a sum is the composition of the maps, in the right order, when each later one keeps the
zeros, ties and signs that the earlier ones rely on. The fused lasso's map is the best-known case:
total variation, then soft thresholding.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity
from jadmm.operators.differences import Difference
from jadmm.penalties.base import Term
from jadmm.penalties.entrywise import L1, SquaredL2
from jadmm.penalties.groups import L21, Segments
from jadmm.penalties.sets import Box
from jadmm.penalties.total_variation import total_variation_prox
from jadmm.problems.composite import Composite
from jadmm.utils.pytree import Tree

_ORDER = (L1, L21, Segments, SquaredL2, Box)


def is_chain(term: Term) -> bool:
    """Whether a term is ℓ1 on first differences."""
    operator = term.operator
    return type(term.penalty) is L1 and isinstance(operator, Difference) and operator.order == 1


def order(problem: Composite) -> list[int] | None:
    """The order in which the terms' maps compose to the map of their sum; None if none does."""
    terms = problem.terms
    if len(terms) == 1 and terms[0].operator.is_orthogonal:
        return [0]
    chains = [i for i, term in enumerate(terms) if is_chain(term) and problem.like.ndim == 1]
    plain = [i for i, term in enumerate(terms) if isinstance(term.operator, Identity)]
    if len(chains) > 1 or len(chains) + len(plain) < len(terms):
        return None
    if len(terms) == 1:
        return [0]
    kinds = [type(terms[i].penalty) for i in plain]
    if len(set(kinds)) < len(kinds) or not set(kinds) <= set(_ORDER):
        return None
    uniform = all(jnp.ndim(leaf) == 0 for i in plain for leaf in jax.tree.leaves(terms[i]))
    if {L21, Segments} & set(kinds):
        if chains or (not set(kinds) <= {L1, L21} and not set(kinds) <= {L1, Segments}):
            return None
    elif chains and not uniform:
        return None
    return chains + sorted(plain, key=lambda i: _ORDER.index(type(terms[i].penalty)))


def is_entrywise(problem: Composite) -> bool:
    """Whether the map acts on each entry alone, and so takes a step for each."""
    return all(isinstance(t.operator, Identity) and t.penalty.entrywise for t in problem.terms)


def init_memory(problem: Composite, variable: Array) -> tuple[Tree, ...]:
    """What the map carries from call to call, for each term."""
    x = problem.penalized(variable)
    return tuple(
        jnp.sign(jnp.diff(x))
        if is_chain(term)
        else term.penalty.init_memory(term.operator.apply(x))
        for term in problem.terms
    )


def prox(
    problem: Composite,
    point: Array,
    step: Array,
    memory: tuple[Tree, ...],
) -> tuple[Array, tuple[Array, ...], tuple[Tree, ...]]:
    """Returns the minimiser of step·Σ terms + ½‖x − point‖², its multipliers and the memory."""
    sequence = order(problem)
    assert sequence is not None
    x, step = problem.penalized(point), problem.penalized(step) if jnp.ndim(step) else step
    multiplier: list[Any] = [None] * len(sequence)
    memories = list(memory)
    for i in sequence:
        penalty: Any = problem.terms[i].penalty
        if is_chain(problem.terms[i]):
            x, dual, memories[i] = total_variation_prox(x, step * penalty.w, memory[i])
            multiplier[i] = dual / step
        else:
            operator = problem.terms[i].operator  # The identity, or orthogonal.
            z, memories[i] = penalty.warm_prox(image := operator.apply(x), step, memory[i])
            x, multiplier[i] = operator.adjoint(z), (image - z) / step

    if sequence and isinstance(problem.terms[sequence[-1]].penalty, Box):
        # Clipping moves x after the earlier terms gave their slopes: take those again, at x.
        for i in sequence[:-1]:
            if not is_chain(problem.terms[i]):
                penalty = problem.terms[i].penalty
                kink = (x == 0) & isinstance(penalty, L1)
                slope = jnp.where(kink, multiplier[i], jax.grad(penalty.value)(x))
                multiplier[sequence[-1]] += multiplier[i] - slope
                multiplier[i] = slope
    return problem.with_penalized(point, x), tuple(multiplier), tuple(memories)
