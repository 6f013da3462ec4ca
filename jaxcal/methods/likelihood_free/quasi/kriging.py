"""Kriging of sample means, each with its own simulation variance as its nugget.

This is stochastic kriging (Ankenman, Nelson and Staum 2010). A response is a statistic's mean, or
an entry of the statistics' variance matrix, as a function of the parameters in the unit cube.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcal.gp.kriging import TrendKernel
from jaxcal.gp.regression import Regression, data_covariance, normal_loss
from jaxcal.numerics.arrays import Array, epsilon
from jaxcal.numerics.compiling import compiled
from jaxcal.numerics.optimise.descent import Box, GradientObjective
from jaxcal.numerics.optimise.driver import Plan, minimise
from jaxcal.numerics.optimise.optax_descents import LBFGS

# In standard deviations of the values. A trend this free is as good as flat, which makes the
# likelihood the restricted one (REML).
_TREND_SD = 10.0
_PRIOR_SD, _MAX_STEPS = 1.5, 60


class Samples(GradientObjective):
    """The marginal likelihood of one response, whose values have mean 0 and variance about 1.

    Its hyperparameters are the logarithms of the length scales and of the amplitude. There are more
    rows than points so far, so that adding a point compiles nothing; `used` marks the real ones.
    """

    points: Float[Array, "n p"]
    used: Bool[Array, " n"]
    values: Float[Array, " n"]
    nuggets: Float[Array, " n"]

    def covariance(self, hyper: Array) -> Array:
        prior = _prior(hyper, self.points, self.points)
        return data_covariance(prior, self.nuggets, self.used, 100 * epsilon())

    def loss(self, hyper: Array) -> Array:
        fit = normal_loss(self.covariance(hyper), self.used * self.values)
        return fit + jnp.sum(hyper**2) / (2 * _PRIOR_SD**2)

    def count(self) -> Array:
        return jnp.sum(self.used)


class Kriged(eqx.Module):
    """One fitted response, with its leave-one-out residuals and their precisions."""

    points: Float[Array, "n p"]
    used: Bool[Array, " n"]
    hyper: Float[Array, " p+1"]
    regression: Regression
    residuals: Float[Array, " n"]
    precision: Float[Array, " n"]

    def mean(self, at: Array) -> Array:
        return self.regression.mean(self._cross(at))

    def error(self, at: Array, kind: str) -> Array:
        """An estimate of the squared error of `mean`.

        "kriging" is the model's own variance. "rmse" is the mean square of the changes in the
        prediction as each point is left out, and "jackknife" their jackknife variance. "max" is the
        larger of "kriging" and "jackknife".
        """
        fit, cross = self.regression, self._cross(at)
        own = jnp.maximum(fit.variance(cross, _prior(self.hyper, at[None], at[None])[0, 0]), 0.0)
        # Leaving out a point changes the prediction by its kriging weight times its residual.
        count, changes = jnp.sum(self.used), fit.whiten(cross) @ fit.root * self.residuals
        jackknife = (count - 1) / count * (changes @ changes - jnp.sum(changes) ** 2 / count)
        errors = {"kriging": own, "jackknife": jackknife, "rmse": changes @ changes / count}
        return jnp.maximum(own, jackknife) if kind == "max" else errors[kind]

    def _cross(self, at: Array) -> Array:
        return self.used * _prior(self.hyper, at[None], self.points)[0]


def _prior(hyper: Array, a: Array, b: Array) -> Array:
    amplitude = jnp.exp(hyper[-1])
    return amplitude**2 * TrendKernel(jnp.exp(hyper[:-1]), _TREND_SD / amplitude)(a, b)


@compiled
def fit_each(points: Array, used: Array, values: Array, nuggets: Array, starts: Array) -> Kriged:
    """Fit a model to each row of `values`, starting from that row of `starts`, and stack them."""
    count = points.shape[1]
    box = Box(np.log([*[0.05] * count, 1e-3]), np.log([*[20.0] * count, 1e2]))

    def fit(row: tuple[Array, Array, Array]) -> Kriged:
        samples = Samples(points, used, *row[:2])
        plan = Plan(box, row[2][None], 0, 1, True, _MAX_STEPS)
        hyper = minimise(samples, plan, LBFGS(1e-3)).point
        regression = Regression.of(samples.covariance(hyper), used * samples.values, inverted=True)
        return Kriged(points, used, hyper, regression, *regression.leave_one_out())

    return jax.lax.map(fit, (values, nuggets, starts))


def validate(models: Kriged, nuggets: np.ndarray, sds: np.ndarray) -> dict[str, np.ndarray]:
    """Cross-validate each response, by the change in its fit at a point when that is left out.

    "acve" is the mean change, "mse" its mean square, and "ascve" the mean square over the kriging
    variance, which is near 1 for a sound model. `sds` restores the responses' units.
    """
    used = models.used[0]
    precision = models.precision[:, used]
    share = np.maximum(1 - nuggets[:, used] * precision, 1e-12)  # of a residual, less noise
    changes = models.residuals[:, used] * share
    return {
        "acve": sds * changes.mean(axis=1),
        "mse": sds**2 * np.mean(changes**2, axis=1),
        "ascve": np.mean(changes**2 * precision / share, axis=1),
    }
