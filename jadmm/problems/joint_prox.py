"""The proximal map of all of a problem's terms at once, where it has a closed form.

The map of a sum is the composition of the maps, in the right order, when each later one keeps the
zeros, ties and signs that the earlier ones rely on. The fused lasso's map is the best-known case:
total variation, then soft thresholding.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm.operators.base import Identity
from jadmm.operators.differences import Difference
from jadmm.operators.partition import OnPart, on_leaf
from jadmm.penalties.base import Term
from jadmm.penalties.entrywise import L1, SquaredL2
from jadmm.penalties.groups import L21, Segments
from jadmm.penalties.sets import Box
from jadmm.penalties.total_variation import total_variation_prox
from jadmm.problems.composite import Composite
from jadmm.utils.pytree import Tree

_ORDER = (L1, L21, Segments, SquaredL2, Box)


def is_chain(term: Term) -> bool:
    """Whether a term is ℓ1 on first differences, of x or of a part."""
    operator = on_leaf(term.operator)[1]
    return type(term.penalty) is L1 and isinstance(operator, Difference) and operator.order == 1


def order(problem: Composite) -> list[int] | None:
    """The order in which the terms' maps compose to the map of their sum; None if none does."""
    located = [_located(term) for term in problem.terms]
    if not located or any(part is None for part, _ in located):
        return _order(problem.terms, problem.like.ndim)
    sequence = []  # The maps of different parts do not meet.
    for index, shape in enumerate(located[0][0].layout.shapes):
        own = [i for i, (part, _) in enumerate(located) if part.index == index]
        if (found := _order([located[i][1] for i in own], len(shape))) is None:
            return None
        sequence += [own[k] for k in found]
    return sequence


def _located(term: Term) -> tuple[Any, Term]:
    """The part that a term is on, or None for all of x; and the term as one of that."""
    part, operator = on_leaf(term.operator)
    return part, term.replace(operator=operator)


def _seen(part: OnPart | None, x: Array) -> Array:
    return x if part is None or not jnp.ndim(x) else part.leaf(x)


def _order(terms: Sequence[Term], ndim: int) -> list[int] | None:
    if len(terms) == 1 and terms[0].operator.is_orthogonal:
        return [0]
    chains = [i for i, term in enumerate(terms) if is_chain(term) and ndim == 1]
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
    terms = [_located(term)[1] for term in problem.terms]
    return all(isinstance(t.operator, Identity) and t.penalty.entrywise for t in terms)


def init_memory(problem: Composite, variable: Array) -> tuple[Tree, ...]:
    """What the map carries from call to call, for each term."""
    x = problem.penalized(variable)
    return tuple(
        jnp.sign(jnp.diff(_seen(part, x)))
        if is_chain(term)
        else term.penalty.init_memory(term.operator.apply(_seen(part, x)))
        for part, term in map(_located, problem.terms)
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
    for _, group in itertools.groupby(sequence, lambda i: _index(problem.terms[i])):
        located = {i: _located(problem.terms[i]) for i in group}
        part, terms = next(iter(located.values()))[0], {i: own[1] for i, own in located.items()}
        new = _compose_maps(terms, _seen(part, x), _seen(part, step), multiplier, memories)
        x = new if part is None else part.with_leaf(x, new)
    return problem.with_penalized(point, x), tuple(multiplier), tuple(memories)


def _index(term: Term) -> int | None:
    return term.operator.index if isinstance(term.operator, OnPart) else None


def _compose_maps(
    terms: dict[int, Any], x: Array, step: Array, multiplier: list, memory: list
) -> Array:
    """Applies these terms' maps, and fills in their places in `multiplier` and `memory`."""
    for i, term in terms.items():
        if is_chain(term):
            x, dual, memory[i] = total_variation_prox(x, step * term.penalty.w, memory[i])
            multiplier[i] = dual / step
        else:  # The operator is the identity, or orthogonal.
            z, memory[i] = term.penalty.warm_prox(image := term.operator.apply(x), step, memory[i])
            x, multiplier[i] = term.operator.adjoint(z), (image - z) / step

    *earlier, last = terms
    if isinstance(terms[last].penalty, Box):
        # Clipping moves x after the earlier terms gave their slopes: take those again, at x.
        for i in earlier:
            if not is_chain(terms[i]):
                kink = (x == 0) & isinstance(terms[i].penalty, L1)
                slope = jnp.where(kink, multiplier[i], jax.grad(terms[i].penalty.value)(x))
                multiplier[last] += multiplier[i] - slope
                multiplier[i] = slope
    return x
