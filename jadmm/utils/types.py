"""The types of public arguments, where chex has none."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from chex import Numeric
from jax import Array


class Shaped(Protocol):
    """A data frame, a sparse matrix, or another library's array or operator."""

    @property
    def shape(self) -> Any: ...


Data = Numeric | Sequence[Any] | Shaped
Schedule = Callable[[Array], Numeric]  # A function of the step count, such as optax's.
