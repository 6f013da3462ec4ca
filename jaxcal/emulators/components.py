"""Principal components of runs that share their x, as smooth functions of x."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcal.emulators.table import MOST_ROWS
from jaxcal.gp.kriging import TrendKernel
from jaxcal.gp.regression import Regression
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.compiling import compiled

_MOST_COMPONENTS, _LOST_VARIANCE = 16, 1e-4
_LENGTH_SCALES = 2.0 ** np.arange(-7, 2)


class Components(eqx.Module):
    sites: Array
    kernel: TrendKernel
    regression: Regression  # of each output's mean run and then its components, a column each
    amplitudes: Array  # each output's variance, as a process in x

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The `(n, q)` mean run, and the `(n, q, components)` shapes."""
        curves = self.regression.mean(self.kernel(self.sites, x))
        curves = curves.reshape(len(x), len(self.amplitudes), -1)
        return curves[..., 0], curves[..., 1:]

    def variance(self, x: Array) -> Array:
        """`(n, q)`, of the error of interpolating between the sites."""
        variance = self.regression.variance(self.kernel(self.sites, x), self.kernel.diagonal(x))
        return jnp.outer(jnp.maximum(variance, 0.0), self.amplitudes)

    def covariance(self, x: Array, loadings: Array) -> Array:
        """Of that error's sums with `(n, q, K)` loadings."""
        covariance = self.regression.covariance(self.kernel(self.sites, x), self.kernel(x, x))
        products = jnp.tensordot(covariance, loadings, 1)
        return jnp.einsum("iok,iol,o->kl", loadings, products, self.amplitudes)


def principal_components(
    sites: np.ndarray, means: np.ndarray, kept: np.ndarray
) -> tuple[Components, np.ndarray]:
    """The components of the kept rows of a `(runs, sites, q)` table, and every row's scores."""
    if len(sites) > MOST_ROWS:
        raise ValueError(
            f"Runs may share up to {MOST_ROWS:,} x; got {len(sites):,}. Thin them out."
        )
    centre = means[kept].mean(axis=0)
    rows = (means - centre).reshape(len(means), -1)
    _, sizes, axes = np.linalg.svd(rows[kept], full_matrices=False)
    lost = np.cumsum(sizes[::-1] ** 2)[::-1]
    count = np.clip(np.sum(lost > _LOST_VARIANCE * lost[0]), 1, _MOST_COMPONENTS)
    sds = sizes[:count] / np.sqrt(np.sum(kept)) + 1e-30
    curves = np.dstack([centre, (axes[:count].T * sds).reshape(*centre.shape, count)])
    return _interpolate(sites, curves), rows @ axes[:count].T / sds


def _interpolate(sites: np.ndarray, curves: np.ndarray) -> Components:
    """By kriging, with the length scale that best predicts each site from the others."""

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
