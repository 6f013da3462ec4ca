import numpy as np
import pytest
from scipy import stats

from jaxcal.observations.binomial import BinomialFamily
from jaxcal.observations.gaussian import NormalFamily
from jaxcal.observations.lognormal import LogNormalFamily
from jaxcal.observations.negative_binomial import NegativeBinomialFamily
from jaxcal.observations.poisson import PoissonFamily
from jaxcal.observations.student_t import StudentFamily

MEAN = np.array([0.5, 4.0, 15.0])
# Each family, a size, and SciPy's distribution for that size at a given mean.
CASES = [
    (NormalFamily(), 4.0, lambda m: stats.norm(m, 0.5)),
    (LogNormalFamily(), 4.0, lambda m: stats.lognorm(0.5, scale=m)),
    (PoissonFamily(), 1.0, stats.poisson),
    (NegativeBinomialFamily(), 3.0, lambda m: stats.nbinom(3, 3 / (3 + m))),
    (BinomialFamily(), 20.0, lambda m: stats.binom(20, m / 20)),
    (StudentFamily(np.array(5.0)), 4.0, lambda m: stats.t(5, m, 0.5)),
]
each_family = pytest.mark.parametrize(("family", "size", "law"), CASES)


@each_family
def test_loss_is_the_log_likelihood(family, size, law):
    y = np.array([0.0 if family.counts else 1.0, 3.0, 20.0])
    density = law(MEAN).logpmf if family.counts else law(MEAN).logpdf
    np.testing.assert_allclose(family.log_density(y, MEAN, size, None), density(y), rtol=1e-9)


@each_family
def test_sd_and_quantiles(family, size, law):
    sizes, tails = np.full(3, size), np.array([[0.025], [0.975]])
    np.testing.assert_allclose(family.noise_sd(MEAN, sizes, 1.0), law(MEAN).std(), rtol=1e-9)
    band = family.band(MEAN, 0 * MEAN, sizes, 1.0, tails, np.inf)
    np.testing.assert_allclose(band, law(MEAN).ppf(tails), rtol=1e-9)


@each_family
def test_draws(family, size, law):
    count = 20_000
    draws = family.draw(np.random.default_rng(0), np.full(count, 4.0), np.full(count, size))
    for value in (3, 5):
        assert np.mean(draws <= value) == pytest.approx(law(4.0).cdf(value), abs=2 / count**0.5)


def test_binomial_band_with_many_trials():
    band = BinomialFamily().band(
        np.array([3e5]), np.zeros(1), np.array([1e6]), 1.0, np.array([[0.025], [0.975]]), np.inf
    )
    np.testing.assert_allclose(band.ravel(), stats.binom(10**6, 0.3).interval(0.95), atol=3)
