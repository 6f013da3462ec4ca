"""Gaussian-process regression of one simulator output on its parameters and x.

The covariance is a kernel in the parameters times a kernel in x. Values form a table. If every run
shares the same x, it has a row per run and a column per x; otherwise a row per point, and one
column. Inputs lie in the unit cube. Hyperparameters are the logarithms of [length scales of the
parameters, then of x; the two trends' sds; amplitude; noise factor].
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.gp import kronecker
from jaxcal.gp.hyperprior import WEAK
from jaxcal.gp.kernels import Matern52
from jaxcal.numerics.arrays import Array, epsilon, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, GradientObjective
from jaxcal.numerics.optimise.driver import Plan, search
from jaxcal.numerics.optimise.optax_descents import LBFGS

_MAX_STEPS, _TOLERANCE = 100, 0.01


class TrendKernel(NamedTuple):
    """A Matérn 5/2 correlation, plus the covariance of a plane with random coefficients.

    On the unit cube, k(a, b) = Matérn(a, b) + trend_sd² (1 + (2a − 1)ᵀ (2b − 1)).
    """

    length_scale: Array
    trend_sd: Array

    def __call__(self, a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
        plane = 1 + (2 * a - 1) @ (2 * b - 1).T
        return Matern52(self.length_scale)(a, b) + self.trend_sd**2 * plane

    def diagonal(self, a: Float[Array, "n d"]) -> Float[Array, " n"]:
        return 1 + self.trend_sd**2 * (1 + jnp.sum((2 * a - 1) ** 2, axis=1))


class Kriging(eqx.Module):
    """The posterior of the process, for values of mean 0 and standard deviation about 1.

    Attributes:
        settings: The parameters of each row of the table.
        sites: The x of each column; or of each row, if there is one column.
        hyper: The fitted hyperparameters.
        precision: Σ⁻¹, where Σ is the covariance of the table y.
        weights: Σ⁻¹ y.
        noise_factor: The fitted multiplier of the noise covariance.
    """

    settings: Float[Array, "rows p"]
    sites: Float[Array, "sites d"]
    hyper: Array
    precision: kronecker.Precision
    weights: Float[Array, "rows columns"]
    noise_factor: Float[Array, ""]

    def mean(self, x: Float[Array, "n d"], setting: Float[Array, " p"]) -> Float[Array, " n"]:
        with_settings, with_sites = self._cross(x, setting[None])
        if self.weights.shape[1] == 1:
            return with_sites @ (with_settings[0] * self.weights[:, 0])
        return with_sites @ (with_settings[0] @ self.weights)

    def variance(self, x: Float[Array, "n d"], setting: Float[Array, " p"]) -> Float[Array, " n"]:
        of_settings, of_sites, amplitude = _kernels(self.hyper, len(setting))
        prior = amplitude * of_settings.diagonal(setting[None]) * of_sites.diagonal(x)
        left, right, eigenvalues = self.precision
        with_settings, with_sites = self._cross(x, setting[None])
        if self.weights.shape[1] == 1:
            explained = jnp.sum((with_sites * with_settings @ left.T) ** 2, axis=1)
        else:
            explained = (with_sites @ right.T) ** 2 @ ((left @ with_settings[0]) ** 2 @ eigenvalues)
        return jnp.maximum(prior - explained, 10 * epsilon() * prior)

    def covariance(self, x: Array, settings: Array, loadings: Float[Array, "m n K"]) -> Array:
        """The posterior covariance of the K sums Σ loadings[j, i] · process(x[i], settings[j])."""
        of_settings, of_sites, amplitude = _kernels(self.hyper, settings.shape[1])
        among_settings, among_x = of_settings(settings, settings), of_sites(x, x)
        products = jnp.einsum("jl,im,lmk->jik", among_settings, among_x, loadings)
        prior = amplitude * jnp.einsum("jik,jil->kl", loadings, products)
        with_settings, with_sites = self._cross(x, settings)
        if self.weights.shape[1] == 1:
            cross = jnp.einsum("ja,ia,jik->ka", with_settings, with_sites, loadings)[..., None]
        else:
            cross = jnp.einsum("ja,ib,jik->kab", with_settings, with_sites, loadings)
        rotated = self.precision.left @ cross @ self.precision.right.T
        return prior - jnp.einsum("kab,lab->kl", rotated * self.precision.weights, rotated)

    def _cross(self, x: Array, settings: Array) -> tuple[Array, Array]:
        """The two factors of the prior covariance between new points and the table."""
        of_settings, of_sites, amplitude = _kernels(self.hyper, settings.shape[1])
        return amplitude * of_settings(settings, self.settings), of_sites(x, self.sites)


class Evidence(GradientObjective):
    """The marginal likelihood of a table, as an objective in the hyperparameters.

    The noise has covariance factor · diag(1 / row_weights) ⊗ (whitenᵀ whiten)⁻¹. A row of weight
    zero is left out, so a hold-out fit and the full one share a compiled program. Replicates inform
    the noise factor through their sum of `squares`, on `dof` degrees of freedom.
    """

    settings: Float[Array, "rows p"]
    sites: Float[Array, "sites d"]
    table: Float[Array, "rows columns"]
    row_weights: Float[Array, " rows"]
    whiten: Float[Array, "columns columns"]
    squares: Float[Array, ""]
    dof: Float[Array, ""]

    def fit(self, noise_factors: tuple[float, float], start: np.ndarray | None = None) -> Kriging:
        """Maximise the marginal likelihood, from `start` or from the best of a few guesses."""
        inputs = self.settings.shape[1] + self.sites.shape[1]
        low, high = noise_factors

        def hyper(length: float, trend: float, amplitude: float, noise: float) -> np.ndarray:
            return np.log([*[length] * inputs, trend, trend, amplitude, noise])

        box = Box(hyper(5e-3, 1e-3, 1e-5, low), hyper(100, 1e3, 1e3, high))
        # On a grid, a length scale below the spacing is a plateau that a descent cannot leave.
        gaps = [np.diff(np.unique(column)) for column in (*self.settings.T, *self.sites.T)]
        spacing = [np.median(gap) if len(gap) else 0.0 for gap in gaps]
        box.low[:inputs] = np.log(np.clip(spacing, 5e-3, 0.3))
        guesses = [
            hyper(length, 0.3, 1, noise) for length in (0.1, 0.4, 1.5) for noise in (1e-4, 1)
        ]
        candidates = np.array(guesses if start is None else [start] * len(guesses))
        counts = map(np.array, (len(guesses) * (start is None), 1, False, _MAX_STEPS))
        found = search(self, Plan(box, candidates, *counts), LBFGS(_TOLERANCE))
        return to_host(self._condition(found.point))

    def count(self) -> Array:
        return self.table.size

    def loss(self, hyper: Array) -> Array:
        rows, columns, row_scale, factor = self._whitened(hyper)
        table = row_scale[:, None] * self.table @ self.whiten.T
        count = jnp.sum(self.row_weights > 0) * len(columns) + self.dof
        of_noise = (count * jnp.log(factor) + self.squares / factor) / 2
        prior = jnp.sum(hyper[:-1] ** 2) / (2 * WEAK.sd**2)
        return kronecker.normal_loss(rows, columns, table) + of_noise + prior

    def _whitened(self, hyper: Array) -> tuple[Array, Array, Array, Array]:
        """The prior's two factors in units of the noise, each row's unit, and the noise factor."""
        of_settings, of_sites, amplitude = _kernels(hyper, self.settings.shape[1])
        rows = amplitude * of_settings(self.settings, self.settings)
        columns = of_sites(self.sites, self.sites)
        if self.table.shape[1] == 1:
            rows, columns = rows * columns, jnp.ones((1, 1))
        columns = self.whiten @ columns @ self.whiten.T
        rounding = 10 * epsilon() * (jnp.diag(rows) @ self.row_weights) * jnp.trace(columns)
        factor = jnp.exp(hyper[-1]) + rounding
        row_scale = jnp.sqrt(self.row_weights) / jnp.sqrt(factor)
        return row_scale[:, None] * rows * row_scale, columns, row_scale, factor

    @compiled
    def _condition(self, hyper: Array) -> Kriging:
        rows, columns, row_scale, factor = self._whitened(hyper)
        left, right, weights = kronecker.Precision.of(rows, columns)
        precision = kronecker.Precision(left * row_scale, right @ self.whiten, weights)
        solved = precision.times(self.table)
        return Kriging(self.settings, self.sites, hyper, precision, solved, factor)


def _kernels(hyper: Array, parameters: int) -> tuple[TrendKernel, TrendKernel, Array]:
    """The kernels of the parameters and of x, and the variance that multiplies them."""
    sizes = jnp.exp(hyper)
    of_settings = TrendKernel(sizes[:parameters], sizes[-4])
    return of_settings, TrendKernel(sizes[parameters:-4], sizes[-3]), sizes[-2] ** 2
