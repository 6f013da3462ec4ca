"""Gaussian-process regression on replicated data, at a cost that depends on the sites alone."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, epsilon, group_sums, namespace
from jaxcal.numerics.linalg import cholesky
from jaxcal.observations.family import Observations


class Replicates(NamedTuple):
    """Sufficient statistics, each `(sites, q)`, of rows with variance noise / size."""

    count: Array
    weight: Array  # the sum of the sizes, or 1 where there is no observation
    mean: Array
    squares: Array  # about the mean, weighted by size

    @classmethod
    def of(cls, data: Observations, site: np.ndarray, sites: int) -> "Replicates":
        xp, sizes = namespace(data.y), data.observed * data.size
        count = group_sums(data.observed * 1.0, site, sites)
        weight = xp.where(count > 0, group_sums(sizes, site, sites), 1.0)
        mean = group_sums(sizes * data.y, site, sites) / weight
        return cls(count, weight, mean, group_sums(sizes * (data.y - mean[site]) ** 2, site, sites))

    @property
    def within_dof(self) -> Array:
        return (self.count - 1) * (self.count > 0)

    @property
    def observed(self) -> Array:
        """Which site means exist, output by output."""
        return (self.count > 0).T.ravel()

    def gaps(self, values: Array) -> Array:
        """The site means less `values`, output by output; zero where there is no observation."""
        return jnp.where(self.count > 0, self.mean - values, 0.0).T.ravel()

    def covariance(self, prior: Array, noise: Array) -> Array:
        """The covariance of the site means, given the prior's and the rows' noise variances."""
        jitter = max(1e-12, len(prior) * epsilon())
        return data_covariance(prior, (noise / self.weight).T.ravel(), self.observed, jitter)

    def loss(self, values: Array, prior: Array, noise: Array) -> Array:
        """Minus the log density of all the rows, given `(sites, q)` noise variances.

        It is exact when every size is 1, and otherwise up to a constant.
        """
        within = self.squares / noise + self.within_dof * jnp.log(noise)
        constant = jnp.log(self.weight) + self.count * np.log(2 * np.pi)
        between = normal_loss(self.covariance(prior, noise), self.gaps(values))
        return between + jnp.sum(within + constant) / 2


class Regression(eqx.Module):
    """A process of mean zero, conditioned on data y of covariance Σ = L Lᵀ.

    The formulas are those of Rasmussen and Williams (2006, algorithm 2.1). In the methods, `cross`
    is the prior covariance k of the data, a row each, with the new points, a column each. The data
    may have several columns, which share Σ. NumPy arguments give NumPy results.

    Attributes:
        root: L; or L⁻¹, if `inverted`.
        weights: Σ⁻¹ y.
        inverted: Whether L was inverted once, so that each prediction is a matrix product and not
            a triangular solve. That is faster for many small predictions, as under `vmap`.
    """

    root: Array
    weights: Array
    inverted: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, covariance: Array, y: Array, inverted: bool = False) -> "Regression":
        root = cholesky(covariance)
        return cls(linalg.inverse_root(root) if inverted else root, linalg.solve(root, y), inverted)

    def mean(self, cross: Array) -> Array:
        """The posterior mean kᵀ Σ⁻¹ y."""
        return cross.T @ self.weights

    def variance(self, cross: Array, prior: Array) -> Array:
        """The prior variances less the diagonal of kᵀ Σ⁻¹ k. Rounding can make them negative."""
        return prior - (self.whiten(cross) ** 2).sum(axis=0)

    def covariance(self, cross: Array, prior: Array, other: Array | None = None) -> Array:
        """The prior covariance less kᵀ Σ⁻¹ k′, where k′ is `other`, or by default k."""
        whitened = self.whiten(cross)
        return prior - whitened.T @ (whitened if other is None else self.whiten(other))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each datum less its prediction from the others, and the precision of that residual.

        They are (Σ⁻¹ y)ᵢ / (Σ⁻¹)ᵢᵢ and (Σ⁻¹)ᵢᵢ (Dubrule 1983), so nothing is refitted.
        """
        precision = (self._inverse_root() ** 2).sum(axis=0)
        return (self.weights.T / precision).T, precision

    def loss(self, y: Array) -> Array:
        """Minus the log density of one column of data, less its constant: ½ yᵀ Σ⁻¹ y + log |L|."""
        half = linalg.half_log_determinant(self.root)
        return y @ self.weights / 2 + (-half if self.inverted else half)

    def precision(self) -> Array:
        """Σ⁻¹."""
        inverse = self._inverse_root()
        return inverse.T @ inverse

    def whiten(self, cross: Array) -> Array:
        """L⁻¹ k."""
        return self.root @ cross if self.inverted else linalg.whiten(self.root, cross)

    def _inverse_root(self) -> Array:
        return self.root if self.inverted else linalg.inverse_root(self.root)


def data_covariance(prior: Array, noise: Array, observed: Array, jitter: float) -> Array:
    """The prior covariance plus the noise variances, and `jitter` times its own diagonal.

    An unobserved datum is made standard normal and independent of the rest. With the value zero it
    then drops out of every result, and the shapes do not depend on which data are missing.
    """
    diagonal = jnp.where(observed, noise + jitter * jnp.diag(prior), 1.0)
    return jnp.where(observed[:, None] & observed, prior, 0.0) + jnp.diag(diagonal)


@jax.custom_jvp
def normal_loss(covariance: Array, y: Array) -> Array:
    """`Regression.loss`, with the derivative ½ (Σ⁻¹ − Σ⁻¹ y yᵀ Σ⁻¹) in the covariance Σ."""
    return Regression.of(covariance, y).loss(y)


@normal_loss.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # One inverse; differentiating the Cholesky factor itself takes several solves of that size.
    fit = Regression.of(*primals)
    gradient = (fit.precision() - jnp.outer(fit.weights, fit.weights)) / 2
    return fit.loss(primals[1]), jnp.sum(gradient * tangents[0]) + fit.weights @ tangents[1]
