"""What each kind of emulator provides. Inputs are in the unit cube, and outputs standardised."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxcal.emulators.table import Table
from jaxcal.numerics.arrays import Array

MOST_ROWS = 3000  # of a matrix that is factorised


class Surface(eqx.Module):
    """A fitted response. `mean`, `variance` and `noise` give `(n, q)` values at one setting."""

    @property
    def joins_outputs(self) -> bool:
        """Whether `covariance` allows for errors that the outputs share."""
        return False

    def mean(self, x: Array, setting: Array) -> Array:
        raise NotImplementedError

    def variance(self, x: Array, setting: Array) -> Array:
        """Of the error in `mean`."""
        raise NotImplementedError

    def noise(self, x: Array, setting: Array) -> Array:
        """The variance of one run about the mean."""
        raise NotImplementedError

    def covariance(self, x: Array, settings: Array, loadings: Array) -> Array:
        """Of the K sums Σ loadings[j, i, output, :] · error(x[i], settings[j], output)."""
        raise NotImplementedError

    # A further error, between the x that the runs share. It is apart, since no hold-out sees it.

    def interpolation_variance(self, x: Array) -> Array:
        return 0.0

    def interpolation_covariance(self, x: Array, loadings: Array) -> Array:
        return 0.0


Trainer = Callable[[np.ndarray], Surface]


class Kind(eqx.Module):
    """A small immutable object that holds one kind of emulator's settings."""

    # Whether runs without replicates are still taken to be noisy.
    _expects_noise: ClassVar[bool] = False
    # Whether its mean is smoothed after fitting, which adds an error that its variance lacks.
    _is_smoothed: ClassVar[bool] = False

    def _trainer(self, table: Table, seed: int) -> Trainer:
        """A function that fits the rows of the table that a mask keeps."""
        raise NotImplementedError
