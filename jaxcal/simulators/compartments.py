"""Compartment models, defined by their flows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxcal.numerics.checks import one_of
from jaxcal.simulators.flows import Flow, Observer, read_flow
from jaxcal.simulators.stochastic import Stochastic
from jaxcal.simulators.times import Jump, read_jumps


class Compartments(eqx.Module):
    """A population split into compartments, with flows between them. Time starts at 0.

    Args:
        flows: Triples `(source, target, rate)`, where `rate(t, s, p)` is the rate per head of the
            source and `s` holds the compartments by name. A death has target `None`. A birth has
            source `None`, and gives its total rate.
        initial: `initial(p)`, a dict with the size of every compartment at time 0.
        jumps: Times at which a rate jumps: numbers, names of parameters, or functions of `p`.
    """

    flows: tuple[Flow, ...]
    initial: Callable[..., Mapping[str, Any]]
    jumps: tuple[Jump, ...]

    def __init__(
        self,
        flows: Sequence[Any],
        initial: Callable[..., Mapping[str, Any]],
        *,
        jumps: Sequence[Jump] = (),
    ) -> None:
        if not callable(initial):
            raise TypeError("initial must be a function, such as lambda p: {'S': 99, 'I': 1}.")
        if not flows:
            raise ValueError("A compartment model needs at least one flow.")
        self.flows, self.initial = tuple(map(read_flow, flows)), initial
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
        from jaxcal.simulators.deterministic import Deterministic  # diffrax is slow to import

        for option in options:
            one_of("option", option, ("solver", "rtol", "atol", "max_steps", "jumps"))
        options["jumps"] = (*self.jumps, *read_jumps(options.get("jumps", ())))
        return Deterministic(
            self.flows, self.initial, Observer(self.flows, observe, period), options
        )

    def stochastic(
        self,
        times: Any,
        observe: Any = None,
        method: str = "binomial",
        *,
        period: float = 1.0,
        step: float | None = None,
        max_events: int | None = None,
    ) -> Callable[..., Any]:
        """The random model, as `simulate(key, p)`, which works under `jit` and `vmap`.

        A path that cannot be finished is NaN from there on. Outside a trace, a warning says why.

        Args:
            times: When to observe it.
            observe, period: As for `ode`.
            method: `"gillespie"`, exact, at a cost that grows with the population; `"binomial"`, a
                chain of whole counts whose cost does not; or `"diffusion"`, for large counts, which
                has derivatives in `p`.
            step: The length of a step. By default it follows the model's fastest rate. For
                `"gillespie"`, how often rates that depend on time are updated.
            max_events: For `"gillespie"`, the limit per path. The default is 100 million.
        """
        observer = Observer(self.flows, observe, period)
        return Stochastic(
            self.flows, self.initial, self.jumps, observer, times, method, step, max_events
        )
