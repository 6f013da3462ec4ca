"""A compartment model as an ODE."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx

from jaxcal.numerics.arrays import Array, as_floats, namespace
from jaxcal.simulators.flows import Flow, Initial, Observer, Sizes, initial_sizes
from jaxcal.simulators.ode import ODE
from jaxcal.simulators.times import read_times


class _System(eqx.Module):
    """The ODE. Its state holds the compartments, and the running total of each counted flow."""

    flows: tuple[Flow, ...]
    sizes: Initial
    counted: tuple[str, ...] = eqx.field(static=True)

    def initial(self, p: dict[str, Array]) -> dict[str, Array]:
        return {**initial_sizes(self.flows, self.sizes, p), **dict.fromkeys(self.counted, 0.0)}

    def vector_field(
        self, t: Array, state: dict[str, Array], p: dict[str, Array]
    ) -> dict[str, Array]:
        sizes = Sizes({name: size for name, size in state.items() if name not in self.counted})
        change = dict.fromkeys(state, 0.0)
        for flow in self.flows:
            moved = flow.rate(t, sizes, p) * (1.0 if flow.source is None else sizes[flow.source])
            for name, sign in ((flow.source, -1), (flow.target, 1), (flow.name, 1)):
                if name in change:
                    change[name] += sign * moved
        return change


class Deterministic(eqx.Module):
    ode: ODE
    observer: Observer

    def __init__(
        self, flows: tuple[Flow, ...], initial: Initial, observer: Observer, options: dict[str, Any]
    ) -> None:
        system = _System(flows, initial, observer.counted)
        self.observer = observer
        self.ode = ODE(system.vector_field, system.initial, **options)

    def __call__(self, x: Any, p: Mapping[str, Any]) -> Array:
        times, p = read_times(x, 0.0), as_floats(p, keeps_indices=True)
        wanted = self.observer.with_earlier(times, namespace(times))
        start = self.ode.initial(p)
        order = [name for name in start if name not in self.observer.counted]
        return self.observer(self.ode._states(wanted, start, p), order, p, times)
