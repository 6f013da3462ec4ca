"""Compartment models, defined by their flows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxcal.numerics.checks import one_of
from jaxcal.parameters.shapes import Labels, read_labels
from jaxcal.simulators.events import Event, read_events
from jaxcal.simulators.flows import Flow, System, read_flow
from jaxcal.simulators.observer import Observer
from jaxcal.simulators.stochastic import Stochastic
from jaxcal.simulators.times import Jump, read_jumps


class Compartments(eqx.Module):
    """A population split into compartments, with flows between them. Time starts at 0.

    Args:
        flows: Triples `(source, target, rate)`, where `rate(t, s, p)` is the rate per head of the
            source and `s` holds the compartments by name. A death has target `None`. A birth has
            source `None`, and gives its total rate.
        initial: `initial(p)`, a dict with the size of every compartment at time 0. A size may be
            an array of strata, such as age groups. All sizes and rates then broadcast to its shape.
        jumps: Times at which a rate jumps: numbers, names of parameters, or functions of `p`.
        events: A list of `Event`: instant changes of the sizes, such as imports.
        strata: Names for the strata, which reports and plots then use. With several axes, a list
            of names for each.
    """

    flows: tuple[Flow, ...]
    initial: Callable[..., Mapping[str, Any]]
    jumps: tuple[Jump, ...]
    events: tuple[Event, ...]
    strata: Labels | None = eqx.field(static=True)

    def __init__(
        self,
        flows: Sequence[Any],
        initial: Callable[..., Mapping[str, Any]],
        *,
        jumps: Sequence[Jump] = (),
        events: Sequence[Event] = (),
        strata: Any = None,
    ) -> None:
        if not callable(initial):
            raise TypeError("initial must be a function, such as lambda p: {'S': 99, 'I': 1}.")
        if not flows:
            raise ValueError("A compartment model needs at least one flow.")
        self.flows, self.initial = tuple(map(read_flow, flows)), initial
        self.jumps, self.events = read_jumps(jumps), read_events(events)
        self.strata = read_labels("strata", strata)

    def ode(
        self, observe: Any = None, *, period: Any = None, delay: Any = None, **options: Any
    ) -> Callable[..., Any]:
        """The deterministic model, as a simulator `simulator(x, p)`.

        Args:
            observe: A compartment (`"I"`); a flow (`"E->I"`), for the number moved in the last
                `period`; a list of these; or a function `observe(s, p)`, whose `s` holds the
                compartments and the flows by name. The default is every compartment. Each gives an
                output per stratum.
            period: The length of time, up to x, over which a flow is counted; by default 1.
                `np.inf` gives running totals. For uneven reports, give a list of their times: each
                count then runs from the report before it.
            delay: The weights of reporting delays of 0, 1, 2, ... units of time, or a function of
                `p` that gives them. What is seen at x is the weighted sum over those earlier times.
            **options: `solver`, `rtol`, `atol`, `max_steps`, and further `jumps` and `events`, as
                for `ODE`.
        """
        from jaxcal.simulators.deterministic import Deterministic  # diffrax is slow to import

        for option in options:
            one_of("option", option, ("solver", "rtol", "atol", "max_steps", "jumps", "events"))
        system = self._system(options.pop("jumps", ()), options.pop("events", ()))
        return Deterministic(system, Observer(self.flows, observe, period, delay), options)

    def stochastic(
        self,
        times: Any,
        observe: Any = None,
        method: str = "binomial",
        *,
        period: Any = None,
        delay: Any = None,
        step: float | None = None,
        max_events: int | None = None,
    ) -> Callable[..., Any]:
        """The random model, as `simulate(key, p)`, which works under `jit` and `vmap`.

        A path that cannot be finished is NaN from there on. Outside a trace, a warning says why.

        Args:
            times: When to observe it.
            observe, period, delay: As for `ode`. With a delay, outputs are the reports that are
                expected given the path, and so are not whole.
            method: `"gillespie"`, exact, at a cost that grows with the population; `"binomial"`, a
                chain of whole counts whose cost does not; or `"diffusion"`, for large counts, which
                has derivatives in `p`.
            step: The length of a step. By default it follows the model's fastest rate. For
                `"gillespie"`, how often rates that depend on time are updated.
            max_events: For `"gillespie"`, the limit per path. The default is 100 million.
        """
        observer = Observer(self.flows, observe, period, delay)
        return Stochastic(self._system(), observer, times, method, step, max_events)

    def _system(self, jumps: Any = (), events: Any = ()) -> System:
        jumps, events = self.jumps + read_jumps(jumps), self.events + read_events(events)
        return System(self.flows, self.initial, jumps, events, self.strata)
