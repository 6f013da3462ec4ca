"""The coordinates that optimisers work in."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from jaxcal.numerics import designs
from jaxcal.numerics.arrays import Array, float_type, namespace
from jaxcal.numerics.optimise.descent import Box
from jaxcal.parameters.parameter import TABLE_GRID, Parameter

_FURTHEST = 1e12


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

    def magnitudes(self, reaches_out: bool) -> np.ndarray:
        """As `table`, but half of each row is spread evenly over the powers of ten in its range.

        A rate of 1e-6 is out of sight among even points in (0, 10). With `reaches_out`, a row with
        an infinite bound also goes far beyond its table.
        """
        rows = []
        for row, low, high, log, unit in zip(
            self.table, *self.box, self.log, self.unit, strict=True
        ):
            if not reaches_out:
                low, high = row[0], row[-1]
            if not log:
                row = np.sort(np.concatenate([row[::2], _powers(low, high, unit, len(row) // 2)]))
            elif reaches_out and not np.isfinite(high - low):
                reach = np.log(_FURTHEST) / unit
                row = np.linspace(max(low, row[0] - reach), min(high, row[-1] + reach), len(row))
            rows.append(row)
        return np.array(rows)


def _powers(low: float, high: float, unit: float, count: int) -> np.ndarray:
    """Values of evenly spread magnitudes, on each side of zero that the range includes."""
    sides = [(sign, end) for sign, end in ((-1, -low), (1, high)) if end > 0]
    parts = []
    for sign, end in sides:
        nearest = max(min(sign * low, sign * high), 0.0)
        most = end if np.isfinite(end) else max(_FURTHEST / unit, 1e3 * nearest, 1e3)
        least = nearest or (1e-9 * most if np.isfinite(end) else min(1 / _FURTHEST / unit, 1e-3))
        parts.append(sign * least * (most / least) ** np.linspace(0, 1, count // len(sides)))
    return np.concatenate(parts)
