"""The parts of a compartment model that its deterministic and random forms share."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxcal.numerics.arrays import Array, floats, namespace
from jaxcal.numerics.checks import suggestion
from jaxcal.parameters.shapes import Labels, Shape
from jaxcal.simulators.events import Event
from jaxcal.simulators.times import Jump

Initial = Callable[..., Mapping[str, Any]]


class Flow(NamedTuple):
    source: str | None
    target: str | None
    rate: Callable[..., Any]

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target}"


def read_flow(flow: Any) -> Flow:
    if isinstance(flow, tuple | list) and len(flow) == 3 and callable(flow[2]):
        named = all(end is None or (isinstance(end, str) and "->" not in end) for end in flow[:2])
        if named and flow[0] != flow[1]:
            return Flow(*flow)
    raise ValueError(
        "A flow is (source, target, rate): two different names, or None, and a function "
        f"rate(t, s, p). Got {flow!r}."
    )


class Sizes(dict[str, Array]):
    """Compartment sizes. Flows can be looked up too, but are not among the values to sum."""

    def __init__(self, state: Mapping[str, Array]) -> None:
        super().__init__({name: size for name, size in state.items() if "->" not in name})
        self._state, self.flow_was_read = state, False

    def __missing__(self, name: str) -> Array:
        if tidy(name) in self._state:
            self.flow_was_read = True
            return self._state[tidy(name)]
        raise ValueError(f"Unknown compartment {name!r}. {suggestion(name, self)}")


class System(eqx.Module):
    """A compartment model, before it is made an ODE or a random process.

    Every compartment has one shape, that of the strata. Without strata, it is ().
    """

    flows: tuple[Flow, ...]
    initial: Initial
    jumps: tuple[Jump, ...]
    events: tuple[Event, ...]
    strata: Labels | None = eqx.field(static=True)

    def start(self, p: dict[str, Array]) -> dict[str, Array]:
        """The sizes at time 0, in the order written."""
        sizes = self.initial(p)
        if not isinstance(sizes, Mapping):
            kind = type(sizes).__name__
            raise TypeError(f"initial must return a dict by compartment; got {kind}.")
        for flow in self.flows:
            for name in (flow.source, flow.target):
                if name is not None and name not in sizes:
                    raise ValueError(
                        f"The flow {flow.name} uses {name!r}, to which initial gives no size. "
                        + suggestion(name, sizes)
                    )
        sizes = {name: floats(size) for name, size in sizes.items()}
        shape = self._shape({name: size.shape for name, size in sizes.items()})
        return {name: _spread(size, shape, "") for name, size in sizes.items()}

    def rates(self, t: Array, sizes: Mapping[str, Array], p: dict[str, Array]) -> list[Array]:
        """Of each flow, in each stratum."""
        shape, given = np.shape(next(iter(sizes.values()))), Sizes(sizes)
        return [
            _spread(flow.rate(t, given, p), shape, f"The rate of {flow.name}")
            for flow in self.flows
        ]

    def events_of_sizes(self) -> tuple[Event, ...]:
        """The events, for a state that may also hold the flows' running totals."""
        return tuple(Event(one.times, partial(_changed_sizes, one.change)) for one in self.events)

    def _shape(self, shapes: dict[str, Shape]) -> Shape:
        stated = tuple(map(len, self.strata or ()))
        with suppress(ValueError):
            if (shape := np.broadcast_shapes(stated, *shapes.values())) == stated or not stated:
                return shape
        raise ValueError(
            f"The initial sizes have shapes {shapes}, which do not broadcast"
            + f" to that of strata, {stated}" * bool(stated)
            + ". Give each compartment one number, or one for each stratum."
        )


def _changed_sizes(
    change: Callable[..., Any], t: Array, state: dict[str, Array], p: dict[str, Array]
) -> Any:
    sizes = Sizes({name: size for name, size in state.items() if "->" not in name})
    if not isinstance(changed := change(t, Sizes(sizes), p), Mapping):
        raise TypeError(
            "An Event's change must give a dict by compartment, such as {'I': s['I'] + 5}; got "
            f"{type(changed).__name__}."
        )
    return {
        name: _spread(size, sizes[name].shape, f"After an event, {name}")
        for name, size in changed.items()
    }


def _spread(value: Any, shape: Shape, what: str) -> Array:
    """Over the strata."""
    array = floats(value)
    if array.shape == shape or array.size == 1 == math.prod(shape):
        return array.reshape(shape)
    try:
        return namespace(array).broadcast_to(array, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} has shape {array.shape}, but the compartments have {shape}. Give it one "
            "number, or one for each stratum. The strata are set by the initial sizes, or by "
            "strata=."
        ) from None


def tidy(name: Any) -> str:
    """A name to observe, with a birth or death such as '->S' spelt 'None->S'."""
    if not isinstance(name, str):
        raise TypeError(f"observe takes names, a list of names, or one function; got {name!r}.")
    return "->".join(end.strip() or "None" for end in name.split("->"))
