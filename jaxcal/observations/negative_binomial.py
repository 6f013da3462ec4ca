"""Negative binomial counts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxcal.numerics.arrays import Array, epsilon, namespace
from jaxcal.observations.family import COUNT_FLOOR, Family, Observations
from jaxcal.observations.model import Noise, ObservationModel, Table, check_positive, laid_over
from jaxcal.observations.settings import half_cauchy


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Noise):
    """Counts with variance mean + mean² / `concentration`."""

    concentration: Any = None

    def __post_init__(self) -> None:
        check_positive("concentration", self.concentration)

    def _over(self, x: np.ndarray, y: Table) -> ObservationModel:
        return laid_over(y, NegativeBinomialFamily(), "concentration", self.concentration)


class NegativeBinomialFamily(Family):
    """Variance mean + mean² / k, with concentration k = size / scale."""

    setting: ClassVar[str] = "concentration"
    power: ClassVar[int] = -1
    summed: ClassVar[int] = 1

    def scale_range(self) -> tuple[float, float]:
        """Below this range the gamma functions cancel to rounding error; it is Poisson there."""
        return epsilon() ** 0.4, 1e3

    def loss(self, y: Array, eta: Array, size: Array, scale: Array) -> Array:
        k = size / scale
        odds = eta - jnp.log(k)
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return y * jax.nn.softplus(-odds) + k * jax.nn.softplus(odds) - ways

    def variance(self, eta: Array, size: Array, scale: Array) -> Array:
        mean = self.mean(eta, size) + COUNT_FLOOR**2
        return mean + mean**2 * scale / size

    def moment_scale(self, data: Observations, eta: Array, dof: Array) -> Array:
        xp = namespace(data, eta)
        squares = data.observed * self.residual(data.y, eta, data.size) ** 2
        low, high = (xp.full(xp.shape(dof), np.log(end)) for end in self.scale_range())
        for _ in range(24):  # Pearson's statistic falls as the scale grows: bisect
            middle = (low + high) / 2
            pearson = xp.sum(squares / self.variance(eta, data.size, xp.exp(middle)), axis=0)
            low, high = xp.where(pearson > dof, xp.stack([middle, high]), xp.stack([low, middle]))
        return xp.exp(low)

    def draw(self, rng: np.random.Generator, mean: Array, size: Array) -> np.ndarray:
        return rng.poisson(rng.gamma(size, np.maximum(mean, 0) / size))

    def scale(self, setting: Array) -> Array:
        return namespace(setting).maximum(1 / setting, self.scale_range()[0])

    def default_prior(self, sd: float) -> Any:
        return half_cauchy(1.0, power=-2.0)
