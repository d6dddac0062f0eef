"""Gives each label one meaning in all the losses of a problem."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jadmm.losses.classes import Softmax
from jadmm.utils.checks import require
from jadmm.utils.padding import namespace


def with_common_labels(parts: Sequence[Any]) -> list[Any]:
    """The parts, of which a loss that lacks a class has learnt of it from the others.

    Labels that contradict one another raise, or give `INVALID_INPUT` if they are traced.
    """
    found = list(parts)
    for field, mend in (("labels", _with_common_signs), ("classes", _with_common_columns)):
        kinds = [getattr(part, "pointwise", None) for part in found]
        places = [i for i, kind in enumerate(kinds) if getattr(kind, field, None) is not None]
        for i, loss in zip(places, mend([found[i] for i in places]) if places else (), strict=True):
            found[i] = loss
    return found


def _with_common_signs(losses: list[Any]) -> list[Any]:
    """The results keep no labels, so that a problem's programs never see them."""
    pairs = [(loss.pointwise.labels.low, loss.pointwise.labels.high) for loss in losses]
    xp, dtype = namespace(*jax.tree.leaves(pairs)), np.result_type(*(p[0].dtype for p in pairs))
    low, high = xp.asarray([[xp.asarray(label, dtype) for label in pair] for pair in pairs]).T
    has_both = low != high
    # Losses of two classes define the labels. If there is none, all the losses together do.
    defines = has_both | ~xp.any(has_both)
    lows, highs = xp.where(has_both, low, xp.min(low)), xp.where(has_both, high, xp.max(high))
    is_low, is_high = (
        xp.any(defines[None] & (high[:, None] == ends[None]), axis=1) for ends in (lows, highs)
    )
    is_clear = is_low != is_high
    require(
        (xp.min(low) != xp.max(high), "y must hold two classes, got 1; see losses.binomial"),
        (
            is_clear,
            "the binary losses label their classes differently; give all the same two labels",
        ),
    )
    signs = xp.where(is_clear, xp.where(is_high, 1.0, -1.0), np.nan)

    def signed(loss: Any, sign: Any) -> Any:
        y = loss.y if xp is np and sign == 1 else loss.y * sign.astype(loss.y.dtype)
        return loss.replace(pointwise=loss.pointwise.replace(labels=None), y=y)

    return [signed(*pair) for pair in zip(losses, signs, strict=True)]


def _with_common_columns(losses: list[Any]) -> list[Any]:
    """One loss must show every class, unless each shows just one."""
    found = list(dict.fromkeys(loss.pointwise.classes for loss in losses))
    classes = max(found, key=len)
    classes = classes if len(classes) > 1 else tuple(sorted(own for (own,) in found))
    require((len(classes) > 1, "y must hold two or more classes, got 1"))

    def widened(loss: Any) -> Any:
        if (own := loss.pointwise.classes) == classes:
            return loss
        if not set(own) <= set(classes) or loss.offset is not None:
            raise ValueError(
                f"the multinomial losses have different classes, {' and '.join(map(str, found))}; "
                "give each a one-hot y with a column for every class"
            )
        index = np.array([own.index(label) if label in own else 0 for label in classes])
        is_own = np.array([[label in own for label in classes]], loss.y.dtype)
        centering = loss.centering and loss.centering.replace(
            level=loss.level[index],
            lost=loss.centering.lost and (loss.centering.lost[0], loss.centering.lost[1][index]),
        )
        return loss.replace(
            pointwise=Softmax(classes),
            y=loss.y[:, index] * is_own,
            weight=loss.weight[:, index] if loss.weight.ndim else loss.weight,
            centering=centering,
            shape=(*loss.shape[:-1], len(classes)),
        )

    return list(map(widened, losses))
