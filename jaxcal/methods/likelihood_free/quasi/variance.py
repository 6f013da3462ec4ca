"""The statistics' variance matrix, from the sample covariances at the design points."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcal.numerics.arrays import Array

VARIANCES = ("weighted_cholesky", "weighted_log", "cholesky", "log", "kriging")
_FEWEST_NEIGHBOURS = 3


def _dof(counts: np.ndarray, size: int) -> np.ndarray:
    """The degrees of freedom of each diagonal entry of each point's Cholesky factor.

    By Bartlett's decomposition of a Wishart matrix, the squares of those entries are chi-square.
    """
    return np.maximum(counts[:, None] - 1 - np.arange(size), 1)


def unbiased_roots(covariances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The Cholesky factors of the sample covariances, each column divided by its relative bias.

    With few replicates, the last columns would otherwise be far too small.
    """
    dof = _dof(counts, covariances.shape[-1])
    expected = np.sqrt(2 / (counts[:, None] - 1)) * special.poch(dof / 2, 0.5)
    return np.linalg.cholesky(covariances) / expected[:, None]


def _log_bias(counts: np.ndarray, size: int) -> np.ndarray:
    """The bias of the logarithm of each squared diagonal entry of a Cholesky factor."""
    return special.digamma(_dof(counts, size) / 2) + np.log(2 / (counts[:, None] - 1))


def average(
    kind: str, covariances: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The weighted mean of the covariances, through their Cholesky factors or matrix logarithms."""
    weights = weights / np.sum(weights)
    root = np.tensordot(weights, unbiased_roots(covariances, counts), 1)
    if not kind.endswith("log"):
        return root @ root.T
    # Relative to the Cholesky mean, so that the result does not depend on the statistics' units.
    whiten = np.linalg.inv(root)
    logs = _of_matrix(np.log, whiten @ covariances @ whiten.T)
    bias = weights @ _log_bias(counts, len(root)).mean(axis=1)
    return root @ _of_matrix(np.exp, np.tensordot(weights, logs, 1)) @ root.T / np.exp(bias)


def _of_matrix(function: Callable[[Array], Array], matrix: np.ndarray) -> np.ndarray:
    """Apply a function to the eigenvalues of symmetric matrices."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors * function(eigenvalues)[..., None, :] @ vectors.swapaxes(-1, -2)


def kernel_weights(gaps: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Gaussian weights in the distance from the estimate, measured in standard errors.

    The bandwidth is widened until it reaches a few points.
    """
    squared = np.einsum("ni,ij,nj->n", gaps, information, gaps)
    return np.exp(-squared / max(np.sort(squared)[:_FEWEST_NEIGHBOURS][-1], 1.0))


def to_responses(covariances: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances as unconstrained responses to krige, and their sampling variances.

    The responses are the logarithms of each Cholesky factor's diagonal, and its other entries over
    their row's diagonal. Any values of these give a valid matrix. Both results have a row per
    response.
    """
    size = covariances.shape[-1]
    roots, (rows, columns) = np.linalg.cholesky(covariances), np.tril_indices(size, -1)
    diagonal, dof = np.einsum("nii->ni", roots), _dof(counts, size)
    logs = np.log(diagonal) - _log_bias(counts, size) / 2
    ratios = unbiased_roots(covariances, counts)[:, rows, columns] / np.exp(logs[:, rows])
    nuggets = (1 + np.median(ratios**2, axis=0)) / dof[:, rows]
    return np.hstack([logs, ratios]).T, np.hstack([special.polygamma(1, dof / 2) / 4, nuggets]).T


def from_responses(responses: Array, size: int) -> Array:
    """The variance matrix that responses like those of `to_responses` stand for."""
    root = jnp.eye(size).at[np.tril_indices(size, -1)].set(responses[size:])
    root = jnp.exp(responses[:size, None]) * root
    return root @ root.T
