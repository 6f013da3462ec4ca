"""The coordinates that optimisers work in."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from jaxcal.numerics import designs
from jaxcal.numerics.arrays import Array, float_type, namespace
from jaxcal.numerics.optimise.descent import Box
from jaxcal.problem.parameter import TABLE_GRID, Parameter


class Space(eqx.Module):
    """A point holds each free parameter, or its logarithm, divided by a typical size.

    The map is linear so that a bound is a place an optimiser can reach and a fit can report.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    log: tuple[bool, ...] = eqx.field(static=True)
    unit: Array
    bounds: Box  # of the parameters
    box: Box  # of the points
    table: Array  # quantiles to screen, a row per coordinate
    start: Array
    has_start: Array

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        each = list(parameters.values())
        self.names, self.log = tuple(parameters), tuple(bool(one.log) for one in each)
        table = np.array([one._search_table for one in each])
        quarter, middle = len(TABLE_GRID) // 4, len(TABLE_GRID) // 2
        spread = np.maximum(table[:, -quarter - 1] - table[:, quarter], 1e-300)
        self.unit = 2.0 ** np.round(np.log2(2 * spread))  # a power of two scales exactly
        self.table = table / self.unit[:, None]

        def point(values: list[float]) -> np.ndarray:
            scaled = [one._to_search_scale(v) for one, v in zip(each, values, strict=True)]
            return (scaled / self.unit).astype(float_type())

        lows, highs = [one.low for one in each], [one.high for one in each]
        self.bounds, self.box = Box(np.array(lows), np.array(highs)), Box(point(lows), point(highs))
        given = point([np.nan if one.start is None else one.start for one in each])
        self.start = np.where(np.isnan(given), self.table[:, middle], given)
        self.has_start = np.array(not np.all(np.isnan(given)))

    def parameters(self, point: Array) -> dict[str, Array]:
        xp = namespace(point)
        pairs = zip(self.names, self.log, point * self.unit, strict=True)
        return {name: xp.exp(value) if log else value for name, log, value in pairs}

    def reported(self, point: Array) -> dict[str, Array]:
        """As `parameters`, but a value on a bound is that bound exactly, whatever exp rounds to."""
        xp = namespace(point)
        values = xp.stack(list(self.parameters(point).values()))
        values = xp.where(point <= self.box.low, self.bounds.low, values)
        values = xp.where(point >= self.box.high, self.bounds.high, values)
        return dict(zip(self.names, values, strict=True))

    def point(self, values: Array) -> Array:
        """From a vector of the parameters' values."""
        xp = namespace(values)
        return (
            xp.where(np.array(self.log), xp.log(xp.where(np.array(self.log), values, 1.0)), values)
            / self.unit
        )

    def candidates(self, count: int, shift: Array) -> Array:
        """The start, then Sobol points moved by `shift` around the unit cube."""
        if count == 1:
            return self.start[None]
        xp = namespace(shift)
        unit = (designs.sobol(count, len(self.names))[1:] + shift) % 1
        columns = [xp.interp(u, TABLE_GRID, row) for u, row in zip(unit.T, self.table, strict=True)]
        return xp.concatenate([self.start[None], xp.stack(columns, axis=1)])
