"""The parts of a compartment model that its deterministic and random forms share."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxcal.numerics.arrays import Array, is_traced
from jaxcal.numerics.checks import one_of, positive_number, suggestion
from jaxcal.simulators.complaints import Complaint, complain, is_listening
from jaxcal.simulators.times import as_outputs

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
        if _tidy(name) in self._state:
            self.flow_was_read = True
            return self._state[_tidy(name)]
        raise ValueError(f"Unknown compartment {name!r}. {suggestion(name, self)}")


def initial_sizes(flows: Iterable[Flow], initial: Initial, p: dict[str, Array]) -> Sizes:
    sizes = initial(p)
    if not isinstance(sizes, Mapping):
        raise TypeError(f"initial must return a dict by compartment; got {type(sizes).__name__}.")
    for flow in flows:
        for name in (flow.source, flow.target):
            if name is not None and name not in sizes:
                raise ValueError(
                    f"The flow {flow.name} uses {name!r}, to which initial gives no size. "
                    + suggestion(name, sizes)
                )
    return Sizes(sizes)


class Observer(eqx.Module):
    """Turns the paths of compartments and flows into the outputs that the user asked for."""

    observe: Any  # names, a function, or None for every compartment
    period: float
    counted: tuple[str, ...]  # the flows whose running totals it needs

    def __init__(self, flows: Iterable[Flow], observe: Any, period: float) -> None:
        names = tuple(dict.fromkeys(flow.name for flow in flows))
        self.period = positive_number("period", period)
        if callable(observe) or observe is None:
            self.observe, self.counted = observe, () if observe is None else names
            return
        self.observe = tuple(
            map(_tidy, observe if isinstance(observe, list | tuple) else [observe])
        )
        self.counted = tuple(
            one_of("flow", name, names) for name in dict.fromkeys(self.observe) if "->" in name
        )

    def with_earlier(self, times: Array, xp: Any) -> Array:
        """The times, then the start of each one's period if a flow is counted."""
        earlier = [xp.maximum(times - self.period, 0.0)] if self.counted else []
        return xp.concatenate([times, *earlier])

    def __call__(
        self, paths: dict[str, Array], order: Iterable[str], p: dict[str, Array], times: Array
    ) -> Array:
        """The outputs, from compartments and running totals at the times of `with_earlier`."""
        count = len(times)
        seen = {name: path[:count] for name, path in paths.items()}
        seen |= {name: seen[name] - paths[name][count:] for name in self.counted}

        def at_one_time(state: dict[str, Array]) -> Array:
            sizes = Sizes(state)
            if callable(self.observe):
                observed = self.observe(sizes, p)
            else:
                observed = [sizes[name] for name in self.observe or order]
            if sizes.flow_was_read and is_listening() and not is_traced(times):
                self._complain_of_short_period(float(times.min()))
            return as_outputs(observed)

        return jax.vmap(at_one_time)(seen)

    def _complain_of_short_period(self, first: float) -> None:
        """The default origin suits daily counts. Weekly ones need a week before the first date."""
        text = (
            f"Each count covers {self.period:g} days, but the model starts only {first:g} before "
            "the first date, which biases the fit. Give the problem an earlier origin=."
        )
        complain(Complaint("origin", text), first < self.period)


def _tidy(name: Any) -> str:
    """A name to observe, with a birth or death such as '->S' spelt 'None->S'."""
    if not isinstance(name, str):
        raise TypeError(f"observe takes names, a list of names, or one function; got {name!r}.")
    return "->".join(end.strip() or "None" for end in name.split("->"))
