"""Compartment models, defined by their flows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcal.numerics.arrays import Array, as_floats
from jaxcal.numerics.checks import one_of, suggestion
from jaxcal.numerics.fingerprint import Fingerprint
from jaxcal.simulators.ode import ODE, as_outputs, read_jumps, read_times


class Flow(NamedTuple):
    source: str | None
    target: str | None
    rate: Callable[..., Any]

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target}"


class _Sizes(dict[str, Array]):
    """Compartment sizes. Flows can be looked up too, but are not among the values to sum."""

    def __init__(self, state: Mapping[str, Array]) -> None:
        super().__init__({name: size for name, size in state.items() if "->" not in name})
        self._state = state

    def __missing__(self, name: str) -> Array:
        if _tidy(name) in self._state:
            return self._state[_tidy(name)]
        raise ValueError(f"Unknown compartment {name!r}. {suggestion(name, self)}")


class Compartments(eqx.Module):
    """A population split into compartments, with flows between them. Time starts at 0.

    Args:
        flows: Triples `(source, target, rate)`, where `rate(t, s, p)` is the rate per head of the
            source and `s` holds the compartments by name. A death has target `None`. A birth has
            source `None`, and gives its total rate.
        initial: `initial(p)`, a dict with the size of every compartment at time 0.
        jumps: Times at which a rate jumps: numbers, or names of parameters.
    """

    flows: tuple[Flow, ...]
    initial: Callable[..., Mapping[str, Any]]
    jumps: tuple[float | str, ...]

    def __init__(
        self,
        flows: Sequence[Any],
        initial: Callable[..., Mapping[str, Any]],
        *,
        jumps: Sequence[float | str] = (),
    ) -> None:
        if not callable(initial):
            raise TypeError("initial must be a function, such as lambda p: {'S': 99, 'I': 1}.")
        if not flows:
            raise ValueError("A compartment model needs at least one flow.")
        self.flows, self.initial = tuple(map(_read_flow, flows)), initial
        self.jumps = read_jumps(jumps)

    def ode(
        self, observe: Any = None, *, period: float = 1.0, **options: Any
    ) -> Callable[..., Any]:
        """The deterministic model, as a simulator `simulator(x, p)`.

        Args:
            observe: A compartment (`"I"`); a flow (`"E->I"`), for the number moved in the last
                `period`; a list of these; or a function `observe(s, p)`, whose `s` holds the
                compartments and the flows by name. The default is every compartment.
            period: The length of time over which a flow is counted.
            **options: `solver`, `rtol`, `atol`, `max_steps` and further `jumps`, as for `ODE`.
        """
        if not 0 < period < float("inf"):
            raise ValueError(f"period must be positive and finite; got {period!r}.")
        for option in options:
            one_of("option", option, ("solver", "rtol", "atol", "max_steps", "jumps"))
        flows = tuple(dict.fromkeys(flow.name for flow in self.flows))
        if callable(observe):
            counted = flows
        elif observe is None:
            counted = ()
        else:
            observe = tuple(map(_tidy, observe if isinstance(observe, list | tuple) else [observe]))
            counted = tuple(
                one_of("flow", name, flows) for name in dict.fromkeys(observe) if "->" in name
            )
        system = _System(self, counted)
        jumps = (*self.jumps, *read_jumps(options.pop("jumps", ())))
        ode = ODE(system.vector_field, system.initial, jumps=jumps, **options)
        return _Deterministic(system, ode, observe, float(period))

    def _initial_sizes(self, p: dict[str, Array]) -> _Sizes:
        sizes = self.initial(p)
        if not isinstance(sizes, Mapping):
            raise TypeError(
                f"initial must return a dict by compartment; got {type(sizes).__name__}."
            )
        for flow in self.flows:
            for name in (flow.source, flow.target):
                if name is not None and name not in sizes:
                    raise ValueError(
                        f"The flow {flow.name} uses {name!r}, to which initial gives no size. "
                        + suggestion(name, sizes)
                    )
        return _Sizes(sizes)


def _read_flow(flow: Any) -> Flow:
    if isinstance(flow, tuple | list) and len(flow) == 3 and callable(flow[2]):
        named = all(end is None or (isinstance(end, str) and "->" not in end) for end in flow[:2])
        if named and flow[0] != flow[1]:
            return Flow(*flow)
    raise ValueError(
        "A flow is (source, target, rate): two different names, or None, and a function "
        f"rate(t, s, p). Got {flow!r}."
    )


def _tidy(name: Any) -> str:
    """A name to observe, with a birth or death such as '->S' spelt 'None->S'."""
    if not isinstance(name, str):
        raise TypeError(f"observe takes names, a list of names, or one function; got {name!r}.")
    return "->".join(end.strip() or "None" for end in name.split("->"))


class _System(eqx.Module):
    """The ODE. Its state holds the compartments, and the running total of each counted flow."""

    model: Compartments
    counted: tuple[str, ...] = eqx.field(static=True)

    def initial(self, p: dict[str, Array]) -> dict[str, Array]:
        return {**self.model._initial_sizes(p), **dict.fromkeys(self.counted, 0.0)}

    def vector_field(
        self, t: Array, state: dict[str, Array], p: dict[str, Array]
    ) -> dict[str, Array]:
        sizes = _Sizes({name: size for name, size in state.items() if name not in self.counted})
        change = dict.fromkeys(state, 0.0)
        for flow in self.model.flows:
            moved = flow.rate(t, sizes, p) * (1.0 if flow.source is None else sizes[flow.source])
            for name, sign in ((flow.source, -1), (flow.target, 1), (flow.name, 1)):
                if name in change:
                    change[name] += sign * moved
        return change


class _Deterministic(eqx.Module):
    system: _System
    ode: ODE
    observe: Any
    period: float

    @property
    def counting_period(self) -> float:
        """How far back an observation reaches."""
        return self.period if self.system.counted and not callable(self.observe) else 0.0

    def __call__(self, x: Any, p: Mapping[str, Any]) -> Array:
        return self._observed(read_times(x, 0.0), as_floats(p), Fingerprint(self))

    @eqx.filter_jit
    def _observed(self, times: Array, p: dict[str, Array], _: Fingerprint) -> Array:
        count, counted = len(times), self.system.counted
        earlier = [jnp.maximum(times - self.period, 0.0)] if counted else []
        states = self.ode._states(jnp.concatenate([times, *earlier]), p)
        seen = {name: path[:count] for name, path in states.items()}
        seen |= {name: seen[name] - states[name][count:] for name in counted}

        def at_one_time(state: dict[str, Array]) -> Array:
            sizes = _Sizes(state)
            if callable(self.observe):
                return as_outputs(self.observe(sizes, p))
            return as_outputs(
                [sizes[name] for name in self.observe or self.system.model.initial(p)]
            )

        return jax.vmap(at_one_time)(seen)
