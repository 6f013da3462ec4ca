"""Samplers against closed forms. Most share one simulator and one x, and so their compiled code."""

import curves
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sbibm
from curves import BOX, X, line, warned
from numpyro import distributions
from numpyro.infer.util import log_density as model_density
from scipy import stats

import jaxcal as jc
from jaxcal.emulators import bmars
from jaxcal.inference.sampling.mixing import mixing
from jaxcal.methods.bayesian.posterior_projection.sweeps import Sweeper
from jaxcal.parameters.shapes import Shapes

SD, KERNEL = 0.2, jc.kernels.Matern52(0.5)
Y = curves.noisy(1 + 2 * X + 0.5 * np.sin(4 * X), SD)
KNOWN = jc.Problem(line, X, Y, BOX, noise=jc.noise.Gaussian(sd=SD))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)
NODES, WEIGHTS = 0.1 + 0.95 * (NODES + 1), WEIGHTS / 2
F, G = (np.column_stack([np.ones(len(x)), x]) for x in (X, NODES))
FIXED_GP = jc.priors.GP(kernel=KERNEL, sd=0.4)


def matern(a, b):
    r = np.sqrt(5) * np.abs(a[:, None] - b) / 0.5
    return (1 + r + r**2 / 3) * np.exp(-r)


def prior_at_sites(discrepancy, sd=0.4):
    plain = sd**2 * matern(X, X)
    if discrepancy == "orthogonal":
        loadings = WEIGHTS[:, None] * G
        h = matern(X, NODES) @ loadings
        return plain - sd**2 * h @ np.linalg.solve(
            loadings.T @ matern(NODES, NODES) @ loadings, h.T
        )
    if discrepancy == "scaled":
        scale = np.sqrt(len(X) * np.ptp(X) / 0.5 * sd**2 / SD**2)
        return plain - plain @ np.linalg.solve(
            plain + sd**2 * len(X) / scale * np.eye(len(X)), plain
        )
    return plain * (discrepancy == "gp")


def assert_normal(fit, mean, covariance):
    """Within four Monte Carlo standard errors."""
    draws, ess = curves.vector(fit.samples), min(fit.diagnostics["ess"][name] for name in "ab")
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert ess > 400
    assert np.max(np.abs(whitened.mean(axis=1))) < 4 / np.sqrt(ess)
    assert np.max(np.abs(np.cov(whitened) - np.eye(2))) < 4 * np.sqrt(3 / ess)


@pytest.fixture(scope="module")
def plain_fit():
    return jc.calibrate(KNOWN, jc.Bayes(None))


def test_nuts_without_a_discrepancy_is_linear_regression(plain_fit):
    covariance = SD**2 * np.linalg.inv(F.T @ F)
    assert_normal(plain_fit, covariance @ F.T @ Y / SD**2, covariance)
    assert warned(plain_fit, "follow a pattern")
    assert plain_fit.diagnostics["converged"]
    sd = np.sqrt(np.sum(F @ covariance * F, axis=1))
    np.testing.assert_allclose(plain_fit.predict(X).sd, sd, rtol=0.2)
    again = jc.calibrate(KNOWN, jc.Bayes(None))
    np.testing.assert_array_equal(again.samples["a"], plain_fit.samples["a"])


def test_nuts_with_the_orthogonal_process_is_generalised_least_squares():
    fit = jc.calibrate(KNOWN, jc.Bayes(kernel=KERNEL, discrepancy_sd=0.4))
    prior = prior_at_sites("orthogonal")
    precision = np.linalg.inv(prior + SD**2 * np.eye(len(X)))
    covariance = np.linalg.inv(F.T @ precision @ F)
    mean = covariance @ F.T @ precision @ Y
    assert_normal(fit, mean, covariance)
    expected = F @ mean + prior @ precision @ (Y - F @ mean)
    np.testing.assert_allclose(fit.predict(X).mean, expected, atol=0.02)
    assert fit.warnings == []


@pytest.mark.parametrize("discrepancy", [None, "gp", "orthogonal", "scaled"])
def test_the_densities_are_the_dense_ones(discrepancy):
    problem = jc.Problem(line, X, Y, BOX | {"b": distributions.Normal(1, 2)})
    density, gaps = jc.log_density(problem, discrepancy), []
    for a, b, sd in ((1.0, 2.0, 0.4), (0.5, 2.5, 0.1)):
        values = {"a": a, "b": b, "noise_sd": SD}
        values |= {"discrepancy_sd": sd, "length_scale": 0.5} if discrepancy else {}
        covariance = prior_at_sites(discrepancy, sd) + SD**2 * np.eye(len(X))
        exact = stats.multivariate_normal.logpdf(Y, a + b * X, covariance) + stats.norm.logpdf(
            b, 1, 2
        )
        exact += stats.halfcauchy.logpdf(sd, scale=Y.std()) if discrepancy else 0.0
        gaps.append(density(values) - exact)
    assert abs(gaps[0] - gaps[1]) < 1e-4
    assert density(values | {"a": 11.0}) == -np.inf
    if discrepancy is None:
        from_model = model_density(jc.numpyro_model(problem), (), {}, values)[0]
        np.testing.assert_allclose(from_model, density(values) - np.log(20))


COUNTS = np.random.default_rng(0).poisson(np.exp(1 + X))


@pytest.mark.parametrize(
    ("noise", "level", "law"),
    [
        ("poisson", {"dispersion": 3.0}, lambda m: stats.nbinom(m / 2, 1 / 3)),
        (jc.noise.Poisson(1), {}, stats.poisson),
        ("negative_binomial", {"concentration": 4.0}, lambda m: stats.nbinom(4, 4 / (4 + m))),
        (jc.noise.Binomial(60), {}, lambda m: stats.binom(60, m / 60)),
        ("lognormal", {"noise_sd": 0.3}, lambda m: stats.lognorm(0.3, scale=m)),
    ],
)
def test_every_noise_model_has_scipys_likelihood(noise, level, law):
    y = COUNTS + 1
    density = jc.log_density(jc.Problem(curves.growth, X, y, BOX, noise=noise))

    def gap(a, b):
        each = law(np.exp(a + b * X))
        exact = np.sum(each.logpdf(y) if noise == "lognormal" else each.logpmf(y))
        return float(density({"a": a, "b": b, **level})) - exact

    assert gap(1.0, 1.0) == pytest.approx(gap(1.4, 0.7), abs=1e-6)


def test_sbibm_sir(reference_data):
    problem, reference = sbibm.sir(1)
    fit = jc.calibrate(problem, jc.Bayes(None, 1000, chains=1, warmup=100))
    shift, spread = sbibm.errors(fit, reference)
    assert shift < 0.15
    assert spread < 0.1


def test_a_rival_mode_a_log_scale_and_an_unknown_noise():
    def even(x, p):
        return p["a"] + p["b"] ** 2 * x

    y, box = curves.noisy(1 + 4 * X), BOX | {"a": jc.Parameter(1e-3, 1e3, log=True)}
    fit = jc.calibrate(jc.Problem(even, X, y, box), jc.Bayes(None))
    assert warned(fit, "rival mode")
    assert fit.diagnostics["rivals"][0]["b"] == pytest.approx(-fit.estimate["b"], rel=0.02)
    squares = np.linalg.lstsq(F, y)[1].item()
    exact = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], len(X) - 3))
    np.testing.assert_allclose(fit.interval("noise_sd"), exact, rtol=0.08)


def stationary_law(projection):
    """Of θ′ = M θ + m + noise, which one sweep is for a linear simulator."""
    points, count = np.concatenate([X, NODES]), len(X)
    prior = 0.4**2 * matern(points, points)
    gain = prior[:, :count] @ np.linalg.inv(prior[:count, :count] + SD**2 * np.eye(count))
    given = prior - gain @ prior[:count]
    constraints = np.vstack(
        [0 * F, WEIGHTS[:, None] * G] if projection == "functional" else [F, 0 * G]
    )
    along = np.vstack([F, G]) if projection == "functional" else given @ constraints
    project = (np.eye(len(points)) - along @ np.linalg.solve(constraints.T @ along, constraints.T))[
        :count
    ]
    fit = np.linalg.pinv(F)
    step, shift = fit @ project @ gain @ F, fit @ (Y - project @ gain @ Y)
    noise = fit @ (project @ given @ project.T + SD**2 * np.eye(count)) @ fit.T
    covariance = np.linalg.solve(np.eye(4) - np.kron(step, step), noise.ravel()).reshape(2, 2)
    return np.linalg.solve(np.eye(2) - step, shift), covariance


@pytest.mark.parametrize("projection", ["functional", "finite"])
def test_the_gp_projection_has_the_stationary_law_of_its_recursion(projection):
    fit = jc.calibrate(KNOWN, jc.PosteriorProjection(FIXED_GP, projection))
    assert_normal(fit, *stationary_law(projection))
    assert warned(fit, "observed sites") == (projection == "finite")


def test_projected_draws_are_orthogonal_to_the_gradient(monkeypatch):
    projected, advance = [], Sweeper.advance

    def watch(*arguments):
        result = advance(*arguments)
        projected.append(np.asarray(result[1][0][3])[:, 0, len(X) :])
        return result

    monkeypatch.setattr(Sweeper, "advance", watch)
    jc.calibrate(KNOWN, jc.PosteriorProjection(FIXED_GP, draws=100))
    assert np.std(projected) > 0.1
    np.testing.assert_allclose(np.array(projected) * WEIGHTS @ G, 0, atol=1e-10)


class NoError:
    """A user's prior, under which the simulator is right."""

    def prepare(self, points, residuals, precision):
        return None, np.zeros(())

    def update(self, key, fixed, state, residuals):
        return state, jnp.zeros_like(residuals)

    def evaluate(self, fixed, state, x):
        return jnp.zeros(len(x))


def test_a_users_prior_and_the_moves_on_a_curved_bounded_posterior():
    x, y = X, curves.noisy(np.exp(0.2 - X), 0.5)
    box = {"a": (0, 3), "b": distributions.Normal(-1, 1.5)}
    problem = jc.Problem(curves.growth, x, y, box, noise=jc.noise.Gaussian(sd=0.5))
    fit = jc.calibrate(problem, jc.PosteriorProjection(NoError(), draws=8000))
    a, b = np.meshgrid(np.linspace(0, 3, 601)[1::2], np.linspace(-9, 3, 400))
    curve = np.exp(a[..., None] + b[..., None] * x)
    mass = np.exp(stats.norm.logpdf(y, curve, 0.5).sum(axis=-1) + stats.norm.logpdf(b, -1, 1.5))
    for name, grid in (("a", a), ("b", b)):
        mean = np.average(grid, weights=mass)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=mass))
        error = 4 / np.sqrt(fit.diagnostics["ess"][name])
        assert abs(fit.estimate[name] - mean) < error * sd
        assert fit.stderr[name] == pytest.approx(sd, rel=1.5 * error)


@pytest.mark.parametrize("prior", [jc.priors.BMARS(), jc.priors.BART()], ids=["BMARS", "BART"])
def test_flexible_priors_agree_with_the_gp(prior):
    pytest.importorskip("bartz")
    fit = jc.calibrate(KNOWN, jc.PosteriorProjection(prior, draws=1000, chains=2))
    mean, covariance = stationary_law("functional")
    sds = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(curves.vector(fit.estimate) - mean) < sds)
    np.testing.assert_allclose(curves.vector(fit.stderr), sds, rtol=0.3)
    assert np.std(fit.predict(X).mean - (1 + 2 * X + 0.5 * np.sin(4 * X))) < 0.12


def test_bmars_draws_from_its_prior_when_there_are_no_data():
    data = bmars.Data(
        jnp.asarray(np.random.default_rng(0).random((5, 2))), np.zeros(5), np.ones(())
    )

    def sweep(state, key):
        state = bmars.sweep(key, data, state, np.zeros(5))[0]
        return state, (state.slots.used.mean(), state.scale)

    keys = jax.random.split(jax.random.key(0), 4000)
    used, scales = jax.lax.scan(sweep, bmars.first_state(data, 4, 2), keys)[1]
    assert float(used.mean()) == pytest.approx(0.25, abs=0.03)
    assert float(np.mean(scales**-2.0)) == pytest.approx(1 / 4, rel=0.1)


def test_correlated_outputs_with_missing_values():
    covariance = 0.04 * np.array([[1, 0.8], [0.8, 1]])
    y = np.array(curves.two_lines(X, {"a": 1, "b": 2}))
    y += np.random.default_rng(0).multivariate_normal([0, 0], covariance, len(X))
    y[::5, 1] = np.nan
    problem = jc.Problem(curves.two_lines, X, y, BOX, noise=jc.noise.Gaussian(cov=covariance))
    fit = jc.calibrate(problem, jc.PosteriorProjection(jc.priors.GP(kernel=KERNEL, sd=1e-4)))
    design = np.stack([F, np.column_stack([-X, np.ones(len(X))])], axis=1).reshape(-1, 2)
    seen = ~np.isnan(y.ravel())
    precision = np.linalg.inv(np.kron(np.eye(len(X)), covariance)[np.ix_(seen, seen)])
    exact = np.linalg.inv(design[seen].T @ precision @ design[seen])
    assert_normal(fit, exact @ design[seen].T @ precision @ y.ravel()[seen], exact)


@pytest.mark.parametrize("problem", [KNOWN, curves.line_problem()], ids=["known", "estimated"])
def test_projected_calibration_has_l2s_mean_and_covariance(problem):
    """For a linear simulator the two are the same linear function of the smooth."""
    fit, l2 = jc.calibrate(problem, jc.ProjectedCalibration()), jc.calibrate(problem)
    freedom = len(X) - l2.diagnostics["smoother_freedom"]
    widening = freedom / (freedom - 2) if "noise_sd" in l2.estimate else 1
    assert_normal(fit, curves.vector(l2.estimate), widening * l2.region().covariance)
    assert fit.estimate.keys() == l2.estimate.keys()


def test_the_default_gp_prior_and_plug_in_noise_agree_with_l2():
    problem = jc.Problem(line, X, Y, BOX, derived={"sum": lambda p: p["a"] + p["b"]})
    fit, l2 = jc.calibrate(problem, jc.PosteriorProjection(draws=1001)), jc.calibrate(problem)
    assert len(fit.samples["a"]) == 1001
    np.testing.assert_allclose(fit.samples["sum"], fit.samples["a"] + fit.samples["b"])
    assert np.all(np.abs(fit.summary() - l2.summary()).max(axis=1) < 0.5 * l2.summary()["stderr"])


def test_chains_that_disagree_or_diverge_are_reported():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    diagnostics, warnings = mixing({"a": draws}, {}, Shapes([]))
    assert diagnostics["ess"]["a"] == pytest.approx(2000, rel=0.15)
    assert warnings == []
    stuck = {"a": draws + np.arange(4)[:, None], "b": draws * np.array([[1], [1], [1], [5]])}
    diagnostics, warnings = mixing(stuck, {"diverging": draws > 2}, Shapes([]))
    assert not diagnostics["converged"]
    assert "disagree on a and b" in warnings[0]
    assert "diverged" in warnings[-1]


def test_reports_plots_and_arviz(plain_fit):
    arviz = pytest.importorskip("arviz")
    tree = plain_fit.to_datatree()
    data = arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree
    theirs = arviz.summary(data, round_to=8)
    np.testing.assert_allclose(theirs["mean"], plain_fit.summary()["estimate"], atol=1e-6)
    np.testing.assert_allclose(
        theirs["ess_bulk"], list(plain_fit.diagnostics["ess"].values()), rtol=0.1
    )
    np.testing.assert_allclose(
        theirs["r_hat"], list(plain_fit.diagnostics["rhat"].values()), atol=1e-3
    )
    assert all(word in repr(plain_fit) for word in ("ESS", "R-hat", "Divergences: 0"))
    assert [len(plain_fit.plot(kind).axes) for kind in ("fit", "trace", "pairs")] == [1, 4, 4]
    plt.close("all")
    assert plain_fit.region().contains(plain_fit.estimate)
    with pytest.raises(ValueError, match="no objective to profile"):
        plain_fit.profile("a")


HEAVY = jc.Problem(line, X, Y, BOX, noise=jc.noise.StudentT())


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (HEAVY, jc.Bayes, "jc.ProjectedCalibration"),
        (HEAVY, jc.PosteriorProjection, "jc.ProjectedCalibration"),
        (jc.Problem(jc.external(line), X, Y, BOX), jc.Bayes, "Emulate it"),
        (jc.Problem(line, X, Y, {"a": distributions.Poisson(3), "b": 1}), jc.Bayes, "whole"),
        (KNOWN, lambda: jc.Bayes("ortogonal"), "Did you mean 'orthogonal'"),
        (KNOWN, lambda: jc.PosteriorProjection(jc.priors.GP), "an object"),
        (KNOWN, lambda: jc.PosteriorProjection(jc.emulators.GP()), "an object"),
    ],
)
def test_unsound_combinations_are_refused(problem, method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jc.calibrate(problem, method())


def test_correlated_outputs_of_very_unequal_noise_do_not_make_the_chain_swing():
    covariance = np.array([[0.04, 0.002], [0.002, 0.0004]])
    y = np.array(curves.two_lines(X, {"a": 1, "b": 2}))
    y += np.random.default_rng(0).multivariate_normal([0, 0], covariance, len(X))
    problem = jc.Problem(curves.two_lines, X, y, BOX, noise=jc.noise.Gaussian(cov=covariance))
    fit = jc.calibrate(
        problem, jc.PosteriorProjection(jc.priors.GP(kernel=KERNEL, sd=1.0), draws=1000)
    )
    np.testing.assert_allclose(
        fit.summary()["stderr"],
        jc.calibrate(problem, jc.L2(smoother="data")).summary()["stderr"],
        rtol=0.25,
    )


@pytest.mark.parametrize("unit", [1, 1e9])
def test_a_curved_wrong_simulator_gets_the_spread_of_its_target(unit):
    """Reality's wave is a quarter as high, so noise moves the best phase four times as far."""

    def wave(x, p):
        return jnp.sin(2 * np.pi * x + p["a"] / p["unit"])

    x = (np.arange(30) + 0.5) / 30
    y = curves.noisy(0.25 * np.sin(2 * np.pi * x + 1), 0.03)
    box = {"a": jc.Parameter(-unit, 3 * unit), "unit": unit}
    problem = jc.Problem(wave, x, y, box, noise=jc.noise.Gaussian(sd=0.03), domain=(0, 1))
    fit = jc.calibrate(problem, jc.PosteriorProjection(FIXED_GP, draws=1000))
    assert fit.stderr["a"] / unit == pytest.approx(0.03 / 0.25 / np.sqrt(15), rel=0.2)
