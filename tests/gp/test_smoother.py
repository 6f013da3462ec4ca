import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcal as jc
from jaxcal.gp.laplace import Laplace, LatentModel
from jaxcal.gp.smoother import Layout, Smoother
from jaxcal.observations.family import Observations
from jaxcal.observations.gaussian import NormalFamily
from jaxcal.observations.poisson import PoissonFamily

X = np.linspace(0, 1, 12)
GRAM = np.asarray(jc.kernels.Matern32(0.3)(X))
smooth = eqx.filter_jit(lambda smoother, data: smoother(data))
laplace = eqx.filter_jit(lambda model: Laplace(model))


def observations(y, size=1.0):
    return Observations(np.asarray(y, float), np.ones(len(y), bool), np.full(len(y), size))


def latent_model(family, y, scale=1.0, offset=0.0):
    root = np.linalg.cholesky(GRAM)
    return LatentModel(family, observations(y), np.arange(12), scale, offset, root)


def fitted(family, x, y, size=1.0, rank=200, **options):
    layout = Layout(jc.kernels.Matern52(), *np.unique(x, return_inverse=True), rank)
    return smooth(Smoother(layout, family, True, **options), observations(y, size)), layout


def test_gaussian_evidence_and_cross_validation_are_exact():
    y, noisy = np.sin(5 * X), GRAM + 0.1 * np.eye(12)
    posterior = laplace(latent_model(NormalFamily(), y, scale=0.1))
    constant = 6 * np.log(2 * np.pi)
    evidence = stats.multivariate_normal(cov=noisy).logpdf(y)
    assert posterior.marginal_loss() + constant == pytest.approx(-evidence)
    without = [
        stats.multivariate_normal(cov=noisy[np.ix_(rest, rest)]).logpdf(y[rest])
        for rest in ~np.eye(12, dtype=bool)
    ]
    assert posterior.held_out_loss() + constant == pytest.approx(np.sum(without) - 12 * evidence)


@pytest.mark.parametrize("largest", [9, 2_000_000])
def test_poisson_mode_is_kernel_poisson_regression(largest):
    y = np.array([0, 0, 1, 4, 6, largest, 7, 3, 0, 2, 1, 0], float)
    posterior = laplace(latent_model(PoissonFamily(), y, offset=0.5))
    coefficients = np.linalg.solve(np.linalg.cholesky(GRAM).T, posterior.coefficients)
    slope = jax.grad(jc.objectives.kernel_poisson)(coefficients, 0.5, GRAM, y, 1 / 24)
    np.testing.assert_allclose(slope, 0, atol=1e-7)


def test_kernel_poisson_is_the_papers_objective():
    y = np.arange(12.0)

    def paper(a):
        return np.mean(np.exp(1 + GRAM @ a) - y * (1 + GRAM @ a)) + 0.1 * a @ GRAM @ a

    a = np.random.default_rng(0).normal(size=12) / 5
    ours = jax.grad(jc.objectives.kernel_poisson)(a, 1.0, GRAM, y, 0.1)
    np.testing.assert_allclose(ours, optimize.approx_fprime(a, paper), atol=1e-5)


def test_posterior_matches_dense_gp_regression():
    x = np.repeat(X, 2)
    y = np.random.default_rng(1).normal(np.sin(5 * x), 0.1)
    fit, layout = fitted(NormalFamily(), x, y)
    new, loadings = np.linspace(-0.1, 1.1, 7), np.random.default_rng(2).normal(size=(7, 2))

    def prior(a, b):
        intercept, slope = fit.basis.trend_sds**2
        trend = intercept + slope * np.outer(a - 0.5, b - 0.5)
        return np.asarray(fit.basis.amplitude**2 * fit.basis.kernel(a, b) + trend)

    gain = np.linalg.solve(prior(x, x) + fit.scale * np.eye(24), prior(x, new)).T
    covariance = prior(new, new) - gain @ prior(x, new)
    mean, variance = fit.moments(layout.to_unit(new))
    np.testing.assert_allclose(mean, fit.offset + gain @ (y - fit.offset), atol=1e-6)
    np.testing.assert_allclose(variance, np.diag(covariance), rtol=1e-4)
    functionals, _ = fit.functionals(layout.to_unit(new), loadings, layout.sites)
    np.testing.assert_allclose(functionals, loadings.T @ covariance @ loadings, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"cross_validate": True}])
def test_low_rank_smoother_recovers_the_mean_and_the_noise(options):
    rng = np.random.default_rng(3)
    x = rng.uniform(size=1500)
    fit, layout = fitted(NormalFamily(), x, rng.normal(np.sin(8 * x), 0.3), rank=30, **options)
    mean, variance = fit.moments(layout.to_unit(X))
    assert fit.factor.shape == (32, 32)
    assert np.all(np.abs(mean - np.sin(8 * X)) < 4 * np.sqrt(variance))
    assert np.max(variance) < 0.1**2
    assert fit.scale == pytest.approx(0.09, rel=4 * np.sqrt(2 / 1500))


def test_large_overdispersed_counts_are_not_interpolated():
    x = np.linspace(0, 1, 100)
    mean = 5000 * np.exp(-8 * (x - 0.4) ** 2)
    y = np.random.default_rng(4).negative_binomial(mean / 59, 1 / 60)
    fit, _ = fitted(PoissonFamily(), x, y)
    assert fit.dof > 85
    assert fit.scale == pytest.approx(60, rel=3 * np.sqrt(2 / 90))
    pearson = np.sum((y - np.exp(fit.at_sites)) ** 2 / np.exp(fit.at_sites)) / fit.dof
    assert fit.scale == pytest.approx(float(pearson), rel=1e-3)
