"""Stochastic linearised ADMM as an optax transformation.

    x = x − η/(1 + η‖β FᵀF‖) · (gradient + Fᵀ(λ + β(F x − z)))
    z = prox of r/β at F x + λ/β
    λ = λ + β(F x − z)

These are the steps of `sadmm`. The last two wait for the next update, and so see the parameters
as they really are, whatever else in a chain has changed them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array

from jadmm import operators
from jadmm.algorithms.coupling import Coupling
from jadmm.losses.function import from_function
from jadmm.operators.base import compose
from jadmm.optimality import zeros_and_ties
from jadmm.penalties.base import Penalty, Term
from jadmm.problems import Composite, composite
from jadmm.utils import loops
from jadmm.utils.checks import above, at_least, optional_float, require
from jadmm.utils.exporting import serializable
from jadmm.utils.layout import layout_of
from jadmm.utils.pytree import Tree, cast, where
from jadmm.utils.sharding import laid_out
from jadmm.utils.types import Schedule


@serializable
class ADMMState(NamedTuple):
    """The state of `as_optax`.

    Attributes:
        count: The number of updates made.
        multiplier: λ, for each term.
        maps: What each proximal map carries.
        beta: The penalty parameter of the last update.
        norm: ‖Σ FᵀF‖.
        peak: The largest learning rate so far.
        inner: The inner optimiser's state, if there is one.
    """

    count: Array  # type: ignore[assignment]
    multiplier: tuple[Array, ...]
    maps: tuple[Tree, ...]
    beta: Array
    norm: Array
    peak: Array
    inner: optax.OptState


class ADMMTransformation(optax.GradientTransformationExtraArgs):
    """What `as_optax` returns: `init` and `update`, and `structured(params, state)`."""

    structured: Callable[[Tree, optax.OptState], Tree]


def _pack(tree: Tree) -> Array:
    """A lone array in any pytree keeps its shape; several become one flat vector."""
    leaves = [laid_out(jnp.asarray(leaf), None) for leaf in jax.tree.leaves(tree)]
    dtype = max((leaf.dtype for leaf in leaves), key=lambda dtype: dtype.itemsize)
    leaves = [leaf.astype(dtype if dtype.itemsize >= 4 else jnp.float32) for leaf in leaves]
    return leaves[0] if len(leaves) == 1 else layout_of(leaves).pack(leaves)


def _unpack(array: Array, like: Tree) -> Tree:
    leaves, treedef = jax.tree.flatten(like)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    parts = [array] if len(leaves) == 1 else layout_of(leaves).unpack(array)
    parts = [
        laid_out(part.astype(leaf.dtype), leaf) for part, leaf in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(treedef, parts)


def _fitted(term: Penalty | Term, x: Array) -> Penalty | Term:
    """Flattens a lone array for an operator that takes only the flat vector, as a pytree's does."""
    if not isinstance(term, Term) or x.ndim == 1 or term.operator.in_shape != (x.size,):
        return term
    try:
        cast(term.operator, x.dtype).output(x)
    except (TypeError, ValueError):
        flatten = operators.from_function(jnp.ravel, jnp.zeros_like(x))
        return Term(term.penalty, compose(term.operator, flatten))
    return term


def _has_memory(term: Penalty | Term) -> bool:
    penalty = term.penalty if isinstance(term, Term) else term
    return type(penalty).init_memory is not Penalty.init_memory


def _accumulating(state: optax.OptState) -> list[Array]:
    """For each `MultiSteps`, whether it left x where it was, so that λ must wait too."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, optax.MultiStepsState))
    return [node.mini_step > 0 for node in nodes if isinstance(node, optax.MultiStepsState)]


def _find(state: optax.OptState) -> ADMMState:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ADMMState))
    found = [node for node in nodes if isinstance(node, ADMMState)]
    if len(found) != 1:
        raise ValueError(f"state must hold the state of one as_optax, but holds {len(found)}")
    return found[0]


def _also_by_name(function: Callable[..., Any]) -> Any:
    """`optax.inject_hyperparams` passes every argument by name, `*terms` too."""

    @functools.wraps(function)
    def wrapped(learning_rate: Any, *given: Any, terms: Any = (), **options: Any) -> Any:
        return function(learning_rate, *given, *terms, **options)

    return wrapped


@_also_by_name
def as_optax(
    learning_rate: Numeric | Schedule,
    *terms: Penalty | Term,
    beta: Numeric | Schedule | None = None,
    dual_step: Numeric | None = None,
) -> ADMMTransformation:
    """An optax optimiser for the loss whose gradients it is given, plus the terms.

    The terms see the parameters' leaves as one flat vector, or a lone array in its own shape. To
    penalise one layer, give it this optimiser with `optax.partition`.

    For Adam, write `as_optax(optax.adam(1e-3), *terms, beta=1.0)`. Chaining `scale_by_adam` first
    would rescale the loss and not the terms, and so change the solution, as a line search would.
    `optax.MultiSteps` may go inside or outside. `optax.inject_hyperparams` works but drops
    `structured`; call that of a plain `as_optax` on its state.

    Args:
        learning_rate: η, a number or a schedule. Or an optimiser such as `optax.adam(1e-3)`, which
            then takes the x-update on the gradient of the augmented Lagrangian. One with a line
            search is refused.
        *terms: Penalties, or `penalty @ operator`, as for `composite`.
        beta: The penalty parameter, a number or a schedule. By default η‖β FᵀF‖ = 0.1 for the
            largest η so far, or 4 with a nonconvex penalty. With an optimiser it must be given.
        dual_step: The share of β(F x − z) that an update adds to λ, in (0, 1]. With momentum μ in
            the x-update, λ and x oscillate unless it is under 1 − μ. By default 1, or 0.05 with an
            optimiser.

    Returns:
        A `GradientTransformation` whose `update` needs `params`. Its `structured(params, state)`
        returns the parameters with the terms' exact zeros, ties and constraints; `state` may be
        that of a whole chain. Before the first update it only projects on the constraints.

    >>> from jadmm import penalties
    >>> optimizer, params = as_optax(0.5, penalties.l1(1.0), beta=1.0), jnp.zeros(2)
    >>> state, update = optimizer.init(params), jax.jit(optimizer.update)
    >>> for _ in range(100):
    ...     updates, state = update(params - jnp.array([3.0, 0.5]), state, params)
    ...     params = optax.apply_updates(params, updates)
    >>> print(optimizer.structured(params, state).round(4))
    [2. 0.]
    """
    inner = None
    if isinstance(learning_rate, optax.MultiSteps):
        learning_rate = optax.GradientTransformationExtraArgs(
            learning_rate.init, learning_rate.update
        )
    if isinstance(learning_rate, optax.GradientTransformation):
        inner = optax.with_extra_args_support(learning_rate)
        if beta is None:
            raise ValueError("beta must be given when learning_rate is an optimiser")
    elif learning_rate is None or isinstance(learning_rate, Penalty | Term):
        raise TypeError("as_optax takes a learning_rate first, and then the terms")
    rate_at = _schedule("learning_rate", 1.0 if inner else learning_rate, at_least)
    beta_at = None if beta is None else _schedule("beta", beta, above)

    share: Any = optional_float("dual_step", dual_step)
    share = (0.05 if inner else 1.0) if share is None else share
    require(((share > 0) & (share <= 1), "dual_step must be in (0, 1]"))

    def posed(x: Array) -> Composite:
        # The loss only fixes the shape and the dtype.
        return composite(from_function(jnp.sum, jnp.zeros_like(x)), *(_fitted(t, x) for t in terms))

    def coupled(x: Array, beta: Array) -> Coupling:
        return Coupling(posed(x).splits, (beta,) * len(terms))

    def init(params: Tree) -> ADMMState:
        own = inner.init(params) if inner else optax.EmptyState()
        if not jax.tree.leaves(params):  # An unused label, or `tree_map_params` asking the layout.
            zero = jnp.zeros(())
            maps = tuple(zero if _has_memory(term) else None for term in terms)
            return ADMMState(jnp.int32(0), (zero,) * len(terms), maps, zero, zero, zero, own)
        x = _pack(params)
        splits = coupled(x, jnp.ones((), x.dtype))
        z = splits.images(x)
        return ADMMState(
            count=jnp.zeros((), jnp.int32),
            multiplier=tuple(map(jnp.zeros_like, z)),
            maps=splits.memories(z),
            beta=jnp.ones((), x.dtype),
            norm=splits.norm(x),
            peak=jnp.zeros((), x.dtype),
            inner=own,
        )

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> tuple[Tree, Any]:
        if params is None:
            raise ValueError("as_optax needs params: call update(gradients, state, params)")
        if not jax.tree.leaves(params):
            return updates, state
        x = _pack(params)
        last = coupled(x, state.beta)
        z, maps = last.shrink(images := last.images(x), state.multiplier, state.maps)
        z = where(state.count == 0, images, z)
        ascent = jnp.asarray(share, x.dtype) * state.beta
        multiplier = last.replace(betas=(ascent,) * len(terms)).ascend(state.multiplier, images, z)

        rate = jnp.asarray(rate_at(state.count), x.dtype)
        peak = jnp.maximum(state.peak, rate)
        if beta_at is None:
            beta = last.stiffness / jnp.where(peak * state.norm == 0, 1, peak * state.norm)
        else:
            beta = jnp.asarray(beta_at(state.count), x.dtype)
        splits = last.replace(betas=(beta,) * len(terms))
        direction = splits.pull(
            splits.ascend(multiplier, images, z), _pack(updates).astype(x.dtype)
        )
        if inner:
            if terms and "value_fn" in extra:
                extra["value_fn"] = _refuse_line_search
            updates, own = inner.update(_unpack(direction, updates), state.inner, params, **extra)
        else:
            gain = rate / (1 + rate * beta * state.norm)
            updates, own = _unpack(-gain * direction, updates), state.inner
        count = jnp.asarray(optax.safe_increment(state.count))
        new = ADMMState(count, multiplier, maps, beta, state.norm, peak, own)
        if waits := _accumulating(own):
            new = where(jnp.any(jnp.stack(waits)), state._replace(inner=own), new)
        return updates, new

    def structured(params: Tree, state: optax.OptState) -> Tree:
        if not jax.tree.leaves(params):
            return params
        x, found = _pack(params), _find(state)
        problem = posed(x)
        z, _ = coupled(x, found.beta).shrink(problem.split(x), found.multiplier, found.maps)
        # Before the first update there is no β, and so no z.
        with loops.varying_like((x, z)):
            restored = zeros_and_ties.restore(problem, x, z, jnp.ones_like(x))
            x = where(found.count == 0, zeros_and_ties.project(problem, x), restored)
        return _unpack(x, params)

    transformation = ADMMTransformation(init, update)
    transformation.structured = structured
    return transformation


def _refuse_line_search(*args: Any, **options: Any) -> Any:
    raise ValueError(
        "as_optax cannot wrap an optimiser with a line search, such as optax.lbfgs(): it would "
        "search on the loss alone, and stop short of the optimum. Use one with a learning rate, or "
        "jadmm.inexact_admm(optimizer=...)"
    )


def _schedule(name: str, value: Any, bound: Callable[..., Any]) -> Callable[[Array], Any]:
    if callable(value):
        return value
    number: Any = optional_float(name, value)
    require((number.ndim == 0, f"{name} must be a number or a schedule"), bound(name, number, 0))
    return lambda _: number
