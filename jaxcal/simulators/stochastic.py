"""A compartment model as a random process."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics.arrays import Array, as_floats, epsilon, is_traced
from jaxcal.numerics.autodiff import frozen, in_both_modes, without_derivative
from jaxcal.numerics.checks import one_of, positive_number, whole_number
from jaxcal.numerics.compiling import Callee, compiled
from jaxcal.numerics.mistakes import explained
from jaxcal.numerics.streams import Stream, one_by_one, read_key
from jaxcal.numerics.tracing import Traced, trace
from jaxcal.problem.outputs import Output
from jaxcal.simulators import engines
from jaxcal.simulators.events import Schedule
from jaxcal.simulators.flows import System
from jaxcal.simulators.observer import Observer
from jaxcal.simulators.times import jump_times

_ENGINES = {
    "binomial": engines.binomial_chain,
    "gillespie": engines.gillespie,
    "diffusion": engines.diffusion,
}
# By default a path takes at least this many steps, and more if its rates are fast.
_LEAST_STEPS = {"binomial": 100, "gillespie": 1, "diffusion": 1000}
_STEPS_IF_RATES_VARY = 1000
_MAX_EVENTS, _MAX_STEPS = 10**8, 10**6


class _State(NamedTuple):
    stream: Stream
    sizes: engines.Sizes  # NaN once the path has failed
    totals: engines.Flows  # moved along each flow so far
    steps: Array
    events: Array


class _End(NamedTuple):
    size: Array  # NaN if the path failed
    steps: Array
    excess_events: Array


class Stochastic(Callee):
    """`simulate(key, p)`: one path, observed at `times`."""

    is_random: ClassVar[bool] = True
    system: System
    observer: Observer
    times: Array
    method: str
    step: float | None
    max_events: Any  # a whole number; None, when given, stands for the default

    def __post_init__(self) -> None:
        self.times, self.method = _read_times(self.times), one_of("method", self.method, _ENGINES)
        self.step = None if self.step is None else positive_number("step", self.step)
        if self.max_events is not None and self.method != "gillespie":
            raise ValueError("Only method='gillespie' counts events: leave max_events= out.")
        limit = _MAX_EVENTS if self.max_events is None else self.max_events
        self.max_events = whole_number("max_events", limit)
        if self.max_events >= 2**31 - 1:
            raise ValueError("max_events must be below 2³¹ − 1. Use method='binomial' instead.")

    def __call__(self, key: Array, p: Mapping[str, Any]) -> Array:
        key, p, ends = read_key(key), as_floats(p, keeps_indices=True), list[_End]()

        def paths(wanted: Array) -> dict[str, Array]:
            jumps = jump_times(self.system.jumps, p)
            sizes, totals, last = _sealed_paths(chain, key, [*start.values()], wanted, jumps, p)
            found = dict(zip(start, sizes, strict=True))
            for flow, total in zip(self.system.flows, totals, strict=True):
                found[flow.name] = found[flow.name] + total if flow.name in found else total
            ends.append(last)
            return found

        with explained("The model", p):
            start = self.system.start(p)
            chain = self._chain(start, p)
            values = self.observer(paths, start, p, self.times, is_random=True)
        if not is_traced(ends) and np.isnan(ends[0].size):
            warnings.warn(self._why_unfinished(ends[0]), RuntimeWarning, stacklevel=2)
        return values

    def named_outputs(self, p: Callable[[], dict[str, Any]]) -> list[Output]:
        return self.observer.outputs(self.system, p)

    def _rates(self, names: tuple[str, ...], t: Array, arguments: tuple[list, dict]) -> list[Array]:
        sizes = dict(zip(names, arguments[0], strict=True))
        return [jnp.asarray(rate) for rate in self.system.rates(t, sizes, arguments[1])]

    def _chain(self, start: dict[str, Array], p: dict[str, Array]) -> "_Chain":
        names, system = tuple(start), self.system
        rates = trace(partial(self._rates, names), np.zeros(()), ([*start.values()], p))
        events = Schedule.of(system.events_of_sizes(), 0.0, start, p)
        sources, targets = (
            tuple(tuple(flow[end] == name for name in names) for flow in system.flows)
            for end in (0, 1)
        )
        settings = (self.method, self.step, self.max_events, bool(system.jumps or system.events))
        return _Chain(rates, events, names, sources, targets, *settings)

    def _why_unfinished(self, last: _End) -> str:
        if last.excess_events > 0:
            cause = (
                f"it reached its limit of {self.max_events:,} events. Raise max_events, or use "
                "method='binomial', whose cost does not grow with the population."
            )
        elif last.steps > _MAX_STEPS:
            cause = f"it needs over {_MAX_STEPS:,} steps. Check the rates, or give a longer step=."
        else:
            cause = "a rate or a size is negative or not finite. Check the parameters."
        return f"The path ends in NaN, because {cause}"


@compiled
def _sealed_paths(
    chain: "_Chain",
    key: Array,
    start: list[Array],
    wanted: Array,
    jumps: Array,
    p: dict[str, Array],
) -> tuple[list[Array], list[Array], _End]:
    """Each compartment's size and each flow's running total at the wanted times; and the end."""
    (at, kinds), horizon = chain.events.occasions(), jnp.max(wanted)
    # Events come first, so that a time that equals an event's sees the state after it.
    ends = jnp.concatenate(
        [jnp.where(at <= horizon, at, horizon), wanted, jnp.clip(jumps, 0, horizon)]
    )
    kinds = jnp.append(jnp.where(at <= horizon, kinds, -1), np.full(len(ends) - len(at), -1))
    order, first = jnp.argsort(ends), jnp.where(jnp.any(jnp.isnan(at)), np.nan, jnp.array(start))
    follow = chain._with_rules(lambda inputs: _Chain._follow(*inputs))
    sizes, totals, last = follow((chain, key, first, ends[order], kinds[order], p))
    rows = jnp.argsort(order)[len(at) : len(at) + len(wanted)]
    return list(sizes[rows].swapaxes(0, 1)), list(totals[rows].swapaxes(0, 1)), last


class _Chain(eqx.Module):
    """The process without the user's functions, so that an equal one compiles nothing."""

    rates: Traced  # `rates(t, (sizes, p))`, one per flow
    events: Schedule
    names: tuple[str, ...] = eqx.field(static=True)  # of the compartments
    sources: tuple[tuple[bool, ...], ...] = eqx.field(static=True)  # by flow and compartment
    targets: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    step: float | None = eqx.field(static=True)
    max_events: int = eqx.field(static=True)
    jumps: bool = eqx.field(static=True)

    def _follow(
        self, key: Array, sizes: Array, ends: Array, kinds: Array, p: dict[str, Array]
    ) -> Any:
        """The sizes and the running totals at the ascending `ends`, and the last state.

        `kinds` says which event happens at each end, or is −1.
        """
        network = engines.Network(
            np.array(self.sources, float),
            np.array(self.targets, float),
            lambda t, now: self.rates(t, (list(now), p)),
        )
        varies = self.rates.code.reads()[0]
        least = _STEPS_IF_RATES_VARY if varies else _LEAST_STEPS[self.method]
        longest = self.step or jnp.where(ends[-1] > 0, ends[-1] / least, 1.0)

        def cross(state: _State, span: tuple[Array, ...]) -> tuple[_State, tuple[Array, Array]]:
            start, end, kind = span
            state = self._cross(network, state, start, end, longest)
            if self.events.times:
                happens = (kind >= 0) & ~_has_failed(state)
                state = jax.lax.cond(
                    happens, lambda: self._after(kind, end, state, p), lambda: state
                )
            return state, (state.sizes, state.totals)

        spans = (jnp.append(0.0, ends[:-1]), ends, kinds)
        last, (sizes, totals) = jax.lax.scan(cross, self._first_state(key, sizes), spans)
        excess = (last.events - self.max_events) * 1.0
        return sizes, totals, _End(jnp.sum(last.sizes), last.steps * 1.0, excess)

    def _with_rules(self, follow: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Give `follow` its rules for batching and derivatives, which only a diffusion has."""
        if self.method == "diffusion":
            return in_both_modes(follow)
        reason = "Whole counts have no derivative. Use method='diffusion', or emulate the model."
        return without_derivative(one_by_one(follow), reason)

    def _first_state(self, key: Array, sizes: Array) -> _State:
        none, totals = jnp.zeros((), np.int32), jnp.zeros((len(self.sources), *sizes.shape[1:]))
        return _State(*self._settled(Stream.of(key), sizes), totals, none, none)

    def _after(self, kind: Array, t: Array, state: _State, p: dict[str, Array]) -> _State:
        after = self.events.after(kind, t, dict(zip(self.names, state.sizes, strict=True)), p)
        stream, sizes = self._settled(state.stream, jnp.stack([after[name] for name in self.names]))
        return state._replace(stream=stream, sizes=sizes)

    def _settled(self, stream: Stream, sizes: Array) -> tuple[Stream, Array]:
        """Sizes that the user gave: whole if they must be, and all NaN if any is impossible."""
        stream, u = stream.uniform()
        valid = jnp.all((sizes >= 0) & (sizes < np.inf))
        if self.method != "diffusion":
            # Rounding the running sum of the fractions keeps each mean, and each stratum's total.
            whole = jnp.floor(sizes)
            carried = jnp.floor(jnp.cumsum((sizes - whole).T.ravel()) + u)
            sizes = whole + jnp.diff(carried, prepend=0.0).reshape(sizes.T.shape).T
        return stream, jnp.where(valid, sizes, np.nan)

    def _cross(
        self, network: engines.Network, state: _State, start: Array, end: Array, longest: Array
    ) -> _State:
        """Advance the state from one time of interest to the next, in as many steps as it needs."""

        def advance(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
            state, left, _ = carry
            soon = end - left + jnp.minimum(left, longest) / 2
            limit = self._step_limit(network, soon, state.sizes, longest)
            pieces = frozen(jnp.maximum(jnp.ceil(left / limit - 1e-4), 1.0))
            length = left / pieces
            # Just before the middle, so that a step of no length at a jump has the earlier rates.
            t = (end - left + length / 2) * (1 - 2 * epsilon())
            allowed = self.max_events - state.events
            step = _ENGINES[self.method](network, state.stream, t, length, state.sizes, allowed)
            steps, events = state.steps + 1, state.events + step.events
            fails = (steps > _MAX_STEPS) | (step.events > allowed) | jnp.isnan(step.moved).any()
            moved = jnp.where(fails, np.nan, step.moved)
            sizes = state.sizes + network.change(moved)
            sizes = jnp.where(sizes < 4 * epsilon() * state.sizes, 0.0, sizes)  # all but rounding
            after = _State(step.stream, sizes, state.totals + moved, steps, events)
            return after, left - length, pieces > 1

        def unfinished(carry: tuple[_State, Array, Array]) -> Array:
            return carry[2] & ~_has_failed(carry[0])

        # A span of no length matters only to the derivative in the time of a jump.
        needed = (end > start) | (self.method == "diffusion" and self.jumps)
        return jax.lax.while_loop(unfinished, advance, (state, end - start, needed))[0]

    def _step_limit(
        self, network: engines.Network, t: Array, sizes: Array, longest: Array
    ) -> Array:
        if self.method != "gillespie":
            return network.step_limit(t, sizes, longest) if self.step is None else longest
        if epsilon() < 1e-10:
            return longest
        # In float32, a waiting time must not fall to the rounding unit of the step's clock.
        return jnp.minimum(longest, 1e4 / jnp.sum(network.flows(t, sizes)))


def _has_failed(state: _State) -> Array:
    return jnp.isnan(state.sizes.ravel()[0])


def _read_times(times: Any) -> Array:
    if is_traced(times):
        return jnp.asarray(times, float).reshape(-1)
    array = np.atleast_1d(times)
    if array.dtype.kind not in "iuf" or not array.size or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"times must be a list of numbers, counted from the start at 0; got {times!r}."
        )
    if not np.all((array >= 0) & np.isfinite(array)):
        raise ValueError(
            f"The model starts at time 0, but times run from {np.min(array):g} to "
            f"{np.max(array):g}. Shift them."
        )
    return array.astype(float).ravel()
