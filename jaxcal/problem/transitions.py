"""What a particle filter needs of a random process."""

from typing import Any, ClassVar, Protocol

import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array
from jaxcal.numerics.compiling import Plain
from jaxcal.numerics.tracing import Traced

State = Any  # a pytree of arrays, for one particle


class Transitions(Plain):
    """A Markov process that is seen at ascending times, whose places are counted by `k`.

    It holds none of the user's functions, so an equal one compiles nothing.

    Attributes:
        outputs: The user's function behind `observe`.
        may_jump: Whether only a trial can tell if a path is continuous in the parameters.
    """

    may_jump: ClassVar[bool] = False
    outputs: Traced

    def first(self, key: Array, p: dict[str, Any]) -> State:
        """At time 0."""
        raise NotImplementedError

    def advance(self, key: Array, state: State, k: Array, p: dict[str, Any]) -> State:
        """To the k-th time, from the one before."""
        raise NotImplementedError

    def observe(self, state: State, k: Array, p: dict[str, Any]) -> Float[Array, " q"]:
        raise NotImplementedError

    def hidden(self, state: State) -> Any:
        """The state as the user knows it."""
        return state

    @property
    def why_no_derivative(self) -> str:
        """Empty unless it is known to have none."""
        return ""

    @property
    def has_reverse_mode(self) -> bool:
        return False


class Process(Protocol):
    """A `Markov`, or a compartment model's `.stochastic`."""

    times: Array

    def _transitions(self, times: np.ndarray, p: dict[str, Any]) -> Transitions:
        """For these ascending times, and parameters shaped like `p`."""

    def _times_between(self, wanted: np.ndarray) -> np.ndarray:
        """Others that it must stop at, to be seen at the `wanted` times as well as at its own."""


def is_process(simulator: Any) -> bool:
    return hasattr(simulator, "_transitions")
