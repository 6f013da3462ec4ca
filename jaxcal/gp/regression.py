"""Gaussian-process regression on replicated data, at a cost that depends on the sites alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcal.numerics.arrays import Array, epsilon, group_sums, namespace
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

    def gaps(self, values: Array) -> Array:
        """The site means less `values`, output by output; zero where there is no observation."""
        return jnp.where(self.count > 0, self.mean - values, 0.0).T.ravel()

    def covariance(self, prior: Array, noise: Array) -> Array:
        """Of the site means. An unobserved one is made standard and independent, to drop out."""
        seen = (self.count > 0).T.ravel()
        jitter = max(1e-12, len(prior) * epsilon()) * jnp.diag(prior)
        diagonal = jnp.where(seen, (noise / self.weight).T.ravel() + jitter, 1.0)
        return jnp.where(seen[:, None] & seen, prior, 0.0) + jnp.diag(diagonal)

    def loss(self, values: Array, prior: Array, noise: Array) -> Array:
        """Minus the log density of all the rows, given `(sites, q)` noise variances.

        It is exact when every size is 1, and otherwise up to a constant.
        """
        within = self.squares / noise + self.within_dof * jnp.log(noise)
        constant = jnp.log(self.weight) + self.count * np.log(2 * np.pi)
        between = normal_loss(self.covariance(prior, noise), self.gaps(values))
        return between + jnp.sum(within + constant) / 2


def cholesky(matrix: Array) -> Array:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


def inverse(root: Array) -> Array:
    """The inverse of root @ root.T."""
    half = solve_triangular(root, jnp.eye(len(root)), lower=True, trans="T")
    return half @ half.T


def _loss_from_root(root: Array, gaps: Array) -> tuple[Array, Array]:
    pull = cho_solve((root, True), gaps)
    return gaps @ pull / 2 + jnp.sum(jnp.log(jnp.diag(root))), pull


@jax.custom_jvp
def normal_loss(covariance: Array, gaps: Array) -> Array:
    """Minus the log density of `gaps`, up to a constant."""
    return _loss_from_root(cholesky(covariance), gaps)[0]


@normal_loss.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # One inverse; differentiating the Cholesky factor itself takes several solves of that size.
    root = cholesky(primals[0])
    loss, pull = _loss_from_root(root, primals[1])
    slope = (inverse(root) - jnp.outer(pull, pull)) / 2
    return loss, jnp.sum(slope * tangents[0]) + pull @ tangents[1]
