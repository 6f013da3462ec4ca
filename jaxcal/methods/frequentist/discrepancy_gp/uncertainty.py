"""What the fitted discrepancy model says of its own uncertainty."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.gp.discrepancy import DiscrepancyPrior, by_output
from jaxcal.gp.hyperprior import WEAK
from jaxcal.gp.regression import Regression
from jaxcal.gp.smoother import Smooth
from jaxcal.methods.frequentist.discrepancy_gp.likelihood import DiscrepancyLoss
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.autodiff import value_and_jacobian
from jaxcal.numerics.compiling import compiled
from jaxcal.results.covariance import Curvature


class Local(NamedTuple):
    """The model at the estimate. Σ is the site means' covariance, J the simulator's Jacobian."""

    prior: DiscrepancyPrior
    noise: Array  # (sites, q) variances
    root: Array  # Σ's Cholesky factor
    pull: Array  # Σ⁻¹ (means − simulator)
    response: Array  # Σ⁻¹ J
    information: Array  # Fisher's, on the joint point
    dof: Array  # per output, the observations that are left to show the noise
    sensitivity: Array  # Jᵀ Σ⁻¹ (∂Σ/∂joint) Σ⁻¹ J, with the joint point's axis first


@compiled
def expand_locally(objective: DiscrepancyLoss, joint: Array) -> Local:
    replicates, count = objective.replicates, len(objective.stretch)

    def moments(joint: Array) -> tuple[Array, Array, Array]:
        values, prior, noise = objective.parts(joint)
        covariance = replicates.covariance(prior(objective.sites), noise)
        return replicates.gaps(values), covariance, jnp.log(noise).ravel()

    (gaps, covariance, _), (d_gaps, d_covariance, d_log_noise) = value_and_jacobian(moments, joint)
    fit = Regression.of(covariance, gaps)
    precision, d_covariance = fit.precision(), jnp.moveaxis(d_covariance, -1, 0)
    products = precision @ d_covariance
    information = (
        d_gaps.T @ precision @ d_gaps
        + jnp.einsum("aij,bji->ab", products, products) / 2
        + d_log_noise.T * replicates.within_dof.ravel() @ d_log_noise / 2
    )
    response = -linalg.solve(fit.root, d_gaps[:, :count]) / objective.stretch
    sensitivity = response.T @ d_covariance @ response
    _, prior, noise = objective.parts(joint)
    unexplained = by_output(jnp.diag(precision), len(noise)) * noise / replicates.weight
    dof = jnp.sum(replicates.within_dof + unexplained * (replicates.count > 0), axis=0)
    return Local(prior, noise, fit.root, fit.weights, response, information, dof, sensitivity)


@compiled
def log_noise_roots(field: Smooth, unit: Array) -> Array:
    """For each output, R such that Rᵀ R is the posterior covariance of the sites' log variances."""
    return jax.lax.map(lambda one: linalg.whiten(one.factor, one.basis(unit).T), field)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The information on the simulator's point, and how uncertain noise adds to its variance."""

    objective: DiscrepancyLoss
    local: Local
    free: np.ndarray  # which coordinates of the joint point are hyperparameters that were fitted
    noise_roots: np.ndarray | None

    @cached_property
    def hyper_covariance(self) -> np.ndarray:
        hyper = np.ones_like(self.objective.split(self.free * 1.0)[1]) / WEAK.sd**2
        hyper[:, -1] = 0
        prior = np.concatenate([np.zeros(len(self.objective.stretch)), hyper.ravel()])
        precision = (self.local.information + np.diag(prior)) * np.outer(self.free, self.free)
        return Curvature(precision).inverse()

    @cached_property
    def information(self) -> np.ndarray:
        """With the hyperparameters profiled out."""
        stretch = self.objective.stretch
        rows = self.local.information[: len(stretch)].astype(float)
        profiled = rows[:, : len(stretch)] - rows @ self.hyper_covariance @ rows.T
        return profiled / np.outer(stretch, stretch)

    def score_variance(self) -> np.ndarray:
        """The information, plus the score's spread over the noise fields that the data allow."""
        shifts = self._through_field(self.local.response * self.local.pull[:, None])
        return self.information + shifts.T @ shifts

    def dof_along(self, direction: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom, from the uncertainty of the variance itself."""
        variance = direction @ self.information @ direction
        by_hyper = direction @ self.local.sensitivity @ direction
        by_field = self._through_field((self.local.response @ direction)[:, None] ** 2)
        wobble = by_hyper @ self.hyper_covariance @ by_hyper + np.sum(by_field**2)
        return max(1.0, float(2 * variance**2 / wobble)) if wobble > 0 else np.inf

    def noise_dof(self) -> np.ndarray:
        """The degrees of freedom behind each output's constant noise level."""
        variances = self.objective.split(np.diag(self.hyper_covariance))[1][:, -1]
        with np.errstate(divide="ignore"):
            return np.where(variances > 0, 2 / variances, 0.0)

    def _through_field(self, slopes: np.ndarray) -> np.ndarray:
        """Slopes in the site means' noise variances, as slopes in independent standard normals."""
        if self.noise_roots is None:
            return np.zeros((0, slopes.shape[1]))
        of_means = (self.local.noise / self.objective.replicates.weight).T[..., None]
        in_logs = of_means * slopes.reshape(*of_means.shape[:2], -1)
        return (self.noise_roots @ in_logs).reshape(-1, slopes.shape[1])
