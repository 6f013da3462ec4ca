"""The region that a design covers, and its map to the unit cube."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxcal.numerics.arrays import Array, namespace


class Axes(eqx.Module):
    """A map of each column from its range onto [0, 1], on a linear or a logarithmic scale.

    Attributes:
        low, high: The range that the runs cover.
        log: Whether the column's values are more evenly spaced on the logarithmic scale.
        margin: How far past the range, in the unit cube, still counts as covered.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    low: Float[Array, " d"]
    high: Float[Array, " d"]
    log: Bool[Array, " d"]
    margin: Float[Array, ""]

    @classmethod
    def of(cls, names: tuple[str, ...], rows: np.ndarray) -> "Axes":
        """The axes of a design, whose distinct points are `rows`."""
        log = np.array([_is_logarithmic(np.unique(column)) for column in rows.T], bool)
        # n random points stop more than m short of a face of their box with probability e^(−nm).
        # At this margin, one design in a hundred does so at any of its faces.
        margin = np.array(np.clip(np.log(200 * max(len(names), 1)) / len(rows), 0.01, 0.1))
        return cls(names, rows.min(axis=0), rows.max(axis=0), log, margin)

    def to_unit(self, rows: Array) -> Array:
        """Map rows to the unit cube.

        A column that never varied maps to ½. With no columns at all, the result has one such
        column.
        """
        xp = namespace(rows, self)
        if not self.names:
            return np.full((len(rows), 1), 0.5)

        def warp(values: Array) -> Array:
            # Below the design, the logarithm gives way to its tangent, so zero is no trouble.
            knee = xp.where(self.log, self.low / 4, 1.0)
            bent = xp.log(xp.maximum(values, knee)) + xp.minimum(values / knee - 1, 0.0)
            return xp.where(self.log, bent, values)

        low, varies = warp(self.low), self.high > self.low
        return xp.where(
            varies, (warp(rows) - low) / xp.where(varies, warp(self.high) - low, 1), 0.5
        )

    def from_unit(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `to_unit`, within the cube."""
        ratio = np.where(self.log, self.high / np.where(self.log, self.low, 1.0), 1.0)
        return np.where(self.log, self.low * ratio**rows, self.low + (self.high - self.low) * rows)

    def outside(self, rows: np.ndarray) -> Mapping[str, str]:
        """By name, a phrase on each column that leaves the region."""
        if not self.names:
            return {}
        beyond = np.abs(self.to_unit(rows) - 0.5) - 0.5 - self.margin
        beyond = np.where(self.high > self.low, beyond, ~np.isclose(rows, self.low, 1e-6, 0))
        return {
            name: f"{name} = {rows[np.argmax(beyond[:, k]), k]:.4g}, where the runs cover "
            f"{self.low[k]:.4g} to {self.high[k]:.4g}"
            for k, name in enumerate(self.names)
            if np.any(beyond[:, k] > 0)
        }


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether ascending values are far more evenly spread on the log scale."""
    if len(values) < 3 or not values[0] > 0 or values[-1] < 5 * values[0]:
        return False

    def unevenness(points: np.ndarray) -> float:
        return np.max(
            np.abs((points - points[0]) / np.ptp(points) - np.linspace(0, 1, len(points)))
        )

    return bool(unevenness(np.log(values)) < unevenness(values) / 2)
