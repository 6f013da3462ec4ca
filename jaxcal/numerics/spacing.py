"""Recognising inputs that are spaced evenly in their logarithm, as a dilution series is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.numerics.arrays import namespace

_LEAST_RATIO, _FEWEST = 99.9, 4  # two decades, and the positive values that show a spacing


class Warp(NamedTuple):
    """The scale of each input: log(x + shift) where `is_log`, and else x itself.

    The shift makes room for a zero, such as the control of a dilution series.
    """

    is_log: Bool[np.ndarray, " d"]
    shift: Float[np.ndarray, " d"]

    @classmethod
    def of(cls, sites: np.ndarray) -> "Warp":
        each = [np.unique(column) for column in sites.reshape(len(sites), -1).T]
        is_log = np.array([_is_log_spaced(values) for values in each])
        shift = [values[1] if values[0] == 0 and len(values) > 1 else 0.0 for values in each]
        return cls(is_log, is_log * np.array(shift))

    @classmethod
    def none(cls, inputs: int) -> "Warp":
        return cls(np.zeros(inputs, bool), np.zeros(inputs))

    def __call__(self, x: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "n d"]:
        x = x.reshape(len(x), -1)
        xp = namespace(x, *self)
        return xp.where(self.is_log, xp.log(xp.maximum(x + self.shift, 1e-37)), x)

    def inverse(self, warped: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        return np.where(self.is_log, np.exp(warped * self.is_log) - self.shift, warped)


def _is_log_spaced(values: np.ndarray) -> bool:
    """For distinct values, in ascending order."""
    positive = values[values > 0]
    if values[0] < 0 or len(positive) < _FEWEST or positive[-1] < _LEAST_RATIO * positive[0]:
        return False
    return _unevenness(np.log(positive)) < 0.5 * _unevenness(positive)


def _unevenness(values: np.ndarray) -> float:
    """The furthest that a value lies from its place on an even grid, as a share of the range."""
    even = np.linspace(values[0], values[-1], len(values))
    return float(np.max(np.abs(values - even)) / np.ptp(values))
