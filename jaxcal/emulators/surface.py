"""What each kind of emulator provides: a regression of the scores on points of the unit cube."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcal.emulators.scores import Sample
from jaxcal.gp.kriging import Points
from jaxcal.numerics.arrays import Array


class Surface(eqx.Module):
    """A fitted regression. Its `mean` also runs under a trace, and the rest in NumPy alone."""

    def mean(self, points: Points) -> Float[Array, "n scores"]:
        raise NotImplementedError

    def variance(self, points: Points) -> Float[np.ndarray, "n scores"]:
        """Of the error in `mean`, by the regression's own model."""
        raise NotImplementedError

    def covariance(self, points: Points, score: int) -> Float[np.ndarray, "n n"]:
        """Of one score's errors, less any part that is independent from point to point."""
        raise NotImplementedError


class Fold(NamedTuple):
    """Rows to hold out together; or, unless `is_block`, one at a time where that is cheap."""

    held: Bool[np.ndarray, " rows"]
    is_block: bool


class HeldOut(NamedTuple):
    """Predictions of some rows, each made without it.

    Attributes:
        variance: Of the prediction's error, by the regression's own model.
        noise: What the row's own noise adds to that.
    """

    rows: Int[np.ndarray, " n"]
    mean: Float[np.ndarray, "n scores"]
    variance: Float[np.ndarray, "n scores"]
    noise: Float[np.ndarray, "n scores"]


class Kind(eqx.Module):
    """A small immutable object that holds one kind of emulator's settings."""

    # Whether the noise is taken to vary, and runs without replicates still to be noisy.
    _expects_noise: ClassVar[bool] = False
    # Whether many columns can share one fit. If not, only their leading components are fitted.
    _shares_fits: ClassVar[bool] = False

    def _fit(self, sample: Sample, folds: list[Fold], seed: int) -> tuple[Surface, HeldOut]:
        raise NotImplementedError
