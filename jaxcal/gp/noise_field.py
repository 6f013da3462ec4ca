"""Noise whose variance depends on x, estimated by smoothing each site's sample variance.

The log variance is a Gaussian process, as in Goldberg, Williams and Bishop (1998). A sample
variance is the true one times a chi-square over its degrees of freedom, which gives the smoother
its likelihood.
"""

import numpy as np
from jaxtyping import Float

from jaxcal.gp.kernels import Matern52
from jaxcal.gp.regression import Replicates
from jaxcal.gp.smoother import Layout, Smooth, Smoother, stacked_moments
from jaxcal.numerics.arrays import Array, namespace
from jaxcal.numerics.compiling import compiled
from jaxcal.observations.chi_square import ChiSquareFamily
from jaxcal.observations.family import Observations

_RANK = 100


def variance_smoother(sites: np.ndarray) -> Smoother:
    layout = Layout(Matern52(), sites, np.arange(len(sites)), _RANK)
    return Smoother(layout, ChiSquareFamily(), estimates_scale=False, shrinks=True)


def sample_variances(replicates: Replicates, lone_squares: Array, least: Array) -> Observations:
    """Each site's variance estimate, with its degrees of freedom as its size.

    A site with one observation takes `lone_squares`, on one degree of freedom. `least` is a
    negligible variance for each output.
    """
    xp = namespace(replicates, lone_squares)
    observed, dof = replicates.count > 0, xp.maximum(replicates.count - 1, 1)
    variances = xp.where(replicates.count > 1, replicates.squares, lone_squares) / dof
    # Equal replicates come from rounding. Taken at their word, they would claim no noise at all.
    positive = observed & (variances > least)
    smallest = xp.min(xp.where(positive, variances, np.inf), axis=0)
    floor = xp.where(xp.any(positive, axis=0), smallest, least)
    return Observations(xp.where(positive, variances, floor), observed, dof)


@compiled
def fit_noise_field(
    smoother: Smoother, variances: Observations
) -> tuple[Smooth, Float[Array, "sites q"]]:
    """Each output's smooth of the log variance, stacked, and the noise variances at the sites."""
    smooths = smoother.each(variances)
    return smooths, expected_variance(*stacked_moments(smooths, smoother.layout.sites))


def expected_squares(residuals: Array, precision: Array, noise: Array, share: Array) -> Array:
    """The expected square of each observation's noise, given its leave-one-out residual.

    With r the residual, v = 1 / precision its variance, and s the `share` of v that is noise, this
    is noise · (s r² / v + 1 − s), the E-step of the EM algorithm. Where the process explains a
    point, s is small, so the noise stays as it was instead of shrinking with every round.
    """
    return noise * (share * residuals**2 * precision + 1 - share)


def expected_variance(log_mean: Array, log_variance: Array) -> Array:
    """The posterior mean of a variance whose logarithm is normal."""
    return namespace(log_mean).exp(log_mean + log_variance / 2)
