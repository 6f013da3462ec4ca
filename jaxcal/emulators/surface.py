"""What each kind of emulator provides. Inputs are in the unit cube, and outputs standardised."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.components import Components
from jaxcal.emulators.table import Table
from jaxcal.numerics.arrays import Array


class Surface(eqx.Module):
    """A fitted response surface. `mean`, `variance` and `noise` are at one parameter setting.

    Attributes:
        components: The principal components over x, if the surface models their scores. Its
            `covariance` then allows for errors that the outputs share. Interpolating the components
            between the runs' x adds a further error, which is kept apart since no hold-out sees it.
    """

    components: Components | None = eqx.field(default=None, kw_only=True)

    def mean(self, x: Float[Array, "n d"], setting: Float[Array, " p"]) -> Float[Array, "n q"]:
        raise NotImplementedError

    def variance(self, x: Float[Array, "n d"], setting: Float[Array, " p"]) -> Float[Array, "n q"]:
        """The variance of the error in `mean`."""
        raise NotImplementedError

    def noise(self, x: Float[Array, "n d"], setting: Float[Array, " p"]) -> Float[Array, "n q"]:
        """The variance of one run about the mean."""
        raise NotImplementedError

    def covariance(self, x: Array, settings: Array, loadings: Float[Array, "m n q K"]) -> Array:
        """The covariance of the K sums Σ loadings[j, i, k] · error(x[i], settings[j])[k]."""
        raise NotImplementedError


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
