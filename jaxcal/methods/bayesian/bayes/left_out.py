"""Each observation's density given the others, when a Gaussian process ties them together.

With posterior mean m and variance v at its site, and noise variance σ², a value y has leverage
h = v / σ². Left out, it misses its prediction by (y − m) / (1 − h), whose variance is σ² / (1 − h).
Such densities serve for leave-one-out as independent ones do (Bürkner, Gabry and Vehtari 2021).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.gp.discrepancy import by_output
from jaxcal.inference.sampling.pointwise import BLOCK
from jaxcal.methods.bayesian.bayes.gp_likelihood import GPLikelihood
from jaxcal.numerics.arrays import Array, epsilon, in_blocks, to_host
from jaxcal.numerics.compiling import compiled
from jaxcal.observations.family import Observations
from jaxcal.results.pointwise import Pointwise


def with_discrepancy(
    likelihood: GPLikelihood,
    data: Observations,
    site: np.ndarray,
    values: Float[np.ndarray, "chains draws p"],
    seed: int,
) -> tuple[Pointwise]:
    flat, rng = np.concatenate(values), np.random.default_rng([seed, 3])

    def of_block(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        normals = rng.standard_normal((len(rows), likelihood.replicates.count.size))
        return to_host(_reality(likelihood, rows, normals))

    parts = in_blocks(of_block, flat, BLOCK)
    mean, variance, reality, noise = (part[:, site].astype(float) for part in parts)
    noise /= data.size
    kept = np.clip(1 - variance / noise, epsilon(), 1.0)
    logs = -((data.y - mean) ** 2 / (kept * noise) + np.log(2 * np.pi * noise / kept)) / 2
    pair = (logs, rng.normal(reality, np.sqrt(noise)))
    shape = values.shape[:2] + data.y.shape
    return (Pointwise(*(np.where(data.observed, one, np.nan).reshape(shape) for one in pair)),)


@compiled
def _reality(likelihood: GPLikelihood, rows: Array, normals: Array) -> tuple[Array, ...]:
    """At the sites: its mean, its variance and a draw; and the noise's variance."""

    def one(row: tuple[Array, Array]) -> tuple[Array, ...]:
        mean, covariance, noise = likelihood.at_sites(row[0])
        sizes, axes = jnp.linalg.eigh(covariance)  # it is singular, but for rounding error
        move = by_output(axes @ (jnp.sqrt(jnp.maximum(sizes, 0.0)) * row[1]), len(mean))
        return mean, by_output(jnp.diag(covariance), len(mean)), mean + move, noise

    return jax.lax.map(one, (rows, normals))
