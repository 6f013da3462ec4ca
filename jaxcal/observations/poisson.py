"""Poisson counts, which may be overdispersed."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxcal.numerics.arrays import Array, namespace
from jaxcal.observations.family import COUNT_FLOOR, Family, special
from jaxcal.observations.model import Noise, ObservationModel, Table, check_positive, laid_over
from jaxcal.observations.negative_binomial import NegativeBinomialFamily
from jaxcal.observations.settings import half_cauchy

# Closer to Poisson than this, the negative binomial's gamma functions cancel to rounding error.
_LEAST_EXCESS = 1e-4


@dataclass(frozen=True, eq=False)
class Poisson(Noise):
    """Counts with variance `dispersion` × mean. An estimated dispersion is never below 1."""

    dispersion: Any = None

    def __post_init__(self) -> None:
        check_positive("dispersion", self.dispersion)

    def _over(self, x: np.ndarray, y: Table) -> ObservationModel:
        return laid_over(y, PoissonFamily(), "dispersion", self.dispersion)


class PoissonFamily(Family):
    """Variance mean × scale / size."""

    is_quasi: ClassVar[bool] = True

    def loss(self, y: Array, eta: Array, size: Array, scale: Array) -> Array:
        gap = jnp.log(jnp.where(y > 0, y, 1.0)) - eta  # this form keeps its digits at large counts
        half_deviance = jnp.where(y > 0, y * (gap + jnp.expm1(-gap)), jnp.exp(eta) - y * eta)
        return half_deviance * size / scale + jnp.log(scale) / 2

    def variance(self, eta: Array, size: Array, scale: Array) -> Array:
        return (self.mean(eta, size) + COUNT_FLOOR**2) * scale / size

    def draw(self, rng: np.random.Generator, mean: Array, size: Array) -> np.ndarray:
        # A gamma mixture gives whole counts with variance mean / size.
        excess = np.maximum(1 / size - 1, 1e-12)
        return rng.poisson(rng.gamma(np.maximum(mean, 0) / excess, excess))

    def constant(self, y: Array, size: Array) -> Array:
        """Exact at a dispersion of 1, and otherwise that of Efron's (1986) double Poisson law."""
        return x_log_x(y) - y - special(y).gammaln(y + 1) + namespace(size).log(size) / 2

    def log_density(self, y: Array, mean: Array, size: Array, setting: Array | None) -> Array:
        """A sampled dispersion is that of the negative binomial law with the same variance."""
        if setting is None:
            return super().log_density(y, mean, size, None)
        eta = self.link(mean, size)
        concentration = jnp.exp(eta) / jnp.maximum(setting - 1, _LEAST_EXCESS)
        return -NegativeBinomialFamily().loss(y, eta, concentration, 1.0)

    def default_prior(self, sd: float) -> Any:
        return half_cauchy(1.0, power=2.0, shift=1.0)


def x_log_x(x: Array) -> Array:
    """x log x, with a zero slope at zero so that derivatives in the data stay finite."""
    return special(x).xlogy(x, namespace(x).where(x > 0, x, 1.0))
