"""Three ways to move a random compartment model through one step of time."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.numerics.arrays import Array
from jaxcal.numerics.counts import BinomialLaw, PoissonLaw
from jaxcal.numerics.streams import Stream

Sizes = Float[Array, "compartments *strata"]
Flows = Float[Array, "flows *strata"]
_SHARE_OF_TIME_SCALE = 0.15


@dataclass(frozen=True)
class Network:
    """A model at one set of parameters. Ones in the matrices mark the two ends of each flow."""

    sources: Float[np.ndarray, "flows compartments"]
    targets: Float[np.ndarray, "flows compartments"]
    given_rates: Callable[[Array, list[Array]], list[Array]]

    @property
    def is_birth(self) -> Array:
        return ~self.sources.any(axis=1)

    def rates(self, t: Array, sizes: Sizes) -> Flows:
        """Each flow's rate per individual in its source; for a birth, its total rate."""
        return _possible(jnp.stack(self.given_rates(t, list(sizes))), self._heads(sizes))

    def flows(self, t: Array, sizes: Sizes) -> Flows:
        """Each flow's total rate, or propensity."""
        return self.rates(t, sizes) * self._heads(sizes)

    def change(self, moved: Flows) -> Sizes:
        """The net change in each compartment when these numbers move along the flows."""
        return _times((self.targets - self.sources).T, moved)

    def midpoint(self, t: Array, sizes: Array, length: Array) -> Array:
        """The sizes expected half way through a step. Rates taken there make it second order."""
        expected = sizes + self.change(self.flows(t, sizes)) * length / 2
        # Were a compartment taken to be empty by then, nobody would ever leave it.
        return jnp.where(expected < sizes / 4, sizes / 4, expected)

    def step_limit(self, t: Array, sizes: Array, longest: Array) -> Array:
        """A share of the fastest time scale, both now and where such a step would lead."""
        limit = jnp.minimum(longest, _SHARE_OF_TIME_SCALE / self._pace(t, sizes))
        ahead = self.midpoint(t, sizes, 2 * limit)
        return jnp.fmin(limit, _SHARE_OF_TIME_SCALE / self._pace(t, ahead))

    def _pace(self, t: Array, sizes: Array) -> Array:
        """The most that one more individual adds to the flows, or the fastest rate of leaving."""
        # A compartment grows alike in all its strata, so the work does not grow with their number.
        least, flows = _by_row(sizes).min(axis=1), self.flows(t, sizes)
        extra = jnp.maximum(1e-3 * least, 1.0)
        grown = jax.vmap(lambda more: self.flows(t, sizes + _column(more, sizes)))(jnp.diag(extra))
        changes, extra = jnp.abs(grown - flows), _column(extra, sizes)
        # One more individual can be impossible, as in a population at its capacity.
        response = jnp.sum(jnp.where(jnp.isnan(changes), 0.0, changes), axis=1) / extra
        leaving = _times(self.sources.T, flows) / jnp.maximum(sizes, 1.0)
        is_active = _column(_by_row(sizes + _times(self.targets.T, flows) > 0).any(axis=1), sizes)
        return jnp.max(is_active * jnp.maximum(response, leaving))

    def _heads(self, sizes: Array) -> Array:
        return _times(self.sources, sizes) + _column(self.is_birth, sizes)


def _possible(rates: Array, heads: Array) -> Array:
    """NaN for an impossible rate. That of an empty source may be 0 / 0, and does not matter."""
    return jnp.where((rates >= 0) & (rates < np.inf), rates, jnp.where(heads == 0, 0.0, np.nan))


class Step(NamedTuple):
    stream: Stream
    moved: Array  # along each flow; NaN if a rate was impossible
    events: Array


def gillespie(
    network: Network, stream: Stream, t: Array, length: Array, sizes: Array, allowed: Array
) -> Step:
    """Every event in turn (Gillespie 1977). It stops at one more than the `allowed` number.

    The loop holds lists of numbers, and applies each event at the start of the next turn. XLA makes
    that twice as fast as the plain form with short arrays.
    """
    start, effects = list(sizes), (network.targets - network.sources).T
    shape = (len(network.sources), *sizes.shape[1:])
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)  # of the kinds of event

    def event(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        (stream, moved, events), left, chosen = carry
        moved = [count + (chosen == own) for own, count in zip(numbers, moved, strict=True)]
        now = [size + _dot(row, moved) for size, row in zip(start, effects, strict=True)]
        heads = [_dot(row, now) if row.any() else 1.0 for row in network.sources]
        pairs = zip(network.given_rates(t, now), heads, strict=True)
        stream, u = stream.uniform()
        stream, v = stream.uniform()
        chosen, total = _choose([_possible(rate, n) * n for rate, n in pairs], v)
        return Step(stream, moved, events + 1), left + jnp.log(u) / total, chosen

    def unfinished(carry: tuple[Step, Array, Array]) -> Array:
        return (carry[1] > 0) & (carry[0].events <= allowed)

    none = jnp.zeros((), np.int32)
    first = (Step(stream, list(0 * numbers), none - 1), length, none - 1)
    last, left, _ = jax.lax.while_loop(unfinished, event, first)
    moved = jnp.where(jnp.isnan(left), np.nan, jnp.stack(last.moved).astype(float))
    return Step(last.stream, moved, jnp.maximum(last.events, 0))


def _choose(flows: list[Array], share: Array) -> tuple[Array, Array]:
    """The place, over all flows and strata, of the event at this share of their total; and that."""
    if flows[0].ndim:
        sums = jnp.cumsum(jnp.stack(flows).ravel())
        return jnp.sum(sums[:-1] <= share * sums[-1], dtype=np.int32), sums[-1]
    *running, total = itertools.accumulate(flows)
    return sum((part <= share * total for part in running), jnp.zeros((), np.int32)), total


def _dot(row: np.ndarray, numbers: list[Array]) -> Array:
    return sum(float(row[k]) * numbers[k] for k in np.flatnonzero(row))


def binomial_chain(
    network: Network, stream: Stream, t: Array, length: Array, sizes: Array, allowed: Array
) -> Step:
    """Those present may leave; then so may those who arrived, in the time left to them.

    Without that second chance, every stay would be half a step too long.
    """
    hazards = network.rates(t, network.midpoint(t, sizes, length)) * length
    stream, moved = _by_stratum(partial(_binomial_moves, network), stream, sizes, hazards)
    return Step(stream, moved, jnp.zeros_like(allowed))


def _by_stratum(
    draw: Callable[..., tuple[Stream, Array]], stream: Stream, *arrays: Array
) -> tuple[Stream, Flows]:
    """Given the rates, the strata are independent. One loop draws for them all."""
    if not (strata := arrays[0].shape[1:]):
        return draw(stream, *arrays)
    columns = [_by_row(one).T for one in arrays]
    stream, drawn = jax.lax.scan(lambda stream, own: draw(stream, *own), stream, columns)
    return stream, drawn.T.reshape(-1, *strata)


def _binomial_moves(
    network: Network, stream: Stream, sizes: Array, hazards: Array
) -> tuple[Stream, Array]:
    """In one stratum."""
    births, (count, compartments) = network.is_birth, network.sources.shape
    moved = jnp.zeros(count)
    for flow in np.flatnonzero(births):
        stream, born = PoissonLaw.of(hazards[flow]).draw(stream)
        moved += born * (np.arange(count) == flow)

    def draw(carry: tuple[Stream, Array], row: tuple[Array, ...]) -> tuple[tuple, Array]:
        (stream, pools), (source, effect, chance) = carry, row
        stream, leaving = BinomialLaw.of(jnp.sum(source * pools), chance).draw(stream)
        return (stream, pools + effect * leaving), leaving

    # The pools are those present in each compartment, then those who arrive there.
    sources = np.kron(np.eye(2), network.sources)
    effects = np.kron([[0, 1], [0, 0]], network.targets) - sources
    possible = np.flatnonzero(
        sources @ np.append(np.ones(compartments), network.targets.any(axis=0))
    )
    chances = jnp.concatenate(_exit_chances(network.sources, hazards))
    pools = jnp.concatenate([sizes, _times(network.targets.T, moved)])
    rows = (sources[possible], effects[possible], chances[possible])
    if len(possible):
        (stream, _), left = jax.lax.scan(draw, (stream, pools), rows)
        moved += _times(np.tile(np.eye(count), 2)[:, possible], left)
    return stream, moved


def _exit_chances(sources: np.ndarray, hazards: Array) -> list[Array]:
    """The probability of leaving by each flow, given that no earlier flow was taken.

    Flows from one source are competing risks, so a multinomial draw is made as a chain of
    binomials. The first array is for those present at the start of the step, and the second for
    those who arrive at a uniform time within it.
    """
    competing = sources @ sources.T
    total, remaining = _times(competing, hazards), _times(np.triu(competing), hazards)
    whole_step = -jnp.expm1(-total)
    part_step = jnp.where(total < 1e-2, total * (1 / 2 - total / 6), 1 - whole_step / total)
    return [
        jnp.where(
            hazards == 0, 0.0, leave * hazards / (total * (1 - leave) + leave * remaining)
        ).clip(max=1.0)
        for leave in (whole_step, part_step)
    ]


def diffusion(
    network: Network, stream: Stream, t: Array, length: Array, sizes: Array, allowed: Array
) -> Step:
    """The chemical Langevin equation (Gillespie 2000): normal flows, with Poisson's variance."""
    midpoint = network.midpoint(t, sizes, length)
    variance = network.flows(t, midpoint) * length
    stream, normals = _by_stratum(_normals, stream, variance)
    noise = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0) * normals
    moved = network.flows(t, _not_negative(midpoint + network.change(noise) / 2)) * length + noise
    return Step(stream, _within_means(network, moved, sizes), jnp.zeros_like(allowed))


def _normals(stream: Stream, like: Array) -> tuple[Stream, Array]:
    """By the transform of Box and Muller (1958)."""
    uniforms = []
    for _ in range(2 * len(like)):
        stream, u = stream.uniform()
        uniforms.append(u)
    radius, angle = jnp.stack(uniforms).reshape(2, -1)
    return stream, jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * angle)


def _within_means(network: Network, moved: Flows, sizes: Sizes) -> Flows:
    """Scale down what would overdraw a compartment. A negative flow draws on its target."""
    sources, targets = (_column(one, sizes) for one in (network.sources, network.targets))
    drawn_from = jnp.where(moved[:, None] > 0, sources, targets)
    demand = jnp.sum(drawn_from * jnp.abs(moved)[:, None], axis=0)
    share = jnp.where(demand > sizes, sizes / jnp.where(demand > sizes, demand, 1.0), 1.0)
    return moved * jnp.min(jnp.where(drawn_from > 0, share, 1.0), axis=1)


def _times(matrix: np.ndarray, vector: Array) -> Array:
    """A product in each stratum. XLA fuses it into the loop around it, as it does not a `dot`."""
    return jnp.sum(_column(matrix, vector) * vector, axis=1)


def _column(array: Array, like: Array) -> Array:
    """With an axis of length 1 for each axis of the strata in `like`."""
    return array.reshape(array.shape + (1,) * (like.ndim - 1))


def _by_row(array: Array) -> Array:
    """With the strata along one axis."""
    return array.reshape(len(array), -1)


def _not_negative(sizes: Array) -> Array:
    return jnp.where(sizes < 0, 0.0, sizes)  # `maximum` would halve the derivative at zero
