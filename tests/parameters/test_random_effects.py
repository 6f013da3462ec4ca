"""Priors that depend on other parameters, against closed forms and dense versions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from curves import warned
from saved import assert_reloads
from scipy import optimize, stats

import jaxcal as jc
from jaxcal.calibration import read_method
from jaxcal.problem.spec import spec_of
from jaxcal.studies.replicates import _own_generator

GROUPS, EACH = 8, 5
GROUP, TIME = np.repeat(np.arange(GROUPS), EACH), np.tile(np.linspace(-1, 1, EACH), GROUPS)
X, RNG = np.column_stack([TIME, GROUP]), np.random.default_rng(1)
MEAN = RNG.normal(2, 0.7, GROUPS)[GROUP] + 0.5 * TIME
Y = RNG.normal(MEAN, 0.3)
PARAMETERS = {
    "mu": (-5, 5),
    "level": lambda p: dist.Normal(p["mu"], p["tau"]).expand([GROUPS]),
    "slope": (-5, 5),
    "tau": (0, 5),
}
DERIVED = {"twice": lambda p: 2 * p["slope"], "gap": lambda p: p["level"][1] - p["level"][0]}


def mixed(x, p):
    return p["level"][x[:, 1].astype(int)] + p["slope"] * x[:, 0]


def closed_form(y):
    """A balanced design's estimates, from its analysis of variance."""
    table = y.reshape(GROUPS, EACH)
    means, slope = table.mean(axis=1), y @ TIME / (TIME @ TIME)
    variance = jnp.sum((y - means[GROUP] - slope * TIME) ** 2) / (GROUPS * (EACH - 1))
    tau = jnp.sqrt(means.var() - variance / EACH)
    return {"mu": y.mean(), "slope": slope, "tau": tau, "noise_sd": jnp.sqrt(variance)}


def test_a_linear_mixed_model_matches_its_closed_form():
    fit, exact = jc.calibrate(jc.Problem(mixed, X, Y, PARAMETERS, derived=DERIVED)), closed_form(Y)
    assert repr(fit).startswith("Maximum likelihood")
    assert {name: fit.estimate[name] for name in exact} == pytest.approx(
        jax.tree.map(float, exact), rel=1e-4
    )
    mu, slope, tau, sd = map(float, exact.values())
    covariance = tau**2 * (GROUP[:, None] == GROUP) + sd**2 * np.eye(len(Y))
    log_likelihood = stats.multivariate_normal(mu + slope * TIME, covariance).logpdf(Y)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-6)
    assert fit.diagnostics["aic"] == pytest.approx(8 - 2 * log_likelihood, abs=1e-5)
    of_mean = tau**2 + sd**2 / EACH
    assert fit.stderr["mu"] == pytest.approx(np.sqrt(of_mean / GROUPS), rel=1e-3)
    assert fit.stderr["twice"] == pytest.approx(2 * sd / np.linalg.norm(TIME), rel=1e-3)
    kept = tau**2 / of_mean  # of each group's own mean
    levels = mu + kept * (Y.reshape(GROUPS, EACH).mean(axis=1) - mu)
    np.testing.assert_allclose(fit.estimate["level"], levels, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr["level"], np.sqrt(kept / EACH) * sd, rtol=0.05)
    assert fit.stderr["gap"] == pytest.approx(np.sqrt(2 * kept / EACH) * sd, rel=0.05)
    low, high = fit.interval("tau")
    assert high - tau > 1.5 * (tau - low)
    assert not fit.warnings
    assert_reloads(fit, mixed, X[:3])
    with pytest.raises(ValueError, match=r"past the end.*index 8"):
        fit.predict([[0, GROUPS]])
    with pytest.raises(ValueError, match="start at 0"):
        jc.calibrate(jc.Problem(mixed, X + np.array([0, 1]), Y, PARAMETERS))


def test_equal_groups_put_the_scale_on_its_bound():
    y = Y - Y.reshape(GROUPS, EACH).mean(axis=1)[GROUP]
    fit = jc.calibrate(jc.Problem(mixed, X, y, PARAMETERS))
    assert (fit.estimate["tau"], fit.diagnostics["converged"]) == (0, True)
    assert warned(fit, "tau is on its lower bound")
    assert 0 < fit.interval("tau")[1] < 0.3


def test_the_estimate_is_differentiable_in_the_data():
    problem, change = jc.Problem(mixed, X, Y, PARAMETERS), np.sin(np.arange(len(Y)) / 4)

    def tau(y):
        return jc.estimate(problem.with_data(y=y), jc.MaximumLikelihood(starts=1))["tau"]

    expected = jax.jvp(lambda y: closed_form(y)["tau"], (Y,), (change,))[1]
    assert jax.jit(jax.grad(tau))(Y) @ change == pytest.approx(float(expected), rel=1e-3)


def test_counts_match_a_laplace_approximation_by_hand():
    y = np.random.default_rng(2).negative_binomial(8, 8 / (8 + np.exp(MEAN)))
    noise, steps = jc.noise.NegativeBinomial(8), np.array([-1e-3, 0, 1e-3])

    def by_hand(mu, slope, tau):
        total = 0.0
        for own in y.reshape(GROUPS, EACH):

            def loss(level, own=own):
                law = stats.nbinom(8, 8 / (8 + np.exp(level + slope * TIME[:EACH])))
                return -law.logpmf(own).sum() - stats.norm.logpdf(level, mu, tau)

            mode = optimize.minimize_scalar(loss, (1, 3)).x
            second = np.diff([loss(mode + step) for step in steps], 2)[0] / 1e-6
            total += np.log(2 * np.pi / second) / 2 - loss(mode)
        return total

    fit = jc.calibrate(jc.Problem(lambda x, p: jnp.exp(mixed(x, p)), X, y, PARAMETERS, noise=noise))
    best = np.array([fit.estimate[name] for name in ("mu", "slope", "tau")])
    assert fit.diagnostics["log_likelihood"] == pytest.approx(by_hand(*best), abs=1e-4)
    gradient = [by_hand(*best + step) - by_hand(*best - step) for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(np.array(gradient) / 2e-3, 0, atol=0.02)


def test_theophylline_matches_nlme_and_is_sampled_without_trouble(reference_data):
    from real_models import NLME, theophylline

    fit = jc.calibrate(theophylline(), jc.MaximumLikelihood())
    for name, value in NLME.items():
        assert abs(fit.estimate[name] - value) < (0.05 if name.startswith("log") else 0.1 * value)
    posterior = jc.calibrate(theophylline(), jc.Bayes())
    assert max(posterior.diagnostics["rhat"].values()) < 1.02
    assert (posterior.diagnostics["divergences"], posterior.warnings, fit.warnings) == (0, [], [])
    assert np.all(np.abs(posterior.estimate["cl"] - fit.estimate["cl"]) < fit.stderr["cl"] / 3)


@pytest.mark.parametrize(
    "prior",
    [
        lambda p: dist.LogNormal(p["mu"], p["tau"]).expand([3]),
        lambda p: dist.StudentT(4, p["mu"], p["tau"] * np.arange(1, 4)),
        lambda p: dist.GaussianRandomWalk(p["tau"], 3),
        lambda p: dist.MultivariateNormal(p["mu"], p["tau"] * (np.eye(3) + 0.5)),
        lambda p: dist.Gamma(2 + p["mu"], p["tau"]).expand([3]),
        lambda p: dist.Uniform(0, p["tau"]).expand([3]),
    ],
)
def test_the_standardised_density_is_the_priors_times_the_jacobian(prior):
    parameters = {"v": prior, "mu": jc.Parameter(), "tau": jc.Parameter()}
    joint = spec_of(jc.Problem(mixed, X, Y, parameters)).prior()
    joint = joint.given_data(np.array([0.3, -0.2, 0.5, 1.0, 2.0]), np.diag([3.0, 1, 9]) + 0.5)
    at = np.array([0.4, -1.0, 0.2, 0.5, 1.5])
    (values, found), jacobian = jax.jit(
        lambda u: (joint.constrain(u), jax.jacfwd(joint.constrain)(u)[0])
    )(at)
    expected = prior({"mu": 0.5, "tau": 1.5}).log_prob(values[:3]).sum()
    assert found == pytest.approx(expected + np.linalg.slogdet(jacobian)[1])


def test_an_importance_sampler_draws_effects_given_their_parents():
    """With three nested normal laws, the top one's posterior is normal too."""
    parameters = {
        "low": lambda p: dist.Normal(p["middle"], 1).expand([2]),
        "middle": lambda p: dist.Normal(p["top"], 1),
        "top": dist.Normal(0, 1),
    }
    problem = jc.Problem(
        lambda x, p: p["low"][x.astype(int)], [0, 1], [2, 4], parameters, noise=jc.noise.Gaussian(1)
    )
    fit = jc.calibrate(problem, jc.IMIS(1000, 30_000))
    assert fit.estimate["top"] == pytest.approx(1, abs=4 * (2 / 3 / 500) ** 0.5)
    assert fit.stderr["top"] == pytest.approx((2 / 3) ** 0.5, rel=4 / 1000**0.5)
    assert not fit.warnings
    wider = parameters | {"middle": lambda p: dist.Normal(0, jnp.exp(p["top"]))}
    funnel = jc.Problem(problem.simulator, problem.x, problem.y, wider, noise=problem.noise)
    assert warned(jc.calibrate(funnel, jc.IMIS(100, 3000)), "funnel", "jc.Bayes")


@pytest.mark.parametrize(
    "method",
    [
        jc.L2(),
        jc.LeastSquares(),
        jc.DiscrepancyGP(),
        jc.Bayes("orthogonal"),
        jc.PosteriorProjection(),
        jc.ProjectedCalibration(),
        jc.QuasiLikelihood(),
        jc.MaximumLikelihood(covariance="sandwich"),
    ],
)
def test_a_method_that_cannot_integrate_them_out_names_one_that_can(method):
    with pytest.raises(ValueError, match=r"(?i)random effect.*jc\.MaximumLikelihood\(\)"):
        jc.calibrate(jc.Problem(mixed, X, Y, PARAMETERS), method)


@pytest.mark.parametrize(
    ("level", "message"),
    [
        (lambda p: dist.Normal(p["mue"], 1), "asks for 'mue'.*Did you mean 'mu'"),
        (lambda p: dist.Normal(p["level"], 1), "circle"),
        (lambda p: p["mu"], "'level'.*numpyro distribution"),
        (lambda p: dist.Poisson(p["tau"]), "continuous"),
        (lambda p: dist.Normal(np.exp(p["mu"]), 1), "NumPy"),
        (jc.Parameter(0, 1, prior=lambda p: dist.Normal(p["mu"], 1)), "no bounds"),
    ],
)
def test_a_faulty_prior_is_named(level, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.Problem(mixed, X, Y, PARAMETERS | {"level": level})


@pytest.mark.parametrize(
    ("level", "noise", "where"),
    [
        (
            lambda p: dist.Laplace(p["mu"], p["tau"]).expand([GROUPS]),
            "gaussian",
            "prior of 'level'",
        ),
        (PARAMETERS["level"], lambda mean, p: dist.Laplace(mean, 0.3), "the noise"),
    ],
)
def test_a_kink_is_left_to_the_sampler(level, noise, where):
    problem = jc.Problem(mixed, X, Y, PARAMETERS | {"level": level}, noise=noise)
    for method in (jc.MaximumLikelihood(), jc.MaximumPosterior()):
        with pytest.raises(ValueError, match=rf"kink in .*{where}. Use jc\.Bayes"):
            jc.calibrate(problem, method)
    assert isinstance(read_method(None, spec_of(problem)), jc.Bayes)


def test_correlated_effects_may_be_singular_at_the_estimate():
    def covariance(sds, correlation):
        return jnp.outer(sds, sds) * jnp.where(np.eye(2), 1.0, correlation)

    def lines(x, p):
        own = p["line"][x[:, 1].astype(int)]
        return 2 + own[:, 0] + own[:, 1] * x[:, 0]

    def loss(root):  # with a correlation of 1
        loadings = root[0] + root[1] * TIME
        between = np.outer(loadings, loadings) * (GROUP[:, None] == GROUP)
        return -stats.multivariate_normal(2 + 0 * y, between + np.eye(len(y)) / 4).logpdf(y)

    y, parameters = 2 + (MEAN - 0.5 * TIME - 2) * (1 + TIME), {"sds": jc.Parameter(0, 5, shape=2)}
    parameters["correlation"] = (-1, 1)
    parameters["line"] = lambda p: dist.MultivariateNormal(
        0.0, covariance(p["sds"], p["correlation"])
    ).expand([GROUPS])
    fit = jc.calibrate(jc.Problem(lines, X, y, parameters, noise=jc.noise.Gaussian(0.5)))
    best = optimize.minimize(loss, [1, 1])
    np.testing.assert_allclose(fit.estimate["sds"], best.x, rtol=2e-3)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-best.fun, abs=0.05)
    assert (fit.estimate["correlation"], len(fit.warnings)) == (1, 1)
    assert warned(fit, "correlation is on its upper bound")
    assert fit.profile("correlation").reached == (True, True)


def test_a_study_draws_fresh_effects_for_each_replicate():
    problem = jc.Problem(mixed, X, Y, PARAMETERS, noise=jc.noise.Gaussian(0.3))
    truth = {"mu": 2, "slope": 0.5, "tau": 0.7}
    generate, rng = _own_generator(spec_of(problem), truth), np.random.default_rng(0)
    ys = np.array([generate(rng)[""][:, 0] for _ in range(400)])
    assert np.std(ys.mean(axis=1)) == pytest.approx(
        np.sqrt((0.7**2 + 0.3**2 / EACH) / GROUPS), rel=4 / 800**0.5
    )
    with pytest.raises(ValueError, match="truth needs all of tau too"):
        jc.replicate_study(problem, [jc.MaximumLikelihood()], truth={"mu": 2, "slope": 0.5})


def test_an_effect_that_says_nothing_of_the_slope_leaves_its_interval_alone():
    def with_batches(x, p):
        return mixed(x, p) + p["batch"][x[:, 1].astype(int) % 2]

    batch = {"batch": lambda p: dist.Normal(0, p["tau"]).expand([2])}
    fit = jc.calibrate(jc.Problem(with_batches, X, Y, PARAMETERS | batch))
    assert np.ptp(fit.interval("slope")) / 2 / fit.stderr["slope"] < 2.2
