"""Noise as a function, heavy tails, censoring and running totals, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from curves import BOX, X, growth, line, noisy, vector, warned
from saved import assert_reloads
from scipy import optimize, stats

import jaxcal as jc
from jaxcal.noise import Censored, Cumulative, StudentT
from jaxcal.problem.spec import spec_of

MEANS = np.array([0.5, 3.0, 6.0, 9.0, 30.0, 1e-3])
Y = np.array([1.0, np.nan, 5.0, 12.0, 2.0, 11.0])
NOISES = [
    (jc.noise.Gaussian(2), stats.norm(MEANS, 2)),
    (jc.noise.LogNormal(0.5), stats.lognorm(0.5, scale=MEANS)),
    (StudentT(3, scale=2), stats.t(3, MEANS, 2)),
    ("poisson", stats.poisson(MEANS)),
    (jc.noise.NegativeBinomial(4), stats.nbinom(4, 4 / (4 + MEANS))),
    (jc.noise.Binomial(40), stats.binom(40, MEANS / 40)),
    (lambda mean, p: dist.Gamma(2, 1 / mean**0.1), stats.gamma(2, scale=MEANS**0.1)),
    (lambda mean, p: dist.Poisson(mean), stats.poisson(MEANS)),
]


def scaled(x, p):
    return p["k"] * x


@pytest.mark.parametrize(("noise", "law"), NOISES)
def test_a_censored_value_adds_the_probability_of_its_tail(noise, law):
    is_count = hasattr(law.dist, "logpmf")
    inside = (law.logpmf if is_count else law.logpdf)(Y)
    expected = np.nansum(
        np.where(Y <= 2, law.logcdf(2), np.where(Y >= 10, law.logsf(10 - is_count), inside))
    )
    problem = jc.Problem(scaled, MEANS, Y, {"k": (0, 2)}, noise=Censored(noise, lower=2, upper=10))
    density = jax.jit(jax.value_and_grad(jc.log_density(problem)))
    (found, gradient), (above, _) = density({"k": 1.0}), density({"k": 1 + 1e-5})
    assert found == pytest.approx(expected, rel=1e-7)
    assert gradient["k"] == pytest.approx(float(above - found) / 1e-5, rel=1e-3)


def maximised(log_likelihood, start):
    best = optimize.minimize(lambda v: -log_likelihood(*v), start, method="Nelder-Mead", tol=1e-10)
    return best.x, -best.fun


def test_heavy_tails_shrug_off_outliers():
    y = noisy(1 + 2 * X) + 20 * np.isin(np.arange(30), [3, 27])
    fit = jc.calibrate(jc.Problem(line, X, y, BOX, noise=StudentT()), jc.MaximumLikelihood())
    best, highest = maximised(
        lambda a, b, s: stats.t(4, a + b * X, abs(s)).logpdf(y).sum(), [1, 2, 0.2]
    )
    np.testing.assert_allclose(vector(fit.estimate, ["a", "b", "noise_scale"]), best, rtol=1e-5)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(highest)
    assert not fit.warnings
    assert_reloads(fit, line, X)


def gamma_noise(mean, p):
    return dist.Gamma(p["shape"], p["shape"] / mean)


def test_a_noise_function_reads_parameters_of_its_own(tmp_path):
    y = np.random.default_rng(0).gamma(20, np.exp(1 + X) / 20)
    y[4], seen = np.nan, np.arange(30) != 4
    problem = jc.Problem(growth, X, y, BOX | {"shape": jc.Parameter(log=True)}, noise=gamma_noise)
    fit = jc.calibrate(problem)

    def by_hand(a, b, shape):
        return stats.gamma(shape, scale=np.exp(a + b * X) / shape).logpdf(y)[seen].sum()

    best, highest = maximised(by_hand, [1, 1, 20])
    np.testing.assert_allclose(vector(fit.estimate, ["a", "b", "shape"]), best, rtol=1e-5)
    assert fit.diagnostics["aic"] == pytest.approx(6 - 2 * highest)
    design = np.column_stack([X**0, X])[seen]
    fisher = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) / best[2] * 29 / 27)
    np.testing.assert_allclose(vector(fit.stderr), fisher, rtol=0.05)
    robust = jc.calibrate(problem, jc.MaximumLikelihood(covariance="sandwich"))
    np.testing.assert_allclose(vector(robust.stderr), fisher, rtol=0.4)
    at = fit.predict([1.0])
    assert at.noise_sd == pytest.approx(at.mean / best[2] ** 0.5, rel=0.05)
    assert (fit.warnings, problem.noise) == ([], gamma_noise)
    wrong = jc.calibrate(problem.with_data(y=y * np.exp(0.6 * np.sin(6 * X))))
    assert warned(wrong, "pattern in x")


def test_a_noise_function_that_is_too_narrow_is_noticed():
    y = noisy(1 + 2 * X, 0.5)
    fit = jc.calibrate(jc.Problem(line, X, y, BOX, noise=lambda mean, p: dist.Normal(mean, 0.2)))
    assert warned(fit, "scatter more widely")


def totals(x, p):
    return p["a"] * jnp.expm1(p["b"] * x)


def test_running_totals_are_fitted_by_their_increments():
    truth, order = {"a": 100.0, "b": 1.0}, np.random.default_rng(0).permutation(30)
    y = np.cumsum(np.random.default_rng(0).poisson(np.diff(totals(X, truth), prepend=0))) * 1.0
    y[[0, 7, 8]], box = np.nan, {"a": (10, 1000), "b": (0.1, 3)}
    problem = jc.Problem(totals, X[order], y[order], box, noise=Cumulative("poisson"))
    fit, seen = jc.calibrate(problem, jc.MaximumLikelihood()), ~np.isnan(y)

    def by_hand(a, b):
        means = np.diff(a * np.expm1(b * X[seen]), prepend=0)
        return stats.poisson(means).logpmf(np.diff(y[seen], prepend=0)).sum()

    best, highest = maximised(by_hand, [100, 1])
    np.testing.assert_allclose(vector(fit.estimate), best, rtol=1e-5)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(highest)
    at = fit.predict([1.0, 3.0])
    np.testing.assert_allclose(at.noise_sd**2, fit.diagnostics["dispersion"] * at.mean, rtol=0.01)
    assert not fit.warnings
    assert_reloads(fit, totals, [1.0, 3.0])
    table = jc.replicate_study(problem, [jc.MaximumLikelihood()], truth=truth, replicates=60)
    assert np.all(table["coverage"] > 0.95 - 3 * (0.95 * 0.05 / 60) ** 0.5)


@pytest.mark.parametrize(
    "noise", ["lognormal", "poisson", jc.noise.Binomial(60), jc.noise.Gaussian(cov=[[4]])]
)
def test_the_log_likelihood_has_all_its_constants(noise):
    y = np.random.default_rng(0).binomial(60, np.exp(1.5 + X) / 60)
    fit = jc.calibrate(
        jc.Problem(growth, X, y, {"a": (0, 2), "b": (0, 1.02)}, noise=noise),
        jc.MaximumLikelihood(starts=1),
    )
    mean, count = fit.predict(X).mean, 2 + (noise == "lognormal")
    laws = {
        "lognormal": stats.lognorm(np.std(np.log(y / mean)), scale=mean).logpdf,
        "poisson": stats.poisson(mean).logpmf,
        "Binomial": stats.binom(60, mean / 60).logpmf,
        "Gaussian": stats.norm(mean, 2).logpdf,
    }
    expected = laws[noise if isinstance(noise, str) else type(noise).__name__](y).sum()
    assert fit.diagnostics["log_likelihood"] == pytest.approx(expected)
    assert fit.diagnostics["aic"] == pytest.approx(2 * count - 2 * expected)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: Censored("gaussian"), "needs a limit"),
        (lambda: Censored("gaussian", lower=2, upper=1), "below upper"),
        (lambda: Censored("poisson", lower=1.5), "must be whole"),
        (lambda: Censored(Cumulative("gaussian"), lower=0), "independent"),
        (lambda: Cumulative("poisson"), "increment of y is -1 in row 2"),
        (lambda: StudentT(0), "df must be positive"),
        (lambda: dist.Normal(), "needs a function"),
        (lambda: lambda mean, p: mean, "must return a numpyro distribution"),
        (lambda: lambda mean, p: dist.Normal(mean[:, None], 1), r"shape \(3, 1\)"),
        (lambda: lambda mean, p: dist.Normal(mean, p["sd"]), "The noise asks for 'sd'"),
        (
            lambda: lambda mean, p: dist.Binomial(2, jax.nn.sigmoid(mean)),
            "y is 3 in row 1.*support",
        ),
    ],
)
def test_bad_noise_is_named(noise, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.calibrate(
            jc.Problem(line, [1, 2, 3], [1, 3, 2], BOX, noise=noise()),
            jc.MaximumLikelihood(starts=1),
        )


def test_a_gap_in_totals_is_refused_if_the_noise_cannot_span_it():
    noise = Cumulative(lambda mean, p: dist.Normal(mean, 0.5))
    with pytest.raises(ValueError, match="total before it is missing"):
        jc.Problem(line, [1, 2, 3], [1, np.nan, 4], BOX, noise=noise)


def test_an_sd_in_a_noise_function_widens_intervals_as_a_t_interval_does():
    x, y = X[::4], noisy(1 + 2 * X)[::4]
    own = jc.Problem(
        line, x, y, BOX | {"sd": (0.01, 3)}, noise=lambda m, p: dist.Normal(m, p["sd"])
    )
    line_fit = stats.linregress(x, y)
    half = stats.t(len(x) - 2).ppf(0.975) * line_fit.stderr
    assert np.ptp(jc.calibrate(own).interval("b")) / 2 == pytest.approx(half, rel=1e-3)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (lambda mean, p: dist.Poisson(mean), stats.poisson),
        (lambda mean, p: dist.Laplace(mean, 2), lambda mean: stats.laplace(mean, 2)),
    ],
)
def test_a_mean_of_zero_or_a_kink_in_the_density_is_no_obstacle(noise, law):
    x = np.arange(40.0)
    y = law(0.7 * x).rvs(random_state=0)
    fit = jc.calibrate(jc.Problem(scaled, x, y, {"k": (0, 2)}, noise=noise))
    is_count = law is stats.poisson
    best, _ = maximised(
        lambda k: getattr(law(k * x), "logpmf" if is_count else "logpdf")(y).sum(), [1]
    )
    fisher = (best[0] / x.sum()) ** 0.5 if is_count else 2 / np.linalg.norm(x)
    assert fit.estimate["k"] == pytest.approx(best[0], abs=fisher / 3)
    assert fit.stderr["k"] == pytest.approx(fisher, rel=0.1)
    assert not fit.warnings


def test_a_far_tail_of_a_noise_function_keeps_its_digits():
    noise = Censored(lambda mean, p: dist.Normal(mean, 1), upper=12)
    problem = jc.Problem(scaled, [1, 2], [1, 12], {"k": (0, 2)}, noise=noise)
    expected = stats.norm.logpdf(0) + stats.norm.logsf(10)
    assert jc.log_density(problem)({"k": 1.0}) == pytest.approx(expected)


def test_a_parameter_that_only_moves_the_noises_centre_costs_no_degrees_of_freedom():
    def survey(share, p):
        return dist.Binomial(4000, p["sensitivity"] * share)

    parameters = {"k": 0.5, "sensitivity": (0, 1)}
    fit = jc.calibrate(jc.Problem(scaled, [1, 1], [1600, 1620], parameters, noise=survey))
    expected = 1.96 * 2 * (0.4025 * 0.5975 / 8000) ** 0.5
    assert np.ptp(fit.interval("sensitivity")) / 2 == pytest.approx(expected, rel=0.01)


def test_a_censored_law_has_two_derivatives_in_its_shape():
    def by_hand(k):
        law = stats.gamma(k, scale=MEANS**0.1)
        return np.nansum(np.where(Y >= 10, law.logsf(10), law.logpdf(Y)))

    noise = Censored(lambda mean, p: dist.Gamma(p["k"], 1 / mean**0.1), upper=10)
    density = jc.log_density(jc.Problem(lambda x, p: x, MEANS, Y, {"k": (1, 9)}, noise=noise))
    first, second = jax.jit(
        lambda k: jax.jvp(lambda k: jax.jacfwd(density)({"k": k})["k"], (k,), (1.0,))
    )(3.0)
    low, middle, high = map(by_hand, (2.999, 3, 3.001))
    assert first == pytest.approx((high - low) / 2e-3, rel=1e-5)
    assert second == pytest.approx((high - 2 * middle + low) / 1e-6, rel=1e-3)


def test_one_distribution_for_all_the_rows_gives_no_sandwich():
    serial = 0.6 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    problem = jc.Problem(line, X, X, BOX, noise=lambda m, p: dist.MultivariateNormal(m, serial))
    with pytest.raises(ValueError, match="tie the rows together"):
        jc.calibrate(problem, jc.MaximumLikelihood(covariance="sandwich"))


def test_a_total_of_skewed_increments_has_a_skewed_interval():
    rng, t = np.random.default_rng(0), np.arange(1.0, 31)
    y, noise = np.cumsum(rng.lognormal(np.log(10), 0.6, 30)), Cumulative(jc.noise.LogNormal(0.6))
    fit = jc.calibrate(jc.Problem(scaled, t, y, {"k": (1, 50)}, noise=noise))
    rates = rng.normal(fit.estimate["k"], fit.stderr["k"], (50_000, 1))
    totals = np.cumsum(rng.lognormal(np.log(rates), 0.6, (50_000, 30)), axis=1)[:, [0, 1, 29]]
    at = fit.predict([1, 2, 30])
    np.testing.assert_allclose([at.lower, at.upper], np.quantile(totals, [0.025, 0.975], 0), 0.04)


def test_a_censored_value_is_kept_as_its_limit():
    y, noise = np.array([-999, np.nan, 3]), Censored("gaussian", lower=0.5)
    (record,) = spec_of(jc.Problem(line, [1, 2, 3], y, BOX, noise=noise)).record.datasets
    np.testing.assert_array_equal(record.y[:, 0], [0.5, np.nan, 3])
