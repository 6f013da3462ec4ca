"""Kriging of sample means, each with its own simulation variance as its nugget."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.gp.kriging import TrendKernel
from jaxcal.gp.regression import Regression, data_covariance, normal_loss
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, GradientObjective
from jaxcal.numerics.optimise.driver import Plan, minimise
from jaxcal.numerics.optimise.optax_descents import LBFGS

# In spreads of the values. A trend this free is as good as flat, which makes the likelihood REML's.
_TREND_SD = 10.0
_PRIOR_SD, _MAX_STEPS = 1.5, 60


class Samples(GradientObjective):
    """One response. There are more rows than points so far, so that adding one compiles nothing.

    Its hyperparameters are the logarithms of the length scales and of the amplitude.
    """

    points: Array
    used: Array
    values: Array  # with mean about 0 and spread about 1
    nuggets: Array

    def covariance(self, hyper: Array) -> Array:
        prior = _prior(hyper, self.points, self.points)
        return data_covariance(prior, self.nuggets, self.used, 100 * epsilon())

    def loss(self, hyper: Array) -> Array:
        fit = normal_loss(self.covariance(hyper), self.used * self.values)
        return fit + jnp.sum(hyper**2) / (2 * _PRIOR_SD**2)

    def count(self) -> Array:
        return jnp.sum(self.used)


class Kriged(eqx.Module):
    points: Array
    used: Array
    hyper: Array
    regression: Regression
    residuals: Array  # each value less its prediction from the others
    precision: Array  # of those residuals

    def mean(self, at: Array) -> Array:
        return self.regression.mean(self._cross(at))

    def error(self, at: Array, kind: str) -> Array:
        """The variance of `mean`: by the model, or from how far leaving out each point moves it."""
        fit, cross = self.regression, self._cross(at)
        own = jnp.maximum(fit.variance(cross, _prior(self.hyper, at[None], at[None])[0, 0]), 0.0)
        count, moves = jnp.sum(self.used), fit.whiten(cross) @ fit.root * self.residuals
        jackknife = (count - 1) / count * (moves @ moves - jnp.sum(moves) ** 2 / count)
        errors = {"kriging": own, "jackknife": jackknife, "rmse": moves @ moves / count}
        return jnp.maximum(own, jackknife) if kind == "max" else errors[kind]

    def _cross(self, at: Array) -> Array:
        return self.used * _prior(self.hyper, at[None], self.points)[0]


def _prior(hyper: Array, a: Array, b: Array) -> Array:
    amplitude = jnp.exp(hyper[-1])
    return amplitude**2 * TrendKernel(jnp.exp(hyper[:-1]), _TREND_SD / amplitude)(a, b)


@compiled
def fit_each(points: Array, used: Array, values: Array, nuggets: Array, starts: Array) -> Kriged:
    """A model for each row of `values`, stacked."""
    count = points.shape[1]
    box = Box(np.log([*[0.05] * count, 1e-3]), np.log([*[20.0] * count, 1e2]))

    def fit(row: tuple[Array, Array, Array]) -> Kriged:
        samples = Samples(points, used, *row[:2])
        plan = Plan(box, row[2][None], 0, 1, True, _MAX_STEPS)
        hyper = minimise(samples, plan, LBFGS(1e-3)).point
        regression = Regression.of(samples.covariance(hyper), used * samples.values, inverted=True)
        return Kriged(points, used, hyper, regression, *regression.leave_one_out())

    return jax.lax.map(fit, (values, nuggets, starts))


def validate(models: Kriged, nuggets: np.ndarray, spreads: np.ndarray) -> dict[str, np.ndarray]:
    """By response: the mean, mean square and mean standardised square of leave-one-out changes."""
    used = models.used[0]
    precision = models.precision[:, used]
    share = np.maximum(1 - nuggets[:, used] * precision, 1e-12)  # of a miss that is not noise
    changes = models.residuals[:, used] * share
    return {
        "acve": spreads * changes.mean(axis=1),
        "mse": spreads**2 * np.mean(changes**2, axis=1),
        "ascve": np.mean(changes**2 * precision / share, axis=1),
    }
