"""From the paths of a compartment model to the outputs that the user asked for."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcal.numerics.arrays import Array, namespace
from jaxcal.numerics.checks import one_of
from jaxcal.problem.outputs import Output
from jaxcal.simulators.complaints import is_data_x
from jaxcal.simulators.delays import Delay, Paths, delayed, read_delay, weights_of
from jaxcal.simulators.flows import Flow, Sizes, System, tidy
from jaxcal.simulators.periods import Period
from jaxcal.simulators.times import as_outputs


class Observer(eqx.Module):
    """Which compartments and flows are seen, over what period, and after what delay."""

    observe: Any  # names, a function, or None for every compartment
    period: Period
    delay: Delay
    counted: tuple[str, ...]  # the flows whose running totals it needs

    def __init__(self, flows: Iterable[Flow], observe: Any, period: Any, delay: Any) -> None:
        names = tuple(dict.fromkeys(flow.name for flow in flows))
        self.period, self.delay = Period(period), read_delay(delay)
        if callable(observe) or observe is None:
            self.observe, self.counted = observe, () if observe is None else names
            return
        self.observe = tuple(map(tidy, observe if isinstance(observe, list | tuple) else [observe]))
        self.counted = tuple(
            one_of("flow", name, names) for name in dict.fromkeys(self.observe) if "->" in name
        )

    @property
    def days_counted(self) -> int:
        """How many dates one count covers, if that is fixed."""
        length = self.period.length
        return math.ceil(length) if self.counted and length < math.inf else 1

    def __call__(
        self,
        paths: Paths,
        order: Iterable[str],
        p: dict[str, Array],
        times: Array,
        is_random: bool = False,
    ) -> Array:
        """`paths` gives the compartments and the flows' running totals at any times."""
        count, starts = len(times), [self.period.starts(times)] if self.counted else []
        wanted = namespace(times).concatenate([times, *starts])
        if self.delay is None:
            found = paths(wanted)
        else:
            found = delayed(paths, wanted, weights_of(self.delay, p), in_one_call=is_random)
        seen = {name: path[:count] for name, path in found.items()}
        seen |= {name: seen[name] - found[name][count:] for name in self.counted}

        def at_one_time(state: dict[str, Array]) -> Array:
            sizes = Sizes(state)
            outputs = self.of_sizes(order, is_random, sizes, p)
            if sizes.flow_was_read and is_data_x(times):
                self.period.complain_of_dates(times)
            return outputs

        return jax.vmap(at_one_time)(seen)

    def of_sizes(
        self, order: Iterable[str], is_random: bool, sizes: Sizes, p: dict[str, Array]
    ) -> Array:
        """The outputs at one time. The flows among `sizes` are counts over the period."""
        if callable(self.observe):
            outputs = as_outputs(self.observe(sizes, p))
        else:
            outputs = as_outputs([sizes[name] for name in self.observe or order])
        if not is_random:
            return outputs
        # A user's function of the sizes could turn a failed path's NaN into a number.
        return jnp.where(jnp.isnan(next(iter(sizes.values())).sum()), math.nan, outputs)

    def outputs(self, system: System, p: Callable[[], dict[str, Any]]) -> list[Output]:
        """For named strata. A function is taken to give one output for each."""
        if system.strata is None:
            return []
        names = [""] if callable(self.observe) else self.observe or list(system.start(p()))
        strata = [",".join(each) for each in itertools.product(*system.strata)]
        return [Output(name, stratum) for name in names for stratum in strata]
