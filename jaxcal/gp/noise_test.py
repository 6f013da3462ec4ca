"""A likelihood-ratio test of constant noise, calibrated by parametric bootstrap.

Each site's sample variance is its noise variance times a scaled chi-square. Under the alternative
the log variance is a Gaussian process, whose likelihood is averaged over a grid of length scales
and amplitudes. The statistic does not depend on the noise's level, so with replicates at every
site the bootstrap gives its exact null distribution.
"""

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcal.gp import low_rank
from jaxcal.gp.kernels import Matern52
from jaxcal.gp.smoother import Layout
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array
from jaxcal.numerics.compiling import compiled
from jaxcal.observations.family import Observations

_RESAMPLES = 999
_LENGTH_SCALES, _AMPLITUDES = (0.15, 0.4, 1.0), (0.3, 1.0, 3.0)
_MOST_FEATURES, _SCORING_STEPS = 25, 12


def resample(
    rng: np.random.Generator, dof: np.ndarray, lone: np.ndarray, root: np.ndarray | None
) -> np.ndarray:
    """Sample variances under constant noise of variance 1.

    A `lone` site has a squared leave-one-out residual instead. Those are correlated, so they are
    drawn together, given the Cholesky factor `root` of the site means' covariance.
    """
    variances = rng.chisquare(dof, (_RESAMPLES, *dof.shape)) / dof
    if root is None:
        return variances
    half = linalg.inverse_root(root.astype(float))
    residuals = rng.standard_normal((_RESAMPLES, len(root))) @ (half / np.linalg.norm(half, axis=0))
    return np.where(lone, residuals.reshape(-1, *lone.shape[::-1]).swapaxes(1, 2) ** 2, variances)


def heteroscedasticity_p(layout: Layout, observed: Observations, resampled: np.ndarray) -> float:
    """The bootstrap p-value: the share of samples whose statistic is at least the observed one.

    `observed` holds `(sites, q)` sample variances; `resampled` has one more axis, first. The
    outputs' log likelihood ratios are summed.
    """
    samples = np.concatenate([observed.y[None], resampled])
    pairs = np.asarray(_correlations(layout.sites, layout.knots), float)
    statistics = np.zeros(len(samples))
    for k, rows in enumerate(observed.observed.T):
        if np.sum(rows) > 1:
            bases = [_features(pair[: len(rows)][rows], pair[len(rows) :]) for pair in pairs]
            statistics += _log_likelihood_ratio(samples[:, rows, k], observed.size[rows, k], bases)
    return float(np.mean(statistics >= statistics[0]))


@compiled
def _correlations(sites: Array, knots: Array) -> list[Array]:
    return [Matern52(scale)(jnp.concatenate([sites, knots]), knots) for scale in _LENGTH_SCALES]


def _features(with_knots: np.ndarray, among_knots: np.ndarray) -> np.ndarray:
    """The process's leading Nyström features at the sites."""
    eigenvalues, vectors = (part[..., -_MOST_FEATURES:] for part in np.linalg.eigh(among_knots))
    kept = eigenvalues > 1e-5 * eigenvalues[-1]
    return with_knots @ vectors[:, kept] / np.sqrt(eigenvalues[kept])


def _log_likelihood_ratio(variances: Array, dof: Array, bases: list[np.ndarray]) -> np.ndarray:
    """The log Bayes factor of varying against constant noise, for each row, up to a constant."""
    relative = variances / (variances @ dof / np.sum(dof))[:, None]
    evidence = [
        _evidence(relative, dof / 2, np.column_stack([np.full(len(basis), 30), amplitude * basis]))
        for basis in bases
        for amplitude in _AMPLITUDES
    ]
    return special.logsumexp(evidence, axis=0)


def _evidence(relative: Array, shape: Array, features: np.ndarray) -> np.ndarray:
    """Laplace's approximation to the log marginal likelihood of each row of sample variances.

    Each variance is gamma with this `shape`, and its log mean is `features` times standard normal
    coefficients. Their mode is found by damped Fisher scoring. The Fisher information on a log
    variance is constant, so one matrix serves every step of every resample. That is why this does
    not call the smoother.
    """
    root = low_rank.precision_root(features, shape)
    inverse = linalg.solve(root, np.eye(len(root)))
    coefficients, eta = np.zeros((len(relative), len(inverse))), np.zeros_like(relative)
    for _ in range(_SCORING_STEPS):
        step = ((shape * (relative * np.exp(-eta) - 1)) @ features - coefficients) @ inverse
        change = step @ features.T
        share = 0.8 / np.maximum(np.max(np.abs(change), axis=1, keepdims=True), 1.0)
        coefficients, eta = coefficients + share * step, eta + share * change
    loss = (relative * np.exp(-eta) + eta) @ shape + np.sum(coefficients**2, axis=1) / 2
    return -loss - linalg.half_log_determinant(root)
