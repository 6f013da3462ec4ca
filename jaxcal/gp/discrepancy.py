"""The prior of a simulator's error: a Gaussian process per output, optionally orthogonal.

At θ*, the error b satisfies Σ_k Σ_j weight_jk G_jk b_k(z_j) = 0, where G is the simulator's
gradient at the nodes z. Conditioning the processes on that gives Plumlee's (2017) kernel
k(x, x′) − h(x)ᵀ H⁻¹ h(x′). Matrices run over all points of the first output, then the second's.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular

from jaxcal.gp.kernels import Kernel
from jaxcal.numerics.arrays import Array, epsilon


class DiscrepancyPrior(eqx.Module):
    kernels: tuple[Kernel, ...]
    sds: Array
    nodes: Array | None = None
    # (q, nodes, p), scaled so that H is the identity: h(x) is then k(x, nodes) @ loadings.
    loadings: Array | None = None

    def __init__(
        self,
        kernels: Sequence[Kernel],
        sds: Array,
        nodes: Array | None = None,
        weighted_gradient: Array | None = None,
    ) -> None:
        """`weighted_gradient` is weight × G, `(nodes, q, p)`. Without it, the prior is plain."""
        self.kernels, self.sds, self.nodes = tuple(kernels), jnp.asarray(sds), nodes
        if weighted_gradient is None:
            return
        loadings = _orthonormal(weighted_gradient.swapaxes(0, 1) * self.sds[:, None, None])
        gram = sum(a.T @ k(nodes) @ a for k, a in zip(self.kernels, loadings, strict=True))
        self.loadings = _whiten(loadings, gram) * self.sds[:, None, None]

    def __call__(self, x1: Array, x2: Array | None = None) -> Array:
        blocks = [sd**2 * k(x1, x2) for sd, k in zip(self.sds, self.kernels, strict=True)]
        plain = blocks[0] if len(blocks) == 1 else block_diag(*blocks)
        if self.loadings is None:
            return plain
        removed = self._removed(x1)
        return plain - removed @ (removed if x2 is None else self._removed(x2)).T

    def variance(self, x: Array) -> Array:
        plain = jnp.repeat(self.sds**2, len(x))
        return plain if self.loadings is None else plain - jnp.sum(self._removed(x) ** 2, axis=1)

    def _removed(self, x: Array) -> Array:
        pairs = zip(self.kernels, jnp.asarray(self.loadings), strict=True)
        return jnp.concatenate([kernel(x, self.nodes) @ loadings for kernel, loadings in pairs])


class ScaledPrior(eqx.Module):
    """Gu and Wang's (2018) process, which favours errors that are small at the sites.

    It is the plain one, conditioned on having seen zero at every site with noise of variance n / λ
    times its own.
    """

    plain: DiscrepancyPrior
    sites: Array
    root: Array

    def __init__(self, plain: DiscrepancyPrior, sites: Array, lambdas: Array) -> None:
        self.plain, self.sites = plain, sites
        noise = jnp.repeat(plain.sds**2 * len(sites) / lambdas, len(sites))
        self.root = jnp.linalg.cholesky(plain(sites) + jnp.diag(noise), symmetrize_input=False)

    def __call__(self, x1: Array, x2: Array | None = None) -> Array:
        removed = self._removed(x1)
        return self.plain(x1, x2) - removed.T @ (removed if x2 is None else self._removed(x2))

    def variance(self, x: Array) -> Array:
        return self.plain.variance(x) - jnp.sum(self._removed(x) ** 2, axis=0)

    def _removed(self, x: Array) -> Array:
        return solve_triangular(self.root, self.plain(self.sites, x), lower=True)


def _orthonormal(loadings: Array) -> Array:
    """The same constraints, of equal size and at right angles, whatever the parameters' units."""
    squares = jnp.sum(loadings**2, axis=(0, 1))
    loadings = loadings / jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
    return _whiten(loadings, jnp.einsum("kji,kjl->il", loadings, loadings))


def _whiten(loadings: Array, gram: Array) -> Array:
    # The ridge leaves a zero or repeated gradient as no constraint, where the inverse would fail.
    ridge = 1e2 * epsilon() * (1 + jnp.trace(gram)) * jnp.eye(len(gram))
    rows = loadings.reshape(-1, len(gram))
    root = jnp.linalg.cholesky(gram + ridge)
    return solve_triangular(root, rows.T, lower=True).T.reshape(loadings.shape)
