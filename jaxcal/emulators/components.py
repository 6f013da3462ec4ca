"""Principal components of runs that share their x, as smooth functions of x."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.table import MOST_ROWS
from jaxcal.gp.kriging import TrendKernel
from jaxcal.gp.regression import Regression
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.compiling import compiled

_MOST_COMPONENTS, _LOST_VARIANCE = 16, 1e-4
_LENGTH_SCALES = 2.0 ** np.arange(-7, 2)


class Components(eqx.Module):
    """The mean run and the principal components, interpolated between the sites by kriging.

    Attributes:
        regression: It has a column of data for each output's mean run and each of its components.
        amplitudes: Each output's variance as a process in x, estimated by cross-validation.
    """

    sites: Float[Array, "sites d"]
    kernel: TrendKernel
    regression: Regression
    amplitudes: Float[Array, " q"]

    def __call__(self, x: Array) -> tuple[Float[Array, "n q"], Float[Array, "n q components"]]:
        """The mean run and the components at x."""
        curves = self.regression.mean(self.kernel(self.sites, x))
        curves = curves.reshape(len(x), len(self.amplitudes), -1)
        return curves[..., 0], curves[..., 1:]

    def variance(self, x: Float[Array, "n d"]) -> Float[Array, "n q"]:
        """The variance of the error of interpolating between the sites."""
        variance = self.regression.variance(self.kernel(self.sites, x), self.kernel.diagonal(x))
        return jnp.outer(jnp.maximum(variance, 0.0), self.amplitudes)

    def covariance(self, x: Array, loadings: Float[Array, "n q K"]) -> Float[Array, "K K"]:
        """The covariance of K sums of that error, weighted by the loadings."""
        covariance = self.regression.covariance(self.kernel(self.sites, x), self.kernel(x, x))
        products = jnp.tensordot(covariance, loadings, 1)
        return jnp.einsum("iok,iol,o->kl", loadings, products, self.amplitudes)


def principal_components(
    sites: np.ndarray, means: Float[np.ndarray, "runs sites q"], kept: np.ndarray
) -> tuple[Components, np.ndarray]:
    """The components of the kept runs, and every run's scores, scaled to variance 1."""
    if len(sites) > MOST_ROWS:
        raise ValueError(
            f"Runs may share up to {MOST_ROWS:,} x; got {len(sites):,}. Thin them out."
        )
    centre = means[kept].mean(axis=0)
    rows = (means - centre).reshape(len(means), -1)
    _, singular, vectors = np.linalg.svd(rows[kept], full_matrices=False)
    lost = np.cumsum(singular[::-1] ** 2)[::-1]
    count = np.clip(np.sum(lost > _LOST_VARIANCE * lost[0]), 1, _MOST_COMPONENTS)
    sds = singular[:count] / np.sqrt(np.sum(kept)) + 1e-30
    curves = np.dstack([centre, (vectors[:count].T * sds).reshape(*centre.shape, count)])
    return _interpolate(sites, curves), rows @ vectors[:count].T / sds


def _interpolate(sites: np.ndarray, curves: np.ndarray) -> Components:
    """Krige the curves, with the length scale of least leave-one-out squared error."""

    def trial(length_scale: float) -> tuple[float, Components]:
        kernel = TrendKernel(np.asarray(length_scale), np.ones(()))
        jitter = 100 * epsilon() * len(sites) * np.eye(len(sites))
        covariance = np.asarray(_gram(kernel, sites), float) + jitter
        fit = Regression.of(covariance, curves.reshape(len(sites), -1), inverted=True)
        residuals, precision = fit.leave_one_out()
        squares = np.sum(residuals.reshape(curves.shape) ** 2, axis=2)
        return np.sum(squares), Components(sites, kernel, fit, precision @ squares / len(sites))

    return min(map(trial, _LENGTH_SCALES), key=lambda pair: pair[0])[1]


@compiled
def _gram(kernel: TrendKernel, sites: Array) -> Array:
    return kernel(sites, sites)
