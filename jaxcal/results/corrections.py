"""The ways a fit corrects the simulator, as data."""

from dataclasses import dataclass
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcal.gp.discrepancy import DiscrepancyPosterior, DiscrepancyPrior
from jaxcal.gp.regression import Regression, Replicates
from jaxcal.gp.smoother import Layout, Smooth, stacked_moments
from jaxcal.numerics.arrays import Array, in_blocks, is_traced
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.parallel import in_turn
from jaxcal.observations.family import Family
from jaxcal.results.covariance import Covariance

_BLOCK = 256


class Correction(Protocol):
    def __call__(
        self, x: np.ndarray, simulator: Array, jacobian: Array, covariance: Covariance, size: Array
    ) -> tuple[Array, Array]:
        """The corrected mean at `x`, and its standard deviation."""


@dataclass(frozen=True, eq=False)
class SmoothedMean:
    """The smoothed data stand in for the simulator."""

    layout: Layout
    smooths: Smooth
    family: Family

    def __call__(
        self, x: np.ndarray, simulator: Array, jacobian: Array, covariance: Covariance, size: Array
    ) -> tuple[Array, Array]:
        eta, variance = smoothed_moments(self.layout, self.smooths, x)
        return self.family.mean(eta, size), self.family.mean_derivative(eta, size) * variance**0.5


def smoothed_moments(layout: Layout, smooths: Smooth, x: np.ndarray) -> tuple[Array, Array]:
    """The latent mean and variance, each `(n, q)`, of smooths stacked by output."""
    if is_traced(smooths):
        return in_turn(stacked_moments, smooths, layout.to_unit(x))
    return in_blocks(lambda block: stacked_moments(smooths, block), layout.to_unit(x), _BLOCK)


class FittedDiscrepancy(eqx.Module):
    """A Gaussian process, conditioned on the gaps between the site means and the simulator."""

    prior: DiscrepancyPrior
    sites: Array
    replicates: Replicates
    root: Array  # the Cholesky factor of the site means' covariance Σ
    weights: Array  # Σ⁻¹ gaps
    response: Array  # Σ⁻¹ ∂simulator/∂point

    def __call__(
        self, x: np.ndarray, simulator: Array, jacobian: Array, covariance: Covariance, size: Array
    ) -> tuple[Array, Array]:
        mean, sd = self.moments(x, jacobian, covariance)
        return simulator + mean, sd

    def discrepancy(self, x: np.ndarray) -> Array:
        return in_blocks(lambda block: _condition(self, block), x, _BLOCK)[0]

    def moments(
        self, x: np.ndarray, jacobian: Array, covariance: Covariance
    ) -> tuple[Array, Array]:
        """The discrepancy; and the sd of it plus something with this Jacobian in the point."""
        mean, variance, offset = in_blocks(lambda block: _condition(self, block), x, _BLOCK)
        # As the point moves the simulator, the discrepancy takes back what the data pin down.
        return mean, np.hypot(np.sqrt(np.maximum(variance, 0.0)), covariance.sd(jacobian - offset))


@compiled
def _condition(fitted: FittedDiscrepancy, x: Array) -> Any:
    """The discrepancy's mean and variance at x, and minus the mean's Jacobian in the point."""
    regression = Regression(fitted.root, jnp.column_stack([fitted.weights, fitted.response]))
    given = DiscrepancyPosterior(fitted.prior, fitted.sites, fitted.replicates.observed, regression)
    means, variance = given.moments(x)
    return means[..., 0], variance, means[..., 1:]
