"""Likelihood families, shared by the smoother, maximum likelihood and prediction.

Each is a function of a latent value `eta` (the mean through the family's link), a known `size` per
observation (a precision, a number of trials or a concentration), and one `scale` that multiplies
the noise and is 1 when the noise is known. All are log-concave in `eta`.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from scipy import stats

from jaxcal.numerics.arrays import Array, epsilon, namespace

# Where a count likelihood floors its mean: an ODE state can dip below zero by the solver's error.
COUNT_FLOOR = 1e-9


class Observations(NamedTuple):
    """Data of one shape. Missing entries have `observed` false and a harmless `y`."""

    y: Array
    observed: Array
    size: Array


class Family(eqx.Module):
    counts: ClassVar[bool] = False

    def mean(self, eta: Array, size: Array) -> Array:
        """What the simulator predicts: the mean, or the median of a log-normal."""
        return namespace(eta).exp(eta)

    def link(self, mean: Array, size: Array) -> Array:
        xp = namespace(mean)
        return xp.log(xp.maximum(mean, COUNT_FLOOR))

    def slope(self, eta: Array, size: Array) -> Array:
        """∂ mean / ∂ eta."""
        return self.mean(eta, size)

    def guess(self, y: Array, size: Array) -> Array:
        """A finite `eta` from one observation alone."""
        return self.link(y + 0.5, size)

    def loss(self, y: Array, eta: Array, size: Array, scale: Array) -> Array:
        """Minus the log likelihood, or quasi-likelihood, up to terms in `y` and `size` alone."""
        raise NotImplementedError

    def residual(self, y: Array, eta: Array, size: Array) -> Array:
        return y - self.mean(eta, size)

    def variance(self, eta: Array, size: Array, scale: Array) -> Array:
        """The variance of `residual`."""
        raise NotImplementedError

    def information(self, eta: Array, size: Array, scale: Array) -> Array:
        """The Fisher information on `eta`."""
        return self.slope(eta, size) ** 2 / self.variance(eta, size, scale)

    def noise_sd(self, mean: Array, size: Array, scale: Array) -> Array:
        """The standard deviation of an observation."""
        return np.sqrt(self.variance(self.link(mean, size), size, scale))

    def moment_scale(self, data: Observations, eta: Array, dof: Array) -> Array:
        """Pearson's estimate of the scale, per column, on `freedom` degrees of freedom."""
        xp = namespace(data, eta)
        squares = self.residual(data.y, eta, data.size) ** 2 / self.variance(eta, data.size, 1.0)
        scale = xp.sum(data.observed * squares, axis=0) / dof
        return xp.maximum(scale, 1.0) if self.counts else scale

    def band(
        self, mean: Array, sd: Array, size: Array, scale: Array, tails: Array, dof: Array
    ) -> Array:
        """Quantiles `tails` of a new observation whose mean is uncertain by `sd`."""
        mean = np.maximum(mean, COUNT_FLOOR)
        excess = np.maximum((self.noise_sd(mean, size, scale) ** 2 + sd**2) / mean - 1, 1e-6)
        return stats.nbinom.ppf(tails, mean / excess, 1 / (1 + excess))

    def draw(self, rng: np.random.Generator, mean: Array, size: Array) -> np.ndarray:
        """Observations with known noise."""
        raise NotImplementedError


class Normal(Family):
    """Variance scale / size."""

    def mean(self, eta: Array, size: Array) -> Array:
        return eta

    def link(self, mean: Array, size: Array) -> Array:
        return mean

    def slope(self, eta: Array, size: Array) -> Array:
        return namespace(eta).ones_like(eta)

    def guess(self, y: Array, size: Array) -> Array:
        return self.link(y, size)

    def loss(self, y: Array, eta: Array, size: Array, scale: Array) -> Array:
        return ((self.residual(y, eta, size) * scale**-0.5) ** 2 * size + jnp.log(scale)) / 2

    def residual(self, y: Array, eta: Array, size: Array) -> Array:
        return self.link(y, size) - eta

    def variance(self, eta: Array, size: Array, scale: Array) -> Array:
        return namespace(eta).ones_like(eta) * scale / size

    def information(self, eta: Array, size: Array, scale: Array) -> Array:
        return 1 / self.variance(eta, size, scale)

    def band(
        self, mean: Array, sd: Array, size: Array, scale: Array, tails: Array, dof: Array
    ) -> Array:
        eta = self.link(mean, size)
        spread = np.sqrt(scale / size + (sd / self.slope(eta, size)) ** 2)
        return self.mean(eta + stats.t.ppf(tails, dof) * spread, size)

    def draw(self, rng: np.random.Generator, mean: Array, size: Array) -> np.ndarray:
        return self.mean(rng.normal(self.link(mean, size), size**-0.5), size)


class LogNormal(Normal):
    """Normal in log y."""

    def mean(self, eta: Array, size: Array) -> Array:
        return namespace(eta).exp(eta)

    def link(self, mean: Array, size: Array) -> Array:
        xp = namespace(mean)
        return xp.log(xp.maximum(mean, 1e-35))

    def slope(self, eta: Array, size: Array) -> Array:
        return self.mean(eta, size)

    def noise_sd(self, mean: Array, size: Array, scale: Array) -> Array:
        return mean * np.sqrt(np.exp(scale / size) * np.expm1(scale / size))


class Poisson(Family):
    """Variance mean × scale / size."""

    counts: ClassVar[bool] = True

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


class NegativeBinomial(Family):
    """Variance mean + mean² / k, with concentration k = size / scale."""

    counts: ClassVar[bool] = True

    @staticmethod
    def scale_range() -> tuple[float, float]:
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


class Binomial(Family):
    """`size` trials; the variance is `scale` times the binomial one."""

    counts: ClassVar[bool] = True

    def mean(self, eta: Array, size: Array) -> Array:
        xp = namespace(eta, size)
        return size * xp.exp(-xp.logaddexp(0.0, -eta))

    def link(self, mean: Array, size: Array) -> Array:
        return super().link(mean, size) - super().link(size - mean, size)

    def slope(self, eta: Array, size: Array) -> Array:
        return self.mean(eta, size) * self.mean(-eta, 1.0)

    def guess(self, y: Array, size: Array) -> Array:
        return self.link(y + 0.5, size + 1)

    def loss(self, y: Array, eta: Array, size: Array, scale: Array) -> Array:
        saturated = _x_log_x(y) + _x_log_x(size - y) - _x_log_x(size)
        half_deviance = saturated + y * jax.nn.softplus(-eta) + (size - y) * jax.nn.softplus(eta)
        return half_deviance / scale + jnp.log(scale) / 2

    def variance(self, eta: Array, size: Array, scale: Array) -> Array:
        return (self.slope(eta, size) + COUNT_FLOOR**2) * scale

    def band(
        self, mean: Array, sd: Array, size: Array, scale: Array, tails: Array, dof: Array
    ) -> Array:
        # A beta-binomial with the same mean and variance.
        share = np.clip(mean / size, COUNT_FLOOR, 1 - COUNT_FLOOR)
        inflation = scale + sd**2 / (size * share * (1 - share))
        correlation = np.clip((inflation - 1) / np.maximum(size - 1, 1), 1e-9, 1 - 1e-6)
        total = 1 / correlation - 1
        return _beta_binomial_quantiles(tails, size, share * total, (1 - share) * total)

    def draw(self, rng: np.random.Generator, mean: Array, size: Array) -> np.ndarray:
        return rng.binomial(size.astype(np.int64), np.clip(mean / size, 0, 1))


class ChiSquare(Family):
    """A sample variance on `size` degrees of freedom."""

    def guess(self, y: Array, size: Array) -> Array:
        return jnp.log(y)

    def loss(self, y: Array, eta: Array, size: Array, scale: Array) -> Array:
        gap = jnp.log(y) - eta
        return size / 2 * (jnp.expm1(gap) - gap)

    def information(self, eta: Array, size: Array, scale: Array) -> Array:
        return size / 2 * jnp.ones_like(eta)


def _x_log_x(x: Array) -> Array:
    """x log x, with a zero slope at zero so that derivatives in the data stay finite."""
    return xlogy(x, jnp.where(x > 0, x, 1.0))


def _beta_binomial_quantiles(tails: Array, trials: Array, a: Array, b: Array) -> Array:
    if np.max(trials) > 2000:  # too many outcomes to sum; the count is then nearly a scaled beta
        shrink = np.maximum(trials - 1, 1e-6) / (a + b + trials)
        return np.round(trials * stats.beta.ppf(tails, a * shrink, b * shrink))
    outcomes = np.arange(np.max(trials))
    below = np.cumsum(stats.betabinom.pmf(outcomes, *(v[..., None] for v in (trials, a, b))), -1)
    return np.sum(below < tails[..., None], axis=-1).astype(float)
