"""Low-rank Gaussian-process regression, as Bayesian linear regression on a few features.

The function is Φ β with standard normal coefficients β, so its prior covariance is Φ Φᵀ. Given
observations of precision W, the posterior precision of β is A = I + Φᵀ W Φ (Rasmussen and Williams
2006, section 2.1). The cost is linear in the number of observations.
"""

from jaxtyping import Float

from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, namespace


def precision_root(features: Float[Array, "n rank"], weights: Float[Array, " n"]) -> Array:
    """The lower Cholesky factor of A, where `weights` is the diagonal of W."""
    gram = features.T * weights @ features
    return linalg.cholesky(gram + namespace(gram).eye(len(gram)))


def variance(root: Array, features: Float[Array, "n rank"]) -> Float[Array, " n"]:
    """The function's posterior variance φᵀ A⁻¹ φ, for each row φ of `features`."""
    return (linalg.whiten(root, features.T) ** 2).sum(axis=0)


def effective_dof(root: Float[Array, "rank rank"], ridge: Array = 1.0) -> Array:
    """The trace of the hat matrix, rank − tr(A⁻¹ R), for the diagonal prior precision R = ridge."""
    return len(root) - (linalg.inverse_root(root) ** 2 * ridge).sum()
