import jax
import numpy as np
import pytest
from curves import BOX, X, growth, line, noisy, two_lines, vector, warned
from scipy import linalg, optimize, special, stats

import jaxcal as jc

ML = jc.MaximumLikelihood()
DESIGN = np.column_stack([np.ones(30), X])
COUNTS = np.random.default_rng(0).negative_binomial(4, 4 / (4 + np.exp(1 + 1.5 * X)))


def maximise(log_likelihood, start):
    options = {"xatol": 1e-10, "fatol": 1e-12, "maxiter": 5000}
    found = optimize.minimize(
        lambda v: -np.sum(log_likelihood(v)), start, method="Nelder-Mead", options=options
    )
    return found.x


def test_poisson_and_quasi_poisson_are_the_glm():
    theta = maximise(lambda v: stats.poisson.logpmf(COUNTS, np.exp(DESIGN @ v)), [1, 1])
    mean = np.exp(DESIGN @ theta)
    bread = np.linalg.inv(DESIGN.T * mean @ DESIGN)
    pearson = np.sum((COUNTS - mean) ** 2 / mean) / 28
    for noise, dispersion in [("poisson", pearson), (jc.noise.Poisson(dispersion=2), 2)]:
        fit = jc.calibrate(jc.Problem(growth, X, COUNTS, BOX, noise=noise), ML)
        np.testing.assert_allclose(vector(fit.estimate), theta, rtol=1e-6)
        np.testing.assert_allclose(
            vector(fit.stderr), (dispersion * np.diag(bread)) ** 0.5, rtol=1e-5
        )
        assert fit.diagnostics["dispersion"] == pytest.approx(dispersion)

    robust = jc.calibrate(
        jc.Problem(growth, X, COUNTS, BOX, noise="poisson"),
        jc.MaximumLikelihood(covariance="sandwich"),
    )
    leverage = mean * np.sum(DESIGN @ bread * DESIGN, axis=1)
    influence = DESIGN @ bread * ((COUNTS - mean) / np.sqrt(1 - leverage))[:, None]
    np.testing.assert_allclose(vector(robust.stderr), np.linalg.norm(influence, axis=0), rtol=1e-4)


def test_negative_binomial():
    def log_likelihood(v):
        return stats.nbinom.logpmf(COUNTS, v[2], v[2] / (v[2] + np.exp(DESIGN @ v[:2])))

    fit = jc.calibrate(jc.Problem(growth, X, COUNTS, BOX, noise="negative_binomial"), ML)
    found = [*vector(fit.estimate), fit.diagnostics["concentration"]]
    np.testing.assert_allclose(found, maximise(log_likelihood, [1, 1, 3]), rtol=1e-5)


def test_binomial():
    y = np.random.default_rng(1).binomial(12, special.expit(3 * X - 3))
    problem = jc.Problem(
        lambda x, p: 12 * jax.nn.sigmoid(line(x, p)), X, y, BOX, noise=jc.noise.Binomial(12)
    )
    expected = maximise(lambda v: stats.binom.logpmf(y, 12, special.expit(DESIGN @ v)), [0, 1])
    np.testing.assert_allclose(vector(jc.calibrate(problem, ML).estimate), expected, rtol=1e-6)


def test_lognormal_is_regression_on_logs():
    logs = noisy(1 + X, sd=0.5)
    fit = jc.calibrate(jc.Problem(growth, X, np.exp(logs), BOX, noise="lognormal"), ML)
    exact = stats.linregress(X, logs)
    assert (fit.estimate["b"], fit.stderr["b"]) == pytest.approx((exact.slope, exact.stderr))


def test_known_covariance_with_missing_values_is_generalised_least_squares():
    cov = np.array([[0.04, 0.05], [0.05, 0.09]])
    y = np.random.default_rng(2).multivariate_normal([0, 0], cov, 30) + two_lines(
        X, {"a": 1, "b": 2}
    )
    y = np.where(np.arange(60).reshape(30, 2) % 7 == 0, np.nan, y)
    fit = jc.calibrate(jc.Problem(two_lines, X, y, BOX, noise=jc.noise.Gaussian(cov=cov)), ML)
    seen = ~np.isnan(y.ravel())
    rows = np.stack([DESIGN, np.column_stack([-X, np.ones(30)])], axis=1).reshape(60, 2)[seen]
    precision = np.linalg.inv(linalg.block_diag(*[cov] * 30)[np.ix_(seen, seen)])
    covariance = np.linalg.inv(rows.T @ precision @ rows)
    expected = covariance @ rows.T @ precision @ y.ravel()[seen]
    np.testing.assert_allclose(vector(fit.estimate), expected, rtol=1e-6)
    np.testing.assert_allclose(vector(fit.stderr), np.diag(covariance) ** 0.5, rtol=1e-6)


def test_each_output_gets_its_own_sd():
    y = noisy(two_lines(X, {"a": 1, "b": 2}), sd=[0.01, 1])

    def log_likelihood(v):
        mean = np.column_stack([v[0] + v[1] * X, v[1] - v[0] * X])
        return stats.norm.logpdf(y, mean, np.exp(v[2:]))

    fit = jc.calibrate(jc.Problem(two_lines, X, y, BOX, output_weights=[1, 2]), ML)
    expected = maximise(log_likelihood, [1, 2, -4, 0])
    np.testing.assert_allclose(vector(fit.estimate), expected[:2], rtol=1e-6)
    assert fit.estimate["noise_sd[1]"] == pytest.approx(np.exp(expected[3]) * np.sqrt(30 / 29))
    assert warned(fit, "output_weights")


def test_a_wrong_noise_level_is_reported():
    problem = jc.Problem(growth, X, COUNTS, BOX, noise=jc.noise.Poisson(dispersion=1))
    assert warned(jc.calibrate(problem, ML), "too narrow")
