"""Instant changes to a simulator's state, such as doses."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxcal.numerics.arrays import Array, floats, is_traced, namespace
from jaxcal.numerics.checks import listed
from jaxcal.numerics.tracing import Traced, trace
from jaxcal.simulators.complaints import Complaint, complain, is_listening


class Event(eqx.Module):
    """An instant change of state, such as a dose, an import or a day of vaccination.

    An x at the time of an event sees the state after it. Events at one time happen in the order in
    which they are listed. Outputs have derivatives in both the times and the change.

    Args:
        times: When it happens: a number, a list of them, or a function of `p` that gives either.
        change: `change(t, state, p)`, the state just after it. Where the state is a dict, as in
            `Compartments`, it may give only the entries that change.
    """

    times: tuple[float, ...] | Callable[..., Any]
    change: Callable[..., Any]

    def __init__(self, times: Any, change: Callable[..., Any]) -> None:
        if not callable(change):
            raise TypeError(
                "An Event's change must be a function, such as lambda t, state, p: state + 100."
            )
        self.times, self.change = times if callable(times) else _read_times(times), change


def _read_times(times: Any) -> tuple[float, ...]:
    array = np.asarray(times) if not is_traced(times) else np.array(None)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array)):
        raise ValueError(
            "An Event's times must be finite numbers, or a function of p such as lambda p: "
            f"p['lag']. For dates, give the days since the problem's origin. Got {times!r:.80}."
        )
    return tuple(array.astype(float).ravel().tolist())


def read_events(events: Any) -> tuple[Event, ...]:
    each = tuple(events) if isinstance(events, list | tuple) else (events,)
    if not all(isinstance(one, Event) for one in each):
        raise TypeError(f"events must be a list of jc.Event(times, change); got {events!r:.80}.")
    return each


class Schedule(NamedTuple):
    """Events at one set of parameters, without the user's functions.

    Attributes:
        times: Of each `Event`. They are NaN where they come before the start.
        changes: Each one's `change(t, (state, p))`.
    """

    times: list[Float[Array, " occasions"]]
    changes: list[Traced]

    @classmethod
    def of(cls, events: Sequence[Event], t0: float, state: Any, p: dict[str, Any]) -> "Schedule":
        pairs = _timed(events, t0, p)
        changes = [trace(partial(_after, one), np.zeros(()), (state, p)) for _, one in pairs]
        return cls([at for at, _ in pairs], changes)

    @classmethod
    def of_times(cls, events: Sequence[Event], t0: float, p: dict[str, Any]) -> "Schedule":
        """One without the changes."""
        return cls([at for at, _ in _timed(events, t0, p)], [])

    def occasions(self) -> tuple[Float[Array, " all"], Array]:
        """All the times, and the place in `changes` of what happens at each."""
        kinds = np.repeat(np.arange(len(self.times)), [len(at) for at in self.times])
        return namespace(self.times).concatenate([np.zeros(0), *self.times]), kinds

    def after(self, kind: Array, t: Array, state: Any, p: dict[str, Any]) -> Any:
        """The state after an event of this kind. The kind −1 changes nothing."""
        branches = [partial(one.with_forward_mode, t, (state, p)) for one in self.changes]
        return jax.lax.switch(kind + 1, [lambda: state, *branches])


def _timed(events: Sequence[Event], t0: float, p: dict[str, Any]) -> list[tuple[Array, Event]]:
    """Those that happen at all, each with its times."""
    times = [floats(one.times(p) if callable(one.times) else one.times) for one in events]
    pairs = zip(times, events, strict=True)
    return [(_from_start(at.ravel(), t0), one) for at, one in pairs if at.size]


def _from_start(times: Array, t0: float) -> Array:
    """To leave out an early event would change the model without a word."""
    text = f"An event comes before the start, at time {t0:g}. Move it, or start the model earlier."
    is_early = times < t0
    if not is_traced(times) and np.any(is_early):
        raise ValueError(text)
    if is_listening():
        complain(Complaint("breakdown", text), is_early)
    return namespace(times).where(is_early, np.nan, times)


def _after(event: Event, t: Array, arguments: tuple[Any, dict[str, Any]]) -> Any:
    """In the very shapes of the state."""
    state, changed = arguments[0], event.change(t, *arguments)
    if isinstance(state, dict):
        if not isinstance(changed, Mapping) or not changed.keys() <= state.keys():
            got = listed(map(repr, changed)) if isinstance(changed, Mapping) else "no dict"
            names = listed(map(repr, state))
            raise ValueError(f"An Event's change must give a dict with some of {names}; got {got}.")
        changed = state | dict(changed)
    (before, unravel), after = ravel_pytree(state), ravel_pytree(changed)[0]
    if after.size != before.size:
        returned, own = (jax.tree.map(np.shape, tree) for tree in (changed, state))
        raise ValueError(
            f"An Event's change returned shapes {returned}, but the state has {own}. It must "
            "return the state after the event."
        )
    return unravel(after.astype(before.dtype))
