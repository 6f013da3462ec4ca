"""Predictions, and the data a fit keeps in order to make them."""

from dataclasses import dataclass

import numpy as np

from jaxcal.gp.noise_field import expected_variance
from jaxcal.gp.smoother import Layout, Smooth
from jaxcal.numerics import designs
from jaxcal.numerics.arrays import Array
from jaxcal.observations.family import Binomial, Family
from jaxcal.problem.columns import Inputs
from jaxcal.results.corrections import smoothed_moments
from jaxcal.results.curves import Curve


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays with a row per x: `(n,)` for one output, else `(n, q)`.

    Attributes:
        mean: The best guess of reality: `simulator + discrepancy`.
        simulator: The simulator at the estimate.
        discrepancy: Its estimated error; zero for methods that do not model one.
        sd: The standard deviation of `mean`.
        noise_sd: The standard deviation of an observation about `mean`.
        lower, upper: The interval for a new observation.
    """

    mean: np.ndarray
    simulator: np.ndarray
    discrepancy: np.ndarray
    sd: np.ndarray
    noise_sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The fitted noise, in the terms of `numerics.families`."""

    family: Family
    size: Array  # (n, q)
    scale: Array  # (q,)
    dof: Array  # (q,) degrees of freedom behind the scale
    estimated: bool
    field: tuple[Layout, Smooth] | None = None  # of the log variance, if that varies with x

    def sizes_at(self, x: np.ndarray, inputs: Inputs) -> np.ndarray:
        if self.field is None:
            return sizes_at(x, inputs, self.size)
        return 1 / expected_variance(*smoothed_moments(*self.field, x))


def sizes_at(x: np.ndarray, inputs: Inputs, size: np.ndarray) -> np.ndarray:
    """Sizes known per observation, carried to other points from the nearest observation."""
    if np.all(size == size[0]):
        return np.broadcast_to(size[0], (len(x), size.shape[1]))
    known, wanted = inputs.x.reshape(len(size), -1), x.reshape(len(x), -1)
    width = np.ptp(known, axis=0)
    width = np.where(width > 0, width, 1.0)
    return size[designs.nearest(known / width, wanted / width)[1]]


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted curve, and the noise about it."""

    inputs: Inputs
    curve: Curve
    noise: NoiseLevel

    def __call__(self, x: np.ndarray, level: float) -> Prediction:
        noise = self.noise
        size = noise.sizes_at(x, self.inputs)
        simulator, mean, sd = self.curve(x, size)
        tails = np.array([(1 - level) / 2, (1 + level) / 2])[:, None, None]
        dof = noise.dof if noise.estimated else np.inf
        with np.errstate(all="ignore"):
            lower, upper = noise.family.band(mean, sd, size, noise.scale, tails, dof)
            noise_sd = noise.family.noise_sd(mean, size, noise.scale)
        if isinstance(noise.family, Binomial) and np.any(noise.size != noise.size[0]):
            # Trials that change from row to row are known at those rows alone.
            known, wanted = (rows.reshape(len(rows), -1) for rows in (self.inputs.x, x))
            elsewhere = designs.nearest(known, wanted)[0][:, None] > 0
            upper, noise_sd = (np.where(elsewhere, np.nan, part) for part in (upper, noise_sd))
        unknown = np.isnan(upper) & np.isfinite(mean)  # an infinite sd, or no noise estimate
        lower = np.where(unknown, 0.0 if noise.family.counts else -np.inf, lower)
        upper = np.where(unknown, np.inf, upper)
        parts = (mean, simulator, mean - simulator, sd, noise_sd, lower, upper)
        return Prediction(*(np.array(p[:, 0] if p.shape[1] == 1 else p, float) for p in parts))


@dataclass(frozen=True, eq=False)
class PredictedStatistics:
    """What stands in for predictions when a problem has no x."""

    labels: tuple[str, ...]
    observed: np.ndarray
    simulated: np.ndarray  # a row per fresh simulation of the fitted model
