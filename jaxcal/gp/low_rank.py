"""Low-rank Gaussian-process regression, as Bayesian linear regression on a few features.

The function is Φ β with standard normal coefficients β, so its prior covariance is Φ Φᵀ. Given
observations of precision W, the posterior precision of β is A = I + Φᵀ W Φ (Rasmussen and Williams
2006, section 2.1). The cost is linear in the number of observations.
"""

from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, namespace


def precision_root(features: Array, weights: Array) -> Array:
    """The lower Cholesky factor of A, where `weights` is the diagonal of W."""
    gram = features.T * weights @ features
    return linalg.cholesky(gram + namespace(gram).eye(len(gram)))


def variance(root: Array, features: Array) -> Array:
    """The function's posterior variance φᵀ A⁻¹ φ, for each row φ of `features`."""
    return (linalg.whiten(root, features.T) ** 2).sum(axis=0)


def effective_dof(root: Array, ridge: Array = 1.0) -> Array:
    """The trace of the hat matrix, rank − tr(A⁻¹ R), for the diagonal prior precision R = ridge."""
    return len(root) - (linalg.inverse_root(root) ** 2 * ridge).sum()
