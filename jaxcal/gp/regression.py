"""Exact Gaussian-process regression, and the reduction of replicated data to their site means.

A site is a distinct value of x. The site means and the sums of squares about them are sufficient,
so the cost depends on the number of sites alone (Binois, Gramacy and Ludkovski 2018). With several
outputs, vectors and matrices run over all sites of the first output, then those of the second.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, epsilon, group_sums, namespace
from jaxcal.numerics.linalg import cholesky
from jaxcal.observations.family import Observations


class Replicates(NamedTuple):
    """The sufficient statistics of normal observations, each of variance noise / size.

    Attributes:
        count: The number of observations at each site.
        weight: The sum of their sizes, so that the site mean has variance noise / weight. It is 1
            where there is no observation.
        mean: Their mean, weighted by size.
        squares: Their sum of squares about that mean, weighted by size.
    """

    count: Float[Array, "sites q"]
    weight: Float[Array, "sites q"]
    mean: Float[Array, "sites q"]
    squares: Float[Array, "sites q"]

    @classmethod
    def of(cls, data: Observations, site: np.ndarray, sites: int) -> "Replicates":
        xp, sizes = namespace(data.y), data.observed * data.size
        count = group_sums(data.observed * 1.0, site, sites)
        weight = xp.where(count > 0, group_sums(sizes, site, sites), 1.0)
        mean = group_sums(sizes * data.y, site, sites) / weight
        return cls(count, weight, mean, group_sums(sizes * (data.y - mean[site]) ** 2, site, sites))

    @property
    def within_dof(self) -> Float[Array, "sites q"]:
        """The degrees of freedom of `squares`."""
        return (self.count - 1) * (self.count > 0)

    @property
    def observed(self) -> Bool[Array, " q*sites"]:
        """Which site means exist, output by output."""
        return (self.count > 0).T.ravel()

    def gaps(self, values: Float[Array, "sites q"]) -> Float[Array, " q*sites"]:
        """The site means less `values`, output by output; zero where there is no observation."""
        return jnp.where(self.count > 0, self.mean - values, 0.0).T.ravel()

    def covariance(self, prior: Array, noise: Float[Array, "sites q"]) -> Array:
        """The covariance of the site means, given the prior's and the rows' noise variances."""
        variances = (noise / self.weight).T.ravel()
        return data_covariance(prior, variances, self.observed, jitter(len(prior)))

    def loss(self, values: Array, prior: Array, noise: Float[Array, "sites q"]) -> Array:
        """Minus the log density of all the rows, when their mean is `values` plus the process.

        It is the density of the site means times that of the rows about them. It is exact when
        every size is 1, and otherwise up to a constant.
        """
        between = normal_loss(self.covariance(prior, noise), self.gaps(values))
        return between + self.within_sites_loss(noise)

    def within_sites_loss(self, noise: Float[Array, "sites q"]) -> Array:
        """The part of `loss` that is for the rows about their site's mean, with the constants."""
        within = self.squares / noise + self.within_dof * jnp.log(noise)
        constant = jnp.log(self.weight) + self.count * np.log(2 * np.pi)
        return jnp.sum(within + constant) / 2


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

    root: Float[Array, "n n"]
    weights: Float[Array, "n ..."]
    inverted: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, covariance: Array, y: Array, inverted: bool = False) -> "Regression":
        root = cholesky(covariance)
        return cls(linalg.inverse_root(root) if inverted else root, linalg.solve(root, y), inverted)

    def mean(self, cross: Float[Array, "n m"]) -> Float[Array, "m ..."]:
        """The posterior mean kᵀ Σ⁻¹ y."""
        return cross.T @ self.weights

    def variance(self, cross: Float[Array, "n m"], prior: Float[Array, " m"]) -> Float[Array, " m"]:
        """The prior variances less the diagonal of kᵀ Σ⁻¹ k. Rounding can make them negative."""
        return prior - (self.whiten(cross) ** 2).sum(axis=0)

    def covariance(self, cross: Array, prior: Array, other: Array | None = None) -> Array:
        """The prior covariance less kᵀ Σ⁻¹ k′, where k′ is `other`, or by default k."""
        whitened = self.whiten(cross)
        return prior - whitened.T @ (whitened if other is None else self.whiten(other))

    def leave_one_out(self) -> tuple[Float[Array, "n ..."], Float[Array, " n"]]:
        """Each datum less its prediction from the others, and the precision of that residual.

        They are (Σ⁻¹ y)ᵢ / (Σ⁻¹)ᵢᵢ and (Σ⁻¹)ᵢᵢ (Dubrule 1983), so nothing is refitted.
        """
        precision = (self._inverse_root() ** 2).sum(axis=0)
        return (self.weights.T / precision).T, precision

    def loss(self, y: Float[Array, " n"]) -> Float[Array, ""]:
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


def jitter(size: int) -> float:
    """The share of a variance that is added to it, so that a matrix of this size factorises."""
    return max(1e-12, size * epsilon())


def data_covariance(prior: Array, noise: Array, observed: Array, jitter: float) -> Array:
    """The prior covariance plus the noise variances, and `jitter` times its own diagonal.

    An unobserved datum is made standard normal and independent of the rest. With the value zero it
    then drops out of every result, and the shapes do not depend on which data are missing.
    """
    diagonal = jnp.where(observed, noise + jitter * jnp.diag(prior), 1.0)
    return jnp.where(observed[:, None] & observed, prior, 0.0) + jnp.diag(diagonal)


@jax.custom_jvp
def normal_loss(covariance: Float[Array, "n n"], y: Float[Array, " n"]) -> Float[Array, ""]:
    """`Regression.loss`, with the derivative ½ (Σ⁻¹ − Σ⁻¹ y yᵀ Σ⁻¹) in the covariance Σ."""
    return Regression.of(covariance, y).loss(y)


@normal_loss.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # One inverse; differentiating the Cholesky factor itself takes several solves of that size.
    fit = Regression.of(*primals)
    gradient = (fit.precision() - jnp.outer(fit.weights, fit.weights)) / 2
    return fit.loss(primals[1]), jnp.sum(gradient * tangents[0]) + fit.weights @ tangents[1]
