"""The parameter space: the free parameters as one vector, and its transforms.

There are three forms of that vector.

- The *values* are in the user's units.
- A *point* holds each value, or its logarithm, over a typical size. Optimisers and particles move
  in points. The map is linear, so that a bound is a place that they can reach and report.
- An *unbounded* vector ranges over all real numbers. Hamiltonian samplers move in it.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcal.numerics.arrays import Array, epsilon, float_type, namespace
from jaxcal.numerics.checks import listed
from jaxcal.numerics.compiling import Plain
from jaxcal.numerics.optimise.descent import Box
from jaxcal.parameters import screening
from jaxcal.parameters.parameter import Parameter, is_random_effect, is_tree
from jaxcal.parameters.shapes import Block, Shapes

Vectors = Float[Array, "*batch p"]


class Coordinates(Plain):
    """The map between points and values, which is all that a prediction needs of a space."""

    shapes: Shapes
    log: tuple[bool, ...] = eqx.field(static=True)
    unit: Float[Array, " p"]
    bounds: Box  # of the values
    box: Box  # of the points

    @property
    def names(self) -> tuple[str, ...]:
        """Of the elements."""
        return self.shapes.names

    def values(self, point: Vectors) -> Vectors:
        xp, log, scaled = namespace(point, self.unit), np.array(self.log), point * self.unit
        with np.errstate(over="ignore"):
            return xp.where(log, xp.exp(xp.where(log, scaled, 0.0)), scaled) if any(log) else scaled

    def reported(self, point: Vectors) -> Vectors:
        """As `values`, but one on a bound is that bound exactly, whatever exp rounds to."""
        xp = namespace(point, self.unit)
        values = xp.where(point <= self.box.low, self.bounds.low, self.values(point))
        return xp.where(point >= self.box.high, self.bounds.high, values)

    def point(self, values: Vectors) -> Vectors:
        return _search_scale(values, np.array(self.log)) / self.unit

    def derivative(self, values: Vectors) -> Vectors:
        """∂ value / ∂ point, element by element."""
        return self.unit * namespace(values).where(np.array(self.log), values, 1.0)

    def parameters(self, point: Vectors) -> dict[str, Any]:
        """The reported values by name, each in its own shape."""
        return self.shapes.split(self.reported(point))


class Space(Coordinates):
    """The coordinates of these free parameters, with where to search among them.

    Attributes:
        table: For each coordinate, the quantiles of the points to screen.
        effects, weights: The names of the random effects, and of the pytrees.
    """

    table: Float[Array, "p levels"]
    start: Float[Array, " p"]
    has_start: Array
    effects: tuple[str, ...] = eqx.field(static=True)
    weights: tuple[str, ...] = eqx.field(static=True)
    finite: tuple[tuple[bool, ...], ...] = eqx.field(static=True)  # which sides of `box` are

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.shapes = Shapes(_block(name, one) for name, one in parameters.items())
        self.effects = tuple(name for name, one in parameters.items() if is_random_effect(one))
        self.weights = tuple(name for name, one in parameters.items() if is_tree(one))
        each = map(_columns, self.shapes.blocks, parameters.values())
        low, high, start, log, table, width = map(np.concatenate, zip(*each, strict=True))
        self.log, self.bounds = tuple(log.tolist()), Box(low, high)
        self.unit = 2.0 ** np.round(np.log2(width))  # a power of two scales exactly
        self.table = table / self.unit[:, None]
        self.box = Box(*(self.point(side).astype(float_type()) for side in self.bounds))
        self.finite = tuple(tuple(np.isfinite(side).tolist()) for side in self.box)
        given = self.point(start).astype(float_type())
        self.start = np.where(np.isnan(given), self.table[:, table.shape[1] // 2], given)
        self.has_start = np.array(not np.all(np.isnan(given)))

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.shapes, self.log, self.unit, self.bounds, self.box)

    @property
    def is_effect(self) -> Bool[np.ndarray, " p"]:
        return self.shapes.mask(self.effects)

    @property
    def is_weight(self) -> Bool[np.ndarray, " p"]:
        """Whether each element belongs to a pytree. One of those means nothing by itself."""
        return self.shapes.mask(self.weights)

    def listed(self, which: Any = True) -> str:
        """For messages: the names of the elements that a mask picks; by default, of all."""
        names = np.array(self.names, dtype=object)[np.broadcast_to(which, len(self.names))]
        return listed(self.shapes.grouped(names))

    def shown(self, point: np.ndarray, digits: int = 4) -> list[str]:
        """For messages: `name = value` for the first few elements."""
        pairs = zip(self.names, self.reported(point), self.is_weight | self.is_effect, strict=True)
        phrases = [f"{name} = {value:.{digits}g}" for name, value, hidden in pairs if not hidden]
        return phrases[:12] + ["others"] * (len(phrases[:12]) < len(self.names))

    def quantiles(self, levels: Float[np.ndarray, "count p"]) -> Float[np.ndarray, "count p"]:
        """The points at these probabilities of `table`."""
        pairs = zip(levels.T, self.table, strict=True)
        return np.column_stack([np.interp(u, screening.LEVELS, row) for u, row in pairs])

    def magnitudes(self, reaches_out: bool) -> np.ndarray:
        """As `table`, over many powers of ten. With `reaches_out`, far beyond its ends too."""
        ends = self.box if reaches_out else self.table[:, [0, -1]].T
        rows = zip(self.table, *ends, self.log, self.unit, strict=True)
        return np.array([screening.magnitudes(*r) if np.ptp(r[0]) else r[0] for r in rows])

    def constrain(self, unbounded: Float[Array, " p"]) -> tuple[Array, Array]:
        """The values, and the log determinant of this map's Jacobian. Effects stay as they are."""
        has_low, has_high = np.array(self.finite) & ~self.is_effect
        both, one = has_low & has_high, has_low ^ has_high
        low, high = self._ends(jnp, has_low, has_high)
        gap = jnp.exp(jnp.where(one, unbounded, 0.0))
        scaled = jnp.where(one, jnp.where(has_low, low + gap, high - gap), unbounded)
        scaled = jnp.where(both, low + (high - low) * jax.nn.sigmoid(unbounded), scaled)
        squeeze = jax.nn.log_sigmoid(unbounded) + jax.nn.log_sigmoid(-unbounded)
        volume = jnp.where(both, jnp.log(jnp.where(both, high - low, 1.0)) + squeeze, 0.0)
        values = self.values(scaled / self.unit)
        values = jnp.where(self.is_effect, values, jnp.clip(values, *self.bounds))
        return values, jnp.sum(volume + one * unbounded + np.array(self.log) * scaled)

    def unconstrain(self, point: Vectors, margin: Array) -> tuple[Vectors, Vectors]:
        """The unbounded vector of a point kept `margin` inside the box, and its derivative."""
        has_low, has_high = np.array(self.finite) & ~self.is_effect
        low, high = self._ends(np, has_low, has_high)
        scaled, margin = point * self.unit, margin * self.unit
        margin = np.where(has_low & has_high, np.minimum(margin, (high - low) / 4), margin)
        margin = margin + epsilon() * np.abs(scaled)
        above = np.where(has_low, np.maximum(scaled - low, margin), 1.0)
        below = np.where(has_high, np.maximum(high - scaled, margin), 1.0)
        sign = np.where(has_low, -1, 1)  # with one bound, it is the log of the gap to it
        unbounded = np.log(above) + sign * np.log(below)
        derivative = has_low / above - sign * has_high / below
        is_bounded = has_low | has_high
        return np.where(is_bounded, unbounded, scaled), self.unit * (derivative + ~is_bounded)

    def _ends(self, xp: Any, *is_finite: np.ndarray) -> list[Array]:
        """The finite bounds on the search scale."""
        ends = (xp.where(has, end, 1.0) for has, end in zip(is_finite, self.bounds, strict=True))
        return [_search_scale(end, np.array(self.log)) for end in ends]


def _search_scale(values: Array, log: Any) -> Array:
    xp = namespace(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return xp.where(log, xp.log(xp.where(log, values, 1.0)), values) if np.any(log) else values


def _block(name: str, parameter: Parameter) -> Block:
    if is_tree(parameter):
        return Block.of_tree(name, parameter.start)
    return Block(name, parameter.shape, parameter.labels)


def _columns(block: Block, parameter: Parameter) -> tuple[np.ndarray, ...]:
    """By element: the bounds, the start, whether it is in logs, its quantiles, and their width."""

    def each(value: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(np.nan if value is None else value), block.shape).ravel()

    low, high, log = each(parameter.low), each(parameter.high), each(bool(parameter.log))
    start = block.flatten(parameter.start) if block.leaves else each(parameter.start)
    ends = [_search_scale(one, log) for one in (low, high, start)]
    if block.leaves or is_random_effect(parameter):  # these are not screened
        centre = ends[2] if block.leaves else _somewhere_inside(low, high)
        width = np.sqrt(np.mean(centre**2)) if block.leaves and np.any(centre) else 1.0
        return low, high, start, log, np.outer(centre, screening.LEVELS**0), each(width)
    is_open = not np.all(np.isfinite(ends[:2]))
    draws = screening.prior_draws(parameter) if is_open else None
    columns = [None] * block.size if draws is None else _search_scale(draws, log).T
    table = np.array(list(map(screening.quantiles, *ends, log, columns)))
    quarter = table.shape[1] // 4
    width = 2 * (table[:, -quarter - 1] - table[:, quarter])
    # The quartiles of a whole number may coincide.
    return low, high, start, log, table, np.where(width > 0, width, 1.0)


def _somewhere_inside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    margin = np.minimum((high - low) / 2, 1.0)
    return np.clip(0.0, low + margin, high - margin)
