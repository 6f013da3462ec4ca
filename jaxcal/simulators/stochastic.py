"""A compartment model as a random process."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, as_floats, epsilon, floats, is_traced, namespace
from jaxcal.numerics.autodiff import frozen, in_both_modes, without_derivative
from jaxcal.numerics.checks import one_of, positive_number, whole_number
from jaxcal.numerics.compiling import Callee, compiled
from jaxcal.numerics.mistakes import explained
from jaxcal.numerics.streams import Stream, one_by_one, read_key
from jaxcal.numerics.tracing import Traced, trace
from jaxcal.simulators import engines
from jaxcal.simulators.flows import Flow, Initial, Observer, Sizes, initial_sizes
from jaxcal.simulators.times import Jump, jump_times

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
    sizes: Float[Array, " compartments"]  # NaN once the path has failed
    totals: Float[Array, " flows"]  # moved along each flow so far
    steps: Array
    events: Array


class _End(NamedTuple):
    size: Array  # NaN if the path failed
    steps: Array
    excess_events: Array


class Stochastic(Callee):
    """`simulate(key, p)`: one path, observed at `times`."""

    is_random: ClassVar[bool] = True
    flows: tuple[Flow, ...]
    initial: Initial
    jumps: tuple[Jump, ...]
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
        key, p = read_key(key), as_floats(p, keeps_indices=True)
        with explained("The model", p):
            start = initial_sizes(self.flows, self.initial, p)
            sizes = [floats(size) for size in start.values()]
            rates = trace(partial(self._rates, tuple(start)), np.zeros(()), (sizes, p))
            wanted = self.observer.with_earlier(self.times, namespace(self.times))
            inputs = (key, sizes, wanted, jump_times(self.jumps, p), p)
            sizes, totals, last = _sealed_paths(self._chain(list(start), rates), *inputs)
            paths = dict(zip(start, sizes, strict=True))
            for flow, total in zip(self.flows, totals, strict=True):
                paths[flow.name] = paths[flow.name] + total if flow.name in paths else total
            values = self.observer(paths, start, p, self.times)
        if not is_traced(last) and np.isnan(last.size):
            warnings.warn(self._why_unfinished(last), RuntimeWarning, stacklevel=2)
        # A user's function of the sizes could turn NaN into a number.
        return jnp.where(jnp.isnan(sizes[0][: len(values)]), np.nan, values.T).T

    def _rates(self, names: tuple[str, ...], t: Array, arguments: tuple[list, dict]) -> list[Array]:
        sizes, p = Sizes(dict(zip(names, arguments[0], strict=True))), arguments[1]
        return [jnp.asarray(flow.rate(t, sizes, p), float).reshape(()) for flow in self.flows]

    def _chain(self, names: list[str], rates: Traced) -> "_Chain":
        sources, targets = (
            tuple(tuple(flow[end] == name for name in names) for flow in self.flows)
            for end in (0, 1)
        )
        settings = (self.method, self.step, self.max_events, bool(self.jumps))
        return _Chain(rates, sources, targets, *settings)

    def _why_unfinished(self, last: _End) -> str:
        if last.excess_events > 0:
            cause = (
                f"it reached its limit of {self.max_events:,} events. Raise max_events, or use "
                "method='binomial', whose cost does not grow with the population."
            )
        elif last.steps > _MAX_STEPS:
            cause = f"it needs over {_MAX_STEPS:,} steps. Check the rates, or give a longer step=."
        else:
            cause = "a rate or an initial size is negative or not finite. Check the parameters."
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
    ends = jnp.concatenate([wanted, jnp.clip(jumps, 0, jnp.max(wanted))])
    order = jnp.argsort(ends)
    follow = chain._with_rules(lambda inputs: _Chain._follow(*inputs))
    sizes, totals, last = follow((chain, key, jnp.array(start), ends[order], p))
    rows = jnp.argsort(order)[: len(wanted)]
    return list(sizes[rows].T), list(totals[rows].T), last


class _Chain(eqx.Module):
    """The process without the user's functions, so that an equal one compiles nothing."""

    rates: Traced  # `rates(t, (sizes, p))`, one per flow
    sources: tuple[tuple[bool, ...], ...] = eqx.field(static=True)  # by flow and compartment
    targets: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    step: float | None = eqx.field(static=True)
    max_events: int = eqx.field(static=True)
    jumps: bool = eqx.field(static=True)

    def _follow(self, key: Array, sizes: Array, ends: Array, p: dict[str, Array]) -> Any:
        """The sizes and the running totals at the ascending `ends`, and the last state."""
        network = engines.Network(
            np.array(self.sources, float),
            np.array(self.targets, float),
            lambda t, now: self.rates(t, (list(now), p)),
        )
        varies = _uses_time(self.rates.code.jaxpr)
        least = _STEPS_IF_RATES_VARY if varies else _LEAST_STEPS[self.method]
        longest = self.step or jnp.where(ends[-1] > 0, ends[-1] / least, 1.0)

        def cross(state: _State, span: Array) -> tuple[_State, tuple[Array, Array]]:
            state = self._cross(network, state, span[0], span[1], longest)
            return state, (state.sizes, state.totals)

        spans = jnp.stack([jnp.append(0.0, ends[:-1]), ends], axis=1)
        last, (sizes, totals) = jax.lax.scan(cross, self._first_state(key, sizes), spans)
        excess = (last.events - self.max_events) * 1.0
        return sizes, totals, _End(last.sizes[0], last.steps * 1.0, excess)

    def _with_rules(self, follow: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Give `follow` its rules for batching and derivatives, which only a diffusion has."""
        if self.method == "diffusion":
            return in_both_modes(follow)
        reason = "Whole counts have no derivative. Use method='diffusion', or emulate the model."
        return without_derivative(one_by_one(follow), reason)

    def _first_state(self, key: Array, sizes: Array) -> _State:
        stream, u = Stream.of(key).uniform()
        valid = jnp.all((sizes >= 0) & (sizes < np.inf))
        if self.method != "diffusion":
            # Rounding the running sum of the fractions keeps each mean, and a whole total.
            whole = jnp.floor(sizes)
            sizes = whole + jnp.diff(jnp.floor(jnp.cumsum(sizes - whole) + u), prepend=0.0)
        none = jnp.zeros((), np.int32)
        return _State(
            stream, jnp.where(valid, sizes, np.nan), jnp.zeros(len(self.sources)), none, none
        )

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
            moved = jnp.where((steps > _MAX_STEPS) | (step.events > allowed), np.nan, step.moved)
            sizes = state.sizes + network.change(moved)
            sizes = jnp.where(sizes < 4 * epsilon() * state.sizes, 0.0, sizes)  # all but rounding
            after = _State(step.stream, sizes, state.totals + moved, steps, events)
            return after, left - length, pieces > 1

        def unfinished(carry: tuple[_State, Array, Array]) -> Array:
            return carry[2] & ~jnp.isnan(carry[0].sizes[0])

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


def _uses_time(jaxpr: Any) -> bool:
    inputs = [variable for equation in jaxpr.eqns for variable in equation.invars]
    return any(variable is jaxpr.invars[0] for variable in (*inputs, *jaxpr.outvars))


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
