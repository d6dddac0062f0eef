"""`composite`: checks a loss and its terms, and puts them in the form that solvers take."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm.losses.base import Loss
from jadmm.losses.labels import with_common_labels
from jadmm.losses.linear import LinearModel
from jadmm.losses.several import NoLoss, Total
from jadmm.operators.base import Identity, compose
from jadmm.operators.differences import as_shape
from jadmm.operators.functions import takes_real
from jadmm.operators.gram import Gram
from jadmm.operators.pairs import Fourier, on_pairs
from jadmm.penalties.base import Penalty, Term, check_broadcast, paired
from jadmm.problems.composite import Composite
from jadmm.problems.partitioned import with_parts
from jadmm.utils.checks import check_small
from jadmm.utils.pytree import Shape, cast
from jadmm.utils.shapes import shape_of


def composite(
    loss: Loss | None, *terms: Penalty | Term | Loss, shape: int | Shape | None = None
) -> Composite:
    """The problem of minimising loss(x) plus the terms.

    Only the first loss may have an intercept, and only its rows are held out by `cross_validate`.
    If it is nonsmooth and has an intercept, the others must be least squares or nonsmooth. A
    further loss with no gradient counts as a term, and has a multiplier.

    The losses share their class labels, so one of them may lack a class. It is an error if a label
    is the larger in one binary loss and the smaller in another, or if no multinomial loss has all
    the classes, unless each has just one.

    Args:
        loss: From `jadmm.losses`, or None. The problem takes its dtype, and the terms' numbers are
            converted to that.
        *terms: Each is a penalty, or `penalty @ operator` for r(F x), where a matrix serves as an
            operator; or a further loss of x, with no intercept.
        shape: The shape of x, needed only if there is no loss and no term shows it.

    Returns:
        The problem.

    >>> from jadmm import losses, operators, penalties
    >>> problem = composite(
    ...     losses.squared_distance([0.0, 1.0, 4.0]), penalties.l1(0.5) @ operators.difference(3)
    ... )
    >>> print(problem.objective([0.0, 1.0, 4.0]))
    2.0
    """
    if not isinstance(loss, Loss | None):
        hint = "; with no loss, write composite(None, *terms)" * isinstance(loss, Penalty | Term)
        raise TypeError(f"loss must come from jadmm.losses, got {type(loss).__name__}{hint}")
    for index, term in enumerate(terms):
        if not isinstance(term, Penalty | Term | Loss):
            raise TypeError(
                f"terms[{index}] must be a penalty or `penalty @ operator`, or a loss, "
                f"got {type(term).__name__}"
            )
    shape = None if shape is None else as_shape(shape)
    loss, *labelled = with_common_labels([loss, *terms])
    parts: dict[str, Any] = {
        f"terms[{i}]": Term(t, Identity()) if isinstance(t, Penalty) else t
        for i, t in enumerate(labelled)
    }
    if loss is None:
        name = next((name for name, part in parts.items() if isinstance(part, Loss)), None)
        loss = _no_loss(list(parts.values()), shape) if name is None else parts.pop(name)  # type: ignore[assignment]
    assert loss is not None
    like = shape_of(_penalized_start, loss)
    if shape not in (None, like.shape[: like.ndim - loss.is_complex]):
        raise ValueError(f"shape is {shape}, but the loss takes an x of shape {like.shape}")
    loss, parts = _with_losses(loss, parts, like)
    prepared = []
    for name, part in parts.items():
        try:
            prepared.append(_prepare(part, like, loss.is_complex))
        except (TypeError, ValueError) as error:
            seen = like.shape[: like.ndim - loss.is_complex]
            raise ValueError(f"{name} does not fit an x of shape {seen}: {error}") from error
    problem = with_parts(Composite(cast(loss, like.dtype), tuple(prepared)))
    check_small(problem)
    return problem


def _penalized_start(loss: Loss) -> jax.Array:
    return Composite(loss, ()).penalized(loss.start())


def _with_losses(first: Loss, parts: dict[str, Any], like: Any) -> tuple[Loss, dict[str, Any]]:
    """Adds the further losses to the first if all have gradients, and makes terms of the rest."""
    terms, smooth = {}, []
    for name, part in parts.items():
        if isinstance(part, Loss):
            _check_further(name, part, first, like)
            is_squared = type(part) is LinearModel and part.quadratic
            if part.smooth and (first.smooth or not is_squared):
                smooth.append(part)
                continue
        terms[name] = part.as_term() if isinstance(part, Loss) else part
    if not smooth:
        return first, terms
    if not first.smooth and first.has_intercept:
        raise ValueError(
            "a nonsmooth loss with an intercept takes only least squares or nonsmooth losses "
            "beside it; drop intercept=True, and add a column of ones to each X"
        )
    if not first.smooth:  # No fold may then take the rows of another loss for the first one's.
        terms["loss"], first = first.as_term(), _zero(like.shape, like.dtype, False)
    return Total(first, tuple(smooth)), terms


def _check_further(name: str, loss: Loss, first: Loss, like: Any) -> None:
    if loss.has_intercept:
        raise ValueError(
            f"{name} has an intercept, which only the first loss may; put it first, or share one "
            "with models.consensus, or add a column of ones to each X"
        )
    if loss.is_complex != first.is_complex:
        raise ValueError(f"{name} and the first loss must both be of a real or of a complex x")
    if (found := shape_of(_penalized_start, loss).shape) != like.shape:
        raise ValueError(f"{name} takes an x of shape {found}, but the first loss {like.shape}")


def _prepare(term: Term, like: Any, is_complex: bool) -> Term:
    """Checks a term's shapes, and rewrites it so that its penalty has a cheap proximal map."""
    term = cast(term, like.dtype)
    if is_complex or term.operator.is_complex:
        term = _on_pairs(term, like, is_real=not is_complex)
    shape = shape_of(type(term.operator).apply, term.operator, like).shape
    if term.penalty.entrywise:
        check_broadcast(term.penalty, shape)
    lifted = term.penalty.lifted(shape)
    operator = Identity() if isinstance(term.operator, Identity) else term.operator
    return cast(Term(lifted.penalty, compose(lifted.operator, operator)), like.dtype)


def _on_pairs(term: Term, like: Any, is_real: bool) -> Term:
    operator: Any = on_pairs(term.operator, is_real)
    shape = shape_of(type(operator).apply, operator, like).shape
    if is_real and isinstance(term.operator, Fourier):
        # A map that treats all magnitudes alike keeps the symmetry of a real array's transform.
        is_even = term.penalty.entrywise and not any(map(np.ndim, jax.tree.leaves(term.penalty)))
        operator = operator.replace(orthogonal=is_even and term.penalty.least_at() is None)
    return Term(paired(term.penalty, shape[:-1]), operator)


def _no_loss(terms: Sequence[Any], shape: Shape | None) -> Loss:
    """Zero, for the x that the terms suggest."""
    if not terms:
        raise ValueError("composite needs a loss or at least one term")
    arrays = [a for a in jax.tree.leaves(terms) if np.ndim(a) and a.dtype.kind in "fc"]
    sizes = [jnp.finfo(a.dtype).dtype for a in arrays] or [jnp.result_type(float)]
    dtype = max(sizes, key=lambda dtype: dtype.itemsize)
    is_complex = any(map(_needs_complex, terms))
    shapes = (
        [shape] if shape is not None else {s for t in terms for s in _shapes(cast(t, dtype), dtype)}
    )
    if not shapes:
        raise ValueError("no term shows the shape of x; pass shape=")

    def misfits(shape: Shape) -> int:
        like, count = jax.ShapeDtypeStruct(shape + (2,) * is_complex, dtype), 0
        for term in terms:
            try:
                _prepare(term, like, is_complex)
            except (TypeError, ValueError):
                count += 1
        return count

    best = min(sorted(shapes), key=lambda s: (misfits(s) if len(shapes) > 1 else 0, -len(s)))
    return _zero(best + (2,) * is_complex, dtype, is_complex)


def _needs_complex(term: Term) -> bool:
    """Whether it compares F x with data, and one of the two is complex."""
    data = term.penalty.least_at()
    return (
        data is not None
        and (term.operator.is_complex or jnp.iscomplexobj(data))
        and not takes_real(term.operator)
    )


def _shapes(term: Any, dtype: Any) -> list[Shape]:
    """The shapes of x that a term suggests: by its operator, and by its penalty's arrays."""
    penalty, found = term.penalty, [term.operator.in_shape]
    arrays = jax.tree.leaves(penalty if penalty.entrywise else penalty.least_at())
    for shape in {array.shape for array in arrays if np.ndim(array)}:
        kind = np.result_type(dtype, np.complex64) if term.operator.is_complex else dtype
        try:
            found.append(
                jax.eval_shape(term.operator.adjoint, jax.ShapeDtypeStruct(shape, kind)).shape
            )
        except (TypeError, ValueError):
            continue
    return [shape for shape in found if shape is not None]


def _zero(shape: Shape, dtype: Any, is_complex: bool) -> NoLoss:
    zero, origin = jax.device_put((np.zeros((), dtype), np.zeros(shape, dtype)))
    return NoLoss(Gram(Identity(), zero), origin, zero, origin, on_pairs=is_complex)
