"""Profiles: the lowest loss at each value of one parameter or derived quantity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

_MAX_STRIDES = 100
_AIM, _TOO_FAR = 0.3, 0.7  # one stride's change in the root statistic


@dataclass(frozen=True, eq=False)
class Profile:
    """The method's objective with one quantity held at each value, and the rest re-estimated.

    Attributes:
        values: The quantity's values, ascending.
        objective: The lowest objective found at each.
        interval: `(low, high)`, spanning every value that the data do not reject.
    """

    values: np.ndarray
    objective: np.ndarray
    interval: tuple[float, float]


class Stop(NamedTuple):
    point: np.ndarray
    loss: float


class Landscape(Protocol):
    """What a method hands over for its objective to be profiled."""

    def value(self, name: str, point: np.ndarray) -> float: ...

    def gradient(self, name: str, point: np.ndarray) -> np.ndarray: ...

    def descend_near(
        self, start: np.ndarray, normal: np.ndarray, level: float, pull: float
    ) -> Stop:
        """Minimise the loss plus pull · (normal · point − level)² / 2."""


@dataclass(frozen=True, eq=False)
class Trails:
    """Values and losses, from each optimum out to beyond `quantile` standard errors."""

    paths: list[np.ndarray]
    least: float
    loss_unit: float
    quantile: float

    def profile(self, quantile: float) -> Profile:
        spans = np.array(self.spans(quantile))
        values, losses = _lower_envelope([path[np.isfinite(path[:, 0])] for path in self.paths])
        return Profile(values, losses, (float(spans.min()), float(spans.max())))

    def spans(self, quantile: float) -> list[tuple[float, float]]:
        """The range of each trail that the data do not reject."""
        spans = []
        for values, losses in (trail.T for trail in self.paths):
            roots = _in_standard_errors(losses - self.least, self.loss_unit)
            inside = np.flatnonzero(roots <= quantile)
            if not len(inside):
                continue
            ends = []
            for last, beyond in ((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)):
                pair = [last, beyond] if 0 <= beyond < len(values) else [last]
                ends.append(float(np.interp(quantile, roots[pair], values[pair])))
            spans.append((ends[0], ends[1]))
        return spans


def _in_standard_errors(rise: float | np.ndarray, loss_unit: float) -> np.ndarray:
    return np.sqrt(2 * np.maximum(rise, 0.0) / loss_unit)


@dataclass(frozen=True, eq=False)
class Profiler:
    """Walks outwards from each optimum, until the data reject the quantity's value.

    A spring, not a constraint, holds the quantity. Wherever the point settles it has the lowest
    loss for the value it has there, so one compiled search serves derived quantities too.
    """

    landscape: Landscape
    name: str
    optima: Sequence[Stop]  # the best first
    loss_unit: float
    stderr: float

    def trails(self, quantile: float) -> Trails:
        found = Trails([], self.optima[0].loss, self.loss_unit, quantile)
        for optimum in self.optima:
            value = self.landscape.value(self.name, optimum.point)
            covered = any(low <= value <= high for low, high in found.spans(quantile))
            if not covered and self._root(optimum.loss) <= quantile:
                below, above = (self._walk(optimum, side, quantile + 0.5) for side in (-1, 1))
                found.paths.append(np.array([*below[::-1], (value, optimum.loss), *above]))
        return found

    def _root(self, loss: float) -> np.ndarray:
        return _in_standard_errors(loss - self.optima[0].loss, self.loss_unit)

    def _walk(self, here: Stop, side: int, reach: float) -> list[tuple[float, float]]:
        """Values and losses on one side. It ends at infinity if nothing stopped the walk."""
        trail = [(self.landscape.value(self.name, here.point), here.loss)]
        steepness = np.linalg.norm(self.landscape.gradient(self.name, here.point))
        if not 0 < steepness < np.inf:
            return []
        stride = min(_AIM * self.stderr / steepness, 0.02) if self.stderr > 0 else 1e-9
        shortest = 1e-7 * stride
        for _ in range(_MAX_STRIDES):
            there = self._stride(here, side * stride)
            change = abs(self._root(there.loss) - self._root(here.loss))
            if not change <= _TOO_FAR and stride > shortest:
                stride /= 4
                continue
            value = self.landscape.value(self.name, there.point)
            moved = np.linalg.norm(there.point - here.point) > 1e-4 * stride
            if side * trail[-1][0] > 0 > side * value and self._root(there.loss) <= reach:
                break  # through a pole, as 1 / rate is at a rate of zero
            if not (moved and side * (value - trail[-1][0]) > 0 and np.isfinite(there.loss)):
                return trail[1:]  # against a bound
            trail.append((value, there.loss))
            if self._root(there.loss) > reach or np.isinf(value):
                return trail[1:]
            here = there
            stride *= np.clip(_AIM / (change + 1e-9), 0.5, 2.0)
            stride = min(stride, 0.1 * max(1.0, np.max(np.abs(here.point))))
        return [*trail[1:], (side * np.inf, here.loss)]

    def _stride(self, here: Stop, distance: float) -> Stop:
        """Move across the quantity's level set, then slide along it if it is curved."""
        pull = 100 * self.loss_unit / distance**2
        previous = np.zeros_like(here.point)
        for _ in range(4):
            gradient = self.landscape.gradient(self.name, here.point)
            length = np.linalg.norm(gradient)
            if not 0 < length < np.inf or np.linalg.norm(gradient / length - previous) < 1e-3:
                break
            normal = previous = gradient / length
            here = self.landscape.descend_near(
                here.point, normal, normal @ here.point + distance, pull
            )
            distance = 0.0
        return here


def _lower_envelope(trails: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    values = np.unique(np.concatenate([trail[:, 0] for trail in trails]))
    losses = [np.interp(values, trail[:, 0], trail[:, 1], np.inf, np.inf) for trail in trails]
    return values, np.min(losses, axis=0)
