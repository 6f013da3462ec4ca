"""Principal components of runs that share their x, as smooth functions of x."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxcal.emulators.surface import MOST_ROWS
from jaxcal.gp.kriging import TrendKernel
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.compiling import compiled

_MOST_COMPONENTS, _LOST_VARIANCE = 16, 1e-4
_LENGTH_SCALES = 2.0 ** np.arange(-7, 2)


class Components(eqx.Module):
    sites: Array
    kernel: TrendKernel
    weights: Array  # (sites, q, 1 + components): the mean run first
    whiten: Array  # the inverse of the sites' Cholesky factor
    amplitudes: Array  # each output's variance, as a process in x

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The `(n, q)` mean run, and the `(n, q, components)` shapes."""
        curves = jnp.tensordot(self.kernel(x, self.sites), self.weights, 1)
        return curves[..., 0], curves[..., 1:]

    def variance(self, x: Array) -> Array:
        """`(n, q)`, of the error of interpolating between the sites."""
        explained = jnp.sum((self.kernel(x, self.sites) @ self.whiten.T) ** 2, axis=1)
        return jnp.outer(jnp.maximum(self.kernel.diagonal(x) - explained, 0.0), self.amplitudes)

    def covariance(self, x: Array, loadings: Array) -> Array:
        """Of that error's sums with `(n, q, K)` loadings."""
        seen = self.kernel(x, self.sites) @ self.whiten.T
        unseen = jnp.tensordot(self.kernel(x, x) - seen @ seen.T, loadings, 1)
        return jnp.einsum("iok,iol,o->kl", loadings, unseen, self.amplitudes)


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
        root = np.linalg.cholesky(np.asarray(_gram(kernel, sites), float) + jitter)
        whiten = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        weights = np.tensordot(whiten.T, np.tensordot(whiten, curves, 1), 1)
        precision = np.sum(whiten**2, axis=0)[:, None]
        squares = np.sum(weights**2, axis=2) / precision**2  # of the leave-one-out errors
        amplitudes = np.mean(squares * precision, axis=0)
        return np.sum(squares), Components(sites, kernel, weights, whiten, amplitudes)

    return min(map(trial, _LENGTH_SCALES), key=lambda pair: pair[0])[1]


@compiled
def _gram(kernel: TrendKernel, sites: Array) -> Array:
    return kernel(sites, sites)
