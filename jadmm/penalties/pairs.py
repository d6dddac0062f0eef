"""Penalties of complex arrays, as penalties of their pairs of real numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm.operators.pairs import from_pairs, to_pairs
from jadmm.penalties.algebra import Derived, Multiple, Shifted
from jadmm.penalties.base import Penalty, check_broadcast, paired
from jadmm.penalties.denoisers import Denoiser
from jadmm.penalties.entrywise import L1, Magnitude, SquaredL2
from jadmm.penalties.groups import L21, GroupL2
from jadmm.penalties.matrices import NuclearBall, Spectral, WeightedNuclear, check_matrix
from jadmm.penalties.norms import Grouped, OfNorms
from jadmm.penalties.ranked import L0Ball, L1Ball, Slope
from jadmm.penalties.sets import L2Ball
from jadmm.utils.pytree import Shape


class Embedded(Derived):
    """Half of a penalty of [[Re, −Im], [Im, Re]], which has each singular value twice."""

    def value(self, x: Array) -> Array:
        return self.penalty.value(_embedding(x)) / 2

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return _extracted(self.penalty.prox(_embedding(v), step))

    def majorant(self, z: Array) -> tuple[Penalty, Array] | None:
        found = self.penalty.majorant(_embedding(z))
        return found and (Embedded(found[0]), _extracted(found[1]))


def _embedding(pairs: Array) -> Array:
    real, imaginary = pairs[..., 0], pairs[..., 1]
    return jnp.block([[real, -imaginary], [imaginary, real]])


def _extracted(matrix: Array) -> Array:
    (a, b), (c, d) = (jnp.split(half, 2, axis=1) for half in jnp.split(matrix, 2))
    return jnp.stack([a + d, c - b], axis=-1) / 2


@paired.register
def _paired(penalty: Penalty, shape: Shape) -> Penalty:
    part: Any = penalty
    if isinstance(penalty, Magnitude):
        check_broadcast(penalty, shape)
    if type(penalty) is L1:
        return L21(part.w, -1)
    if type(penalty) is SquaredL2:
        return SquaredL2(part.w[..., None] if part.w.ndim else part.w)
    if isinstance(penalty, Magnitude | Slope | L1Ball | L0Ball):
        return OfNorms(penalty, None)
    if isinstance(penalty, L21):
        penalty.lifted(shape)
        return L21(penalty.w, (*(np.atleast_1d(penalty.axis) % len(shape)).tolist(), len(shape)))
    if isinstance(penalty, GroupL2 | Grouped | L2Ball):
        return penalty
    if isinstance(penalty, Shifted):
        check_broadcast({"b": penalty.b}, shape)
        return Shifted(paired(penalty.penalty, shape), to_pairs(penalty.b))
    if isinstance(penalty, Multiple):
        return penalty.replace(penalty=paired(penalty.penalty, shape))
    if isinstance(penalty, Denoiser):
        return penalty.replace(
            function=lambda v, step: to_pairs(part.function(from_pairs(v), step))
        )
    if not isinstance(penalty, Spectral | WeightedNuclear | NuclearBall):
        raise TypeError(
            f"{type(penalty).__name__} is not defined for complex numbers; use a penalty of "
            "magnitudes, or make x real with operators.from_function(f, real_x0) as the design"
        )
    check_matrix(shape)
    if isinstance(penalty, WeightedNuclear):
        return Embedded(penalty.replace(w=jnp.repeat(penalty.w, 2)))
    return Embedded(NuclearBall(2 * part.r) if isinstance(penalty, NuclearBall) else penalty)
