"""The prior of a simulator's error: a Gaussian process per output, optionally orthogonal.

At θ*, the error b satisfies Σ_k Σ_j weight_jk G_jk b_k(z_j) = 0, where G is the simulator's
gradient at the nodes z. Conditioning the processes on that gives Plumlee's (2017) kernel
k(x, x′) − h(x)ᵀ H⁻¹ h(x′). Matrices run over all points of the first output, then the second's.
"""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from jaxcal.gp.kernels import Kernel
from jaxcal.gp.regression import Regression, Replicates
from jaxcal.numerics import linalg
from jaxcal.numerics.arrays import Array, epsilon


class DiscrepancyPrior(eqx.Module):
    """Independent processes of mean zero, which may be conditioned on orthogonality.

    Attributes:
        kernels, sds: Each output's correlation function and standard deviation.
        nodes: The quadrature nodes z.
        loadings: The constraints, scaled so that H is the identity. Then h(x) is
            k(x, nodes) @ loadings. They are None for a plain prior.
    """

    kernels: tuple[Kernel, ...]
    sds: Float[Array, " q"]
    nodes: Float[Array, "nodes d"] | None = None
    loadings: Float[Array, "q nodes p"] | None = None

    def __init__(
        self,
        kernels: Sequence[Kernel],
        sds: Float[Array, " q"],
        nodes: Array | None = None,
        weighted_gradient: Float[Array, "nodes q p"] | None = None,
    ) -> None:
        """`weighted_gradient` is weight × G. Without it, the prior is plain."""
        self.kernels, self.sds, self.nodes = tuple(kernels), jnp.asarray(sds), nodes
        if weighted_gradient is None:
            return
        loadings = _orthonormal(weighted_gradient.swapaxes(0, 1) * self.sds[:, None, None])
        gram = sum(a.T @ k(nodes) @ a for k, a in zip(self.kernels, loadings, strict=True))
        self.loadings = _whiten(loadings, gram) * self.sds[:, None, None]

    def __call__(self, x1: Array, x2: Array | None = None) -> Float[Array, "q*n1 q*n2"]:
        blocks = [sd**2 * k(x1, x2) for sd, k in zip(self.sds, self.kernels, strict=True)]
        plain = blocks[0] if len(blocks) == 1 else block_diag(*blocks)
        if self.loadings is None:
            return plain
        removed = self.removed(x1)
        return plain - removed @ (removed if x2 is None else self.removed(x2)).T

    def variance(self, x: Array) -> Float[Array, " q*n"]:
        plain = jnp.repeat(self.sds**2, len(x))
        return plain if self.loadings is None else plain - jnp.sum(self.removed(x) ** 2, axis=1)

    def removed(self, x: Array) -> Float[Array, "q*n p"]:
        """h(x), whose outer product is the covariance that orthogonality removes."""
        pairs = zip(self.kernels, jnp.asarray(self.loadings), strict=True)
        return jnp.concatenate([kernel(x, self.nodes) @ loadings for kernel, loadings in pairs])


class DiscrepancyPosterior(eqx.Module):
    """The discrepancy given noisy values at the sites. It can serve as a prior in its turn."""

    prior: "DiscrepancyPrior | DiscrepancyPosterior"
    sites: Array
    observed: Bool[Array, " q*sites"]
    regression: Regression

    @classmethod
    def of(cls, sites: Array, data: Replicates, values: Array, prior: Any, noise: Array) -> Self:
        """Condition on the site means less the simulator's `values`, given the noise variances."""
        regression = Regression.of(data.covariance(prior(sites), noise), data.gaps(values))
        return cls(prior, sites, data.observed, regression)

    def __call__(self, x1: Array, x2: Array | None = None) -> Float[Array, "q*n1 q*n2"]:
        other = None if x2 is None else self._cross(x2)
        return self.regression.covariance(self._cross(x1), self.prior(x1, x2), other)

    def variance(self, x: Array) -> Float[Array, " q*n"]:
        return self.regression.variance(self._cross(x), self.prior.variance(x))

    def moments(self, x: Array) -> tuple[Float[Array, "n q ..."], Float[Array, "n q"]]:
        """The posterior mean and variance, with a row per point and a column per output."""
        cross = self._cross(x)
        variance = self.regression.variance(cross, self.prior.variance(x))
        return by_output(self.regression.mean(cross), len(x)), by_output(variance, len(x))

    def _cross(self, x: Array) -> Float[Array, "q*sites q*n"]:
        """The prior covariance of the observed site means with the discrepancy at x."""
        return self.observed[:, None] * self.prior(self.sites, x)


def scaled_prior(plain: DiscrepancyPrior, sites: Array, lambdas: Array) -> DiscrepancyPosterior:
    """Gu and Wang's (2018) process, which favours errors that are small at the sites.

    It is the plain one, conditioned on having seen zero at every site with noise of variance n / λ
    times its own.
    """
    noise = jnp.repeat(plain.sds**2 * len(sites) / lambdas, len(sites))
    regression = Regression(linalg.cholesky(plain(sites) + jnp.diag(noise)), np.zeros(len(noise)))
    return DiscrepancyPosterior(plain, sites, np.ones(len(noise), bool), regression)


def by_output(stacked: Float[Array, "q*n ..."], n: int) -> Float[Array, "n q ..."]:
    """Rearrange rows that run over the n points of each output in turn, to a row per point."""
    return stacked.reshape(-1, n, *stacked.shape[1:]).swapaxes(0, 1)


def _orthonormal(loadings: Array) -> Array:
    """The same constraints, of equal size and at right angles, whatever the parameters' units."""
    squares = jnp.sum(loadings**2, axis=(0, 1))
    loadings = loadings / jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
    return _whiten(loadings, jnp.einsum("kji,kjl->il", loadings, loadings))


def _whiten(loadings: Array, gram: Array) -> Array:
    """Recombine the constraints so that their Gram matrix `gram` becomes the identity."""
    # The ridge leaves a zero or repeated gradient as no constraint, where the inverse would fail.
    ridge = 1e2 * epsilon() * (1 + jnp.trace(gram)) * jnp.eye(len(gram))
    columns = loadings.reshape(-1, len(gram)).T
    return linalg.whiten(linalg.cholesky(gram + ridge), columns).T.reshape(loadings.shape)
