"""Estimating Sobol indices from runs that arrive a block at a time.

Each point of the design is two independent settings, A and B, of the parameters. The simulator f
is run at both, and at each Aᵢ, which is A with element i taken from B. With Δᵢ = f(Aᵢ) − f(A),

    first-order index = Cov(f(B), Δᵢ) / Var f     (Saltelli et al. 2010)
    total index       = E(Δᵢ²) / (2 Var f)        (Jansen 1999)

A random simulator has two independent replicates of each run. Every square is then the product of
the two, whose expectation is the square for the simulator's mean, free of its noise.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import qmc

from jaxcal.numerics.arrays import epsilon

_SCRAMBLINGS, _DEFAULT_LENGTH, _BITS = 32, 256, 30
_FEWEST_RUNS = 30  # that carry the variance, below which the standard errors are unreliable
_ROUNDING = 100  # a standard deviation of fewer rounding errors is no variation
_CLEAR = 3  # standard errors by which the variance of a random simulator's mean must exceed 0


class Design:
    """Independent scramblings of a Sobol sequence, end to end, within a budget of runs.

    Their length is a power of two, which keeps each one balanced. So there are 32 to 63 of them.
    """

    def __init__(self, elements: int, replicates: int, budget: int | None, seed: int) -> None:
        self.elements, self.cost = elements, replicates * (elements + 2)
        points = _SCRAMBLINGS * _DEFAULT_LENGTH if budget is None else budget // self.cost
        if points < _SCRAMBLINGS:
            raise ValueError(
                f"max_simulations is {budget}, but Sobol indices of {elements} parameter(s) need "
                f"at least {_SCRAMBLINGS * self.cost}, and far more to be precise. Raise it, or "
                "study an emulator from jc.emulate."
            )
        power = (points // _SCRAMBLINGS).bit_length() - 1
        self.length, self.scramblings = 2**power, points >> power
        self.points = self.length * self.scramblings

        @lru_cache(maxsize=1)
        def scrambling(k: int) -> np.ndarray:
            engine = qmc.Sobol(2 * elements, bits=_BITS, rng=np.random.default_rng([seed, k]))
            return engine.random_base2(power) + 0.5 ** (_BITS + 1)  # so that none is 0

        self._scrambling = scrambling

    def levels(self, start: int, stop: int) -> list[Float[np.ndarray, "points p"]]:
        """A and B in the unit cube, for this range of points."""
        parts = [
            self._scrambling(k)[max(start - k * self.length, 0) : stop - k * self.length]
            for k in range(start // self.length, (stop - 1) // self.length + 1)
        ]
        return np.hsplit(np.concatenate(parts), 2)


def settings(a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "p+2 points p"]:
    """A, B, and each Aᵢ."""
    return np.concatenate([[a, b], np.where(np.eye(a.shape[1], dtype=bool)[:, None], b, a)])


class Estimate(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray


class Indices(NamedTuple):
    """A cell is one output at one x. The masks tell which cells have doubtful indices, or none."""

    first_order: Estimate  # (cells, p)
    total: Estimate
    noise_share: Estimate  # (cells,)
    is_constant: Bool[np.ndarray, " cells"]
    is_all_noise: Bool[np.ndarray, " cells"]
    rests_on_few: Bool[np.ndarray, " cells"]


class Sums:
    """For each scrambling and cell, the sums over points that the estimators need.

    Outputs are taken about a typical value, in units of their largest deviation so far, so that
    neither a large offset nor extreme units cost any accuracy.
    """

    def __init__(self, design: Design, cells: int) -> None:
        self.centre, self.unit = np.full(cells, np.nan), np.full(cells, np.finfo(float).tiny)
        self.count, self.level, self.square, self.noise, self.fourth = np.zeros(
            (5, design.scramblings, cells)
        )
        self.change, self.product, self.change_square = np.zeros(
            (3, design.scramblings, design.elements, cells)
        )

    def add(
        self, y: Float[np.ndarray, "replicates p+2 points cells"], scrambling: Int[np.ndarray, " n"]
    ) -> None:
        """In each cell, a point counts only if all its runs are finite there."""
        is_kept = np.all(np.isfinite(y), axis=(0, 1))
        y = self._standardised(y, is_kept)
        for k in np.unique(scrambling):
            own = slice(*np.searchsorted(scrambling, [k, k + 1]))
            base, change = y[:, :2, own], y[:, 2:, own] - y[:, :1, own]
            level, mean_change = base.mean(axis=0), change.mean(axis=0)
            self.count[k] += is_kept[own].sum(axis=0)
            self.level[k] += level.sum(axis=(0, 1)) / 2
            self.square[k] += np.sum(base[0] * base[-1], axis=(0, 1)) / 2
            self.noise[k] += np.sum((base[0] - base[-1]) ** 2, axis=(0, 1)) / 4
            self.fourth[k] += np.sum(np.square(level**2), axis=(0, 1)) / 2
            self.change[k] += mean_change.sum(axis=1)
            self.product[k] += np.einsum("nc,inc->ic", level[1], mean_change)
            self.change_square[k] += np.einsum("inc,inc->ic", change[0], change[-1]) / 2

    def _standardised(self, y: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        """With zero for the points that do not count."""
        if np.any(is_new := np.isnan(self.centre) & is_kept.any(axis=0)):
            ordered = np.sort(np.where(is_kept, y[0, 0], np.nan)[:, is_new], axis=0)
            middle = is_kept[:, is_new].sum(axis=0) // 2
            self.centre[is_new] = ordered[middle, np.arange(len(middle))]
        y = np.where(is_kept, y - self.centre, 0.0)
        largest = np.abs(y).max(axis=(0, 1, 2))
        if np.any(grown := largest > 2 * self.unit):
            ratio = self.unit[grown] / largest[grown]
            for power, sums in (
                (1, [self.level, self.change]),
                (2, [self.square, self.noise, self.product, self.change_square]),
                (4, [self.fourth]),
            ):
                for one in sums:
                    one[..., grown] *= ratio**power
            self.unit[grown] = largest[grown]
        return y / self.unit

    @np.errstate(divide="ignore", invalid="ignore")
    def indices(self) -> Indices:
        """They are NaN in a cell that has no variance to share out."""
        variance = self._jackknife(_variance, self.level, self.square)
        noise = self.noise.sum(axis=0) / self.count.sum(axis=0)
        sd = np.sqrt(np.maximum(variance.value + noise, 0.0)) * self.unit
        is_constant = sd <= _ROUNDING * epsilon() * np.abs(self.centre)
        is_all_noise = (noise > 0) & ~is_constant & ~(variance.value > _CLEAR * variance.stderr)
        has_none = is_constant | is_all_noise
        # Kish's effective sample size, with the squared deviations as weights.
        carrying = 2 * (self.square + self.noise / 2).sum(axis=0) ** 2 / self.fourth.sum(axis=0)

        def by_element(statistic: Callable[..., np.ndarray], *sums: np.ndarray) -> Estimate:
            each = [
                self._jackknife(statistic, self.level, self.square, *(one[:, i] for one in sums))
                for i in range(self.change.shape[1])
            ]
            return Estimate(*np.where(has_none[:, None], np.nan, np.stack(each, axis=-1)))

        share = self._jackknife(_noise_share, self.level, self.square, self.noise)
        return Indices(
            by_element(_first_order, self.change, self.product),
            by_element(_total, self.change_square),
            Estimate(*np.where(is_constant, np.nan, share)),
            is_constant,
            is_all_noise,
            (carrying < _FEWEST_RUNS) & ~has_none,
        )

    def _jackknife(self, statistic: Callable[..., np.ndarray], *sums: np.ndarray) -> Estimate:
        """A function of the means over all points, and its error from leaving out scramblings."""
        count = self.count.sum(axis=0)
        value = statistic(*(one.sum(axis=0) / count for one in sums))
        others = statistic(*((one.sum(axis=0) - one) / (count - self.count) for one in sums))
        return Estimate(value, np.sqrt((len(others) - 1) * others.var(axis=0)))


def _variance(level: np.ndarray, square: np.ndarray) -> np.ndarray:
    return square - level**2


def _first_order(
    level: np.ndarray, square: np.ndarray, change: np.ndarray, product: np.ndarray
) -> np.ndarray:
    return (product - level * change) / _variance(level, square)


def _total(level: np.ndarray, square: np.ndarray, change_square: np.ndarray) -> np.ndarray:
    return change_square / _variance(level, square)


def _noise_share(level: np.ndarray, square: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return noise / (_variance(level, square) + noise)
