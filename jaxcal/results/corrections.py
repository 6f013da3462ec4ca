"""The ways a fit corrects the simulator, as data."""

from dataclasses import dataclass
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxcal.gp.discrepancy import DiscrepancyPrior
from jaxcal.gp.regression import Replicates
from jaxcal.gp.smoother import Layout, Smooth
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
        return self.family.mean(eta, size), self.family.slope(eta, size) * variance**0.5


def smoothed_moments(layout: Layout, smooths: Smooth, x: np.ndarray) -> tuple[Array, Array]:
    """The latent mean and variance, each `(n, q)`, of smooths stacked by output."""
    if is_traced(smooths):
        return in_turn(_moments, smooths, layout.to_unit(x))
    return in_blocks(lambda block: _moments(smooths, block), layout.to_unit(x), _BLOCK)


@compiled
def _moments(smooths: Smooth, unit: Array) -> Any:
    mean, variance = jax.lax.map(lambda smooth: smooth.moments(unit), smooths)
    return mean.T, variance.T


class FittedDiscrepancy(eqx.Module):
    """A Gaussian process, conditioned on the gaps between the site means and the simulator."""

    prior: DiscrepancyPrior
    sites: Array
    replicates: Replicates
    root: Array  # the Cholesky factor of the site means' covariance Σ
    pull: Array  # Σ⁻¹ gaps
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
    cross = fitted.prior(x, fitted.sites) * (fitted.replicates.count > 0).T.ravel()
    explained = jnp.sum(solve_triangular(fitted.root, cross.T, lower=True) ** 2, axis=0)
    parts = (cross @ fitted.pull, fitted.prior.variance(x) - explained, cross @ fitted.response)
    return [part.reshape(-1, len(x), *part.shape[1:]).swapaxes(0, 1) for part in parts]
